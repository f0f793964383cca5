"""Dominant directions from a histogram of gradients."""

import torch
from torch import Tensor

from torchdesc._base.numerics import TAU, stable_argsort, wrap_angle

MAX_ORIENTATIONS = 4
_SMOOTHING_PASSES = 6
_PEAK_SHARE = 0.8


def dominant_angles(histograms: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Angles ``(...,count)`` of the peaks of ``(...,bins)``, highest first, and which of them exist."""
    for _ in range(_SMOOTHING_PASSES):
        histograms = (histograms.roll(1, -1) + histograms + histograms.roll(-1, -1)) / 3
    before, after = histograms.roll(1, -1), histograms.roll(-1, -1)
    heights = histograms.detach()
    is_peak = (heights > before) & (heights > after) & (heights > _PEAK_SHARE * heights.amax(-1, keepdim=True))
    if count == MAX_ORIENTATIONS:  # Of more than four, VLFeat keeps the first.
        is_peak = is_peak & (is_peak.long().cumsum(-1) <= MAX_ORIENTATIONS)
    best = stable_argsort(torch.where(is_peak, heights, 0), descending=True)[..., :count]

    exists = is_peak.gather(-1, best)
    before, centre, after = before.gather(-1, best), histograms.gather(-1, best), after.gather(-1, best)
    offset = 0.5 * (after - before) / torch.where(exists, (centre - before) + (centre - after), 1)
    return wrap_angle((best + offset + 0.5) * (TAU / histograms.shape[-1])), exists
