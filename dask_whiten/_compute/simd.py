"""Vectors of eight doubles or sixteen singles for numba, with the few operations that kernels need.

An operation has the precision of its arguments, and those on bits take only doubles.
LLVM maps the vector onto whatever registers the CPU has. Each operation is a plain NumPy function,
which is its definition and runs when the compiler is off, paired with the IR that replaces it.
Offsets count elements from the start of a C-contiguous array of any shape. Comparisons return a
bit mask with lane 0 in the lowest bit.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

LANES, SINGLE_LANES = 8, 16
KEY_BLOCK = 48
Vector = Any

_NAME, _FEATURES = (vars(config)[f"CPU_{what}"] for what in ("NAME", "FEATURES"))
_FEATURES = get_host_cpu_features() if _FEATURES is None else _FEATURES
#: Whether a dozen vectors fit in the registers. numba caches a kernel for each name and features.
HAS_ROOM = "+avx512f" in _FEATURES or _NAME == "x86-64-v4"

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), SINGLE_LANES)
_INTEGERS = ir.VectorType(_I64, LANES)


class _VectorType(types.Type):
    def __init__(self, is_single: bool) -> None:
        super().__init__(name="dask_whiten.Singles" if is_single else "dask_whiten.Vector")
        self.is_single = is_single


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _SINGLES if numba_type.is_single else _DOUBLES)


_VECTOR, _SINGLE_VECTOR = _VectorType(False), _VectorType(True)
_ALIKE = object()  # a result in the precision of the first argument


def _compiled_as(result: Any, emit: Callable[..., Any]) -> Callable[[Any], Any]:
    """Let kernels call the decorated function, by emitting ``emit(builder, *arguments)``.

    Arrays reach ``emit`` as data pointers, and integers as 64 bits.
    """

    def register(function: Any) -> Any:
        def typer(*arguments: Any) -> Any:
            if result is not _ALIKE:
                return result
            if isinstance(first := arguments[0], types.Array):
                return _SINGLE_VECTOR if first.dtype == types.float32 else _VECTOR
            return first

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    if kind.layout != "C":
                        raise TypeError("vector operations need C-contiguous arrays")
                    value = context.data_model_manager[kind].get(builder, value, "data")
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                values.append(value)
            builder.function.attributes.add("optsize")  # see `keep_small`
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else emitted

        typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(function)(lambda context: typer)
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return function

    return register


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))


def _splat(builder: Any, value: Any, width: int = LANES) -> Any:
    empty = ir.VectorType(value.type, width)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), empty, [0] * width)


def _address(builder: Any, data: Any, offset: Any, kind: Any = _DOUBLES) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _load(builder: Any, data: Any, offset: Any) -> Any:
    kind = _SINGLES if data.type.pointee == _SINGLES.element else _DOUBLES
    return builder.load(_address(builder, data, offset, kind), align=4)


def _store(builder: Any, data: Any, offset: Any, vector: Any) -> None:
    if data.type.pointee != vector.type.element:
        raise TypeError("a vector needs an array of its own precision")
    builder.store(vector, _address(builder, data, offset, vector.type), align=4)


def _intrinsic(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    suffix = "v16f32" if kind == _SINGLES else "v8f64"
    return _call(builder, f"llvm.{name}.{suffix}", kind, *vectors)


def _bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _I64)


def _choose(builder: Any, relation: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, a, b), a, b)


def _largest(builder: Any, vector: Any) -> Any:
    for step in (4, 2, 1):
        swapped = _shuffle(builder, vector, vector, [lane ^ step for lane in range(LANES)])
        vector = _choose(builder, ">", vector, swapped)
    return builder.extract_element(vector, _I32(0))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _intrinsic(builder, "fmuladd", a, b, c)


def _halve(builder: Any, value: Any, shifted: Any) -> Any:
    kind, places = _INTEGERS, 52
    if value.type == _SINGLES:
        kind, places = ir.VectorType(_I32, SINGLE_LANES), 23
    exponent = builder.shl(builder.bitcast(shifted, kind), kind([places] * kind.count))
    return builder.bitcast(builder.sub(builder.bitcast(value, kind), exponent), value.type)


def _count_below(builder: Any, data: Any, offset: Any, key: Any) -> Any:
    keys = builder.load(_address(builder, data, offset, ir.VectorType(_I32, KEY_BLOCK)), align=4)
    flags = builder.icmp_signed("<", keys, _splat(builder, builder.trunc(key, _I32), KEY_BLOCK))
    return builder.ctpop(_bits(builder, flags))


def _row_polynomials(builder: Any, table: Any, rows: Any, x: Any) -> Any:
    starts = builder.shl(builder.bitcast(rows, _INTEGERS), _INTEGERS([3] * LANES))
    block = [_load(builder, table, builder.extract_element(starts, _I32(i))) for i in range(LANES)]
    for step in (1, 2, 4):  # transpose, so that block[k] holds coefficient k of every lane
        low = [LANES + i - step if i & step else i for i in range(LANES)]
        high = [LANES + i if i & step else i + step for i in range(LANES)]
        block = [
            _shuffle(builder, block[i & ~step], block[i | step], high if i & step else low)
            for i in range(LANES)
        ]
    total = block[-1]
    for coefficient in block[-2::-1]:
        total = _fma(builder, total, x, coefficient)
    return total


def _window(array: np.ndarray, offset: int, width: int) -> np.ndarray:
    if not 0 <= offset <= array.size - width:
        raise IndexError(f"{width} elements at {offset} leave an array of {array.size}")
    return array.reshape(-1)[offset : offset + width]


def _mask(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


@_compiled_as(types.none, lambda builder: None)
def keep_small() -> None:
    """Spare the calling function LLVM's own unrolling and vectors, as every operation here does.

    They add nothing to loops that are written with vectors, and would double the time to compile.
    """


@_compiled_as(_ALIKE, _load)
def load(array: np.ndarray, offset: int) -> Vector:
    return _window(array, offset, 64 // array.itemsize).copy()


@_compiled_as(types.none, _store)
def store(array: np.ndarray, offset: int, vector: Vector) -> None:
    _window(array, offset, len(vector))[:] = vector


@_compiled_as(_VECTOR, _splat)
def splat(value: float) -> Vector:
    return np.full(LANES, value, dtype=np.float64)


@_compiled_as(_SINGLE_VECTOR, lambda b, x: _splat(b, b.fptrunc(x, ir.FloatType()), SINGLE_LANES))
def splat_single(value: float) -> Vector:
    return np.full(SINGLE_LANES, value, dtype=np.float32)


@_compiled_as(_ALIKE, _fma)
def fma(a: Vector, b: Vector, c: Vector) -> Vector:
    return a * b + c


@_compiled_as(_ALIKE, lambda b, x, y, z: _fma(b, b.fneg(x), y, z))
def fnma(a: Vector, b: Vector, c: Vector) -> Vector:
    return c - a * b


@_compiled_as(_ALIKE, lambda b, v: _intrinsic(b, "sqrt", v))
def sqrt(vector: Vector) -> Vector:
    return np.sqrt(vector)


@_compiled_as(_ALIKE, lambda b, x, y: _choose(b, "<", x, y))
def minimum(a: Vector, b: Vector) -> Vector:
    return np.where(a < b, a, b)


@_compiled_as(_ALIKE, lambda b, x, y: _choose(b, ">", x, y))
def maximum(a: Vector, b: Vector) -> Vector:
    return np.where(a > b, a, b)


@_compiled_as(types.float64, _largest)
def largest(vector: Vector) -> float:
    return vector.max()


@_compiled_as(_ALIKE, lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
def where_less(a: Vector, b: Vector, yes: Vector, no: Vector) -> Vector:
    return np.where(a < b, yes, no)


@_compiled_as(types.int64, lambda b, x, y: _bits(b, b.fcmp_ordered("<", x, y)))
def less(a: Vector, b: Vector) -> int:
    return _mask(a < b)


@_compiled_as(types.int64, lambda b, x, y: _bits(b, b.fcmp_ordered("<=", x, y)))
def at_most(a: Vector, b: Vector) -> int:
    return _mask(a <= b)


@_compiled_as(types.int64, lambda b, mask: b.cttz(mask, ir.IntType(1)(0)))
def lowest_bit(mask: int) -> int:
    return (int(mask) & -int(mask)).bit_length() - 1


@_compiled_as(types.int64, lambda b, mask: b.ctpop(mask))
def bit_count(mask: int) -> int:
    return int(mask).bit_count()


@_compiled_as(types.int64, _count_below)
def count_below(keys: np.ndarray, offset: int, key: int) -> int:
    """Count the KEY_BLOCK int32 keys from ``offset`` on that are smaller than ``key``."""
    return int((_window(keys, offset, KEY_BLOCK) < key).sum())


@_compiled_as(_ALIKE, _halve)
def halve(value: Vector, shifted: Vector) -> Vector:
    """Return value / 2**k, where the low bits of ``shifted`` hold the integer k."""
    bits, places = f"i{value.itemsize}", np.finfo(value.dtype).nmant
    return (value.view(bits) - (shifted.view(bits) << places)).view(value.dtype)


def _on_bits(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any, operand: Any) -> Any:
        bits = builder.bitcast(vector, _INTEGERS)
        return builder.bitcast(getattr(builder, name)(bits, _splat(builder, operand)), _DOUBLES)

    return emit


@_compiled_as(_VECTOR, _on_bits("lshr"))
def bits_shift(vector: Vector, places: int) -> Vector:
    """Shift the bit pattern of each non-negative lane to the right."""
    return (vector.view(np.int64) >> places).view(np.float64)


@_compiled_as(_VECTOR, _on_bits("and_"))
def bits_and(vector: Vector, operand: int) -> Vector:
    return (vector.view(np.int64) & operand).view(np.float64)


@_compiled_as(_VECTOR, _on_bits("add"))
def bits_add(vector: Vector, operand: int) -> Vector:
    return (vector.view(np.int64) + operand).view(np.float64)


@_compiled_as(_VECTOR, _row_polynomials)
def row_polynomials(table: np.ndarray, rows: Vector, x: Vector) -> Vector:
    """Evaluate at x, in each lane, the degree-7 polynomial in the row that its bits number."""
    return np.polynomial.polynomial.polyval(x, table[rows.view(np.int64)].T, tensor=False)


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return a if a == b and isinstance(a, _VectorType) else None

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values)
    )


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


def aligned(size: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    width = np.dtype(dtype).itemsize
    spare = np.zeros(size + 64 // width, dtype)
    start = -spare.ctypes.data % 64 // width
    return spare[start : start + size]
