"""The peaks of each orientation histogram. The gradient is the definition's."""

import numpy as np

from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._base.numerics import TAU
from torchdesc._primitives.dominant_angles import MAX_ORIENTATIONS, PEAK_SHARE, SMOOTHING_PASSES, dominant_angles


@helper
def _smooth(ring: Array, spare: Array) -> None:
    """``ring`` has the last bin before the first, and the first after the last."""
    bins, own, after = len(spare), ring[1:], ring[2:]
    for _ in range(SMOOTHING_PASSES):
        ring[0], own[bins] = ring[bins], own[0]
        for i in range(bins):
            spare[i] = (ring[i] + own[i] + after[i]) / like(3, ring[0])
        for i in range(bins):
            own[i] = spare[i]
    ring[0], own[bins] = ring[bins], own[0]


@kernel
def _find(histograms: Array, ring: Array, heights: Array, angles: Array, exists: Array) -> None:
    bins, count, own, after = len(heights), angles.shape[1], ring[1:], ring[2:]
    for job in range(len(histograms)):
        for i in range(bins):
            own[i] = histograms[job, i]
        _smooth(ring, heights)
        highest, found = own[0], 0
        for i in range(bins):
            highest = own[i] if own[i] > highest else highest
        for i in range(bins):
            is_peak = (own[i] > ring[i]) & (own[i] > after[i]) & (own[i] > like(PEAK_SHARE, highest) * highest)
            found += is_peak
            heights[i] = own[i] if is_peak & ((count < MAX_ORIENTATIONS) | (found <= count)) else 0
        for slot in range(min(found, count)):
            best = 0
            for i in range(bins):
                best = i if heights[i] > heights[best] else best
            offset = 0.5 * (after[best] - ring[best]) / ((own[best] - ring[best]) + (own[best] - after[best]))
            angle = like((best + offset + 0.5) * (TAU / bins), highest)
            angles[job, slot] = angle if 0 <= angle < like(TAU, angle) else 0
            exists[job, slot], heights[best] = True, 0


@BACKEND.forward(dominant_angles)
def forward(histograms: Array, count: int) -> tuple[Array, Array]:
    *slots, bins = histograms.shape
    angles, exists = np.zeros((*slots, count), histograms.dtype), np.zeros((*slots, count), bool)
    scratch = np.empty(bins + 2, histograms.dtype), np.empty(bins, histograms.dtype)
    _find(histograms.reshape(-1, bins), *scratch, angles.reshape(-1, count), exists.reshape(-1, count))
    return angles, exists
