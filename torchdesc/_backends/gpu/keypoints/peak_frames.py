"""Similarity frames in slots, for peaks that come strongest first.

A frame's slot is the number of frames before it. That is a running sum, so one program takes a whole image, a block of
peaks at a time. Backward, each peak finds its slots in the same way and gathers from them, so nothing is atomic.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.levels import pixel_size, weight_table
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._primitives.keypoints.arrangement import Detected
from torchdesc._primitives.keypoints.peak_frames import Filling, frames_of_peaks
from torchdesc._types.layout import Layout

_BLOCK = fixed(1024)


@helper
def _first_slots(exists_ptr: Pointer, peak: Tile, live: Tile, orientations: Int, filled: Tile) -> tuple[Tile, Tile]:
    """The slot of each peak's first frame, when ``filled`` slots are taken; and how many are taken after the block."""
    counts = tl.full(peak.shape, 0, tl.int32)
    for rank in range(orientations):
        counts += tl.load(exists_ptr + peak * orientations + rank, mask=live, other=0).to(tl.int32)
    return filled + tl.cumsum(counts, 0) - counts, filled + tl.sum(counts)


@kernel(warps=16)
def _forward(
    centres_ptr: Pointer,  # (B,peaks,2)
    sigmas_ptr: Pointer,  # (B,peaks)
    heights_ptr: Pointer,  # (B,peaks)
    levels_ptr: Pointer,  # (B,peaks)
    angles_ptr: Pointer,  # (B,peaks,orientations)
    exists_ptr: Pointer,  # (B,peaks,orientations)
    weights_ptr: Pointer,  # (levels,)
    frames_ptr: Pointer,  # (B,slots,4)
    scores_ptr: Pointer,  # (B,slots)
    valid_ptr: Pointer,  # (B,slots)
    frame_levels_ptr: Pointer,  # (B,slots)
    peaks: Int,
    orientations: Int,
    slots: Int,
    depth: Int,
    first_octave: Int,
) -> None:
    """``frame = (x, y, sigma) * pixel size, angle`` and ``score = height * weight of the level``."""
    image = tl.program_id(0).to(tl.int64)
    filled = tl.full((), 0, tl.int32)
    for first in range(0, peaks, _BLOCK):
        live = first + tl.arange(0, _BLOCK) < peaks
        peak = image * peaks + first + tl.arange(0, _BLOCK)
        slot, filled = _first_slots(exists_ptr, peak, live, orientations, filled)
        level = tl.load(levels_ptr + peak, mask=live, other=0)
        pixel = pixel_size(level, depth, first_octave)
        x = tl.load(centres_ptr + 2 * peak, mask=live) * pixel
        y = tl.load(centres_ptr + 2 * peak + 1, mask=live) * pixel
        sigma = tl.load(sigmas_ptr + peak, mask=live) * pixel
        score = tl.load(heights_ptr + peak, mask=live) * tl.load(weights_ptr + level, mask=level >= 0)
        for rank in range(orientations):
            is_frame = tl.load(exists_ptr + peak * orientations + rank, mask=live, other=0) != 0
            at = image * slots + slot
            fits = is_frame & (slot < slots)
            tl.store(frames_ptr + 4 * at, x, mask=fits)
            tl.store(frames_ptr + 4 * at + 1, y, mask=fits)
            tl.store(frames_ptr + 4 * at + 2, sigma, mask=fits)
            tl.store(frames_ptr + 4 * at + 3, tl.load(angles_ptr + peak * orientations + rank, mask=fits), mask=fits)
            tl.store(scores_ptr + at, score, mask=fits)
            tl.store(frame_levels_ptr + at, level, mask=fits)
            slot += is_frame.to(tl.int32)
    for first in range(0, slots, _BLOCK):
        slot = first + tl.arange(0, _BLOCK)
        at = image * slots + slot
        is_unused = (slot >= filled) & (slot < slots)
        tl.store(valid_ptr + at, slot < filled, mask=slot < slots)
        for field in tl.static_range(4):
            tl.store(frames_ptr + 4 * at + field, 0.0, mask=is_unused)
        tl.store(scores_ptr + at, 0.0, mask=is_unused)
        tl.store(frame_levels_ptr + at, 0, mask=is_unused)


@kernel(warps=16)
def _backward(
    levels_ptr: Pointer,  # (B,peaks)
    exists_ptr: Pointer,  # (B,peaks,orientations)
    weights_ptr: Pointer,  # (levels,)
    d_frames_ptr: Pointer,  # (B,slots,4)
    d_scores_ptr: Pointer,  # (B,slots)
    d_centres_ptr: Pointer,  # (B,peaks,2)
    d_sigmas_ptr: Pointer,  # (B,peaks)
    d_heights_ptr: Pointer,  # (B,peaks)
    d_angles_ptr: Pointer,  # (B,peaks,orientations)
    peaks: Int,
    orientations: Int,
    slots: Int,
    depth: Int,
    first_octave: Int,
) -> None:
    """A peak's place, scale and height get the sum over its frames, and each angle gets that of its own."""
    image = tl.program_id(0).to(tl.int64)
    filled = tl.full((), 0, tl.int32)
    for first in range(0, peaks, _BLOCK):
        live = first + tl.arange(0, _BLOCK) < peaks
        peak = image * peaks + first + tl.arange(0, _BLOCK)
        slot, filled = _first_slots(exists_ptr, peak, live, orientations, filled)
        d_x, d_y, d_sigma, d_score = repeated(tl.full((_BLOCK,), 0, tl.float32), 4)
        for rank in range(orientations):
            is_frame = tl.load(exists_ptr + peak * orientations + rank, mask=live, other=0) != 0
            at = image * slots + slot
            fits = is_frame & (slot < slots)
            d_x += tl.load(d_frames_ptr + 4 * at, mask=fits, other=0.0)
            d_y += tl.load(d_frames_ptr + 4 * at + 1, mask=fits, other=0.0)
            d_sigma += tl.load(d_frames_ptr + 4 * at + 2, mask=fits, other=0.0)
            d_score += tl.load(d_scores_ptr + at, mask=fits, other=0.0)
            d_angle = tl.load(d_frames_ptr + 4 * at + 3, mask=fits, other=0.0)
            tl.store(d_angles_ptr + peak * orientations + rank, d_angle, mask=live)
            slot += is_frame.to(tl.int32)
        level = tl.load(levels_ptr + peak, mask=live, other=0)
        pixel = pixel_size(level, depth, first_octave)
        tl.store(d_centres_ptr + 2 * peak, d_x * pixel, mask=live)
        tl.store(d_centres_ptr + 2 * peak + 1, d_y * pixel, mask=live)
        tl.store(d_sigmas_ptr + peak, d_sigma * pixel, mask=live)
        tl.store(d_heights_ptr + peak, d_score * tl.load(weights_ptr + level, mask=level >= 0, other=0.0), mask=live)


def _shared(
    heights: Tensor, levels: Tensor, exists: Tensor, layout: Layout, filling: Filling, **_: Any
) -> dict[str, Any]:
    return dict(
        levels_ptr=levels,
        exists_ptr=exists,
        weights_ptr=weight_table(layout, filling.scale_power, heights),
        peaks=exists.shape[1],
        orientations=exists.shape[2],
        slots=filling.slots,
        depth=layout.depth(),
        first_octave=layout.first_octave,
    )


@BACKEND.forward(frames_of_peaks, accepts=lambda filling, **_: filling.is_sorted)
def forward(centres: Tensor, sigmas: Tensor, heights: Tensor, angles: Tensor, **others: Any) -> Detected:
    found = frames_of_peaks.like(centres, others["filling"])
    _forward[len(centres)](
        centres_ptr=centres,
        sigmas_ptr=sigmas,
        heights_ptr=heights,
        angles_ptr=angles,
        frames_ptr=found.frames,
        scores_ptr=found.scores,
        valid_ptr=found.valid,
        frame_levels_ptr=found.levels,
        **_shared(heights, **others),
    )
    return found


@BACKEND.backward(frames_of_peaks)
def backward(d_frames: Tensor, d_scores: Tensor, **arguments: Any) -> dict[str, Tensor]:
    found = frames_of_peaks.new_gradients(arguments, zeroed=())
    _backward[len(d_frames)](
        d_frames_ptr=d_frames,
        d_scores_ptr=d_scores,
        d_centres_ptr=found["centres"],
        d_sigmas_ptr=found["sigmas"],
        d_heights_ptr=found["heights"],
        d_angles_ptr=found["angles"],
        **_shared(**arguments),
    )
    return found
