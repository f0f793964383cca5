"""Dropping peaks that were found twice. For a few thousand, comparing all pairs is faster than sorting."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.keypoints.duplicates import without_duplicates
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._types.layout import Layout

_MAX_PEAKS = 2**15
_OWN_PEAKS = fixed(8)
_OTHER_PEAKS = fixed(256)
_MOVED_PEAKS = fixed(1024)


@helper
def _place(places: Tiles, at: Tile, peaks: Int, depth: Int) -> tuple[Tile, ...]:
    """A peak's step in scale, its octave, and its row and column in the pixels of the first octave."""
    levels_ptr, rows_ptr, columns_ptr = places
    live = at < peaks
    level = tl.load(levels_ptr + at, mask=live, other=-1).to(tl.int32)
    # A float's quotient is cheaper than an integer's, and exact for such small numbers.
    octave = ((level + 0.5) / depth).to(tl.int32)
    step = tl.where(level >= 0, level - 3 * octave, -2)
    y = tl.load(rows_ptr + at, mask=live, other=0).to(tl.int32)
    x = tl.load(columns_ptr + at, mask=live, other=0).to(tl.int32)
    return step, octave, y << octave, x << octave


@kernel
def _mark(
    levels_ptr: Pointer,  # (B,peaks)
    rows_ptr: Pointer,  # (B,peaks)
    columns_ptr: Pointer,  # (B,peaks)
    is_kept_ptr: Pointer,  # (B,peaks)
    peaks: Int,
    depth: Int,
) -> None:
    """A program compares a few peaks with all stronger ones.

    Twins are at most one step apart in scale, and at most one pixel of the finer one's octave along each axis.
    """
    image, own = own_block(peaks, _OWN_PEAKS)
    places = levels_ptr + image * peaks, rows_ptr + image * peaks, columns_ptr + image * peaks
    step, octave, y, x = _place(places, own[:, None], peaks, depth)
    has_twin = tl.full((_OWN_PEAKS, _OTHER_PEAKS), 0, tl.int1)
    for first in range(0, tl.minimum(tl.max(own), peaks), _OTHER_PEAKS):
        other = first + tl.arange(0, _OTHER_PEAKS)[None, :]
        other_step, other_octave, other_y, other_x = _place(places, other, peaks, depth)
        distance = tl.maximum(tl.abs(y - other_y), tl.abs(x - other_x))
        is_near = (distance <= tl.minimum(1 << octave, 1 << other_octave)) & (tl.abs(step - other_step) <= 1)
        has_twin |= is_near & (other < own[:, None])
    is_dropped = tl.max((has_twin | (step < 0)).to(tl.int32), 1)
    tl.store(is_kept_ptr + image * peaks + own, is_dropped == 0, mask=own < peaks)


@kernel(warps=16)
def _close_gaps(
    levels_ptr: Pointer,  # (B,peaks)
    rows_ptr: Pointer,  # (B,peaks)
    columns_ptr: Pointer,  # (B,peaks)
    is_kept_ptr: Pointer,  # (B,peaks)
    new_levels_ptr: Pointer,  # (B,peaks)
    new_rows_ptr: Pointer,  # (B,peaks)
    new_columns_ptr: Pointer,  # (B,peaks)
    peaks: Int,
) -> None:
    """A program moves one image's kept peaks to the front, in their order. The others become unused slots behind."""
    start = tl.program_id(0).to(tl.int64) * peaks
    kept_before = tl.full((), 0, tl.int32)
    for first in range(0, peaks, _MOVED_PEAKS):
        own = first + tl.arange(0, _MOVED_PEAKS)
        keep = tl.load(is_kept_ptr + start + own, mask=own < peaks, other=0) != 0
        earlier = kept_before + tl.cumsum(keep.to(tl.int32), 0) - keep.to(tl.int32)
        target = start + tl.where(keep, earlier, peaks - 1 - (own - earlier))
        tl.store(new_levels_ptr + target, tl.load(levels_ptr + start + own, mask=keep, other=-1), mask=own < peaks)
        tl.store(new_rows_ptr + target, tl.load(rows_ptr + start + own, mask=keep, other=0), mask=own < peaks)
        tl.store(new_columns_ptr + target, tl.load(columns_ptr + start + own, mask=keep, other=0), mask=own < peaks)
        kept_before += tl.sum(keep.to(tl.int32))


@BACKEND.forward(without_duplicates, accepts=lambda peaks, **_: peaks.levels.shape[1] <= _MAX_PEAKS)
def forward(data: Tensor, peaks: Peaks, layout: Layout) -> Peaks:
    images, count = peaks.levels.shape
    is_kept = data.new_empty(images, count, dtype=torch.bool)
    kept = without_duplicates.like(data, peaks, layout)
    shared = dict(
        levels_ptr=peaks.levels, rows_ptr=peaks.rows, columns_ptr=peaks.columns, is_kept_ptr=is_kept, peaks=count
    )
    programs = images * blocks(count, _OWN_PEAKS)
    _mark[programs](**shared, depth=layout.depth())
    _close_gaps[images](**shared, new_levels_ptr=kept.levels, new_rows_ptr=kept.rows, new_columns_ptr=kept.columns)
    return kept
