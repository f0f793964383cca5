"""Explicit SIMD for the few loops that LLVM does not keep in registers by itself.

``load`` gives a vector of any constant length, which supports ``+``, ``-``, ``*`` and ``/``; LLVM splits it into the
registers that the machine has. Nothing here checks bounds.
"""

import operator
from collections.abc import Sequence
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
def unzip(typing: Any, lanes: Any) -> Any:
    """``lanes[0::2], lanes[1::2]``."""
    half = _Lanes(lanes.dtype, lanes.count // 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [_shuffled(builder, arguments, range(first, lanes.count, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(half, 2)(lanes), generate


@intrinsic
def interleave(typing: Any, left: Any, right: Any) -> Any:
    """The reverse of :func:`unzip`."""
    places = [lane + side for lane in range(left.count) for side in (0, left.count)]
    return _Lanes(left.dtype, len(places))(left, left), lambda _, builder, __, pair: _shuffled(builder, pair, places)


@intrinsic
def twice(typing: Any, lanes: Any) -> Any:
    """A vector's lanes, and then the same again."""
    places = range(2 * lanes.count)
    return _Lanes(lanes.dtype, len(places))(lanes), lambda _, builder, __, one: _shuffled(builder, one, places)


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
    shifted = max(before.count - REGISTER, 0) if REGISTER == LINE else 0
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
        value = _called(builder, f"arithmetic.fence.{_suffix(lanes)}", arguments[2].type, arguments[2:])
        builder.store(value, _pointer(context, builder, signature, arguments, lanes), align=1)

    return (types.void(array, types.intp, lanes), generate) if array.dtype == lanes.dtype else None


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
def if_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if left > right else otherwise``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return left(left, left, left, left), generate


@intrinsic
def if_nonzero(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if test != 0 else otherwise``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(arguments[0].type, None)
        return builder.select(builder.fcmp_unordered("!=", arguments[0], zero), *arguments[1:])

    return test(test, test, test), generate


def _comparison(relation: str) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            bits = builder.bitcast(builder.fcmp_ordered(relation, *arguments), ir.IntType(left.count))
            return builder.zext(bits, ir.IntType(64))

        return types.int64(left, left), generate

    return apply


# An integer with a bit for each lane where the left vector is greater than the right, or at least as great.
greater_bits, at_least_bits = map(_comparison, (">", ">="))


@intrinsic
def times_power_of_two(typing: Any, lanes: Any, whole: Any) -> Any:
    """For float32 vectors, and whole exponents that leave the result normal."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(32), lanes.count)
        shifted = builder.shl(builder.fptosi(arguments[1], integers), ir.Constant(integers, [23] * lanes.count))
        return builder.bitcast(builder.add(builder.bitcast(arguments[0], integers), shifted), arguments[0].type)

    return lanes(lanes, lanes), generate


def _one_of_llvm(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _called(builder, f"{name}.{_suffix(lanes)}", arguments[0].type, arguments)

        return lanes(lanes), generate

    return apply


magnitude, nearest, exp, sqrt = map(_one_of_llvm, ("fabs", "rint", "exp", "sqrt"))


@intrinsic
def popcount(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. ``bits &= bits - 1`` then clears it."""
    return bits(bits), lambda context, builder, signature, arguments: builder.cttz(arguments[0], ir.IntType(1)(0))


def _define(function: Any, instruction: str) -> None:
    """Not as an ``overload``, which Numba would compile on its own for each length."""
    type_callable(function)(lambda _: lambda left, right: left if isinstance(left, _Lanes) and left == right else None)
    lower_builtin(function, _Lanes, _Lanes)(lambda _, builder, __, pair: getattr(builder, instruction)(*pair))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
