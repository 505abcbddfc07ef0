"""The live page in real Chromium."""

import io
import json
import re
import threading
from http.server import ThreadingHTTPServer
from itertools import count

import numpy as np
import pymap3d
import pytest
from matplotlib.image import imread
from msgspec.structs import astuple
from playwright.sync_api import expect

from fusion_node.client import Reporter
from fusion_node.config.schema import Http, Site
from sim.scenario import load_scenario
from sim.study.plot_scenes import plot_scene
from tests.support.bad_messages import GOOD
from tests.support.commands import PATIENCE_S, started
from tests.support.far_flight import ORIGIN, far_track, local_m
from tests.support.pages import Tiles, chromium, of_scenes
from tests.support.scenes import C


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture
def page(browser, node):
    page, errors, requests = browser.new_page(), [], []
    page.on("pageerror", errors.append)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("request", requests.append)
    page.goto(node.http)
    yield page
    page.close()
    # The browser itself reports each request that a stopped node leaves unanswered.
    stopped = node.process.poll() is not None
    assert [error for error in errors if not (stopped and "net::ERR_" in str(error))] == []
    assert all(r.url.startswith(node.http) and r.method == "GET" for r in requests)


def estimate_pixels(page):
    return of_scenes(
        page,
        """{
        const { width, height } = scene.view.canvas;
        const { data } = scene.view.context.getImageData(0, 0, width, height);
        return data.filter((red, i) => i % 4 == 0 && data[i + 3] > 100 && data[i + 2] - red > 120
            && data[i + 2] > data[i + 1]).length;
        }""",
    )


def test_estimates_appear_and_a_stopped_node_shows_and_returns(page, node, start_node):
    expect(page.locator("#notice")).to_contain_text("No reports have arrived")
    assert estimate_pixels(page) == [0, 0]
    with started("radar-sim", "--snr", 20, "--connect", node.input):
        expect(page.locator("#state")).to_have_text("✓ live")
        expect(page.locator("#notice")).to_be_hidden()
        node.wait_until(lambda: min(estimate_pixels(page)) > 100)
        expect(page.locator("#sensors tr", has_text="✓ ok")).to_have_count(5)

        node.stop()
        expect(page.locator("#state")).to_have_text("✕ node gone")
        start_node(ports_of=node)
        expect(page.locator("#state")).to_have_text("✓ live")


def test_a_stopped_sensor_shows_and_network_text_stays_text(page, node, radar):
    def dwell():
        radar.dwell(without=["rx2"])
        radar.send(GOOD | {"sensor": "<img src=x>"}, via="rx1")

    node.wait_until(lambda: re.search(r"rx2\s+✕ silent", page.inner_text("#sensors")), dwell)
    for text in ("Receiver rx2", "<img src=x>"):  # which go once the traffic stops
        node.wait_until(lambda text=text: text in page.inner_text("#problems"), dwell)
    assert page.locator("img").count() == 0


def test_selecting_panning_and_zooming(page, node, radar):
    # The notice comes and goes with the traffic, and would move the plan under the pointer.
    page.evaluate("document.getElementById('notice').style.display = 'none'")
    node.wait_until(lambda: min(estimate_pixels(page)) > 0, lambda: radar.dwell(without=["rx4"]))
    page.click("#pause")
    page.evaluate(
        "new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))"
    )
    plan, target = page.locator("#plan canvas"), json.dumps([19_000, 1200])
    x, y = of_scenes(page, f"scene.view.toScreen({target})")[0]
    plan.click(position={"x": x, "y": y})
    expect(page.locator("#selection")).to_contain_text("19,000 ±")
    expect(page.locator("#selection")).to_contain_text("partial")
    expect(page.locator("#selection tbody tr")).to_have_count(4)

    scale = of_scenes(page, "scene.view.metresPerPixel[0]")[0]
    page.mouse.wheel(0, -400)
    node.wait_until(lambda: of_scenes(page, "scene.view.metresPerPixel[0]")[0] < 0.8 * scale)
    box = plan.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + x - 100, box["y"] + y + 30)
    page.mouse.up()
    moved = of_scenes(page, f"scene.view.toScreen({target})")[0]
    assert moved == pytest.approx([x - 100, y + 30], abs=3)


@pytest.mark.parametrize("node", ["passive"], indirect=True)
def test_tracks_are_drawn_listed_sorted_and_selected(page, node):
    def speeds():
        cells = page.locator("#tracks td:nth-child(5)").all_inner_texts()
        return [float(cell.split()[0]) for cell in cells]

    with started("radar-sim", "--scenario", "passive", "--snr", 20, "--connect", node.input):
        expect(page.locator("#tracks tr")).to_have_count(8)
        page.click("#pause")
    heading = page.locator("#track-heads th", has_text="speed")
    heading.locator("button").click()
    expect(heading).to_have_attribute("aria-sort", "ascending")
    assert speeds() == sorted(speeds())
    assert (speeds()[0], speeds()[-1]) == pytest.approx((100, 220), abs=6)
    heading.locator("button").click()
    assert speeds() == sorted(speeds(), reverse=True)
    page.locator("#tracks tr").first.click()
    expect(page.locator("#selection")).to_contain_text(re.compile("track", re.IGNORECASE))
    labels = " ".join(of_scenes(page, "[...scene.labelled]")[0])
    assert all(name in labels for name in ("west-tower", "east-tower", "centre", "north", "south"))


def test_it_fits_a_phone(page, node, radar):
    page.set_viewport_size({"width": 360, "height": 740})
    node.wait_until(lambda: min(estimate_pixels(page)) > 0, radar.dwell)
    page.click("#newest")
    expect(page.locator("#selection")).to_contain_text("rx4")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#health").bounding_box()["y"] < page.locator("#plan").bounding_box()["y"]


def test_a_track_lies_on_its_place_in_the_tiles_and_overlays_stay_text(
    browser, start_node, cleanup, tmp_path
):
    server = cleanup.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Tiles))
    server.place, network = (47.45, 3.3), load_scenario("aircraft")[1]
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    cleanup.callback(server.shutdown)
    point = {"type": "Point", "coordinates": [2.0, 46.5]}
    (tmp_path / "o.geojson").write_text(
        json.dumps({"type": "Feature", "properties": {"name": "<img src=x>"}, "geometry": point})
    )
    tiles = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png"
    node = start_node(
        config=network.config, http=Http("127.0.0.1:0", (), tiles, "<b>makers</b>", ("o.geojson",))
    )
    target_m = network.frame.local(Site(*server.place, 11_000.0))
    for name, site_m in zip(network.ids, network.positions_m, strict=True):
        with Reporter(name, node.input) as reporter:
            assert reporter.wait_for_node(PATIENCE_S)
            delays = np.arange(6) + network.path_m(site_m, target_m) / C
            reporter.send(0, delays, signals="abcdef", emitters=["still"] * 6)
    page = browser.new_page(viewport={"width": 1300, "height": 900})
    cleanup.callback(page.close)
    page.goto(node.http)
    expect(page.locator("#tracks tr")).to_have_count(1)
    expect(page.locator("#credit")).to_have_text("<b>makers</b>")
    node.wait_until(lambda: "<img src=x>" in of_scenes(page, "scene.labelled")[0])
    assert page.locator("img, b").count() == 0
    mark = "scene.projection.point(scene.frame.tracks[0], scene.frame)"

    def gap_px():
        red, green, _ = imread(io.BytesIO(page.locator("#plan canvas").screenshot()))[
            ..., :3
        ].transpose(2, 0, 1)
        down, across = np.nonzero(red - green > 0.3 + (red < 0.8))
        x, y = of_scenes(page, f"scene.view.toScreen({mark})")[0]
        middle = [(own.min() + own.max() + 1) / 2 if len(own) else 0 for own in (across, down)]
        return len(down) > 1500 and np.hypot(middle[0] - x, middle[1] - y) + 1e-9

    for across_m in (2e3, 300e3):
        scale = f"{across_m} / scene.view.area.width"
        view = f"following: false, centre: {mark}.map((v) => v - {across_m} / 9)"
        view += f", metresPerPixel: [{scale}, {scale}]"
        of_scenes(page, f"void Object.assign(scene.view, {{ {view} }})")
        node.wait_until(lambda: 0 < gap_px() < 2)


@pytest.mark.parametrize("node", ["aircraft"], indirect=True)
def test_feet_colours_the_ruler_and_labels_on_a_phone(page, node):
    with started("radar-sim", "--scenario", "aircraft", "--snr", 20, "--connect", node.input):
        expect(page.locator("#tracks tr")).to_have_count(6)
        page.click("#units")
        expect(page.locator("#tracks tr").first).to_contain_text(
            re.compile(r"NM.*3[45],\d{3} ft\s*4\d\d kt", re.DOTALL)
        )
    assert not re.search(
        "dwell|transmitter|altitude|false alarm", page.inner_text("body"), re.IGNORECASE
    )
    page.click("#units")
    page.click("#menu summary")
    page.click("#heights")
    expect(page.locator("#scale")).to_contain_text(re.compile(r"2,\d{3} m\s*11,\d{3} m"))
    page.click("#measure")
    for point in ([0, 0], [30e3, -40e3]):
        x, y = of_scenes(page, f"scene.view.toScreen({point})")[0]
        page.locator("#plan canvas").click(position={"x": x, "y": y})
    expect(page.locator("#measured")).to_have_text(re.compile(r"(49|50|51)\.\d km on 14[2-4]°"))

    page.set_viewport_size({"width": 360, "height": 740})
    node.wait_until(lambda: of_scenes(page, "scene.view.area.width")[0] < 360)
    labels = [label for label in of_scenes(page, "scene.labels")[0] if label.get("isTrack")]
    assert len(labels) >= 5
    for label in labels:
        x, y, width, height = label["box"].values()
        gaps = [
            np.hypot(max(x - u, u - x - width, 0), max(y - v, v - y - height, 0))
            for u, v in (own["at"] for own in labels)
        ]
        assert gaps[labels.index(label)] < min(min(gaps) + 1, 20)


def test_far_from_the_origin_up_and_north_are_the_targets_own(page, node):
    """The network's centre is due south of the track."""
    feed = json.loads(node.get("/live")[1])
    feed["status"] |= {"origin": ORIGIN, "tracks": 1}
    feed["centre_m"] = local_m(59.5, 11.8, 0)
    feed["tracks"] = [[feed["now_s"], far_track(), []]]
    page.route("**/live", lambda route: route.fulfill(json=feed))
    page.reload()
    expect(page.locator("#tracks td").nth(2)).to_have_text("000°")
    page.click("#units")
    page.click("#tracks tr")
    expect(page.locator("#selection")).to_contain_text("447 kt on 000°, 0.0 ft/min up")
    sigmas_ft = re.findall(r"± ([\d,]+) ft", page.inner_text("#selection"))
    assert sigmas_ft == ["6,562", "1,640", "98"]

    page.click("#measure")
    for latitude_deg in (59.5, 60):
        point = local_m(latitude_deg, 11.8, 0)[:2]
        page.evaluate(
            f"import('./main.js').then(({{ scenes: [{{ view }}] }}) => view.onClick(view.toScreen({point})))"
        )
    expect(page.locator("#measured")).to_have_text("30.1 NM on 000°")


@pytest.mark.parametrize("node", ["bearings"], indirect=True)
def test_bearings_are_lines_from_their_finder_and_a_fix_lists_them(page, node, cleanup):
    network, place = load_scenario("bearings")[1], (54.45, 10.25, 40.0)
    target_m = np.array(network.frame.local(Site(*place)))
    reporters = [cleanup.enter_context(Reporter(name, node.input)) for name in network.ids]
    azimuths = [pymap3d.geodetic2aer(*place, *astuple(s.site))[0] for s in network.config.sensors]
    times_us = count(0, 1_000_000)

    def look(finders):
        time_us = next(times_us)
        for k in finders:
            reporters[k].send(time_us, azimuths_deg=[azimuths[k]], emitters=["<img src=x>"])

    lines = node.wait_until(lambda: of_scenes(page, "scene.bearings")[0], lambda: look([2]))
    assert not node.estimates
    ((start, end),) = np.array(lines)
    along, to_target = end - start, target_m[:2] - start
    assert start == pytest.approx(network.positions_m[2][:2])
    assert along / np.hypot(*along) == pytest.approx(to_target / np.hypot(*to_target), abs=1e-4)
    assert "direction finder" in page.inner_text("#source")
    assert "receiver" not in page.inner_text("#source")

    def newest():
        page.click("#newest")
        return page.locator("#selection tbody tr").count() == 4

    node.wait_until(newest, lambda: look(range(4)))
    expect(page.locator("#selection")).to_contain_text(f"az {azimuths[0]:.2f}°")
    expect(page.locator("#selection")).to_contain_text("<img src=x>")
    assert page.locator("img").count() == 0


@pytest.mark.parametrize("node", ["airport"], indirect=True)
def test_a_track_of_a_mixed_network_says_which_sensors_feed_it(page, node):
    with started("radar-sim", "--scenario", "airport", "--snr", 20, "--connect", node.input):
        node.wait_until(lambda: page.locator("#tracks tr").count())
        page.locator("#tracks tr").first.click()
        node.wait_until(lambda: "radar" in page.inner_text("#selection").partition("fed by")[2])


@pytest.mark.sweep
def test_the_plan_follows_a_radar_that_moves(browser, start_node, cleanup):
    node = start_node(config=plot_scene(0, radars=1)[1].config)
    page, radar = browser.new_page(), cleanup.enter_context(Reporter("radar1", node.input))
    cleanup.callback(page.close)
    page.goto(node.http)
    expect(page.locator("#source")).to_have_text(re.compile(r"radar\s+╌ cover"))
    times_us, place_m = count(0, 4_800_000), [7000, 5000, 50]
    node.wait_until(
        lambda: of_scenes(page, "scene.frame.centre")[0] == pytest.approx(place_m),
        lambda: radar.send(next(times_us), [1e-4], azimuths_deg=[10], position_m=place_m),
    )
    assert of_scenes(page, "scene.frame.sensors[0].position_m")[0] == place_m
