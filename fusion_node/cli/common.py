"""What `fusion-node` and `radar-sim` share: flags, errors and exit codes."""

import argparse
import contextlib
import io
import math
import os
import re
import signal
import sys
from collections.abc import Callable, Coroutine
from datetime import UTC, date, datetime, time
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any, NoReturn

from fusion_node.errors import InputError, printable

if TYPE_CHECKING:
    from fusion_node.config.network import Network
    from fusion_node.offline.span import Span
    from fusion_node.offline.tables.options import Options
    from fusion_node.offline.tables.reader import Table
    from fusion_node.wire.keys import Keys

_SOCKET_CHANGES, _RETRY_S = ("Context.socket", "Socket.close"), 0.01


class Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message, 400)}; see {self.prog} --help\n")


def run_from(module: str) -> Callable[[argparse.Namespace], object]:
    """The module's `run`, imported only if it is called."""
    return lambda arguments: import_module(module).run(arguments)


def command_adder(parser: Parser, package: str) -> Callable[[str, str], Parser]:
    """A function that adds a subcommand, which the package's module of that name runs."""
    commands = parser.add_subparsers(title="commands", metavar="[COMMAND]", prog=parser.prog)

    def add(name: str, job: str) -> Parser:
        command = commands.add_parser(name, help=job, description=job)
        command.set_defaults(run=run_from(f"{package}.{name.replace('-', '_')}"))
        return command

    return add


def _interrupt(_number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, but not while pyzmq makes or closes a socket: its context would lose
    track of that one, and wait for it for ever."""
    while frame:
        if frame.f_code.co_qualname in _SOCKET_CHANGES:
            signal.setitimer(signal.ITIMER_REAL, _RETRY_S)
            return
        frame = frame.f_back
    raise KeyboardInterrupt


def _interrupt_again(lost: Any) -> None:
    """Python swallows an exception in a finaliser, and with it a signal that fell there."""
    if lost.exc_type is KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S)
    else:
        sys.__unraisablehook__(lost)


def run_command(parser: Parser, prepare: Callable[[argparse.Namespace], None] | None = None) -> int:
    """Run the function that the command line names, and turn its end into an exit code."""
    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, _interrupt)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as for a shell's background job
        signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = _interrupt_again
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may have no ° or ±
    try:
        arguments = parser.parse_args()
        if prepare:
            prepare(arguments)
        code = arguments.run(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        note(f"{parser.prog}: {printable(str(error), 2000)}")
        return 2 if isinstance(error, InputError) else 1
    return code


def serve(work: Coroutine[Any, Any, None]) -> None:
    """Run until SIGINT or SIGTERM. They wake the loop, whichever thread the system hands them to."""
    import asyncio

    async def until_stopped() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(until_stopped())


def host_and_port(text: str, what: str, lowest_port: int = 1) -> tuple[str, int]:
    found = re.fullmatch(r"\[?(.+?)\]?:(\d{1,5})", text)
    if not found or not lowest_port <= int(found[2]) < 65536:
        raise InputError(f"{what} {text[:80]!r} must look like 127.0.0.1:8600")
    return found[1], int(found[2])


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def ranged(kind: Callable[[str], Any], low: float, high: float = math.inf) -> Callable[[str], Any]:
    """A flag's type: an int or a float within limits."""

    def parse(text: str) -> Any:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        limits = f"of {low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"must be {noun} {limits}, not {text!r}")

    return parse


def add_config_flag(parser: argparse.ArgumentParser, default: str = "the paper's network") -> None:
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        default=argparse.SUPPRESS,  # so that it may stand before or after a subcommand
        help=f"the node's config (default: {default})",
    )


def network_of(arguments: argparse.Namespace) -> "Network":
    from fusion_node.config.network import load_network

    return load_network(getattr(arguments, "config", None))


def add_key_flags(parser: argparse.ArgumentParser) -> None:
    unset = argparse.SUPPRESS
    parser.add_argument(
        "--node-key", metavar="KEY", default=unset, help="the node's public key, or its .key file"
    )
    parser.add_argument(
        "--secret-key", metavar="FILE", default=unset, help="this client's .key_secret file"
    )


def add_connection_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--connect",
        metavar="ENDPOINT",
        default=argparse.SUPPRESS,
        help="the node's input (default: the config's)",
    )
    add_key_flags(parser)


def endpoint_of(arguments: argparse.Namespace, network: "Network") -> str:
    """--connect, or else where the config's node listens on this machine."""
    bound = network.config.input.bind
    for anywhere in ("//*:", "//0.0.0.0:"):
        bound = bound.replace(anywhere, "//127.0.0.1:")
    return getattr(arguments, "connect", None) or bound


def keys_of(arguments: argparse.Namespace) -> "Keys | None":
    from fusion_node.wire.keys import Keys

    node_key, secret_key = (getattr(arguments, name, None) for name in ("node_key", "secret_key"))
    if node_key is None and secret_key is None:
        return None
    if node_key is None or secret_key is None:
        raise InputError("--node-key and --secret-key go together; give both")
    return Keys.load(node_key, secret_key)


def add_table_flags(
    parser: argparse.ArgumentParser,
    config: str = "that which a recording keeps, or else the paper's network",
) -> None:
    add_config_flag(parser, config)
    add_span_flags(parser)
    parser.add_argument(
        "--sheet", metavar="NAME", help="of a workbook (default: the first with a table)"
    )
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=HEADER",
        help="read that header as the column ROLE, as in sensor=Recorder",
    )
    parser.add_argument(
        "--decimal", choices=("point", "comma"), help="where the table leaves it open"
    )
    parser.add_argument(
        "--date-order", choices=("dmy", "mdy"), help="where the table leaves it open"
    )
    parser.add_argument(
        "--time-zone",
        metavar="ZONE",
        help="of dates that name no offset, as in Europe/Berlin or UTC+01:00 (default: UTC)",
    )


def add_date_flag(parser: argparse.ArgumentParser) -> None:
    def midnight_s(text: str) -> float:
        try:
            return datetime.combine(date.fromisoformat(text), time(), UTC).timestamp()
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"must be a day such as 2026-05-02, not {text!r}"
            ) from None

    parser.add_argument(
        "--date",
        type=midnight_s,
        default=0.0,
        metavar="DAY",
        help="the UTC day on which a file of ASTERIX begins (default: times count from its first midnight)",
    )


def add_span_flags(parser: argparse.ArgumentParser) -> None:
    for flag, side in (("from", "before"), ("to", "after")):
        parser.add_argument(
            f"--{flag}",
            dest=f"{flag}_time",
            metavar="TIME",
            help=f"leave out all {side} this date, or this number of seconds as in time_s",
        )


def span_of(arguments: argparse.Namespace) -> "Span":
    from fusion_node.offline.span import Span

    first, last = (getattr(arguments, name, None) for name in ("from_time", "to_time"))
    return Span.stated(first, last, arguments.time_zone)


def roles_of(words: list[str], flag: str, example: str) -> dict[str, str]:
    if odd := [word for word in words if not all(word.partition("="))]:
        raise InputError(f"{flag} {odd[0]!r} must look like ROLE=HEADER, as in {example}")
    parts = (word.partition("=") for word in words)
    return {role.strip(): header.strip() for role, _, header in parts}


def table_options(arguments: argparse.Namespace) -> "Options":
    from fusion_node.offline.tables.options import Options

    mark = {"point": ".", "comma": ",", None: None}[arguments.decimal]
    columns = roles_of(arguments.column, "--column", "sensor=Recorder")
    kept = tuple(dict.fromkeys(getattr(arguments, "keep", ())))
    return Options(
        mark,
        arguments.date_order,
        columns,
        kept,
        arguments.sheet,
        arguments.time_zone,
        span_of(arguments),
    )


def open_table(path: Path, network: "Network", arguments: argparse.Namespace) -> "Table":
    from fusion_node.offline.tables.reader import Table

    return Table(path, network, table_options(arguments), note)
