"""Explicit SIMD for the few loops that LLVM does not keep in registers by itself.

``load`` gives a vector of any constant length; LLVM splits it into the registers that the machine has. Vectors have
arithmetic, ``abs`` and comparisons, whose results ``&`` joins and ``where`` takes. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _register_lanes() -> int:
    """For the processor that Numba compiles for, which ``NUMBA_CPU_NAME`` may set to another than this one."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 16 if "+avx512f" in features.split(",") else 8


# The float32 values in one register, or in two where they are narrow and many. Longer vectors would spill.
REGISTER = _register_lanes()
# The float32 values in a cache line.
LINE = 16


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(lanes).as_pointer())


def _shuffled(builder: Any, vectors: Sequence[Any], places: Sequence[int]) -> Any:
    """The lanes at these places of two vectors that lie end to end. A single one stands for both."""
    kind = ir.VectorType(ir.IntType(32), len(places))
    return builder.shuffle_vector(vectors[0], vectors[-1], kind(list(places)))


def _called(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _suffix(kind: Any) -> str:
    """LLVM's name for a type of float or vector."""
    return f"v{kind.count}f{kind.dtype.bitwidth}" if isinstance(kind, _Lanes) else f"f{kind.bitwidth}"


def _fenced(builder: Any, vector: Any, lanes: _Lanes) -> Any:
    """The same vector, but LLVM cannot merge what made it with what uses it."""
    return _called(builder, f"arithmetic.fence.{_suffix(lanes)}", vector.type, [vector])


def _repeated(builder: Any, scalar: Any, count: int) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, ir.IntType(32)(0))
    return _shuffled(builder, [vector], [0] * count)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """``array.flat[index : index + count]``."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = _Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, lanes), align=1)

    return lanes(array, types.intp, count), generate


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, count: Any) -> Any:
    """A vector of ``count`` zeros in the type of an array."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = _Lanes(array.dtype, count.literal_value)
    return lanes(array, count), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    """The sum in float64, by adding halves until one lane is left. The lanes' count must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.fpext(arguments[0], ir.VectorType(ir.DoubleType(), lanes.count))
        while (half := total.type.count // 2) > 0:
            total = builder.fadd(*[_shuffled(builder, [total], range(at, at + half)) for at in (0, half)])
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(lanes), generate


@intrinsic
def joined(typing: Any, left: Any, right: Any) -> Any:
    """The lanes of one vector, and then those of the other."""
    places = range(2 * left.count)
    return _Lanes(left.dtype, len(places))(left, left), lambda _, builder, __, pair: _shuffled(builder, pair, places)


@intrinsic
def in_turns(typing: Any, left: Any, right: Any) -> Any:
    """A register of one vector, then one of the other, and so on."""
    starts = [first + side for first in range(0, left.count, REGISTER) for side in (0, left.count)]
    places = [start + lane for start in starts for lane in range(REGISTER)]
    return _Lanes(left.dtype, len(places))(left, left), lambda _, builder, __, pair: _shuffled(builder, pair, places)


def _transposed_quads(builder: Any, vectors: Sequence[Any], lanes: _Lanes) -> list[Any]:
    """Transposes each 4×4 square of four vectors. Shuffles that stay within four lanes are the cheap ones."""

    def mixed(first: Any, second: Any, pattern: Sequence[int]) -> Any:
        places = [quad + place % 4 + place // 4 * lanes.count for quad in range(0, lanes.count, 4) for place in pattern]
        return _fenced(builder, _shuffled(builder, [first, second], places), lanes)

    a, b, c, d = [_fenced(builder, vector, lanes) for vector in vectors]
    pairs = [(mixed(a, b, pattern), mixed(c, d, pattern)) for pattern in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mixed(*pair, pattern) for pair in pairs for pattern in ((0, 1, 4, 5), (2, 3, 6, 7))]


@intrinsic
def load_quads(typing: Any, array: Any, shift: Any, starts: Any, first: Any) -> Any:
    """Four vectors, each one register long. Lane ``i`` of the k-th is ``array[shift + starts[first + i] + k]``."""
    lanes, quad = _Lanes(array.dtype, REGISTER), _Lanes(array.dtype, 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own_starts = builder.gep(context.make_array(starts)(context, builder, arguments[2]).data, [arguments[3]])

        def quads(pixels: range) -> Any:
            if len(pixels) > 1:
                halves = quads(pixels[: len(pixels) // 2]), quads(pixels[len(pixels) // 2 :])
                return _shuffled(builder, halves, range(4 * len(pixels)))
            start = builder.sext(builder.load(builder.gep(own_starts, [cgutils.intp_t(pixels[0])])), cgutils.intp_t)
            place = arguments[0], builder.add(arguments[1], start)
            return builder.load(_pointer(context, builder, signature, place, quad), align=1)

        vectors = _transposed_quads(builder, [quads(range(k, REGISTER, 4)) for k in range(4)], lanes)
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(lanes, 4)(array, types.intp, starts, types.intp), generate


@intrinsic
def store_quads(typing: Any, array: Any, index: Any, vectors: Any) -> Any:
    """``array[index + 4 * i + k] = vectors[k][i]``, for a tuple of four vectors."""
    lanes, quad = vectors.dtype, _Lanes(array.dtype, 4)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        transposed = _transposed_quads(builder, cgutils.unpack_tuple(builder, arguments[2]), lanes)
        first = _pointer(context, builder, signature, arguments, quad)
        for i in range(lanes.count):
            value = _shuffled(builder, [transposed[i % 4]], range(i - i % 4, i - i % 4 + 4))
            builder.store(value, builder.gep(first, [cgutils.intp_t(i)]), align=1)

    return types.void(array, types.intp, vectors), generate


@intrinsic
def ring_neighbours(typing: Any, lanes: Any) -> Any:
    """The lanes before and after each, where the first follows the last."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = [[(lane + step) % lanes.count for lane in range(lanes.count)] for step in (-1, 1)]
        neighbours = [_shuffled(builder, arguments, own) for own in places]
        return context.make_tuple(builder, signature.return_type, neighbours)

    return types.UniTuple(lanes, 2)(lanes), generate


@intrinsic
def moved_on(typing: Any, before: Any, loaded: Any) -> Any:
    """``loaded``, which lies one value after ``before`` in memory.

    With AVX-512 nearly every such load straddles two cache lines, so all but the last register are shifted instead.
    """
    shifted = before.count - REGISTER
    places = [*range(1, shifted + 1), *range(before.count + shifted, 2 * before.count)]
    return before(before, before), lambda _, builder, __, pair: _shuffled(builder, pair, places)


@intrinsic
def between(typing: Any, lanes: Any, first: Any, count: Any) -> Any:
    """Zero in all but ``count`` lanes from ``first`` on, which may lie before the vector or beyond it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, length = [_repeated(builder, builder.trunc(own, ir.IntType(32)), lanes.count) for own in arguments[1:]]
        is_kept = builder.icmp_unsigned("<", builder.sub(start.type(list(range(lanes.count))), start), length)
        return builder.select(is_kept, arguments[0], arguments[0].type(None))

    return lanes(lanes, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Storing a choice between the old value and a new one would become a masked store, which AMD's cores crawl at.
        value = _fenced(builder, arguments[2], lanes)
        builder.store(value, _pointer(context, builder, signature, arguments, lanes), align=1)

    return (types.void(array, types.intp, lanes), generate) if array.dtype == lanes.dtype else None


@intrinsic
def store_whole(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Stores floats that are whole numbers into an array of integers."""
    whole = _Lanes(array.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = builder.fptosi(arguments[2], context.get_value_type(whole))
        builder.store(value, _pointer(context, builder, signature, arguments, whole), align=1)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def store_past_the_cache(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """For whole, aligned cache lines, which then need not be read first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = builder.store(arguments[2], _pointer(context, builder, signature, arguments, lanes), align=64)
        stored.set_metadata("nontemporal", builder.module.add_metadata([cgutils.int32_t(1)]))

    return types.void(array, types.intp, lanes), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Asks for the cache line of ``array[index]``, without waiting for it. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        # The three numbers stand for reading, the second level of the cache, and data.
        _called(builder, "prefetch.p0", ir.VoidType(), [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, types.intp), generate


@intrinsic
def like(typing: Any, value: Any, model: Any) -> Any:
    """The number ``value`` in the type of ``model``, a number or a vector. Bare literals would widen float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(model, _Lanes):
            return context.cast(builder, arguments[0], value, model)
        return _repeated(builder, context.cast(builder, arguments[0], value, model.dtype), model.count)

    return model(value, model), generate


@intrinsic
def fma(typing: Any, factor: Any, other: Any, addend: Any) -> Any:
    """``factor * other + addend`` for numbers or vectors, rounded once where the machine can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _called(builder, f"fmuladd.{_suffix(factor)}", arguments[0].type, arguments)

    return factor(factor, factor, factor), generate


@intrinsic
def where(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """``then if test else otherwise``, for numbers or lane by lane."""
    return then(test, then, then), lambda context, builder, signature, arguments: builder.select(*arguments)


@intrinsic
def as_bits(typing: Any, test: Any) -> Any:
    """An integer with a bit for each lane in which a comparison holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(test.count)), ir.IntType(64))

    return types.int64(test), generate


@intrinsic
def times_power_of_two(typing: Any, value: Any, whole: Any) -> Any:
    """For float32 numbers or vectors, and whole exponents that leave the result normal."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(cgutils.int32_t, value.count) if isinstance(value, _Lanes) else cgutils.int32_t
        shifted = builder.shl(builder.fptosi(arguments[1], integers), integers(23))
        return builder.bitcast(builder.add(builder.bitcast(arguments[0], integers), shifted), arguments[0].type)

    return value(value, value), generate


@intrinsic
def library_atan(typing: Any, lanes: Any) -> Any:
    """The C library's, for each lane in turn."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        of_a_number, angles = context.get_function(math.atan, lanes.dtype(lanes.dtype)), arguments[0]
        for lane in map(cgutils.int32_t, range(lanes.count)):
            angles = builder.insert_element(angles, of_a_number(builder, [builder.extract_element(angles, lane)]), lane)
        return angles

    return lanes(lanes), generate


def _one_of_llvm(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, value: Any) -> Any:
        return value(value), lambda _, builder, __, one: _called(builder, f"{name}.{_suffix(value)}", one[0].type, one)

    return apply


# For numbers and vectors.
floor, nearest, exp, sqrt = map(_one_of_llvm, ("floor", "rint", "exp", "sqrt"))


@intrinsic
def popcount(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. ``bits &= bits - 1`` then clears it."""
    return bits(bits), lambda context, builder, signature, arguments: builder.cttz(arguments[0], ir.IntType(1)(0))


def _define(function: Any, generate: Callable[..., Any], compares: bool = False) -> None:
    """Not as an ``overload``, which Numba would compile on its own for each length."""

    def result(left: Any, right: Any) -> Any:
        if isinstance(left, _Lanes) and left == right:
            return _Lanes(types.boolean, left.count) if compares else left
        return None

    type_callable(function)(lambda _: result)
    lower_builtin(function, _Lanes, _Lanes)(lambda _, builder, __, pair: generate(builder, *pair))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.lt, lambda builder, *pair: builder.fcmp_ordered("<", *pair), compares=True)
_define(operator.le, lambda builder, *pair: builder.fcmp_ordered("<=", *pair), compares=True)
_define(operator.gt, lambda builder, *pair: builder.fcmp_ordered(">", *pair), compares=True)
_define(operator.ge, lambda builder, *pair: builder.fcmp_ordered(">=", *pair), compares=True)
_define(operator.ne, lambda builder, *pair: builder.fcmp_unordered("!=", *pair), compares=True)
type_callable(abs)(lambda _: lambda lanes: lanes if isinstance(lanes, _Lanes) else None)
lower_builtin(abs, _Lanes)(
    lambda _, builder, call, one: _called(builder, f"fabs.{_suffix(*call.args)}", one[0].type, one)
)
