import pytest

from fusion_node.config.network import load_network
from fusion_node.config.tomlfile import as_toml
from fusion_node.errors import InputError
from sim.scenario import SHIPPED_SCENARIOS, load_scenario
from tests.support.scenes import PAPER

TEXT = PAPER.path.read_text()
RX1 = "position_m = [916.0, 941.0, 95.0]"
SITED = TEXT.replace("# origin", "origin")


def site(latitude, longitude):
    return f"site = {{ latitude_deg = {latitude}, longitude_deg = {longitude}, height_m = 0 }}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("join_timeout_s", "join_timeout"), "input: unknown key.*mean join_timeout_s"),
        (TEXT.replace("half_azimuth_deg", "half_azimuth"), "transmitter.beam: unknown key"),
        (TEXT.replace("[solver]", "[solvers]"), "did you mean solver"),
        (TEXT.replace('"edmar1" ', '"best" '), "edmar1, edmar2, edmr1, edmr2, arce"),
        (TEXT.replace("sigma_s = 3.5e-7", ""), "transmitter: the key sigma_s is missing"),
        (TEXT.replace("3.5e-7", "nan"), "transmitter.sigma_s: must be"),
        (TEXT.replace("3.5e-7", "350"), "sensor tx: sigma_s.*in seconds"),
        (TEXT.replace("3.5e-7", "3,5e-7"), "line .*use a decimal point"),
        (TEXT.replace('"tx"', "“tx”"), "use straight quotes"),
        (TEXT.replace('"rx2"', '"rx1"'), "two sensors have the id rx1"),
        (TEXT.replace('"rx2"', '"rx/2"'), "1 to 64 letters"),
        (TEXT.replace("= 7.0", "= 90"), "half_azimuth_deg must be above 0 and below 90"),
        (TEXT.replace("min_receivers = 2", "min_receivers = 5"), "min_receivers is 5"),
        (TEXT.replace("tcp://127.0.0.1:5555", "5555"), "input: bind '5555' must look like"),
        (TEXT.replace(RX1, "position_m = [916, 941]"), r"receivers\[rx1\].position_m"),
        (TEXT.replace(RX1, site(52, 4.4)), "rx1 has a site.*add node.origin"),
        (SITED.replace(RX1, site(95, 4.4)), r"receivers\[rx1\].site: latitude_deg 95.*swapped"),
        (SITED.replace(RX1, site(52, 355.6)), r"receivers\[rx1\].site: longitude_deg"),
        (SITED.replace(RX1, site(4.4, 52)), "sensor rx1 is [\\d,]+ km from the others.*swapped"),
        (
            TEXT + "[targets]\nheight_min_m = 6\nheight_max_m = 5",
            "targets: height_min_m 6 must not",
        ),
        (TEXT + "[targets]\nheight_min_m = 9e3\nrange_max_m = 5e3", "height_min_m leaves no room"),
        (TEXT + "[targets]\nheight_max_m = -3e3\nrange_max_m = 2e4", "height_max_m leaves no room"),
        (TEXT.replace("[input]", "refractivity = 315\n[input]"), "refractivity needs.*origin"),
        (SITED.replace("[input]", "refractivity = 1.000315\n[input]"), "refractivity.*N-units"),
        ("", "the key transmitter is missing"),
    ],
    ids=lambda value: value if len(value) < 80 else "",
)
def test_a_bad_config_names_the_file_the_key_and_the_mend(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"mine.toml: .*{message}") as caught:
        load_network(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_windows_editors_load(tmp_path, encoding):
    (tmp_path / "scenarios").mkdir()
    for name, text in (
        ("node", TEXT),
        ("scenarios/a", (SHIPPED_SCENARIOS / "scan.toml").read_text()),
    ):
        (tmp_path / f"{name}.toml").write_text("# ±5°\n" + text, encoding, newline="\r\n")
    scenario, network = load_scenario(str(tmp_path / "scenarios" / "a.toml"))
    assert (scenario, network.config) == (load_scenario("scan")[0], PAPER.config)


def test_a_config_that_is_written_reads_back(tmp_path):
    path = tmp_path / "node.toml"
    path.write_text(SITED.replace(RX1, site(52.01, 4.41)))
    config = load_network(path).config
    path.write_text(as_toml(config))
    assert load_network(path).config == config
