"""A recording keeps its config, and --from and --to cut any input."""

import csv
import signal

import pytest
from msgspec.structs import replace

from fusion_node import __version__
from fusion_node.config.network import Network
from fusion_node.config.recorded import recorded_text
from fusion_node.config.schema import Http, Recording, Security
from fusion_node.config.tomlfile import as_toml
from fusion_node.errors import InputError
from fusion_node.offline.span import Span
from fusion_node.wire.recording import header_of
from sim.scenario import load_scenario
from tests.support.commands import refusal, run
from tests.support.scenes import PAPER
from tests.support.tables import HALL, command, solve, walk, write_rows
from tests.support.trials import START_S, Trial


def times_in(text):
    return [float(row["time_s"]) for row in csv.DictReader(text.splitlines())]


def test_a_nodes_recording_is_solved_with_no_config_and_a_new_config_begins_a_file(
    start_node, tmp_path
):
    trial = Trial("drone", 1, tmp_path)
    node = start_node(config=trial.network.config, recording=Recording("kept"))
    run("radar-sim", "play", trial.recording, "--connect", node.input, "--speed", 0)
    node.settle(len(trial.reports))
    assert len(times_in(run("fusion-node", "solve", tmp_path / "kept").stdout)) == len(
        node.estimates
    )
    node.config_file.write_text(node.config_file.read_text().replace('"north"', '"top"'))
    node.process.send_signal(signal.SIGHUP)
    node.wait_until(lambda: "top" in node.status["sensors"])
    first, second = map(header_of, sorted((tmp_path / "kept").iterdir()))
    assert ('"north"' in first.config, '"top"' in second.config, first.version) == (
        True,
        True,
        __version__,
    )
    assert "config changed" in run("fusion-node", "solve", tmp_path / "kept").stderr


def test_secrets_stay_out():
    security = Security("hidden.key_secret", ("hidden",), ("hidden",))
    http = Http(tiles="https://tiles.example.org/{z}/{x}/{y}.png?key=hidden")
    drone = load_scenario("drone")[1].config
    assert "hidden" in as_toml(config := replace(drone, security=security, http=http))
    assert "hidden" not in recorded_text(Network(config))


def test_a_recording_is_cut_without_solving_the_rest(tmp_path):
    trial = Trial("drone", 4, tmp_path)
    done = run(
        "fusion-node",
        "solve",
        trial.recording,
        "--from",
        "2027-01-15T08:00:01",
        "--to",
        START_S + 2,
    )
    assert (min(times_s := times_in(done.stdout)), max(times_s)) == (START_S + 1, START_S + 2)
    assert "from 11 dwells" in done.stderr
    assert "left out 174 messages" in done.stderr
    assert "it runs from 2027-01-15 08:00:00 UTC" in refusal(
        "fusion-node", "solve", trial.recording, "--to", 5
    )


def test_a_table_is_cut_and_its_account_is_of_what_is_left(tmp_path):
    rows = [
        [k, f"a{i}", r if i else ""] for k, own in enumerate(walk(10)[1]) for i, r in enumerate(own)
    ]
    table = write_rows(tmp_path / "t.csv", [["time_s", "sensor", "range_m"], *rows])
    solved, said = solve(table, HALL, "--from", 3, "--to", 5.5)
    assert [float(row["time_s"]) for row in solved] == [3, 4, 5]
    assert "Of 15 rows" in said
    assert "runs from 0 s to 9 s" in command("solve", table, HALL, "--from", 20)[1]


def test_play_sends_only_the_span(start_node, tmp_path):
    trial = Trial("paper", 1, tmp_path)
    node = start_node(config=PAPER.config)
    run(
        "radar-sim",
        "play",
        trial.recording,
        "--connect",
        node.input,
        "--speed",
        0,
        "--from",
        START_S + 0.5,
    )
    node.settle(len(trial.reports) // 2)
    assert node.solved_times[0] == 10**6 * START_S + 500_000


def test_the_forms_of_a_time():
    local = Span.stated("2027-01-15 09:00", "15.01.2027 08:00:01Z", "Europe/Berlin")
    assert local[:2] == (10**6 * START_S, 10**6 * (START_S + 1))
    for first, last, cause in (
        ("soon", None, "no time"),
        ("01/02/2027", None, "no time"),
        ("2", "1", "after"),
    ):
        with pytest.raises(InputError, match=cause):
            Span.stated(first, last)
