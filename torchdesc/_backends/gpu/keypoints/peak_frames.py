"""Similarity frames in slots, for peaks that come strongest first.

A frame's slot is the number of frames before it. That is a running sum, so one program takes a whole image, a block of
peaks at a time. Backward, each peak finds its slots in the same way and gathers from them, so nothing is atomic.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.levels import pixel_size, weight_table
from torchdesc._backends.gpu.shared.runtime import BACKEND, Int, Pointer, Tile, helper, kernel, launch
from torchdesc._base.layout import Layout
from torchdesc._primitives.keypoints.arrangement import Detected
from torchdesc._primitives.keypoints.peak_frames import Filling, frames_of_peaks

_BLOCK = 1024


@helper
def _first_slots(exists: Pointer, peak: Tile, live: Tile, orientations: Int, filled: Tile) -> tuple[Tile, Tile]:
    """The slot of each peak's first frame, when ``filled`` slots are taken; and how many are taken after the block."""
    counts = tl.full(peak.shape, 0, tl.int32)
    for rank in range(orientations):
        counts += tl.load(exists + peak * orientations + rank, live, 0).to(tl.int32)
    return filled + tl.cumsum(counts, 0) - counts, filled + tl.sum(counts)


@kernel
def _forward(
    centres: Pointer,
    sigmas: Pointer,
    heights: Pointer,
    levels: Pointer,
    angles: Pointer,
    exists: Pointer,
    weights: Pointer,
    frames: Pointer,
    scores: Pointer,
    valid: Pointer,
    frame_levels: Pointer,
    peaks: Int,
    orientations: Int,
    slots: Int,
    depth: Int,
    first_octave: Int,
    BLOCK: tl.constexpr,
) -> None:
    """``frame = (x, y, sigma) * pixel size, angle`` and ``score = height * weight of the level``."""
    image = tl.program_id(0).to(tl.int64)
    filled = tl.full((), 0, tl.int32)
    for first in range(0, peaks, BLOCK):
        live = first + tl.arange(0, BLOCK) < peaks
        peak = image * peaks + first + tl.arange(0, BLOCK)
        slot, filled = _first_slots(exists, peak, live, orientations, filled)
        level = tl.load(levels + peak, live, 0)
        pixel = pixel_size(level, depth, first_octave)
        x, y = tl.load(centres + 2 * peak, live) * pixel, tl.load(centres + 2 * peak + 1, live) * pixel
        sigma = tl.load(sigmas + peak, live) * pixel
        score = tl.load(heights + peak, live) * tl.load(weights + level, level >= 0)
        for rank in range(orientations):
            is_frame = tl.load(exists + peak * orientations + rank, live, 0) != 0
            at, fits = image * slots + slot, is_frame & (slot < slots)
            tl.store(frames + 4 * at, x, fits)
            tl.store(frames + 4 * at + 1, y, fits)
            tl.store(frames + 4 * at + 2, sigma, fits)
            tl.store(frames + 4 * at + 3, tl.load(angles + peak * orientations + rank, fits), fits)
            tl.store(scores + at, score, fits)
            tl.store(frame_levels + at, level, fits)
            slot += is_frame.to(tl.int32)
    for first in range(0, slots, BLOCK):
        slot = first + tl.arange(0, BLOCK)
        at, is_unused = image * slots + slot, (slot >= filled) & (slot < slots)
        tl.store(valid + at, slot < filled, slot < slots)
        for field in tl.static_range(4):
            tl.store(frames + 4 * at + field, 0.0, is_unused)
        tl.store(scores + at, 0.0, is_unused)
        tl.store(frame_levels + at, 0, is_unused)


@kernel
def _backward(
    levels: Pointer,
    exists: Pointer,
    weights: Pointer,
    d_frames: Pointer,
    d_scores: Pointer,
    d_centres: Pointer,
    d_sigmas: Pointer,
    d_heights: Pointer,
    d_angles: Pointer,
    peaks: Int,
    orientations: Int,
    slots: Int,
    depth: Int,
    first_octave: Int,
    BLOCK: tl.constexpr,
) -> None:
    """A peak's place, scale and height get the sum over its frames, and each angle gets that of its own."""
    image = tl.program_id(0).to(tl.int64)
    filled = tl.full((), 0, tl.int32)
    for first in range(0, peaks, BLOCK):
        live = first + tl.arange(0, BLOCK) < peaks
        peak = image * peaks + first + tl.arange(0, BLOCK)
        slot, filled = _first_slots(exists, peak, live, orientations, filled)
        zero = tl.full((BLOCK,), 0, tl.float32)
        d_x, d_y, d_sigma, d_score = zero, zero, zero, zero
        for rank in range(orientations):
            is_frame = tl.load(exists + peak * orientations + rank, live, 0) != 0
            at, fits = image * slots + slot, is_frame & (slot < slots)
            d_x += tl.load(d_frames + 4 * at, fits, 0.0)
            d_y += tl.load(d_frames + 4 * at + 1, fits, 0.0)
            d_sigma += tl.load(d_frames + 4 * at + 2, fits, 0.0)
            d_score += tl.load(d_scores + at, fits, 0.0)
            tl.store(d_angles + peak * orientations + rank, tl.load(d_frames + 4 * at + 3, fits, 0.0), live)
            slot += is_frame.to(tl.int32)
        level = tl.load(levels + peak, live, 0)
        pixel = pixel_size(level, depth, first_octave)
        tl.store(d_centres + 2 * peak, d_x * pixel, live)
        tl.store(d_centres + 2 * peak + 1, d_y * pixel, live)
        tl.store(d_sigmas + peak, d_sigma * pixel, live)
        tl.store(d_heights + peak, d_score * tl.load(weights + level, level >= 0, 0.0), live)


def _launch(function: Any, exists: Tensor, layout: Layout, filling: Filling, *pointers: Tensor) -> None:
    images, peaks, orientations = exists.shape
    sizes = {"peaks": peaks, "orientations": orientations, "slots": filling.slots}
    space = {"depth": layout.depth(), "first_octave": layout.first_octave}
    launch(function, images, *pointers, **sizes, **space, BLOCK=_BLOCK, num_warps=16)


@BACKEND.forward(frames_of_peaks, accepts=lambda filling, **_: filling.is_sorted)
def forward(
    centres: Tensor,
    sigmas: Tensor,
    heights: Tensor,
    levels: Tensor,
    angles: Tensor,
    exists: Tensor,
    layout: Layout,
    filling: Filling,
) -> Detected:
    found, weights = frames_of_peaks.like(centres, filling), weight_table(layout, filling.scale_power, centres)
    _launch(_forward, exists, layout, filling, centres, sigmas, heights, levels, angles, exists, weights, *found)
    return found


@BACKEND.backward(frames_of_peaks)
def backward(
    d_frames: Tensor,
    d_scores: Tensor,
    levels: Tensor,
    exists: Tensor,
    layout: Layout,
    filling: Filling,
    **inputs: Tensor,
) -> dict[str, Tensor]:
    found, weights = (
        frames_of_peaks.new_gradients(inputs, zeroed=()),
        weight_table(layout, filling.scale_power, d_frames),
    )
    _launch(_backward, exists, layout, filling, levels, exists, weights, d_frames, d_scores, *found.values())
    return found
