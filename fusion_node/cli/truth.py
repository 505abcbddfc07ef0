"""The flags that give the truth, which `evaluate` and `calibrate` share."""

import argparse
import math

from fusion_node.cli.common import note, roles_of, table_options
from fusion_node.config.network import Network
from fusion_node.errors import InputError, printable
from fusion_node.evaluation.logs import read_truths
from fusion_node.evaluation.truth import Truth
from fusion_node.offline.tables.options import Options


def truths_of(arguments: argparse.Namespace, network: Network) -> list[Truth]:
    """A log's dates and numbers are read as the table's are, where it leaves them open."""
    table = table_options(arguments)
    columns = roles_of(arguments.truth_column, "--truth-column", "altitude_ft=Alt")
    options = Options(table.decimal, table.date_order, columns, time_zone=table.time_zone)
    return read_truths(arguments.truth, network, options, note)


def offset_s_of(arguments: argparse.Namespace) -> float | None:
    """None if it is to be searched for."""
    if arguments.truth_offset == "auto":
        return None
    try:
        if math.isfinite(offset_s := float(arguments.truth_offset)):
            return offset_s
    except ValueError:
        pass
    raise InputError(
        f"--truth-offset must be a number of seconds or auto, not {printable(arguments.truth_offset, 40)!r}"
    )
