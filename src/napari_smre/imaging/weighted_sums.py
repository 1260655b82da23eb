"""Weighted sums of shifted lines, kept in vector registers: the core of every small filter.

numba's own vectoriser keeps such sums in memory, at half the speed or less. The arrays are
contiguous, and indexed as if flat. They are read and written in whole vectors, so each line must
be `padded`.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.extending import models, register_model

# Its own annotations count the typing context among the arguments of a call.
intrinsic: Any = extending.intrinsic


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        # LLVM cannot tell on some ARM processors.
        return False


# A vector is two registers, which with four sums at a time keeps the multipliers busy.
_BYTES = 128 if _has_wide_registers() else 64


@extending.register_jitable
def padded(length: int) -> int:
    """The room that a line needs, in either precision."""
    return length + -length % (_BYTES // 4)


@numba.njit(nogil=True, cache=True)
def weighted_sum(
    out: np.ndarray, weights: np.ndarray, source: np.ndarray, starts: np.ndarray
) -> None:
    """``out[i] = Σ weights[t] · source[starts[t] + i]``."""
    for i in range(0, out.size, _BYTES // out.itemsize):
        total = _zero(out)
        for t in range(starts.size):
            total = _add_product(total, weights, t, _load(source, starts[t] + i))
        _store(out, i, total)


@numba.njit(nogil=True, cache=True)
def weighted_sums(
    out: np.ndarray, weights: np.ndarray, source: np.ndarray, starts: np.ndarray
) -> None:
    """`weighted_sum` for each row of `out` and of `weights`, of which there are a multiple of 4."""
    (rows, length), taps = out.shape, starts.size
    for i in range(0, length, _BYTES // out.itemsize):
        for row in range(0, rows, 4):
            a = b = c = d = _zero(out)
            for t in range(taps):
                values, first = _load(source, starts[t] + i), row * taps + t
                a = _add_product(a, weights, first, values)
                b = _add_product(b, weights, first + taps, values)
                c = _add_product(c, weights, first + 2 * taps, values)
                d = _add_product(d, weights, first + 3 * taps, values)
            _store(out, row * length + i, a)
            _store(out, (row + 1) * length + i, b)
            _store(out, (row + 2) * length + i, c)
            _store(out, (row + 3) * length + i, d)


class _Vector(types.Type):
    def __init__(self, array: Any) -> None:
        if not array.is_contig:
            raise TypeError("Vectors need a contiguous array.")
        self.dtype, self.count = array.dtype, 8 * _BYTES // array.dtype.bitwidth
        super().__init__(f"Vector({self.dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _element(context: Any, builder: Any, kind: types.Array, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def _zero(_: Any, like: types.Array) -> Any:
    kind = _Vector(like)
    return kind(like), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def _load(_: Any, array: types.Array, index: Any) -> Any:
    kind = _Vector(array)

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = _element(context, builder, array, *arguments)
        pointer = builder.bitcast(first, context.get_value_type(kind).as_pointer())
        return builder.load(pointer, align=1)

    return kind(array, types.intp), code


@intrinsic
def _store(_: Any, array: types.Array, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        first, values = _element(context, builder, array, *arguments[:2]), arguments[2]
        builder.store(values, builder.bitcast(first, values.type.as_pointer()), align=1)

    return types.void(array, types.intp, _Vector(array)), code


@intrinsic
def _add_product(_: Any, total: Any, weights: types.Array, index: Any, vector: Any) -> Any:
    """``total + weights.flat[index] · vector``."""
    kind, int32 = _Vector(weights), ir.IntType(32)

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        before, values = arguments[0], arguments[3]
        weight = builder.load(_element(context, builder, weights, *arguments[1:3]))
        first = builder.insert_element(values.type(None), weight, int32(0))
        everywhere = builder.shuffle_vector(first, first, ir.VectorType(int32, kind.count)(None))
        product = builder.fmul(everywhere, values, flags=["contract"])
        return builder.fadd(before, product, flags=["contract"])

    return kind(kind, weights, types.intp, kind), code
