"""Vectors of 16 floats for numba kernels, which the compiler maps onto any processor's registers.

numba does not vectorise a butterfly by itself, since it cannot rule out that its many pointers
overlap. A vector can also be read as 8 complex numbers, each two neighbouring lanes.
Offsets count floats in a contiguous array, and are not checked.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from . import inlined, kernel

LANES = 16
#: Callers leave out an intrinsic's first parameter, which numba's annotations do not say.
intrinsic: Any = extending.intrinsic


class Vector(types.Type):
    """numba's type for the lanes."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), picks)
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Return the vector at an offset."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at an offset."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, Vector(array.dtype)), build


@intrinsic
def times_i(_: Any, vector: Any) -> Any:
    """Multiply each complex number by i."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        swapped = _shuffle(builder, values[0], values[0], [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, ir.Constant(swapped.type, [-1.0, 1.0] * (LANES // 2)))

    return vector(vector), build


@intrinsic
def where_less(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where the first vector is the smaller, else `otherwise`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return first(first, first, first, first), build


@intrinsic
def any_less(_: Any, first: Any, second: Any) -> Any:
    """Tell whether the first vector is the smaller in some lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(first, first), build


@inlined
def lesser(first: Any, second: Any) -> Any:
    """Return the smaller value in each lane."""
    return where_less(first, second, first, second)


@kernel
def aligned(count: int, like: np.ndarray) -> np.ndarray:
    """Return room for so many vectors, none of which straddles two cache lines."""
    room = np.zeros((count + 1) * LANES, like.dtype)
    return room[(64 - np.int64(room.ctypes.data) % 64) % 64 // room.itemsize :]


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for half in (8, 4, 2, 1):
            upper = _shuffle(builder, sums, sums, [lane ^ half for lane in range(LANES)])
            sums = builder.fadd(sums, upper)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return vector.dtype(vector), build


def _constant(numbers: list[float]) -> Any:
    """Return a function from an array to the vector of these numbers, of the array's type."""

    @intrinsic
    def constant(_: Any, like: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return ir.Constant(context.get_value_type(Vector(like.dtype)), numbers)

        return Vector(like.dtype)(like), build

    return constant


zeros, counting = _constant([0.0] * LANES), _constant([float(lane) for lane in range(LANES)])


@intrinsic
def transpose(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy a square of 16 vectors, `stride` apart, to its transpose with vectors `step` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(kind: Any, row: int, array: Any, offset: Any, spacing: Any) -> Any:
            offset = builder.add(offset, builder.mul(spacing, spacing.type(row)))
            return _address(context, builder, kind, array, offset)

        rows = [builder.load(address(source, r, *values[:3]), align=4) for r in range(LANES)]
        # Exchange blocks of 1, 2, 4 and 8 lanes across the diagonal.
        for block in (1, 2, 4, 8):
            lower = [k + LANES - block if k & block else k for k in range(LANES)]
            upper = [k + block for k in lower]
            rows = [
                _shuffle(builder, rows[r & ~block], rows[r | block], upper if r & block else lower)
                for r in range(LANES)
            ]
        for r, row in enumerate(rows):
            builder.store(row, address(target, r, *values[3:]), align=4)

    index = types.intp
    return types.void(source, index, index, target, index, index), build


def _define(operation: Any, instruction: str) -> None:
    """Let an operator take a vector on its left, and a vector or a number on its right."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second = values
            if not isinstance(right, Vector):
                one = builder.insert_element(first, second, ir.IntType(32)(0))
                second = _shuffle(builder, one, one, [0] * LANES)
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return left(left, right if isinstance(right, Vector) else left.dtype), build

    @overload(operation)
    def _(left: Any, right: Any) -> Any:
        def on_vectors(left: Any, right: Any) -> Any:
            return apply(left, right)

        return on_vectors if isinstance(left, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
