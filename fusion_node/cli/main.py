"""The command line of `fusion-node`."""

import argparse
from pathlib import Path

from fusion_node import __version__
from fusion_node.cli import common
from fusion_node.config.schema import DEFAULT_OUTPUT


def _run_node(arguments: argparse.Namespace) -> None:
    network = common.network_of(arguments)
    from fusion_node.service.node import run_node

    run_node(network)


def _keygen(arguments: argparse.Namespace) -> None:
    from fusion_node.wire.keys import create_key_pair, public_key

    public_file, secret_file = create_key_pair(arguments.name)
    common.note(f"wrote {public_file}, to share, and {secret_file}, to keep; the public key is:")
    print(public_key(public_file).decode())


def build_parser() -> common.Parser:
    parser = common.Parser(
        prog="fusion-node",
        description="Turn echo delays into 3D positions. With no command, run the node.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    common.add_config_flag(parser)
    parser.set_defaults(run=_run_node)
    command = common.command_adder(parser, "fusion_node.cli")

    common.add_config_flag(command("check", "validate a config, and say what it can resolve"))

    tail = command("tail", "print a node's estimates")
    tail.add_argument("endpoint", nargs="?", default=DEFAULT_OUTPUT, help="default: %(default)s")
    tail.add_argument("--json", action="store_true", help="one JSON object a line")
    tail.add_argument(
        "--count", type=common.ranged(int, 1), metavar="N", help="end after N estimates"
    )
    common.add_key_flags(tail)

    solve = command("solve", "solve a table with no sockets, to CSV on standard output")
    solve.add_argument("table", type=Path, metavar="TABLE.csv", help="or - for standard input")
    common.add_table_flags(solve)

    calibrate = command("calibrate", "fit each sensor's offset and noise from a table with truth")
    calibrate.add_argument("table", type=Path, metavar="TABLE.csv")
    calibrate.add_argument(
        "--test",
        type=Path,
        nargs="+",
        metavar="OTHER.csv",
        help="judge the fit on these (default: on the table's last quarter, which is then not fitted)",
    )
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
    return common.run_command(build_parser())
