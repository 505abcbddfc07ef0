"""The live page in real Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.bad_messages import GOOD
from tests.support.commands import PATIENCE_S, started, system_program

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture(scope="module")
def browser():
    chromium = system_program("chromium")
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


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


def of_scenes(page, expression):
    """Its value for the plan and for the height view."""
    return page.evaluate(f"import('./main.js').then((m) => m.scenes.map((scene) => {expression}))")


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
    expect(page.locator("#problems")).to_contain_text("Receiver rx2")
    expect(page.locator("#problems")).to_contain_text("<img src=x>")
    assert page.locator("img").count() == 0


def test_selecting_panning_and_zooming(page, node, radar):
    node.wait_until(lambda: min(estimate_pixels(page)) > 0, lambda: radar.dwell(without=["rx4"]))
    page.click("#pause")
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
        cells = page.locator("#tracks td:last-child").all_inner_texts()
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
