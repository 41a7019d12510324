"""A number type for compiled code that holds one value for each of `WIDTH` scenarios.

Arithmetic on it is one vector instruction, so a kernel reads as if it solved a single scenario.
Left to itself the compiler does not vectorise the short, indirectly addressed loops of a sparse solve.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.lib.stride_tricks import as_strided

from pp_dcdroop._types import Array

WIDTH = 8
"""Eight doubles fill a cache line and the widest vector register."""

Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_INT32 = ir.IntType(32)
_EACH = np.arange(WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("pp_dcdroop_lanes")


class _MaskType(types.Type):
    def __init__(self) -> None:
        super().__init__("pp_dcdroop_mask")


_lanes, _mask = _LanesType(), _MaskType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def workspace(*sizes: int) -> list[Array]:
    """Arrays of the given numbers of rows and `WIDTH` columns, each row within one cache line."""
    raw = np.empty((sum(sizes) + 1) * WIDTH)
    skip = -raw.ctypes.data % (8 * WIDTH) // 8
    rows = raw[skip : skip + sum(sizes) * WIDTH].reshape(-1, WIDTH)
    arrays, start = [], 0
    for size in sizes:
        arrays.append(rows[start : start + size])
        start += size
    return arrays


def narrow_workspace(*sizes: int) -> list[Array]:
    """Arrays for a single scenario, in which all lanes of a row are one number: that of the first lane."""
    return [as_strided(np.empty(size), (size, WIDTH), (8, 0)) for size in sizes]


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind in (_lanes, _mask):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _define(
    symbols: tuple[Any, ...], operand: Any, result: Any, emit: Callable[..., Any], arity: int
) -> None:
    """Give operators a meaning for lanes; a plain number beside them stands for itself in every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *x) for x in zip(args, signature.args, strict=True)))

    def unary(a: Any) -> Any:
        return result if a == operand else None

    def binary(a: Any, b: Any) -> Any:
        fits = all(x == operand or isinstance(x, types.Number) for x in (a, b))
        return result if fits and operand in (a, b) else None

    kind = type(operand)
    forms = [(kind,)] if arity == 1 else [(kind, kind), (kind, types.Number), (types.Number, kind)]
    for symbol in symbols:
        type_callable(symbol)(lambda context: unary if arity == 1 else binary)
        for form in forms:
            lower_builtin(symbol, *form)(lower)


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f64"), args
    )


_FUSED = ("contract",)
_define((operator.add, operator.iadd), _lanes, _lanes, lambda b, x, y: b.fadd(x, y, flags=_FUSED), 2)
_define((operator.sub, operator.isub), _lanes, _lanes, lambda b, x, y: b.fsub(x, y, flags=_FUSED), 2)
_define((operator.mul, operator.imul), _lanes, _lanes, lambda b, x, y: b.fmul(x, y, flags=_FUSED), 2)
_define((operator.truediv,), _lanes, _lanes, lambda b, x, y: b.fdiv(x, y), 2)
_define((operator.neg,), _lanes, _lanes, lambda b, x: b.fneg(x), 1)
_define((abs,), _lanes, _lanes, lambda b, x: _call(b, "llvm.fabs", x), 1)
_define((operator.lt,), _lanes, _mask, lambda b, x, y: b.fcmp_ordered("<", x, y), 2)
_define((operator.gt,), _lanes, _mask, lambda b, x, y: b.fcmp_ordered(">", x, y), 2)
_define((operator.and_, operator.iand), _mask, _mask, lambda b, x, y: b.and_(x, y), 2)
_define((operator.or_, operator.ior), _mask, _mask, lambda b, x, y: b.or_(x, y), 2)
_define((operator.invert,), _mask, _mask, lambda b, x: b.not_(x), 1)


def _place(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, bool]:
    """The address of a row, and whether the array is narrow."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    if signature.args[0].layout != "C":
        return builder.gep(data, [row]), True
    return builder.bitcast(
        builder.gep(data, [builder.mul(row, row.type(WIDTH))]), _VECTOR.as_pointer()
    ), False


def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    at, narrow = _place(context, builder, signature, args)
    value = builder.load(at, align=8)
    return _widen(context, builder, value, types.float64) if narrow else value


def _write(context: Any, builder: Any, signature: Any, args: Any, lanes: Any) -> None:
    at, narrow = _place(context, builder, signature, args)
    builder.store(builder.extract_element(lanes, _INT32(0)) if narrow else lanes, at, align=8)


def _is_matrix(array: Any, layouts: str = "CA") -> bool:
    plain = isinstance(array, types.Array) and (array.dtype, array.ndim) == (types.float64, 2)
    return plain and array.layout in layouts


def _operation(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """An operation of compiled code. With NUMBA_DISABLE_JIT lanes are a NumPy array, and it is `plain`."""
    return lambda emitter: plain if config.DISABLE_JIT else intrinsic(emitter)


def _plain_store(array: Array, row: int, value: Any) -> None:
    array[row] = value if array.strides[1] else np.ravel(value)[0]


@_operation(lambda array, row: array[row].copy())
def load(typing: Any, array: Any, row: Any) -> Any:
    """A row of a workspace array."""
    return (_lanes(array, row), _read) if _is_matrix(array) else None


@_operation(_plain_store)
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row of a workspace array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _write(context, builder, signature, args, _widen(context, builder, args[2], signature.args[2]))

    return (types.none(array, row, value), emit) if _is_matrix(array) else None


@_operation(lambda array, row, value: _plain_store(array, row, array[row] + value))
def add(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Add to a row of a workspace array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _widen(context, builder, args[2], signature.args[2])
        total = builder.fadd(_read(context, builder, signature, args), lanes, flags=_FUSED)
        _write(context, builder, signature, args, total)

    return (types.none(array, row, value), emit) if _is_matrix(array) else None


@_operation(lambda array, first, column: array[np.minimum(first + _EACH, len(array) - 1), column])
def gather(typing: Any, array: Any, first: Any, column: Any) -> Any:
    """One column of a scenario-by-element array, from scenario `first` on. The last row repeats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrix = context.make_array(signature.args[0])(context, builder, args[0])
        rows, width = cgutils.unpack_tuple(builder, matrix.shape)
        start, at = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
        result = cgutils.alloca_once(builder, _VECTOR)
        last = builder.sub(rows, rows.type(1))
        with builder.if_else(builder.icmp_signed("==", last, last.type(0))) as (shared, apart):
            with shared:
                value = builder.load(builder.gep(matrix.data, [at]))
                builder.store(_widen(context, builder, value, types.float64), result)
            with apart:
                lanes = ir.Constant(_VECTOR, None)
                for lane in range(WIDTH):
                    row = builder.add(start, start.type(lane))
                    row = builder.select(builder.icmp_signed("<", row, last), row, last)
                    value = builder.load(builder.gep(matrix.data, [builder.add(builder.mul(row, width), at)]))
                    lanes = builder.insert_element(lanes, value, _INT32(lane))
                builder.store(lanes, result)
        return builder.load(result)

    return (_lanes(array, first, column), emit) if _is_matrix(array, "C") else None


@_operation(lambda number: np.full(WIDTH, number, float))
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda context, builder, _, args: _widen(context, builder, args[0], number)


@_operation(lambda mask, yes, no: np.asarray(np.where(mask, yes, no), float))
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], *(_widen(context, builder, args[k], signature.args[k]) for k in (1, 2))
        )

    return (_lanes(mask, yes, no), emit) if mask == _mask else None


@_operation(lambda a, b: np.where(a > b, a, b))
def larger(typing: Any, a: Any, b: Any) -> Any:
    """The larger of two values, lane by lane; `b` where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y = (_widen(context, builder, args[k], signature.args[k]) for k in (0, 1))
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)

    return _lanes(a, b), emit


@_operation(np.sqrt)
def root(typing: Any, value: Any) -> Any:
    """The square root."""
    return _lanes(_lanes), lambda context, builder, _, args: _call(builder, "llvm.sqrt", args[0])


@_operation(np.ndarray.any)
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether a comparison holds in some lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_mask), emit
