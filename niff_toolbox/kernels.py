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
    options |= {"no_cfunc_wrapper": True}  # shortens compilation
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def padded(width: int) -> int:
    """The row length that the instructions below need for this many columns."""
    return -(-width // LANES) * LANES


# The instructions take C-ordered matrices of a padded width. Rows here are a dozen numbers long, and on
# those the checks around a compiler-vectorized loop cost several times the arithmetic.

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_index = cgutils.intp_t


class _Matrix:
    """Emits the loads and stores of one matrix argument."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.data = builder, array.data
        self.height, self.width = cgutils.unpack_tuple(builder, array.shape)
        self.blocks = builder.udiv(self.width, _index(LANES))

    def element(self, row: Any, column: Any) -> Any:
        return self.builder.gep(self.data, [self.builder.add(self.builder.mul(row, self.width), column)])

    def _block(self, row: Any, block: Any) -> Any:
        return self.builder.bitcast(self.element(row, self.builder.mul(block, _index(LANES))), _VECTOR.as_pointer())

    def load(self, row: Any, block: Any) -> Any:
        return self.builder.load(self._block(row, block), align=8)

    def store(self, row: Any, block: Any, value: Any) -> None:
        self.builder.store(value, self._block(row, block), align=8)


def _matrices(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(signature.args, arguments)
    return [_Matrix(context, builder, kind, a) if isinstance(kind, types.Array) else a for kind, a in pairs]


def _times(builder: Any, factor: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), factor, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.fmul(builder.shuffle_vector(first, first, everywhere), vector)


def _row_instruction(accumulate: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, i, factor, source, j = _matrices(context, builder, signature, arguments)
        with cgutils.for_range(builder, target.blocks) as block:
            term = _times(builder, factor, source.load(j, block.index))
            target.store(i, block.index, builder.fadd(target.load(i, block.index), term) if accumulate else term)

    @intrinsic
    def instruction(typing: Any, target: Any, i: Any, factor: Any, source: Any, j: Any) -> Any:
        return types.void(target, types.intp, types.float64, source, types.intp), generate

    return instruction


add_row = _row_instruction(accumulate=True)  # add_row(A, i, c, B, j) is A[i] += c * B[j]
set_row = _row_instruction(accumulate=False)  # set_row(A, i, c, B, j) is A[i] = c * B[j]


@intrinsic
def expect_short_loops(typing: Any) -> Any:
    """Tell LLVM not to unroll or vectorize the calling kernel's loops. It then also compiles sooner."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.void(), generate


@intrinsic
def clear(typing: Any, matrix: Any) -> Any:
    """``matrix[:] = 0``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (target,) = _matrices(context, builder, signature, arguments)
        cgutils.memset(builder, target.data, builder.mul(builder.mul(target.height, target.width), _index(8)), 0)

    return types.void(matrix), generate


@intrinsic
def add_product(
    typing: Any, target: Any, first: Any, last: Any, left: Any, i: Any, right: Any, j: Any, count: Any
) -> Any:
    """``target[first:last] += left[i : i + count, first:last].T @ right[j : j + count]``.

    Rows are updated four at a time, so the range grows outward to multiples of four.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, first, last, left, i, right, j, count = _matrices(context, builder, signature, arguments)
        sums = [cgutils.alloca_once(builder, _VECTOR) for _ in range(4)]
        rows = cgutils.for_range_slice(builder, builder.and_(first, _index(-4)), last, _index(4))
        with rows as (top, _), cgutils.for_range(builder, target.blocks) as block:
            four = [builder.add(top, _index(offset)) for offset in range(4)]
            for row, total in zip(four, sums):
                builder.store(target.load(row, block.index), total)
            with cgutils.for_range(builder, count) as term:
                vector = right.load(builder.add(j, term.index), block.index)
                for row, total in zip(four, sums):
                    factor = builder.load(left.element(builder.add(i, term.index), row))
                    builder.store(builder.fadd(builder.load(total), _times(builder, factor, vector)), total)
            for row, total in zip(four, sums):
                target.store(row, block.index, builder.load(total))

    whole = types.intp
    return types.void(target, whole, whole, left, whole, right, whole, whole), generate
