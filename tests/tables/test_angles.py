"""Angles, names, heights and moving sensors, as a table's reader gives them."""

import pytest
from msgspec.structs import replace

from fusion_node.config.network import Network
from fusion_node.config.schema import (
    Config,
    DirectionFinder,
    FixedBeam,
    Node,
    Site,
    Transmitter,
)
from fusion_node.errors import InputError
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from tests.support.scenes import PAPER
from tests.support.tables import HALL, wood

WEST = Transmitter(
    "west", position_m=(0, 0, 0), range_sigma_m=10.0, azimuth_sigma_deg=0.2, range_max_m=5e4
)
EAST = replace(WEST, id="east", position_m=(3e5, 0, 0), elevation_sigma_deg=0.5)
BEAMED = Transmitter("beamed", 1e-7, (0, 5e3, 0), beam=FixedBeam(0, 10, 2, 10))
TOWER = DirectionFinder("tower", position_m=(90, 0, 0), azimuth_sigma_deg=2.0, range_max_m=900.0)
LONE = Network(Config(transmitters=(WEST,)))
NET = Network(Config(transmitters=(WEST, EAST, BEAMED), direction_finders=(TOWER,)))
WOOD = Network(replace(wood().config, direction_finders=(TOWER,)))
PLOTS = "time_s,sensor,range_m,azimuth_deg"


@pytest.fixture
def read(tmp_path):
    def read(network, *lines, **options):
        (tmp_path / "t.csv").write_text("\n".join(lines))
        return list(Table(tmp_path / "t.csv", network, Options(**options)).sound_instants())

    return read


def test_an_angle_is_measured_where_its_sensor_has_a_sigma_and_otherwise_points_the_beam(read):
    (instant,) = read(
        NET,
        f"{PLOTS},elevation_deg,azimuth_sigma_deg,true_x_m,true_y_m,true_z_m",
        "1,west,3000,-20,,0.4,,,",
        "1,west,4000,360,,,,,",
        "1,east,5000,30,2,,,,",
        "1,beamed,6000,40,12,,,,",
        "1,tower,,0,,,,,",
        "1,tower,,50,,5,1,2,3",
    )
    west, east, beamed, tower = instant.reports.values()
    assert (west.azimuths_deg, west.azimuth_sigma_deg) == ([-20, 360], [0.4, 0.2])
    assert west.delays_s == pytest.approx([6000 / NET.speed_mps, 8000 / NET.speed_mps])
    assert (west.elevations_deg, east.elevations_deg, east.beam) == (None, [2], None)
    assert (beamed.azimuths_deg, beamed.beam) == (None, beamed.beam.__class__(40, 12, 2, 10))
    assert (tower.delays_s, tower.azimuths_deg, tower.azimuth_sigma_deg) == ([], [0, 50], [2, 5])
    assert instant.truths_m == {(3, 1): [1, 2, 3]}


def test_a_radar_points_its_beam_and_measures_an_azimuth_in_one_row(read):
    network = Network(Config(transmitters=(replace(BEAMED, azimuth_sigma_deg=0.1),)))
    (instant,) = read(network, f"{PLOTS},beam_azimuth_deg,elevation_deg", "1,beamed,900,41,40,12")
    report = instant.reports[0]
    assert (report.azimuths_deg, report.elevations_deg) == ([41], None)
    assert (report.beam.azimuth_deg, report.beam.elevation_deg) == (40, 12)


def test_a_ship_gives_its_place_and_heading_even_when_it_hears_nothing(read):
    network = Network(Config(node=Node(origin=Site(60.0, 10.0, 0.0)), transmitters=(WEST,)))
    first, second = read(
        network,
        "time_s,range_m,azimuth_deg,heading_deg,sensor_latitude_deg,sensor_longitude_deg,sensor_height_m",
        "0,900,30,350,60,10,5",
        "2,,,351,60.001,10,5",
    )
    assert first.reports[0].azimuths_deg == [20]
    assert first.reports[0].position_m == pytest.approx((0, 0, 5), abs=1e-6)
    assert second.reports[0].count == 0
    assert second.reports[0].position_m == pytest.approx((0, 111.4, 5), abs=0.05)


def test_a_bearing_beside_arrivals_keeps_its_own_time_and_a_receiver_may_move(read):
    instants = read(
        WOOD,
        "time_s,sensor,delay_ms,azimuth_deg,emitter,sensor_x_m,sensor_y_m,sensor_z_m",
        "1,m0,100,,owl,0,0,1",
        "1,m0,600,,jay,4,0,1",
        "1.25,tower,,200,owl,,,",
    )
    first, second, bearing = (report for each in instants for report in each.reports.values())
    assert (first.position_m, second.position_m) == ((0, 0, 1), (4, 0, 1))
    assert (bearing.time_us, bearing.delays_s) == (1_250_000, [])
    assert (bearing.azimuths_deg, bearing.emitters) == ([200], ["owl"])


def test_a_wide_table_has_a_column_for_each_angle(read):
    both, one = read(
        NET,
        "time_s,east_range_m,east_azimuth_deg,East elevation (°),tower_azimuth_deg,emitter",
        "0,900,10,3,20,kite",
        "1,,,,21,",
    )
    east, tower = both.reports[1], both.reports[3]
    assert (east.azimuths_deg, east.elevations_deg, east.emitters) == ([10], [3], ["kite"])
    assert (tower.delays_s, tower.azimuths_deg, tower.emitters) == ([], [20], ["kite"])
    assert [report.count for report in one.reports.values()] == [0, 0, 0, 1]


def test_a_range_has_a_name_and_a_height_unless_those_columns_are_only_kept(read):
    lines = "time_s,sensor,range_m,emitter,stated_height_m", "0,a0,5,T1,1.2", "0,a0,7,,"
    report = read(HALL, *lines)[0].reports[0]
    assert (report.emitters, report.stated_heights_m) == (["T1", None], [1.2, None])
    report = read(HALL, *lines, keep=("emitter", "stated_height_m"))[0].reports[0]
    assert (report.emitters, report.stated_heights_m) == (None, None)


def test_a_heading_with_no_sign_of_a_platform_does_not_turn_a_beam(read):
    (row,) = read(PAPER, "time_s,sensor,delay_us,azimuth_deg,heading_deg", "0,tx,127,80,45")
    assert row.reports[0].beam.azimuth_deg == 80


def test_radars_far_apart_may_each_see_only_what_is_near(read):
    rows = [
        f"{k},{name},{near_m + k},5"
        for k in range(4)
        for name, near_m in (("west", 90), ("east", 2e4))
    ]
    assert len(read(NET, PLOTS, *rows)) == 4


PLACE = "sensor_x_m,sensor_y_m,sensor_z_m"
MISTAKES = [
    (LONE, (PLOTS, "0,west,900,361"), "line 2, column azimuth_deg: '361' is no azimuth"),
    (LONE, (PLOTS, "0,west,900,-181"), "from -180 to 360"),
    (NET, (f"{PLOTS},elevation_deg", "0,east,900,5,91"), "elevation_deg: '91' is no elevation"),
    (LONE, (f"{PLOTS},elevation_deg", "0,west,900,5,3"), "'3' is an angle.*elevation_sigma_deg"),
    (LONE, (f"{PLOTS},beam_azimuth_deg", "0,west,900,5,3"), "'3' points a beam, but west has none"),
    (LONE, (f"{PLOTS},azimuth_sigma_deg", "0,west,900,5,0"), "'0' is no sigma"),
    (HALL, (PLOTS, "0,a0,9,5"), "give its sensor the key azimuth_sigma_deg"),
    (WOOD, ("time_s,sensor,azimuth_deg", "0,m1,5"), "m1 has no azimuth_sigma_deg"),
    (NET, (PLOTS, "0,tower,900,5"), "range_m: '900' is no angle, but tower is a direction finder"),
    (NET, ("time_s,west_range_m,west_elevation_deg", "0,900,5"), "west has no elevation_sigma_deg"),
    (NET, ("time_s,west_azimuth_deg", "0,5"), "needs a column of west's delays or ranges"),
    (NET, ("time_s,sensor,range_m,bearing", "0,west,900,5"), "bearing is not known.*azimuth_deg"),
    (LONE, ("time_s,sensor,range_m", "0,west,900"), "the table needs azimuth_deg"),
    (LONE, (f"{PLOTS},heading", "0,west,900,5,7"), "did you mean heading_deg"),
    (
        LONE,
        (f"{PLOTS},heading_deg", "0,west,900,5,7", "1,west,900,5,"),
        "line 3: west has a heading",
    ),
    (LONE, (f"{PLOTS},sensor_x_m", "0,west,900,5,7"), "a sensor's place needs all of"),
    (LONE, (f"{PLOTS},{PLACE}", "0,west,900,5,1,,0"), "column sensor_y_m: is empty"),
    (
        LONE,
        (f"{PLOTS},{PLACE}", "0,west,900,5,1,2,0", "1,west,900,5,,,"),
        "line 3: west has a place",
    ),
    (LONE, (f"{PLOTS},{PLACE}", "0,west,900,5,1,2,0", "0,west,800,5,99,2,0"), "west elsewhere"),
    (LONE, (PLOTS, *(f"{k},west,4{k},5" for k in range(3))), "about 41 m.*is the unit right"),
    (LONE, ("time_s,range_km,azimuth_deg", *(f"{k},900,5" for k in range(3))), "is the unit right"),
]


@pytest.mark.parametrize(("network", "lines", "words"), MISTAKES)
def test_a_mistake_gets_one_line_that_names_it(read, network, lines, words):
    with pytest.raises(InputError, match=words) as refusal:
        read(network, *lines)
    assert "\n" not in str(refusal.value)
