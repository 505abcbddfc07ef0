"""Zones: their polygons, the mask in the tracker, and the events of a fence."""

import csv
import json

import numpy as np
import pymap3d
import pytest
from matplotlib.path import Path as Outline
from msgspec.structs import replace

from fusion_node.config.network import Network, load_network
from fusion_node.config.schema import EXAMPLES, MAX_ZONES, Zone
from fusion_node.errors import InputError
from fusion_node.model.zones import ZoneFinder, ZoneNames, as_bytes
from tests.support.commands import refusal, run
from tests.support.example_scenes import Scene
from tests.support.simulated_service import SimulatedService
from tests.support.watch import fence_outcome, ring_of, road_outcome, star

DRONE = EXAMPLES / "drone" / "node.toml"
SQUARE = [[0, 0], [100, 0], [100, 100], [0, 100]]


def with_zone(folder, lines):
    (path := folder / "node.toml").write_text(
        f'{DRONE.read_text()}\n[[zones]]\nid = "yard"\naction = "alert"\n{lines}\n'
    )
    return path


def zones_at(network, places_m, sigma_m=1e-6, before=()):
    covariances = np.tile(sigma_m**2 * np.eye(3), (len(places_m), 1, 1))
    standings = ZoneFinder(network).standings(np.array(places_m, float), covariances)
    return [ZoneNames(network).of(own, before) for own in as_bytes(standings).tolist()]


def in_degrees(corners_m):
    latitudes, longitudes, _ = pymap3d.enu2geodetic(*np.transpose(corners_m), 0, 47.05, 15.45, 400)
    ring = np.column_stack([longitudes, latitudes]).tolist()
    return [*ring, ring[0]]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("polygon_m = [[0, 0], [9, 9], [9, 0], [0, 9]]", "crosses itself"),
        ("polygon_m = [[0, 0], [9, 9], [0, 0]]", "has 2 different corners"),
        ("polygon_m = []", "has 0 different corners"),
        ("polygon_m = [[0, 0], [1, 1], [2, 2]]", "on one line"),
        ("polygon_m = [[5e5, 5e6], [5.1e5, 5e6], [5e5, 5.1e6]]", "km from the nearest sensor"),
        (f"polygon_m = {[[k, k % 2] for k in range(2001)]}", "from 3 to 2,000"),
        (f"polygons_m = {[[SQUARE]] * 4097}", "4,096 polygons"),
        (f"polygon_m = {SQUARE}\nheight_min_m = 9\nheight_max_m = 1", "must be below"),
        (f"polygon_m = {SQUARE}\nheight_max_m = 30", "above the ellipsoid, not the ground"),
        (f"polygons_m = [[{SQUARE}], [[[9e4, 0], [9e4, 9], [8e4, 0]]]]", "km from the nearest"),
        ("", "give one of"),
        ('geojson = "absent.geojson"', "absent.geojson"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_zone_gets_one_line_that_names_it(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause) as error:
        load_network(with_zone(tmp_path, lines))
    assert "yard" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("shape", "coordinates", "cause"),
    [
        ("Polygon", [[corner[::-1] for corner in in_degrees(SQUARE)]], "swapped"),
        ("Polygon", [[[534e3, 521e4], [535e3, 521e4], [534e3, 522e4]]], "EPSG:4326"),
        ("LineString", in_degrees(SQUARE), "give a road's line a width"),
        ("Polygon", [["a"]], "no rings of positions"),
        ("Polygon", [[[15.45], [15.46], [15.47]]], "no rings of positions"),
    ],
)
def test_check_names_what_is_wrong_with_a_zones_file(tmp_path, shape, coordinates, cause):
    (tmp_path / "z.geojson").write_text(json.dumps({"type": shape, "coordinates": coordinates}))
    line = refusal("fusion-node", "check", "--config", with_zone(tmp_path, 'geojson = "z.geojson"'))
    assert cause in line
    assert "yard" in line


def test_check_warns_of_corners_in_degrees(tmp_path):
    config = with_zone(tmp_path, f"polygon_m = {in_degrees(SQUARE)}")
    assert "zone yard is smaller than" in run("fusion-node", "check", "--config", config).stdout


def test_a_reload_does_not_end_a_silence(tmp_path):
    scene = Scene("watch")
    with SimulatedService(tmp_path, scene.config) as service:
        before = service.play([[]] * 10, 1)[-1:]
        service.reload(replace(scene.config, zones=()))
        for problems in before + service.play([[]] * 5, 1):
            assert [problem["code"] for problem in problems] == ["no_reports"]
        assert service.play(scene.steps(2), scene.rate_hz)[-1] == []


def test_a_geojson_polygon_has_its_place_and_its_hole(tmp_path):
    outer, hole = 4 * np.array(SQUARE) + 500, np.array(SQUARE) + 600
    geometry = {"type": "MultiPolygon", "coordinates": [[in_degrees(outer), in_degrees(hole)]]}
    (tmp_path / "z.geojson").write_text(json.dumps({"type": "Feature", "geometry": geometry}))
    network = load_network(with_zone(tmp_path, 'geojson = "z.geojson"\nheight_max_m = 500'))
    places_m = [[500.1, 700, 9], [499.9, 700, 9], [650, 650, 9], [800, 800, 99], [800, 800, 101]]
    assert zones_at(network, places_m) == [["yard"], [], [], ["yard"], []]


@pytest.mark.parametrize("seed", range(3))
def test_places_are_in_the_polygons_that_matplotlib_finds(seed):
    """The network has no origin, so its Earth is flat."""
    rng = np.random.default_rng(seed)
    zones = tuple(
        Zone(f"z{k}", "alert", star(rng, rng.integers(4, 60), 900, rng.uniform(-2e3, 2e3, 2)))
        for k in range(MAX_ZONES)
    )
    network = Network(replace(load_network().config, zones=zones))
    places_m = rng.uniform(-3e3, 3e3, (300, 3))
    inside = np.array([Outline(zone.polygon_m).contains_points(places_m[:, :2]) for zone in zones])
    assert 0.01 < inside.mean() < 0.5
    assert zones_at(network, places_m) == [
        [f"z{k}" for k in np.flatnonzero(own)] for own in inside.T
    ]


def test_a_track_near_an_edge_stays_on_the_side_that_it_was_on(tmp_path):
    """With σ = 1 m and a margin of 5 m, it enters 2.33 m inside, and leaves 9.26 m outside."""
    network = load_network(with_zone(tmp_path, f"polygon_m = {SQUARE}\nmargin_m = 5"))
    places_m = [[east, 50, 0] for east in (2.4, 2.2, -9.2, -9.4)]
    for before, expected in (((), [True, False, False, False]), (["yard"], [True] * 3 + [False])):
        assert ["yard" in own for own in zones_at(network, places_m, 1.0, before)] == expected


def test_cars_have_tracks_until_their_road_is_masked():
    """On this site three of the cars' tracks jump to their mirror images, above the mask."""
    assert road_outcome(17, is_masked=False)[0] >= 4
    assert road_outcome(17) == (0, [1] * 4)


@pytest.mark.sweep
def test_no_car_is_published_and_drones_that_cross_keep_their_numbers():
    cars, numbers = zip(*map(road_outcome, range(20)), strict=True)
    assert cars == (0,) * 20
    assert np.mean(np.array(numbers) == 1) >= 0.95


@pytest.mark.sweep_except("0")
@pytest.mark.parametrize("seed", range(20))
def test_each_crossing_gives_one_event_and_a_hover_at_most_one_of_each(seed):
    truth, events, of_hover = fence_outcome(seed)
    assert events == truth
    assert all(truth)
    assert of_hover in ([], ["entered"], ["entered", "left"])


def test_a_reload_changes_the_zones_and_every_track_goes_on(tmp_path):
    scene = Scene("watch")
    whole = Zone("all", "mask", ring_of(40 * np.array(SQUARE) - 2000))
    with SimulatedService(tmp_path, scene.config) as service:
        service.play(scene.steps(10), scene.rate_hz)
        before, service.tracks = service.tracks, []
        service.reload(replace(scene.config, zones=(whole,)))
        service.play(scene.steps(10), scene.rate_hz)
    assert (
        {track.track for track in service.tracks} == {track.track for track in before} == {1, 2, 3}
    )
    assert not any(track.ended for track in service.tracks)
    assert service.tracks[-1].zones == ["all"]


@pytest.mark.parametrize("more", [(), ("--smooth",)])
def test_solve_obeys_the_mask_and_names_the_zones(tmp_path, more):
    table, tracks = tmp_path / "delays.csv", tmp_path / "tracks.csv"
    run("radar-sim", "--scenario", "watch", "--snr", 20, "--dwells", 400, "--table", table)
    run("fusion-node", "solve", table, "--config", DRONE, "--tracks", tracks, *more)
    rows = list(csv.DictReader(tracks.read_text().splitlines()))
    assert len({row["track"] for row in rows}) == 3
    assert min(float(row["z_m"]) for row in rows) > 40
    assert {row["zones"] for row in rows} == {"", "fence"}
