"""The position, scale and height of peaks, between the pixels and levels."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._base.layout import UNUSED, Addresses, Layout
from torchdesc._base.tables import constant
from torchdesc._primitives.primitive import primitive
from torchdesc._primitives.quadratic import fit_peak


class Peaks(NamedTuple):
    """``(B,K)`` each: the pixels around which peaks are fitted. A slot without a peak has the level ``UNUSED``."""

    levels: Tensor
    rows: Tensor
    columns: Tensor


class Fits(NamedTuple):
    """``(B,K,2)`` x and y and ``(B,K)`` scales, in each level's pixels; and absolute differences of Gaussians."""

    centres: Tensor
    sigmas: Tensor
    scores: Tensor


def gather_cubes(data: Tensor, at: Addresses, y: Tensor, x: Tensor) -> Tensor:
    """``(3,3,3,B,K)``: the difference of Gaussians around pixels of ``(B,N)`` data."""
    start, height, width = at.start[:, None], at.height[:, None], at.width[:, None]
    shifts = tuple([(s, v, u) for s in range(-1, 3) for v in (-1, 0, 1) for u in (-1, 0, 1)])
    up, down, right = constant(shifts, y)[..., None].unbind(1)
    index = start + (up * height + y[:, None] + down) * width + x[:, None] + right
    values = data.gather(1, index.clamp(0, data.shape[1] - 1).flatten(1))
    values = values.unflatten(1, (4, 3, 3, y.shape[1])).movedim(0, 3)
    return values[1:] - values[:-1]


def _like(data: Tensor, peaks: Peaks, **_: Any) -> Fits:
    slots = peaks.levels.shape
    return Fits(data.new_empty(*slots, 2), data.new_empty(slots), data.new_empty(slots))


@primitive(_like, differentiable=("data",))
def fit_peaks(data: Tensor, peaks: Peaks, layout: Layout) -> Fits:
    """The differentiable half of detection. Unused slots get a score of zero and a harmless circle.

    Args:
        data: ``(B,1,N)``, a scale space.
        peaks: from :func:`find_peaks`.
        layout: of ``data``.
    """
    cubes = gather_cubes(data.squeeze(1), layout.addresses(peaks.levels), peaks.rows, peaks.columns)
    dx, dy, ds, value, _, _ = fit_peak(torch.where(peaks.levels != UNUSED, cubes, 0))
    index = peaks.levels.clamp(min=0) % layout.depth
    sigmas = layout.base_sigma * torch.exp2((index + ds) / layout.levels_per_octave)
    return Fits(torch.stack([peaks.columns + dx, peaks.rows + dy], dim=-1), sigmas, value.abs())
