"""The peaks of each orientation histogram."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import lanes
from torchdesc._backends.cpu.shared.lanes import as_bits, like, load, lowest_bit, store
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints import dominant_angles as definition
from torchdesc._primitives.keypoints.orientation_histograms import BINS
from torchdesc._types.numerics import TAU

_COST = 60


@helper
def _smooth(values: Any) -> Any:
    for _ in range(definition.SMOOTHING_PASSES):
        before, after = lanes.ring_neighbours(values)
        values = (before + values + after) / like(3, values)
    return values


@helper
def _find_peaks(histogram: Array, count: int, heights: Array) -> int:
    """Smooths the histogram into ``heights``. Returns a bit for each bin that has a peak."""
    own = _smooth(load(histogram, 0, BINS))
    before, after = lanes.ring_neighbours(own)
    store(heights, 0, own)
    highest = heights[_highest(heights, as_bits(own >= before) & as_bits(own >= after) | 1)]
    peaks = as_bits(own > before) & as_bits(own > after)
    peaks &= as_bits(own > like(like(definition.PEAK_SHARE, highest) * highest, own))
    later = peaks if count == definition.MAX_ORIENTATIONS else 0
    for _ in range(count):
        later &= later - 1
    return peaks ^ later


@helper
def _highest(heights: Array, bins: int) -> int:
    """Of the bins that have a bit, the first among the highest."""
    best = lowest_bit(bins)
    while bins:
        best = lowest_bit(bins) if heights[lowest_bit(bins)] > heights[best] else best
        bins &= bins - 1
    return best


@kernel
def _angles(
    histograms: Array,  # (N,BINS)
    grad: Array,  # (N,count); empty in the forward pass
    heights: Array,  # (BINS,) scratch
    angles: Array,  # (N,count) zeros
    exists: Array,  # (N,count) zeros
    d_histograms: Array,  # (N or 0,BINS) zeros
) -> None:
    """``angle = (bin + offset + 1/2) 2π / BINS`` for the highest peaks in turn, with the offset of a parabola's vertex.

    An angle passes its gradient to three smoothed bins. The smoothing is symmetric, so it is its own adjoint.
    """
    for job in range(len(histograms)):
        peaks = _find_peaks(histograms[job], angles.shape[1], heights)
        for slot in range(min(lanes.popcount(peaks), angles.shape[1])):
            best = _highest(heights, peaks)
            peaks ^= 1 << best
            left, right = (best + BINS - 1) % BINS, (best + 1) % BINS
            curvature = (heights[best] - heights[left]) + (heights[best] - heights[right])
            offset = 0.5 * (heights[right] - heights[left]) / curvature
            angle = like((best + offset + 0.5) * (TAU / BINS), curvature)
            angles[job, slot] = angle if 0 <= angle < like(TAU, angle) else 0
            exists[job, slot] = True
            if len(grad):
                pull = grad[job, slot] * (TAU / BINS) / curvature
                d_histograms[job, left] += pull * (offset - 0.5)
                d_histograms[job, best] -= 2 * pull * offset
                d_histograms[job, right] += pull * (offset + 0.5)
    for job in range(len(d_histograms)):
        store(d_histograms[job], 0, _smooth(load(d_histograms[job], 0, BINS)))


def _run(histograms: Array, grad: Array, count: int) -> tuple[Array, Array, Array]:
    flat, grad = histograms.reshape(-1, BINS), grad.reshape(-1, count)
    angles, exists = np.zeros((len(flat), count), flat.dtype), np.zeros((len(flat), count), bool)
    d_flat = np.zeros((len(grad), BINS), flat.dtype)

    def work(first: int, stop: int) -> None:
        own = slice(first, stop)
        _angles(flat[own], grad[own], np.empty(BINS, flat.dtype), angles[own], exists[own], d_flat[own])

    in_parallel(work, len(flat), _COST)
    return angles.reshape(*histograms.shape[:-1], count), exists.reshape(*histograms.shape[:-1], count), d_flat


@BACKEND.forward(definition.dominant_angles, accepts=lambda histograms, **_: histograms.shape[-1] == BINS)
def forward(histograms: Array, count: int) -> tuple[Array, ...]:
    return _run(histograms, histograms[:0], count)[:2]


@BACKEND.backward(definition.dominant_angles)
def backward(grad: Array, histograms: Array, count: int) -> dict[str, Array]:
    return {"histograms": _run(histograms, grad, count)[2].reshape(histograms.shape)}
