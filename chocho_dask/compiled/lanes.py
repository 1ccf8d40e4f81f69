"""Eight float32 or float64 values that numba kernels handle as one, with ordinary operators.

Numba leaves vectorising to LLVM, which gives up on logarithms and on loops with many sums.
These vectors are LLVM's own, so they become AVX2, NEON or whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from chocho_dask.arrays import Array, Floats

WIDTH = 8
CACHE_LINE = 64

#: Inside a kernel: a vector that supports + - * / with its like, and with a float on the right.
#: The result has the precision of the left one.
Lanes = Any

_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)
_INDEX = ir.IntType(32)
_BITS = ir.VectorType(_INDEX, WIDTH)


def aligned(array: Array) -> Array:
    """The array or a copy, placed so that no vector straddles two cache lines."""
    size = CACHE_LINE
    if array.ctypes.data % size == 0 and array.flags.c_contiguous and array.flags.writeable:
        return array
    memory = np.empty(array.nbytes + size, np.uint8)
    copy = (
        memory[-memory.ctypes.data % size :][: array.nbytes].view(array.dtype).reshape(array.shape)
    )
    copy[...] = array
    return copy


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


_SINGLE = _LanesType(types.float32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """A number or a vector, as a vector of `dtype`."""
    vector = context.get_value_type(_LanesType(dtype))
    if not isinstance(kind, _LanesType):
        number = context.cast(builder, value, kind, dtype)
        first = builder.insert_element(vector(ir.Undefined), number, _INDEX(0))
        return _shuffle(builder, first, [0] * WIDTH)
    if kind.dtype == dtype:
        return value
    return (builder.fpext if dtype == types.float64 else builder.fptrunc)(value, vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    length = builder.extract_value(array, [_field(context, kind, "shape"), 1])
    return _place(context, builder, kind, array, builder.add(builder.mul(row, length), column))


def _field(context: Any, kind: Any, name: str) -> int:
    return int(context.data_model_manager[kind].get_field_position(name))


def _place(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The address of eight values from a flat index on, checked if numba checks bounds."""
    # Unrolling loops that are already in lanes would only lengthen the compilation.
    builder.function.attributes.add("optsize")
    if numba.config.BOUNDSCHECK:
        size = builder.extract_value(array, _field(context, kind, "nitems"))
        for lane in (0, WIDTH - 1):
            position = builder.add(index, index.type(lane))
            cgutils.do_boundscheck(context, builder, position, size)
    vector = context.get_value_type(_LanesType(kind.dtype))
    data = builder.extract_value(array, _field(context, kind, "data"))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _is_plain(array: Any) -> bool:
    return isinstance(array.dtype, types.Float) and (array.ndim, array.layout) == (2, "C")


def _load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    signature = _LanesType(array.dtype)(array, types.intp, types.intp)
    return (signature, build) if _is_plain(array) else None


def _store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _convert(context, builder, args[3], signature.args[3], array.dtype)
        builder.store(vector, _address(context, builder, array, *args[:3]), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.intp, lanes), build) if _is_plain(array) else None


def _read(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_place(context, builder, array, *args), align=1)
        return vector if array.dtype == types.float32 else builder.uitofp(vector, _SINGLES)

    known = array.dtype in (types.float32, types.uint8) and array.layout == "C"
    return (_SINGLE(array, types.intp), build) if known else None


def _zeros(_: Any, array: Any) -> Any:
    kind = _LanesType(array.dtype)
    return kind(array), lambda context, *_: context.get_value_type(kind)(0.0)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    half = WIDTH // 2
    while half:
        low, high = list(range(half)), list(range(half, 2 * half))
        vector = combine(_shuffle(builder, vector, low), _shuffle(builder, vector, high))
        half //= 2
    return builder.extract_element(vector, _INDEX(0))


def _total(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = _fold(builder, args[0], builder.fadd)
        return context.cast(builder, number, lanes.dtype, types.float64)

    return types.float64(lanes), build


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _maximum(_: Any, left: Any, right: Any) -> Any:
    return left(left, left), lambda _c, builder, _s, args: _larger(builder, *args)


def _largest(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = _fold(builder, args[0], lambda *pair: _larger(builder, *pair))
        return context.cast(builder, number, lanes.dtype, types.float64)

    return types.float64(lanes), build


def _if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = _convert(context, builder, args[2], signature.args[2], then.dtype)
        return builder.select(builder.fcmp_ordered(">", args[0], args[0].type(0.0)), args[1], other)

    return then(test, then, otherwise), build


def _log(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def multiply_add(left: Any, right: Any, last: Any) -> Any:
            product = builder.fmul(left, right, flags=("contract",))
            return builder.fadd(product, last, flags=("contract",))

        # The value is m * 2**e, with m within sqrt(2) of 1, and ln m = 2 atanh((m - 1) / (m + 1)).
        bits, root_of_half = builder.bitcast(args[0], _BITS), _BITS(0x3F3504F3)
        e = builder.ashr(builder.sub(bits, root_of_half), _BITS(23))
        m = builder.bitcast(builder.sub(bits, builder.shl(e, _BITS(23))), _SINGLES)
        z = builder.fdiv(builder.fsub(m, _SINGLES(1.0)), builder.fadd(m, _SINGLES(1.0)))
        square, series = builder.fmul(z, z), _SINGLES(2 / 9)
        for power in (7, 5, 3, 1):
            series = multiply_add(series, square, _SINGLES(2 / power))
        octaves = builder.fmul(builder.sitofp(e, _SINGLES), _SINGLES(float(np.log(2))))
        positive = builder.fcmp_ordered(">", args[0], _SINGLES(0.0))
        return builder.select(positive, multiply_add(series, z, octaves), _SINGLES(float("nan")))

    return (_SINGLE(_SINGLE), build) if lanes == _SINGLE else None


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, locality, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
        builder.call(function, [address, reading, locality, of_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


def _align_stack(_: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite writes the alignment only beside another attribute.
        builder.function.attributes.add("noinline")
        builder.function.attributes.alignstack = CACHE_LINE
        return context.get_dummy_value()

    return types.none(), build


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        known = isinstance(left, _LanesType) and isinstance(right, _LanesType | types.Float)
        return left if known else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        other = _convert(context, builder, args[1], right, left.dtype)
        return getattr(builder, instruction)(args[0], other, flags=("contract",))

    type_callable(operation)(lambda _: result)
    for right in (_LanesType, types.Float):
        lower_builtin(operation, _LanesType, right)(build)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

if TYPE_CHECKING:

    def load(array: Floats, row: int, column: int) -> Lanes:
        """Eight values of a C-ordered array. They may reach into the rows before and after."""

    def store(array: Floats, row: int, column: int, lanes: Lanes | float) -> None:
        """The inverse of `load`."""

    def read(array: Array, index: int) -> Lanes:
        """Eight values of a float32 or uint8 array, from a flat index on, as float32."""

    def zeros(array: Floats) -> Lanes:
        """0 in every lane, with the precision of the array."""

    def total(lanes: Lanes) -> float:
        """The sum over the lanes, in the same order on every processor."""

    def maximum(left: Lanes, right: Lanes) -> Lanes:
        """Lane by lane, `left if left > right else right`."""

    def largest(lanes: Lanes) -> float:
        """The largest of the lanes."""

    def if_positive(test: Lanes, then: Lanes, otherwise: Lanes | float) -> Lanes:
        """Lane by lane, `then if test > 0 else otherwise`."""

    def log(lanes: Lanes) -> Lanes:
        """The natural logarithm of float32 values, to their own rounding. NaN unless positive."""

    def prefetch(array: Array, index: int) -> None:
        """Have the processor fetch the cache line at a flat index, which may lie past the end."""

    def align_stack() -> None:
        """Keep the vectors that the calling kernel spills to its stack within cache lines.

        Otherwise its speed depends on where the stack lies, and is halved at the worst place.
        """
else:
    load, store, zeros, total = map(intrinsic, (_load, _store, _zeros, _total))
    maximum, largest, if_positive, log = map(intrinsic, (_maximum, _largest, _if_positive, _log))
    read, prefetch, align_stack = map(intrinsic, (_read, _prefetch, _align_stack))
