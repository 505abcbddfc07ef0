"""What a user says of a table that the table does not."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from fusion_node.offline.span import WHOLE, Span


class Options(NamedTuple):
    decimal: str | None = None  # the mark
    date_order: str | None = None
    columns: Mapping[str, str] = MappingProxyType({})  # by role: the header that has it
    keep: tuple[str, ...] = ()  # the headers to copy to the output
    sheet: str | None = None
    time_zone: str | None = None  # of the dates that name no offset
    span: Span = WHOLE
