"""How native kernels are compiled, and the vector instructions that their matrix algebra is built on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 8


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk, where there is a folder that can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def padded(width: int) -> int:
    """The row length that :func:`add_row` needs for this many columns."""
    return -(-width // LANES) * LANES


def _row_instruction(accumulate: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        to, origin = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 3))
        blocks = builder.udiv(builder.extract_value(to.shape, 1), cgutils.intp_t(LANES))
        to_row, from_row = (
            builder.gep(builder.bitcast(array.data, vector.as_pointer()), [builder.mul(row, blocks)])
            for array, row in ((to, arguments[1]), (origin, arguments[4]))
        )
        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        with cgutils.for_range(builder, blocks) as block:
            address = builder.gep(to_row, [block.index])
            term = builder.fmul(factors, builder.load(builder.gep(from_row, [block.index]), align=8))
            builder.store(
                builder.fadd(builder.load(address, align=8), term) if accumulate else term, address, align=8
            )

    @intrinsic
    def instruction(typing: Any, target: Any, i: Any, factor: Any, source: Any, j: Any) -> Any:
        return types.void(target, types.intp, types.float64, source, types.intp), generate

    return instruction


# add_row(target, i, factor, source, j) is target[i] += factor * source[j], and set_row is the same with "=",
# for C-ordered matrices of one padded width. Rows here are a dozen numbers long. On those, the checks
# around a compiler-vectorized loop cost several times the arithmetic.
add_row = _row_instruction(accumulate=True)
set_row = _row_instruction(accumulate=False)
