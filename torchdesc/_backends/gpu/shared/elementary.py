"""Functions of single values, from arithmetic that the interpreter and every device share."""

import math
from typing import Any

import numpy as np
import torch
import triton.language as tl

from torchdesc._backends.gpu.shared.runtime import INTERPRETED, fixed, helper
from torchdesc._backends.gpu.shared.types import Tile
from torchdesc._types import numerics

LARGEST = fixed(numerics.largest(torch.float32))
SMALLEST = fixed(numerics.smallest(torch.float32))
EPS = fixed(torch.finfo(torch.float32).eps)
BIN_TOLERANCE = fixed(numerics.bin_tolerance(torch.float32))
TINY = fixed(numerics.TINY)
INF = fixed(math.inf)
TAU = fixed(numerics.TAU)


def _fit_arctangent() -> list[Any]:
    """In eighths of a turn it is ``r + r (1 - r²) P(r²)``, exact on the axes and the diagonals. These are P's."""

    def rest(square: Any) -> Any:
        return (np.arctan(np.sqrt(square)) / np.sqrt(square) * 4 / np.pi - 1) / (1 - square)

    polynomial = np.polynomial.Chebyshev.interpolate(rest, 7, (0, 1)).convert(kind=np.polynomial.Polynomial)
    return [fixed(float(coefficient)) for coefficient in polynomial.coef]


_A0, _A1, _A2, _A3, _A4, _A5, _A6, _A7 = _fit_arctangent()


def _in_three_floats(value: float) -> tuple[float, ...]:
    """Three values of float32 whose sum has the precision of float64."""
    first = float(np.float32(value))
    second = float(np.float32(value - first))
    return first, second, value - first - second


_QUARTER_TURN = fixed(_in_three_floats(math.pi / 2))


def _rounded_once(factor: Tile, other: Tile, addend: Tile) -> Tile:
    return (factor.to(tl.float64) * other.to(tl.float64) + addend.to(tl.float64)).to(tl.float32)


# The interpreter's own rounds twice, which no device does.
fma: Any = _rounded_once if INTERPRETED else tl.fma


@helper
def clamp(value: Tile, low: Tile, high: Tile) -> Tile:
    """``low`` for NaN."""
    return tl.where(value > low, tl.where(value < high, value, high), low)


@helper
def higher(first: Tile, second: Tile) -> Tile:
    """NaN if either is, as in ``torch.maximum``."""
    return tl.maximum(first, second, propagate_nan=tl.PropagateNan.ALL)


@helper
def lower(first: Tile, second: Tile) -> Tile:
    """NaN if either is, as in ``torch.minimum``."""
    return tl.minimum(first, second, propagate_nan=tl.PropagateNan.ALL)


@helper
def safe_divide(value: Tile, divisor: Tile) -> Tile:
    return tl.div_rn(value, tl.where(divisor <= SMALLEST, INF, divisor))


@helper
def safe_sqrt(value: Tile) -> Tile:
    return tl.where(value <= TINY, 0.0, tl.sqrt(value))


@helper
def sigmoid(value: Tile) -> Tile:
    small = tl.exp(-tl.abs(value))
    return tl.where(value >= 0, 1.0, small) / (1 + small)


@helper
def tanh(value: Tile) -> Tile:
    """Near zero the series keeps the digits that the quotient would lose."""
    square = value * value
    small = tl.exp(-2 * tl.abs(value))
    far = (1 - small) / (1 + small)
    near = value * (1 + square * (square * (2 / 15 - square * (17 / 315)) - 1 / 3))
    return tl.where(square < 0.02, near, tl.where(value < 0, -far, far))


@helper
def turns_of(x: Tile, y: Tile) -> Tile:
    """``atan2(y, x) / 2π``, where the larger of ``|x|`` and ``|y|`` is one."""
    steep = tl.abs(y) > tl.abs(x)
    ratio = tl.where(steep, tl.abs(x), tl.abs(y))
    r2 = ratio * ratio
    rest = _A0 + r2 * (_A1 + r2 * (_A2 + r2 * (_A3 + r2 * (_A4 + r2 * (_A5 + r2 * (_A6 + r2 * _A7))))))
    turns = (ratio + ratio * (1 - r2) * rest) * 0.125
    turns = tl.where(steep, 0.25 - turns, turns)
    turns = tl.where(x < 0, 0.5 - turns, turns)
    return tl.where(y < 0, -turns, turns)


@helper
def cos_and_sin(angle: Tile) -> tuple[Tile, Tile]:
    """Taylor series about the nearest quarter turn. A device's own fast sine is too coarse near zero."""
    quarters = tl.floor(angle * (4 / TAU) + 0.5)
    rest = angle
    for part in tl.static_range(3):
        rest = fma(quarters, tl.full((), -_QUARTER_TURN[part], tl.float32), rest)
    # From about a million turns on, a float no longer tells the angle. The result must still be a rotation.
    rest = clamp(rest, -1.0, 1.0)
    square = rest * rest
    sin = rest * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040 - square * (1 / 362880)))))
    cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320 - square * (1 / 3628800)))))
    quadrant = quarters.to(tl.int32)
    cos, sin = tl.where(quadrant & 1 == 1, -sin, cos), tl.where(quadrant & 1 == 1, cos, sin)
    return tl.where(quadrant & 2 == 2, -cos, cos), tl.where(quadrant & 2 == 2, -sin, sin)


@helper
def ordered_bits(value: Tile) -> Tile:
    """Integers in the order in which ``torch.sort`` puts the values: the two zeros alike, and NaN last."""
    bits = value.to(tl.int32, bitcast=True)
    return tl.where(value == value, tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits), 0x7FFFFFFF)
