"""`fusion_node.solve`: columns in, columns out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusion_node.api.configs import ConfigLike, network_from
from fusion_node.diagnosis.problems import Problem
from fusion_node.errors import InputError
from fusion_node.offline.inputs import Input, network_to_solve, open_input
from fusion_node.offline.stored import inputs_in, network_recorded_in
from fusion_node.offline.tables.in_memory import ColumnSource
from fusion_node.offline.tables.options import Options
from fusion_node.offline.tables.reader import Table
from fusion_node.outputs.rows import track_header, track_row
from fusion_node.wire.messages import Track

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` gives.

    estimates  A DataFrame with a row for each fix: `time_s`, `x_m`, `y_m` and `z_m` in local east,
               north and up, the covariances, and `flags`. A wide table's row that gave no fix has its
               `reason` instead.
    tracks     A DataFrame with a row for each update of a track: `time_s`, `track`, the position, the
               velocity and the covariances. A track's last row has `ended`, and repeats the one before.
    problems   What seems wrong with the sensors or the config. Each has `code`, `message` and `sensor`.
    account    What became of every row, and any warnings, as the command prints them.
    """

    estimates: "pd.DataFrame"
    tracks: "pd.DataFrame"
    problems: list[Problem]
    account: str


def solve(
    table: "pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]",
    config: ConfigLike | None = None,
    tracks: bool = True,
    smooth: bool = False,
    *,
    keep: Sequence[str] = (),
    time_zone: str | None = None,
) -> Solution:
    """Solve a whole table, as `fusion-node solve` does, but write and print nothing.

    table      A DataFrame, a mapping from names to columns, or the path of a table or a recording. A wide
               table has a row for each dwell, with `time_s` and a column for each sensor, such as
               `rx1_us`. A long one has a row for each detection, with `time_s`, `sensor`, and for
               example `delay_us`, `range_m` or `azimuth_deg`. NaN is a miss.
    config     The path of a node's TOML file, or a mapping with the same keys. By default it is the
               config that a recording keeps, or else the paper's network.
    tracks     Whether to follow the targets too. That needs a column of times.
    smooth     Whether each row of a track uses all of the track's measurements, the later ones too.
    keep       The names of columns to copy to the estimates.
    time_zone  That of dates which name none, such as "Europe/Berlin". By default it is UTC.

    It raises `fusion_node.InputError` for a bad config, and for a table that cannot be read or that
    gives nothing. A bad cell only costs its row, and is named in the account, where the first row is
    line 2. Where a message advises --column, rename the column. It needs the extra `pandas`, and the
    first call compiles for about a minute.

        solution = fusion_node.solve(pandas.read_csv("delays.csv"), "node.toml", smooth=True)
        solution.tracks.plot.scatter("x_m", "y_m")
    """
    try:
        from fusion_node.api.frames import FrameBuilder
    except ModuleNotFoundError as error:
        raise ImportError("fusion_node.solve needs pandas; install fusion-node[pandas]") from error
    if smooth and not tracks:
        raise InputError("smooth smooths the tracks, so it needs tracks=True")
    said: list[str] = []
    kept_names = (keep,) if isinstance(keep, str) else tuple(dict.fromkeys(map(str, keep or ())))
    opened = _opened(
        table,
        config,
        tracks,
        Options(keep=kept_names, time_zone=time_zone and str(time_zone)),
        said,
    )
    if tracks:
        opened.check_has_times()

    from fusion_node.offline.job import Job
    from fusion_node.warmup import COMPILING

    rows, kept = opened.estimate_rows()
    of_fixes, of_tracks = (
        FrameBuilder([*rows.header, *kept], len(kept)),
        FrameBuilder(track_header(opened.network)),
    )

    def take_tracks(messages: list[Track]) -> None:
        for message in messages:
            of_tracks.add(track_row(message, bool(opened.network.config.zones)))

    job = Job(opened, said.append, take_tracks if tracks else None, smooth)
    for outcome in job.outcomes():
        for found in outcome.estimates:
            of_fixes.add([*rows.of(found.estimate), *found.kept])
        if not outcome.estimates:
            of_fixes.add([*rows.unsolved(outcome.time_us, outcome.reason), *outcome.kept])
    if refusal := job.refusal():
        raise refusal
    account = "\n".join(line for line in (*said, *job.account()) if line != COMPILING)
    return Solution(of_fixes.frame(), of_tracks.frame(), job.problems(), account)


def _opened(
    table: Any, config: ConfigLike | None, has_tracks: bool, options: Options, said: list[str]
) -> Input:
    if isinstance(table, str | os.PathLike):
        paths = inputs_in([Path(table)])
        recorded = network_recorded_in(paths, said.append) if config is None else None
        network = network_to_solve(recorded or network_from(config), has_tracks)
        return open_input(paths, network, options, said.append)
    if not (isinstance(table, Mapping) or hasattr(table, "reset_index")):
        raise InputError(
            f"table must be a DataFrame, a mapping of columns or a path, not {type(table).__name__}"
        )
    # A DataFrame often has its times as its index.
    if not isinstance(table, Mapping):
        columns = set(getattr(table, "columns", ()))
        if levels := [
            name for name in table.index.names if name is not None and name not in columns
        ]:
            table = table.reset_index(levels)
    network, name = network_to_solve(network_from(config), has_tracks), Path("table")
    source = ColumnSource(name, table, network, options)
    return Input(network, [name], Table(name, network, options, said.append, source))
