"""Tables made in the tests, and `solve` on them in this process."""

import csv
import io
import sys
from contextlib import redirect_stderr, redirect_stdout

import numpy as np

from fusion_node.cli.main import build_parser
from fusion_node.config.network import Network
from fusion_node.config.schema import Config, Node, Receiver, Site, Targets, Transmitter
from fusion_node.config.tomlfile import as_toml
from fusion_node.errors import InputError
from fusion_node.offline.run import Run
from fusion_node.offline.tables.reader import Table
from fusion_node.offline.tables.solving import solve_cases

MICROPHONES_M = np.array(
    [(0, 0, 1), (90, 5, 9), (130, 60, 2), (70, 120, 14), (-10, 100, 1), (50, 55, 20.0)]
)
IDS = [f"m{i}" for i in range(6)]


def wood(origin=(47.0, 8.0, 450.0), limits=(440.0, 480.0)):
    node = Node("wood", 340.0, origin and Site(*origin), kind="tdoa", geoid_height_m=47.0)
    receivers = tuple(
        Receiver(name, 1e-3, tuple(at))
        for name, at in zip(IDS, MICROPHONES_M.tolist(), strict=True)
    )
    return Network(
        Config(
            node=node, targets=Targets(*limits, 300.0) if origin else Targets(), receivers=receivers
        )
    )


def calls(count, seed=0, gap_s=7.0):
    """The birds' places, and each call's arrivals."""
    rng = np.random.default_rng(seed)
    birds = rng.uniform((10, 10, 5), (110, 100, 20), (count, 3))
    sent_s = 10 + gap_s * (np.arange(count) + rng.uniform(0, 0.4, count))
    return birds, (
        sent_s[:, None] + np.linalg.norm(birds[:, None] - MICROPHONES_M, axis=2) / 340
    ).round(4)


def write_rows(path, rows, **dialect):
    with path.open("w", newline="") as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


def command(name, table, network, *flags):
    """Standard output and standard error of `fusion-node NAME`; a refusal is the latter's last line."""
    return command_with_code(name, table, network, *flags)[:2]


def command_with_code(name, table, network, *flags):
    config = table.with_name("used.toml")
    config.write_text(as_toml(network.config))
    arguments = build_parser().parse_args(
        [name, *[str(table)] * (name != "check"), "--config", str(config), *map(str, flags)]
    )
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as said:
        try:
            code = arguments.run(arguments) or 0
        except InputError as error:
            print(error, file=sys.stderr)
            code = 2
    return out.getvalue(), said.getvalue(), code


def solve(table, network, *flags):
    out, said = command("solve", table, network, *flags)
    return list(csv.DictReader(out.splitlines())), said


def positions(rows):
    return np.array([[float(row[f"{axis}_m"]) for axis in "xyz"] for row in rows])


ANCHORS_M = np.array([(0, 0, 2.5), (14, 1, 3), (15, 9, 2.4), (6, 12, 3.1), (-1, 8, 2.7)])
HALL = Network(
    Config(
        targets=Targets(1.0, 1.0, 40.0, speed_max_mps=3.0),
        transmitters=tuple(
            Transmitter(f"a{i}", 4e-10, tuple(at)) for i, at in enumerate(ANCHORS_M.tolist())
        ),
    )
)


def walk(count):
    """A tag's places in the hall, and its ranges to the anchors."""
    places = np.linspace((3, 3, 1), (10, 7, 1), count)
    return places, np.linalg.norm(places[:, None] - ANCHORS_M, axis=2)


def tracks_of(table, network):
    tracks = []
    list(solve_cases(Run(network, take_tracks=tracks.extend), Table(table, network).cases()))
    return tracks
