"""A program compiled to machine code by Numba.

The graph goes straight to Numba's LLVM builder. No source text is made, so nothing that a user wrote can
run as code, and compiling stays quick for models with thousands of operations.
"""

from __future__ import annotations

import ctypes
from functools import lru_cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .graph import PRIMITIVES, Program

# routine(draws, points, context, states, parameters, results), on C-ordered float64 arrays of shapes
# (points, 1 + inputs), (draws, points, states), (draws, parameters) and (draws, points, results).
Routine = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t, ctypes.c_ssize_t, *[ctypes.c_void_p] * 4)

_SIGNATURE = types.void(types.intp, types.intp, *[types.CPointer(types.float64)] * 4)
_DOUBLE = ir.DoubleType()
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"lt": "<", "bend": "<", "le": "<=", "eq": "=="}
_LLVM_INTRINSICS = {"abs": "fabs", "floor": "floor", "sqrt": "sqrt"}


@lru_cache(maxsize=256)
def compile_program(program: Program, n_context: int, n_states: int, n_parameters: int) -> Any:
    """The program as a Numba ``cfunc`` that follows :data:`Routine`."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        draws, points, context, states, parameters, results = arguments

        def row(pointer: Any, index: Any, width: int) -> Any:
            return builder.gep(pointer, [builder.mul(index, index.type(width))])

        with cgutils.for_range(builder, draws) as draw, cgutils.for_range(builder, points) as point:
            cell = builder.add(builder.mul(draw.index, points), point.index)
            leaves = {
                "context": row(context, point.index, n_context),
                "state": row(states, cell, n_states),
                "parameter": row(parameters, draw.index, n_parameters),
            }
            _emit_program(builder, program, leaves, row(results, cell, len(program.results)))

    @intrinsic
    def body(typing: Any, draws: Any, points: Any, context: Any, x: Any, p: Any, results: Any) -> Any:
        return _SIGNATURE, generate

    def routine(draws: Any, points: Any, context: Any, x: Any, p: Any, results: Any) -> None:
        body(draws, points, context, x, p, results)

    return numba.cfunc(_SIGNATURE)(routine)


def _emit_program(builder: Any, program: Program, leaves: dict[str, Any], results: Any) -> None:
    values: list[Any] = []
    for operation, *operands in program.nodes:
        if operation in PRIMITIVES:
            values.append(_emit(builder, operation, [values[operand] for operand in operands]))
        elif operation == "constant":
            values.append(_DOUBLE(operands[0]))
        else:
            values.append(builder.load(builder.gep(leaves[operation], [cgutils.intp_t(operands[0])])))
    # Jacobians are mostly zeros: one memset keeps the code short.
    cgutils.memset(builder, results, cgutils.intp_t(8 * len(program.results)), 0)
    for position, index in enumerate(program.results):
        if program.nodes[index] != ("constant", 0.0):
            builder.store(values[index], builder.gep(results, [cgutils.intp_t(position)]))


def _emit(builder: Any, operation: str, operands: list[Any]) -> Any:
    zero = _DOUBLE(0.0)
    if operation in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[operation])(*operands)
    if operation in _COMPARISONS:
        return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[operation], *operands), _DOUBLE)
    if operation == "where":
        return builder.select(builder.fcmp_unordered("!=", operands[0], zero), *operands[1:])
    if operation == "finite":
        is_finite = builder.fcmp_ordered("==", builder.fsub(operands[0], operands[0]), zero)
        return builder.select(is_finite, operands[0], zero)
    name = f"llvm.{_LLVM_INTRINSICS[operation]}.f64" if operation in _LLVM_INTRINSICS else operation
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)
