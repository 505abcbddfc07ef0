"""Records that live on a kernel's own stack, so that kernels need share no scratch space.

A kernel cannot allocate, and it cannot return such a record: that ends with the call that made it. Each
call in the source has one place, so one that stands in a loop gives the same record in every round.
"""

from typing import Any, TypeVar

import numba
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable, typeof_impl

from fusion_node.numerics.records import Record, RecordKind

Kind = TypeVar("Kind", bound=Record)


def local(kind: type[Kind]) -> Kind:
    """A record that is full of zeros."""
    return kind.new()


def unset(kind: type[Kind]) -> Kind:
    """A record whose fields must be written before they are read. In plain Python they are NaN."""
    return kind.from_bytes(bytearray(b"\xff") * kind.dtype.itemsize)[0]


def copy_of(record: Kind) -> Kind:
    copy = type(record).new()
    copy_into(copy, record)
    return copy


def copy_into(target: Kind, source: Kind) -> None:
    for name in source.dtype.names or ():
        setattr(target, name, getattr(source, name))


def clear(record: Record) -> None:
    copy_into(record, type(record).new())


# The rest tells numba how to compile those. Its own assignment of a large record takes minutes to compile.


@typeof_impl.register(RecordKind)
def _type_of_class(kind: type[Record], _: Any) -> Any:
    return types.TypeRef(numba.from_dtype(kind.dtype))


def _allocate(context: Any, builder: Any, kind: Any) -> Any:
    # numba's `alloca_once` also stores zeros, which LLVM takes seconds to compile for a large record.
    with builder.goto_entry_block():
        place = builder.alloca(context.get_data_type(kind))
    place.align = 32  # so that loops over its rows may use the widest registers
    return place


def _copy(context: Any, builder: Any, kind: Any, target: Any, source: Any) -> None:
    cgutils.raw_memcpy(builder, target, source, context.get_constant(types.intp, kind.size), 1)


def _type_of_new(_: Any) -> Any:
    return lambda reference: reference.instance_type


type_callable(local)(_type_of_new)
type_callable(unset)(_type_of_new)


@type_callable(copy_of)
def _type_of_copy(_: Any) -> Any:
    return lambda kind: kind


@type_callable(copy_into)
def _type_of_copying(_: Any) -> Any:
    return lambda target, source: types.none if target == source else None


@type_callable(clear)
def _type_of_clearing(_: Any) -> Any:
    return lambda kind: types.none


@lower_builtin(clear, types.Record)
def _compile_clearing(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    cgutils.memset(
        builder, arguments[0], context.get_constant(types.intp, signature.args[0].size), 0
    )
    return context.get_dummy_value()


@lower_builtin(unset, types.TypeRef)
def _compile_unset(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    return _allocate(context, builder, signature.return_type)


@lower_builtin(local, types.TypeRef)
def _compile_local(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    place = _allocate(context, builder, signature.return_type)
    cgutils.memset(builder, place, context.get_constant(types.intp, signature.return_type.size), 0)
    return place


@lower_builtin(copy_of, types.Record)
def _compile_copy(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _allocate(context, builder, signature.return_type)
    _copy(context, builder, signature.return_type, place, arguments[0])
    return place


@lower_builtin(copy_into, types.Record, types.Record)
def _compile_copying(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _copy(context, builder, signature.args[0], *arguments)
    return context.get_dummy_value()
