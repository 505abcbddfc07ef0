"""Records in rows and columns. Importing this does not load numba."""

from typing import Protocol, cast

from fusion_node.numerics.records import Kind, Records


class Table(Protocol[Kind]):
    """A two-dimensional array of records, as mypy should see it: a number picks a row."""

    def __getitem__(self, row: int) -> Records[Kind]: ...
    def __len__(self) -> int: ...


def table_of(kind: type[Kind], rows: int, columns: int) -> Table[Kind]:
    """A table that is full of zeros."""
    return cast(Table[Kind], kind.zeros(rows, columns))
