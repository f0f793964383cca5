"""The peaks of each orientation histogram."""

import numpy as np

from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel, pasted
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints.dominant_angles import (
    MAX_ORIENTATIONS,
    PEAK_SHARE,
    SMOOTHING_PASSES,
    dominant_angles,
)

_COST = 120


@pasted
def _smooth(ring: Array, spare: Array) -> None:
    """``ring`` has the last bin before the first, and the first after the last."""
    bins = len(spare)
    own = ring[1:]
    after = ring[2:]
    for _ in range(SMOOTHING_PASSES):
        ring[0] = ring[bins]
        own[bins] = own[0]
        for i in range(bins):
            spare[i] = (ring[i] + own[i] + after[i]) / like(3, ring[0])
        for i in range(bins):
            own[i] = spare[i]
    ring[0] = ring[bins]
    own[bins] = own[0]


@kernel
def _find_peaks(
    histogram: Array,  # (bins,)
    count: int,
    ring: Array,  # (bins+2,) scratch
    heights: Array,  # (bins,) scratch
) -> int:
    """Smooths the histogram into ``ring``, and leaves ``heights`` zero except at peaks. Returns how many to take."""
    bins = len(heights)
    own = ring[1:]
    after = ring[2:]
    for i in range(bins):
        own[i] = histogram[i]
    _smooth(ring, heights)
    highest = own[0]
    found = 0
    for i in range(bins):
        highest = own[i] if own[i] > highest else highest
    for i in range(bins):
        is_peak = (own[i] > ring[i]) & (own[i] > after[i]) & (own[i] > like(PEAK_SHARE, highest) * highest)
        found += is_peak
        heights[i] = own[i] if is_peak & ((count < MAX_ORIENTATIONS) | (found <= count)) else 0
    return min(found, count)


@helper
def _take_highest(ring: Array, heights: Array) -> tuple[int, float, float]:
    """Clears the highest peak. Returns its bin, and the vertex and the curvature of a parabola through it."""
    best = 0
    for i in range(len(heights)):
        best = i if heights[i] > heights[best] else best
    heights[best] = 0
    before = ring[best]
    own = ring[best + 1]
    after = ring[best + 2]
    curvature = (own - before) + (own - after)
    return best, 0.5 * (after - before) / curvature, curvature


@kernel
def _forward(
    histograms: Array,  # (N,bins)
    ring: Array,  # (bins+2,) scratch
    heights: Array,  # (bins,) scratch
    angles: Array,  # (N,count) zeros
    exists: Array,  # (N,count) zeros
) -> None:
    """``angle = (bin + offset + 1/2) 2π / bins`` for the highest peaks in turn."""
    for job in range(len(histograms)):
        for slot in range(_find_peaks(histograms[job], angles.shape[1], ring, heights)):
            best, offset, _ = _take_highest(ring, heights)
            angle = like((best + offset + 0.5) * (TAU / len(heights)), ring[0])
            angles[job, slot] = angle if 0 <= angle < like(TAU, angle) else 0
            exists[job, slot] = True


@kernel
def _backward(
    grad: Array,  # (N,count)
    histograms: Array,  # (N,bins)
    ring: Array,  # (bins+2,) scratch
    heights: Array,  # (bins,) scratch
    d_ring: Array,  # (bins+2,) scratch
    d_histograms: Array,  # (N,bins)
) -> None:
    """An angle passes its gradient to three smoothed bins. The smoothing is symmetric, so it is its own adjoint."""
    bins = len(heights)
    d_own = d_ring[1:]
    for job in range(len(histograms)):
        for i in range(bins):
            d_own[i] = 0
        for slot in range(_find_peaks(histograms[job], grad.shape[1], ring, heights)):
            best, offset, curvature = _take_highest(ring, heights)
            pull = grad[job, slot] * (TAU / bins) / curvature
            d_own[(best - 1) % bins] += pull * (offset - 0.5)
            d_own[best] -= 2 * pull * offset
            d_own[(best + 1) % bins] += pull * (offset + 0.5)
        _smooth(d_ring, heights)
        for i in range(bins):
            d_histograms[job, i] = d_own[i]


def _scratch(histograms: Array) -> tuple[Array, Array]:
    return np.empty(histograms.shape[-1] + 2, histograms.dtype), np.empty(histograms.shape[-1], histograms.dtype)


@BACKEND.forward(dominant_angles)
def forward(histograms: Array, count: int) -> tuple[Array, Array]:
    *slots, bins = histograms.shape
    flat = histograms.reshape(-1, bins)
    angles, exists = np.zeros((len(flat), count), flat.dtype), np.zeros((len(flat), count), bool)

    def work(first: int, stop: int) -> None:
        _forward(flat[first:stop], *_scratch(flat), angles[first:stop], exists[first:stop])

    in_parallel(work, len(flat), _COST)
    return angles.reshape(*slots, count), exists.reshape(*slots, count)


@BACKEND.backward(dominant_angles)
def backward(grad: Array, histograms: Array, count: int) -> dict[str, Array]:
    flat = histograms.reshape(-1, histograms.shape[-1])
    d_angles, d_flat = grad.reshape(-1, count), np.empty_like(flat)

    def work(first: int, stop: int) -> None:
        ring, heights = _scratch(flat)
        _backward(d_angles[first:stop], flat[first:stop], ring, heights, np.empty_like(ring), d_flat[first:stop])

    in_parallel(work, len(flat), _COST)
    return {"histograms": d_flat.reshape(histograms.shape)}
