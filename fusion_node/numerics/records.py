"""Typed records, which are what kernels take. Importing this does not load numba.

    class Echo(Record):
        path: float
        index: int
        site: Annotated[Floats, 3]
        parts: Annotated[Records[Part], 8]

The annotations give `Echo.dtype`, which is all that numba sees, and they let mypy check each field. In
Python an `Echo` is a view of one item of such an array, so a kernel's text runs there unchanged.
"""

import mmap
from collections.abc import Iterator
from typing import (
    Annotated,
    Any,
    ClassVar,
    Generic,
    Self,
    SupportsIndex,
    TypeVar,
    get_args,
    get_origin,
    overload,
)

import numpy as np
from numpy.typing import NDArray

from fusion_node.numerics.arrays import Integers

_SCALARS = {float: np.float64, int: np.int64, bool: np.bool_}
_KINDS: dict[np.dtype[np.void], type["Record"]] = {}


class RecordKind(type):
    """The type of the record classes, by which numba knows one when a kernel names it."""

    def __new__(cls, name: str, bases: tuple[type, ...], names: dict[str, Any]) -> "RecordKind":
        # With no dictionary, a record refuses a misspelt field at run time too.
        return super().__new__(cls, name, bases, {"__slots__": (), **names})


class Record(metaclass=RecordKind):
    """A subclass has its base's fields first, so a kernel takes it wherever it takes the base."""

    __slots__ = ("_item",)
    dtype: ClassVar[np.dtype[np.void]] = np.dtype([])
    _item: np.void

    def __init_subclass__(cls) -> None:
        own = [(name, _dtype_of(hint)) for name, hint in vars(cls)["__annotations__"].items()]
        inherited = [(name, cls.dtype[name]) for name in cls.dtype.names or ()]
        cls.dtype = np.dtype(inherited + own, align=True)
        _KINDS[cls.dtype] = cls
        for name, _ in own:
            setattr(cls, name, _field(name))

    @classmethod
    def zeros(cls, *shape: int) -> "Records[Self]":
        return np.zeros(shape, cls.dtype).view(Records)

    @classmethod
    def untouched_zeros(cls) -> "Records[Self]":
        """One large record, of which only the pages that are used cost time and memory."""
        return cls.from_bytes(mmap.mmap(-1, cls.dtype.itemsize, access=mmap.ACCESS_COPY))

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | mmap.mmap) -> "Records[Self]":
        return np.frombuffer(data, cls.dtype).view(Records)

    @classmethod
    def new(cls, **fields: Any) -> Self:
        """One by itself, with zeros in all other fields."""
        record = cls.zeros(1)[0]
        for name, value in fields.items():
            record._item[name] = _stored(value)
        return record

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self._item}"


Kind = TypeVar("Kind", bound=Record, covariant=True)


class Records(np.ndarray[Any, np.dtype[np.void]], Generic[Kind]):
    """An array of records. A number picks a record, and a field's name gives that field of them all.

    A negative index is an error, since −1 stands for "none" in the kernels.
    """

    @overload  # type: ignore[override]
    def __getitem__(self, key: SupportsIndex) -> Kind: ...
    @overload
    def __getitem__(self, key: slice) -> "Records[Kind]": ...
    @overload
    def __getitem__(self, key: str | list[str]) -> NDArray[Any]: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer) and key < 0:
            raise IndexError(f"index {key} is negative")
        return _viewed(np.asarray(self)[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, int | np.integer) and key < 0:
            raise IndexError(f"index {key} is negative")
        np.asarray(self)[key] = _stored(value)

    def __iter__(self) -> Iterator[Kind]:  # type: ignore[override]
        return (self[k] for k in range(len(self)))


def _dtype_of(hint: Any) -> np.dtype[Any]:
    if get_origin(hint) is not Annotated:
        return np.dtype(_SCALARS.get(hint) or hint.dtype)
    array, *shape = get_args(hint)
    if get_origin(array) is Records:
        return np.dtype((get_args(array)[0].dtype, tuple(shape)))
    return np.dtype((np.int64 if array == Integers else np.float64, tuple(shape)))


def _viewed(value: Any) -> Any:
    """What NumPy has picked out, as a record or as records where it is of a declared kind."""
    if value.dtype.names is None or (kind := _KINDS.get(value.dtype)) is None:
        return value
    if isinstance(value, np.ndarray):
        return value.view(Records)
    record = kind()
    record._item = value
    return record


def _stored(value: Any) -> Any:
    return value._item if isinstance(value, Record) else value


def _field(name: str) -> property:
    def put(record: Record, value: Any) -> None:
        record._item[name] = _stored(value)

    return property(lambda record: _viewed(record._item[name]), put)


def are_finite(records: NDArray[Any]) -> NDArray[np.bool_]:
    """For each record, whether all its numbers are."""
    records = np.asarray(records)
    if not records.dtype.names:
        return np.asarray(np.isfinite(records).all(axis=tuple(range(1, records.ndim))))
    return np.asarray(np.all([are_finite(records[name]) for name in records.dtype.names], axis=0))
