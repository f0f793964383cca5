"""``exp``, ``tanh`` and ``atan`` that vectorise in float32, to within a few roundings. float64 uses the C library."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import overload

from torchdesc._backends.cpu.shared import lanes
from torchdesc._backends.cpu.shared.lanes import fma, like, where
from torchdesc._backends.cpu.shared.runtime import helper
from torchdesc._types import numerics

_INLINE = {"forceinline": True, "error_model": "numpy"}
_F = np.float32


def _fit(function: Any, degree: int, low: float, high: float) -> tuple[Any, ...]:
    """Coefficients, highest first, of the polynomial through the Chebyshev points."""
    polynomial = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(polynomial.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(_F))


_ATAN = _fit(lambda square: np.arctan(np.sqrt(square)) / np.sqrt(square), 7, 0, 1)
_EXP2 = _fit(np.exp2, 6, -0.5, 0.5)


def decay(value: Any, limit: float = 40.0) -> Any:
    """``exp(-value)`` of a number or a vector from 0 to a limit of at most 85. The default avoids denormal products."""
    return math.exp(-value if value < limit else -limit)


def atan(value: Any) -> Any:
    """Of a number or a vector from -1 to 1."""
    return math.atan(value)


def tanh(value: Any) -> Any:
    return math.tanh(value)


@overload(tanh, jit_options=_INLINE)
def _tanh(value: Any) -> Any:
    def single(value: Any) -> Any:
        # Near zero the series keeps the digits that the quotient would lose.
        square = value * value
        small = decay(_F(2) * abs(value))
        near = value * (_F(1) + square * (square * (_F(2 / 15) - square * _F(17 / 315)) - _F(1 / 3)))
        return near if square < _F(0.02) else math.copysign((_F(1) - small) / (_F(1) + small), value)

    return single if value == types.float32 else tanh


@overload(decay, jit_options=_INLINE)
def _decay(value: Any, limit: float = 40.0) -> Any:
    def single(value: Any, limit: float = 40.0) -> Any:
        most = like(limit, value)
        power = where(value < most, value, most) * like(-1 / math.log(2), value)
        whole = lanes.nearest(power)
        result = like(_EXP2[0], value)
        for coefficient in _EXP2[1:]:
            result = fma(result, power - whole, like(coefficient, value))
        return lanes.times_power_of_two(result, whole)

    def double(value: Any, limit: float = 40.0) -> Any:
        most = like(limit, value)
        return lanes.exp(like(0, value) - where(value < most, value, most))

    return single if getattr(value, "dtype", value) == types.float32 else double


@overload(atan, jit_options=_INLINE)
def _atan(value: Any) -> Any:
    def single(value: Any) -> Any:
        result = like(_ATAN[0], value)
        for coefficient in _ATAN[1:]:
            result = fma(result, value * value, like(coefficient, value))
        return result * value

    def doubles(value: Any) -> Any:
        return lanes.library_atan(value)

    if getattr(value, "dtype", value) == types.float32:
        return single
    return atan if value == types.float64 else doubles


@helper
def sigmoid(value: Any) -> Any:
    """Zero for NaN, and zero where products of it would become denormal."""
    small = decay(abs(value))
    one = like(1, value)
    return (one if value >= like(0, value) else (small if value > like(-40, value) else like(0, value))) / (one + small)


def _for_each_type(of_dtype: Callable[[torch.dtype], float]) -> Any:
    """A function for kernels, which gives a constant of the definitions in the type of its argument."""

    def constant(model: Any) -> Any:
        return of_dtype(torch.float32 if isinstance(model, np.float32) else torch.float64)

    def implement(model: Any) -> Any:
        value = constant(_F(0) if getattr(model, "dtype", model) == types.float32 else 0.0)

        def in_type(model: Any) -> Any:
            return like(value, model)

        # Compiled code is known by its name, also when it comes from the cache.
        in_type.__qualname__ = of_dtype.__name__
        return in_type

    overload(constant, jit_options=_INLINE)(implement)
    return constant


largest = _for_each_type(numerics.largest)
bin_tolerance = _for_each_type(numerics.bin_tolerance)


@helper
def split_at_bins(position: Any) -> tuple[Any, Any]:
    """The bin whose centre lies at or before the position, and the next bin's share, as in the definitions."""
    lower = lanes.floor(position + bin_tolerance(position))
    share = position - lower
    return lower, where(share < bin_tolerance(position), like(0, share), share)
