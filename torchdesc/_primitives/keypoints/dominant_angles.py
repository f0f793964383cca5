"""Dominant directions from a histogram of gradients.

Each peak that reaches 80% of the highest gives an angle, at the vertex of a parabola through three bins. See section 5
of Lowe (IJCV 2004). The smoothing is VLFeat's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._types.numerics import TAU, stable_argsort, wrap_angle

MAX_ORIENTATIONS = 4
SMOOTHING_PASSES = 6
PEAK_SHARE = 0.8


class Orientations(NamedTuple):
    """``(B,K,count)`` each: angles, highest peak first, and which of them exist. The others are zero."""

    angles: Tensor
    exists: Tensor


def _like(histograms: Tensor, count: int) -> Orientations:
    shape = (*histograms.shape[:-1], count)
    return Orientations(histograms.new_empty(shape), histograms.new_empty(shape, dtype=torch.bool))


@primitive(_like, differentiable=("histograms",))
def dominant_angles(histograms: Tensor, count: int) -> Orientations:
    """The peaks of smoothed circular histograms.

    Args:
        histograms: ``(B,K,bins)``.
        count: how many to keep, up to ``MAX_ORIENTATIONS``.
    """
    for _ in range(SMOOTHING_PASSES):
        histograms = (histograms.roll(1, -1) + histograms + histograms.roll(-1, -1)) / 3
    before = histograms.roll(1, -1)
    after = histograms.roll(-1, -1)
    heights = histograms.detach()
    is_peak = (heights > before) & (heights > after) & (heights > PEAK_SHARE * heights.amax(-1, keepdim=True))
    if count == MAX_ORIENTATIONS:  # Of more than four, VLFeat keeps the first.
        is_peak = is_peak & (is_peak.long().cumsum(-1) <= MAX_ORIENTATIONS)
    best = stable_argsort(torch.where(is_peak, heights, 0), descending=True)[..., :count]

    exists = is_peak.gather(-1, best)
    before = before.gather(-1, best)
    centre = histograms.gather(-1, best)
    after = after.gather(-1, best)
    offset = 0.5 * (after - before) / torch.where(exists, (centre - before) + (centre - after), 1)
    angles = wrap_angle((best + offset + 0.5) * (TAU / histograms.shape[-1]))
    return Orientations(torch.where(exists, angles, 0), exists)
