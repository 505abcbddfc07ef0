"""The command line of `radar-sim`."""

import argparse
import math
from pathlib import Path

from fusion_node import __version__
from fusion_node.cli import common

_SCENARIOS = (
    "scan (the default), paper, crowded, traffic, watch, an example of fusion-node init, or a file"
)
_UNSET = argparse.SUPPRESS  # a flag may stand before or after a subcommand


def _decibels(text: str) -> float:
    return math.inf if text == "inf" else float(common.ranged(float, -60, 200)(text))


def _add_scenario_flags(parser: argparse.ArgumentParser) -> None:
    def flag(name: str, metavar: str, kind: object, text: str) -> None:
        parser.add_argument(name, metavar=metavar, type=kind, help=text, default=_UNSET)  # type: ignore[arg-type]

    flag("--snr", "DB", _decibels, "the transmitter's SNR for a target at 20 km; inf for no noise")
    flag("--scenario", "NAME_OR_FILE", str, _SCENARIOS)
    flag(
        "--rate", "HZ", common.ranged(float, 1e-3, 1e6), "dwells a second (default: the scenario's)"
    )
    flag("--dwells", "N", common.ranged(int, 1, 1e15), "end after N dwells")
    flag("--seed", "N", common.ranged(int, 0), "the same seed gives the same traffic (default: 0)")
    flag("--config", "FILE", Path, "take the sensors from this config, not from the scenario's")
    parser.add_argument(
        "--doppler", action="store_true", default=_UNSET, help="reports carry rates"
    )


def build_parser() -> common.Parser:
    parser = common.Parser(
        prog="radar-sim",
        description="Make traffic for a fusion node. With no command, send a scenario.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    _add_scenario_flags(parser)
    common.add_connection_flags(parser)
    parser.add_argument(
        "--start-us",
        type=common.ranged(int, 0, 4e18),
        metavar="N",
        help="the first time_us (default: now)",
    )
    parser.add_argument(
        "--table", type=Path, metavar="FILE", help="write a table with truth; send nothing"
    )
    parser.add_argument(
        "--gpx", type=Path, metavar="FILE", help="also write the targets' paths, as a GPS log"
    )
    parser.add_argument(
        "--asterix",
        default="",
        metavar="HOST:PORT",
        help="send only the radars' plots, as ASTERIX over UDP on loopback; or write them to FILE.ast",
    )
    parser.add_argument(
        "--form",
        choices=("wide", "long"),
        help="of the table (default: wide if that loses nothing)",
    )
    parser.set_defaults(run=common.run_from("sim.simulate"), scenario=None, seed=0)
    parser.set_defaults(snr=None, rate=None, dwells=None, connect=None, doppler=False)
    command = common.command_adder(parser, "sim")

    play = command("play", "send a table or a recording")
    play.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a table; or recordings, ASTERIX, pcaps, KrakenSDR's or blah2's files",
    )
    play.add_argument(
        "--speed",
        type=common.ranged(float, 0),
        default=1.0,
        metavar="X",
        help="times real time; 0 for no waiting",
    )
    common.add_connection_flags(play)
    common.add_table_flags(play, "the paper's network")
    common.add_date_flag(play)

    demo = command("demo", "run a node and a simulator, and show estimates beside truth (at 20 dB)")
    _add_scenario_flags(demo)
    demo.add_argument("--watch", action="store_true", help="keep running, to watch the live page")

    beast = command("beast", "serve the scenario's receivers as Beast streams on loopback")
    _add_scenario_flags(beast)
    beast.add_argument(
        "--port",
        type=common.ranged(int, 0, 65000),
        default=0,
        metavar="N",
        help="the first receiver's; the others' follow (default: free ones)",
    )

    beast.add_argument(
        "--start-us",
        type=common.ranged(int, 0, 4e18),
        default=argparse.SUPPRESS,
        metavar="N",
        help="the Unix time at which the scenario begins (default: now)",
    )

    study = command("study", "run the Monte Carlo experiments; write tables and plots")
    study.add_argument(
        "--out", type=Path, default=Path("study"), metavar="FOLDER", help="default: %(default)s"
    )
    study.set_defaults(run=common.run_from("sim.study.command"))
    size = study.add_mutually_exclusive_group()
    size.add_argument(
        "--full",
        action="store_true",
        help="the paper's 1,000 trials for the slow methods, 20,000 for the rest",
    )
    size.add_argument(
        "--trials", type=common.ranged(int, 2, 1e6), metavar="N", help="N trials for every method"
    )
    study.add_argument(
        "--seed", type=common.ranged(int, 0), default=_UNSET, metavar="N", help="default: 0"
    )
    study.add_argument(
        "--config",
        type=Path,
        default=_UNSET,
        metavar="FILE",
        help="run the whole-beam experiment for this network",
    )
    study.add_argument(
        "--scenario",
        default=_UNSET,
        metavar="NAME_OR_FILE",
        help="take [noise] from this, with --config",
    )
    study.add_argument(
        "--range-m",
        type=common.ranged(float, 1e-6, 1e7),
        metavar="M",
        help="the targets' range, with --config",
    )
    return parser


def main() -> int:
    return common.run_command(build_parser())
