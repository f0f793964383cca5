"""The detector's first tests at every pixel of an octave, hard and soft.

The tests are those of sections 3.1 and 4.1 of Lowe (IJCV 2004). The soft form replaces the maximum by a softmax, and
each threshold by a sigmoid.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._dispatch.chunks import recomputed
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.extrema import is_candidate, reduce_neighbours
from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE, edge_margin, exceeds_rounding
from torchdesc._types.numerics import TINY, safe_divide


class PeakTests(NamedTuple):
    """The detector's thresholds. Without the second, there is no edge test."""

    peak_threshold: float
    edge_threshold: float | None


def _soft_maximum(first: Tensor, second: Tensor) -> Tensor:
    """``logaddexp``, whose own second derivative overflows."""
    top = torch.maximum(first, second).detach()
    return top + ((first - top).exp() + (second - top).exp()).log()


def _hessian(dog: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """xx, yy and xy at the interior of ``(N, levels, h, w)``."""
    d = dog[:, 1:-1]
    twice = 2 * d[..., 1:-1, 1:-1]
    xx = d[..., 1:-1, 2:] + d[..., 1:-1, :-2] - twice
    yy = d[..., 2:, 1:-1] + d[..., :-2, 1:-1] - twice
    return xx, yy, (d[..., 2:, 2:] + d[..., :-2, :-2] - d[..., 2:, :-2] - d[..., :-2, 2:]) / 4


def peak_map(octave: Tensor, tests: PeakTests) -> Tensor:
    """``(N,S,h,w)`` from Gaussian levels ``(N,S+3,h,w)``: one at candidates that pass the tests, zero elsewhere."""
    dog = octave[:, 1:] - octave[:, :-1]
    xx, yy, xy = _hessian(dog)
    size = xx.abs() + yy.abs()
    xx = safe_divide(xx, size)
    yy = safe_divide(yy, size)
    xy = safe_divide(xy, size)
    trace = xx + yy
    determinant = xx * yy - xy * xy
    levels = octave[:, 1:-2].abs()
    sides = torch.maximum(levels[..., :-2], levels[..., 2:])
    rounding = torch.finfo(octave.dtype).eps * torch.maximum(sides[..., :-2, :], sides[..., 2:, :])
    found = is_candidate(dog, tests.peak_threshold) & exceeds_rounding(trace, determinant, size, rounding)
    if tests.edge_threshold is not None:
        found = found & (edge_margin(trace, determinant, tests.edge_threshold) > 0)
    return F.pad(found.to(dog.dtype), (1, 1, 1, 1))


def _relaxed(octave: Tensor, temperature: Tensor, tests: PeakTests) -> Tensor:
    dog = (octave[:, 1:] - octave[:, :-1]) / temperature
    floor = CANDIDATE_SHARE * tests.peak_threshold / temperature

    def is_highest(values: Tensor) -> Tensor:
        """The centre's share of a softmax over the 27, times the soft peak test."""
        centre = values[..., 1:-1, 1:-1, 1:-1]
        return (centre - reduce_neighbours(values, _soft_maximum)).sigmoid() * (centre - floor).sigmoid()

    found = is_highest(dog) + is_highest(-dog)
    if tests.edge_threshold is not None:
        xx, yy, xy = _hessian(dog)
        # Dividing by the Hessian's norm gives the margin the units of the temperature.
        norm = (xx * xx + yy * yy + 2 * xy * xy + TINY).sqrt()
        found = found * (edge_margin(xx + yy, xx * yy - xy * xy, tests.edge_threshold) / norm).sigmoid()
    return F.pad(found, (1, 1, 1, 1))


def _like(octave: Tensor, **_: Any) -> Tensor:
    count, depth, height, width = octave.shape
    return octave.new_empty(count, depth - 3, height, width)


@primitive(_like, differentiable=("octave", "temperature"))
def soft_peak_map(octave: Tensor, temperature: Tensor, tests: PeakTests) -> Tensor:
    """``(N,S,h,w)``: :func:`peak_map` with each test relaxed.

    Args:
        octave: ``(N,S+3,h,w)``, Gaussian levels of at least 3×3 pixels.
        temperature: a scalar, in the unit of the levels.
        tests: the thresholds.
    """
    return recomputed(_relaxed, octave, temperature, tests)
