"""Sixteen locations as one number, for the compiled loops.

Every location goes through the same arithmetic, so the loops take a *tile* of sixteen at a time and keep
it in vector registers. Numba has no vector type and does not vectorise such short loops well; this module
adds one. LLVM maps it to whatever the processor offers, and each lane's result is independent of its
neighbours, so no result depends on where a tile begins.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from bids_isc.measures.compiling import compiled

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_tile(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = builder.mul(arguments[1], ir.Constant(arguments[1].type, WIDTH))
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


def _load(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=_VECTOR)

    return (_LANES(array, types.intp), generate) if _is_tile(array) else None


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.none(array, types.intp, _LANES), generate) if _is_tile(array) else None


def _spread(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.Constant(ir.IntType(32), 0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))

    return _LANES(types.float32), generate


load: Any = intrinsic(_load)
"""``load(array, row)``: a row of a C-ordered float32 array of shape (..., WIDTH), counting over all leading axes."""
store: Any = intrinsic(_store)
"""``store(array, row, lanes)``: the reverse of `load`."""
spread: Any = intrinsic(_spread)
"""``spread(number)``: the number in every lane."""


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)  # type: ignore[call-arg]

    @overload(operation)
    def _(left: Any, right: Any) -> Any:
        return implementation if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def tiles(block: np.ndarray, times: np.ndarray | None = None) -> Iterator[tuple[slice, np.ndarray]]:
    """Walk over a block's locations, `WIDTH` at a time.

    Parameters
    ----------
    block : (participants, time, locations) float32
    times : (rows,) int, optional
        The time points to copy, in this order. All by default.

    Yields
    ------
    locations : slice
    tile : (participants, rows, WIDTH) float32
        Filled up with zeros after the last location, and overwritten by the next step.
    """
    block = np.ascontiguousarray(block, dtype=np.float32)
    times = np.arange(block.shape[1]) if times is None else times
    size = len(block) * len(times) * WIDTH
    memory = np.empty(size + WIDTH, np.float32)
    start = -memory.ctypes.data // 4 % WIDTH  # a row that straddles two cache lines costs two reads
    tile = memory[start : start + size].reshape(len(block), len(times), WIDTH)
    for first in range(0, block.shape[2], WIDTH):
        _fill(tile, block, times, first)
        yield slice(first, min(first + WIDTH, block.shape[2])), tile


@compiled
def _fill(tile: np.ndarray, block: np.ndarray, times: np.ndarray, first: int) -> None:
    width = min(WIDTH, block.shape[2] - first)
    for i in range(len(block)):
        for row in range(len(times)):
            if width == WIDTH:
                store(tile, i * len(times) + row, load(block[i, times[row], first:], 0))
            else:
                for lane in range(WIDTH):
                    tile[i, row, lane] = block[i, times[row], first + lane] if lane < width else 0
