"""The command line of `fusion-node`. It imports nothing slow until `main` has blocked SIGHUP."""

import argparse
import signal
from pathlib import Path

from fusion_node import __version__
from fusion_node.cli import common


def _run_node(arguments: argparse.Namespace) -> None:
    network = common.network_of(arguments)
    from fusion_node.service.node import run_node

    run_node(network)


def _keygen(arguments: argparse.Namespace) -> None:
    from fusion_node.wire.keys import create_key_pair, public_key

    public_file, secret_file = create_key_pair(arguments.name)
    common.note(f"wrote {public_file}, to share, and {secret_file}, to keep; the public key is:")
    print(public_key(public_file).decode())


def _follower(command: common.Parser) -> common.Parser:
    """A command that subscribes to a node."""
    from fusion_node.config.schema import DEFAULT_OUTPUT

    command.add_argument("endpoint", nargs="?", default=DEFAULT_OUTPUT, help="default: %(default)s")
    common.add_key_flags(command)
    return command


def _add_input_flags(command: common.Parser) -> None:
    command.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table (- for standard input); or recordings, ASTERIX, pcaps, KrakenSDR's or blah2's files",
    )
    command.add_argument(
        "--smooth",
        action="store_true",
        help="give each track's best path from all of its measurements",
    )
    common.add_table_flags(command)
    common.add_date_flag(command)


def _add_truth_flags(command: common.Parser, is_required: bool) -> None:
    command.add_argument(
        "--truth",
        type=Path,
        action="append",
        required=is_required,
        metavar="FILE",
        help="a log of where targets were, as GPX or a table; may be repeated",
    )
    command.add_argument(
        "--truth-offset",
        default="0",
        metavar="SECONDS",
        help="by which the logs' clock is ahead, or auto to find that (default: 0)",
    )
    command.add_argument(
        "--truth-column",
        action="append",
        default=[],
        metavar="ROLE=HEADER",
        help="read that header of a log as the column ROLE, as in altitude_ft=Alt",
    )


def build_parser() -> common.Parser:
    from fusion_node.config.schema import EXAMPLES

    parser = common.Parser(
        prog="fusion-node",
        description="Turn echo delays into 3D positions. With no command, run the node.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    common.add_config_flag(parser)
    parser.set_defaults(run=_run_node)
    command = common.command_adder(parser, "fusion_node.cli")

    init = command("init", "write node.toml and scenario.toml here, from an example")
    names = sorted(path.name for path in EXAMPLES.iterdir())
    init.add_argument(
        "example", nargs="?", default="paper", choices=names, help="default: %(default)s"
    )

    check = command("check", "validate a config, and say what it can resolve")
    common.add_config_flag(check)
    check.add_argument(
        "--range-m",
        type=common.ranged(float, 1e-6, 1e7),
        nargs="+",
        metavar="M",
        help="the ranges to try (default: some that suit the network)",
    )
    check.add_argument(
        "--map",
        type=Path,
        nargs="?",
        const=Path("error-map.png"),
        metavar="FILE",
        help="draw the expected error (default: %(const)s); needs the plots extra",
    )

    tail = _follower(command("tail", "print a node's estimates"))
    tail.add_argument("--json", action="store_true", help="one JSON object a line")
    tail.add_argument("--count", type=common.ranged(int, 1), metavar="N", help="end after N lines")
    instead = tail.add_mutually_exclusive_group()
    instead.add_argument("--tracks", action="store_true", help="print its tracks instead")
    instead.add_argument(
        "--events", action="store_true", help="print its alerts and problems instead"
    )

    history = command("history", "write a span of a node's past tracks, as CSV or as a map")
    common.add_config_flag(history)
    common.add_span_flags(history)
    history.add_argument("--time-zone", metavar="ZONE", help="of --from and --to (default: UTC)")
    history.add_argument("--zone", metavar="ID", help="only what was in this zone")
    history.add_argument("--events", action="store_true", help="write the events instead")
    history.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="CSV, or a map if it ends in .geojson or .kml (default: standard output)",
    )

    asterix = _follower(
        command("asterix", "send a node's tracks and estimates as ASTERIX over UDP")
    )
    asterix.add_argument(
        "--to", default="127.0.0.1:8600", metavar="HOST:PORT", help="default: %(default)s"
    )
    asterix.add_argument(
        "--cat020",
        action="store_true",
        help="send a radar's estimates as CAT020, for a display with no CAT015",
    )
    for name, job in (
        ("sac", "system area code"),
        ("sic", "system identification code"),
        ("ttl", "hops of a multicast"),
    ):
        octet, default = common.ranged(int, 0, 255), int(name != "sac")
        asterix.add_argument(
            f"--{name}",
            type=octet,
            default=default,
            metavar="N",
            help=f"{job} (default: {default})",
        )

    cot = _follower(command("cot", "send a node's tracks to TAK, as Cursor-on-Target over UDP"))
    cot.add_argument(
        "--to", default="127.0.0.1:4242", metavar="HOST:PORT", help="default: %(default)s"
    )
    cot.add_argument("--type", default="a-u-A", help="default: %(default)s, an unknown aircraft")
    cot.add_argument(
        "--stale-s",
        type=common.ranged(float, 1, 86_400),
        default=30.0,
        metavar="S",
        help="how long an event is shown (default: 30)",
    )
    cot.add_argument(
        "--ttl",
        type=common.ranged(int, 0, 255),
        default=1,
        metavar="N",
        help="hops of a multicast (default: 1)",
    )

    feed = command("asterix-in", "send radars' ASTERIX to a node, or list the radars of a capture")
    feed.add_argument(
        "--listen",
        action="append",
        metavar="HOST:PORT",
        help="a local address or a multicast group; may be repeated",
    )
    feed.add_argument(
        "--interface",
        default="0.0.0.0",
        metavar="ADDRESS",
        help="the local one on which to join a group (default: the system's choice)",
    )
    feed.add_argument(
        "--list",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="print the start of a config for the radars in raw files or pcaps, and end",
    )
    common.add_config_flag(feed)
    common.add_connection_flags(feed)

    kraken = command("kraken", "send the bearings of KrakenSDR direction finders to a node")
    kraken.add_argument(
        "finders", nargs="+", metavar="ID=URL", help="such as tower=http://192.168.1.30:8081"
    )
    kraken.add_argument(
        "--nameless",
        action="store_true",
        help="do not name each bearing by its frequency, as where many emitters share one",
    )
    common.add_config_flag(kraken)
    common.add_connection_flags(kraken)

    blah2 = command("blah2", "send the frames of blah2 passive radars to a node")
    blah2.add_argument(
        "radars", nargs="+", metavar="[ID=]URL", help="such as north=http://192.168.1.20:3000"
    )
    blah2.add_argument(
        "--write-config",
        type=Path,
        metavar="FILE",
        help="write a node's config from the radars' own, and end",
    )
    common.add_config_flag(blah2)
    common.add_connection_flags(blah2)

    beast = command("beast", "send the Mode S frames of dump1090 or readsb receivers to a node")
    beast.add_argument(
        "receivers", nargs="+", metavar="ID=HOST:PORT", help="such as north=192.168.1.20:30005"
    )
    beast.add_argument(
        "--gps",
        action="append",
        default=[],
        metavar="ID",
        help="this receiver's stamps are GPS times, though it sends no status; may be repeated",
    )
    common.add_config_flag(beast)
    common.add_connection_flags(beast)

    sbs = _follower(
        command("sbs", "serve a node's tracks to readsb, tar1090 or Virtual Radar Server")
    )
    sbs.add_argument(
        "--listen", default="127.0.0.1:30105", metavar="HOST:PORT", help="default: %(default)s"
    )
    sbs.add_argument(
        "--style", choices=("readsb", "vrs"), default="readsb", help="default: %(default)s"
    )

    solve = command("solve", "solve a table or recordings with no sockets, to CSV or to a map")
    _add_input_flags(solve)
    solve.add_argument(
        "--tracks",
        type=Path,
        metavar="FILE",
        help="also follow the targets, to this CSV, .geojson or .kml",
    )
    solve.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="CSV, or a map if it ends in .geojson or .kml (default: standard output)",
    )
    solve.add_argument(
        "--keep",
        action="append",
        default=[],
        metavar="HEADER",
        help="copy this column to the output",
    )

    evaluate = command("evaluate", "score a table or recordings against a GPS log")
    _add_input_flags(evaluate)
    _add_truth_flags(evaluate, is_required=True)
    evaluate.add_argument(
        "--truth-complete",
        action="store_true",
        help="every target has truth, so a track that is far from all of it is false",
    )
    evaluate.add_argument(
        "--cutoff-m",
        type=common.ranged(float, 1e-6, 1e7),
        metavar="M",
        help="how near a track must be to hold a target (default: by targets.speed_max_mps)",
    )
    evaluate.add_argument("--json", action="store_true", help="print the figures as JSON")
    evaluate.add_argument(
        "--report", type=Path, metavar="FILE", help="also write a report, as one HTML file"
    )

    calibrate = command("calibrate", "fit a config's offsets, noise, speed and sites to data")
    calibrate.add_argument(
        "table", type=Path, metavar="INPUT", help="a table, a recording or ASTERIX"
    )
    calibrate.add_argument(
        "--test",
        type=Path,
        nargs="+",
        metavar="OTHER",
        help="judge the fit on these (default: on the table's last quarter, which is then not fitted)",
    )
    calibrate.add_argument(
        "--cat021",
        metavar="EDITION",
        help="of the ADS-B in a file of ASTERIX, which is then the truth",
    )
    calibrate.add_argument("--positions", action="store_true", help="also fit the sensors' places")
    _add_truth_flags(calibrate, is_required=False)
    common.add_table_flags(calibrate)

    keygen = command("keygen", "make a CURVE key pair")
    keygen.add_argument(
        "name",
        nargs="?",
        type=Path,
        default=Path("node"),
        help="writes NAME.key and NAME.key_secret (default: node)",
    )
    keygen.set_defaults(run=_keygen)
    return parser


def main() -> int:
    # A SIGHUP waits until it is known what it means: a reload to the node, the end to the others.
    usual_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})

    def unblock_unless_node(arguments: argparse.Namespace) -> None:
        if arguments.run is not _run_node:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual_mask)

    return common.run_command(build_parser(), unblock_unless_node)
