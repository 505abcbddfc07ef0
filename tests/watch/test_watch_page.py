"""The page as a watch, in real Chromium."""

import json
import re
import signal
import threading
import time
from http.server import ThreadingHTTPServer

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect
from typing_extensions import override

from fusion_node.config.network import load_network
from fusion_node.config.schema import History, Http
from fusion_node.config.tomlfile import as_toml
from sim.scenario import load_scenario
from tests.support.far_flight import far_track
from tests.support.history import tracks_of, write
from tests.support.pages import Tiles, chromium, of_scenes
from tests.support.watch import simulator

CONFIG = load_scenario("watch")[1].config


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture
def node(start_node):
    return start_node(config=CONFIG, history=History("history"))


@pytest.fixture
def open_page(browser, cleanup):
    """Each is of a browser of its own."""
    errors = []

    def opened(node, **options):
        page = browser.new_page(**options)
        cleanup.callback(page.close)
        page.on("pageerror", errors.append)
        page.goto(node.http)
        return page

    yield opened
    assert errors == []


def feed_of(page, node, *tracks):
    """From now on the page gets these tracks, and whatever is changed in the feed that is returned."""
    feed = json.loads(node.get("/live")[1])
    feed["status"]["tracks"] = len(tracks)
    feed["tracks"] = [[feed["now_s"], far_track() | own, []] for own in tracks]
    page.route("**/live*", lambda route: route.fulfill(json=feed))
    expect(page.locator("#tracks tr")).to_have_count(len(tracks))
    return feed


def test_an_alert_stays_until_it_is_acknowledged_in_that_browser(open_page, node):
    page = open_page(node)
    with simulator(node):
        expect(page.locator("#alerts")).to_contain_text(re.compile("entered fence at .* inside"))
        expect(page.locator("#tracks tr").first).to_have_class("inside alerting")
        page.reload()
        page.get_by_role("button", name="Acknowledge", exact=True).click()
        expect(page.locator("#alerts")).to_be_hidden()
        page.reload()
        expect(page.locator("#tracks .inside")).to_have_class("inside")
        expect(page.locator("#alerts")).to_be_hidden()
        expect(open_page(node).locator("#alerts")).to_contain_text("entered fence")


def test_going_back_an_hour_and_returning(open_page, start_node, tmp_path):
    write(tmp_path / "history", tracks_of(400, time.time() - 3620, "<img src=x>"))
    node = start_node(config=CONFIG, history=History("history"))
    with simulator(node):
        node.wait_until(lambda: node.counters["history_written"] > 30)
        page = open_page(node)
        page.click("#history")
        expect(page.locator("#past-note")).to_contain_text("Not live. This is")
        page.click("[data-step='-3600']")
        expect(page.locator("#tracks tr", has_text="<img src=x>")).to_have_count(3)
        expect(page.locator("#state")).to_have_text("◷ not live")
        assert page.locator("img").count() == 0

        def east_m():
            return of_scenes(page, "scene.frame.tracks[0]?.position_m[0] ?? 0")[0]

        start_m = node.wait_until(east_m)
        page.select_option("#pace", "10")
        page.click("#play")
        node.wait_until(lambda: east_m() > start_m + 10)
        page.click("#live")
        expect(page.locator("#state")).to_have_text("✓ live")
        expect(page.locator("#timeline")).to_be_hidden()
        expect(page.locator("#tracks tr")).to_have_count(3)
        expect(page.locator("#tracks")).not_to_contain_text("<img")


def test_tracks_age_when_the_sensors_stop_and_the_problem_clears_when_they_return(open_page, node):
    page = open_page(node)
    with simulator(node):
        expect(page.locator("#tracks tr")).to_have_count(3)
        expect(page.locator("#tracks .coasting")).to_have_count(0)
    expect(page.locator("#tracks .coasting")).to_have_count(3)
    expect(page.locator("#tracks tr").first).to_contain_text(re.compile(r"◌ [4-9]"))
    expect(page.locator("#problems")).to_contain_text("No reports have arrived")
    with simulator(node):
        expect(page.locator("#problems")).not_to_contain_text("No reports have arrived")
        expect(page.locator("#tracks tr:not(.coasting)")).to_have_count(3)


def test_search_filter_focus_and_a_selection_that_outlives_its_numbering(open_page, node):
    page = open_page(node)
    rows = page.locator("#tracks tr")
    names = "alpha", "bravo"
    feed = feed_of(
        page,
        node,
        *({"track": k, "emitter": own, "numbering": 7} for k, own in enumerate(names, 1)),
    )
    page.fill("#search", "BRA")
    expect(rows).to_have_text([re.compile("bravo")])
    expect(page.locator("#filtered")).to_contain_text("hides 1 of 2")
    page.fill("#search", "")
    page.click("#menu summary")
    page.fill("#highest", "5")
    expect(rows).to_have_count(0)
    page.fill("#highest", "")

    rows.filter(has_text="alpha").focus()
    feed["tracks"][0][1]["emitter"] = "zulu"
    expect(rows.last).to_contain_text("zulu")
    page.keyboard.press("Enter")
    expect(page.locator("#selection")).to_contain_text("zulu (#1)")
    feed["tracks"][0][1] |= {"emitter": "another", "numbering": 8}
    expect(page.locator("#selection")).to_contain_text("zulu (#1), ended")


def test_on_a_small_phone_a_selection_is_on_the_screen(open_page, node):
    page = open_page(node, viewport={"width": 320, "height": 640})
    feed_of(page, node, {"emitter": "a-long-name-of-a-drone"})
    page.click("#tracks tr")
    page.evaluate("scrollTo(0, 0)")
    expect(page.locator("#selection")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


class FailingTiles(Tiles):
    @override
    def do_GET(self):
        self.server.paths.append(self.path)
        if int(self.path.split("/")[1]) > self.server.last_zoom:
            self.send_error(404)
        else:
            super().do_GET()


def test_tiles_come_by_reload_are_tried_again_and_outlast_the_last_zoom(open_page, node, cleanup):
    server = cleanup.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), FailingTiles))
    server.place, server.paths, server.last_zoom = (47.05, 15.45), [], -1
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    cleanup.callback(server.shutdown)
    page, config = open_page(node), load_network(node.config_file).config
    expect(page.locator("#node")).to_have_text("drone")
    tiles = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}{{r}}.png"
    node.config_file.write_text(as_toml(replace(config, http=Http(config.http.bind, (), tiles))))
    node.process.send_signal(signal.SIGHUP)
    expect(page.locator("#map-fault")).to_contain_text("cannot be loaded")
    server.last_zoom = max(int(path.split("/")[1]) for path in server.paths) - 2
    expect(page.locator("#map-fault")).to_have_text("")
    assert all(re.fullmatch(r"(/\d+){3}\.png", path) for path in server.paths)
