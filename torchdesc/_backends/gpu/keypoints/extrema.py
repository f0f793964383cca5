"""Listing the strict extrema of the difference of Gaussians, which is never stored."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import higher, lower
from torchdesc._backends.gpu.shared.levels import address_of, address_table
from torchdesc._backends.gpu.shared.registers import zero_like
from torchdesc._backends.gpu.shared.runtime import fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tiles
from torchdesc._types.layout import PLANS, Layout
from torchdesc._types.tables import constant

# A place in the scale space is counted backwards from this, so that of two equal scores the earlier has the larger key.
LAST_PLACE = fixed(2**32 - 1)
# The rows that one thread takes.
_RUN = fixed(4)
_THREADS = fixed(128)


class Candidates(NamedTuple):
    """``(B,room)`` keys in any order, and ``(B,)`` counts of how many of them have been written."""

    keys: Tensor
    counts: Tensor


class _Plan(NamedTuple):
    """``starts`` has the first program of each octave; ``room`` is the most extrema that an image can have."""

    starts: np.ndarray
    programs: int
    room: int


@helper
def _read_strip(level_ptr: Pointer, rows: Tiles) -> Tiles:
    """The left, middle and right pixel of each of a thread's rows, one row after the other."""
    values: Tiles = ()
    for row in tl.static_range(_RUN + 2):
        ptr = level_ptr + rows[row]
        values += (tl.load(ptr - 1), tl.load(ptr), tl.load(ptr + 1))
    return values


@helper
def _rings(finer: Tiles, coarser: Tiles) -> tuple[Tiles, Tiles, Tiles]:
    """At each of a thread's pixels, the strips' difference, and the lowest and highest of the eight around it."""
    middles: Tiles = ()
    side_lows: Tiles = ()
    side_highs: Tiles = ()
    for row in tl.static_range(_RUN + 2):
        left = coarser[3 * row] - finer[3 * row]
        right = coarser[3 * row + 2] - finer[3 * row + 2]
        middles += (coarser[3 * row + 1] - finer[3 * row + 1],)
        side_lows += (lower(left, right),)
        side_highs += (higher(left, right),)
    lows: Tiles = ()
    highs: Tiles = ()
    for row in tl.static_range(1, _RUN + 1):
        low = lower(lower(side_lows[row - 1], middles[row - 1]), lower(side_lows[row + 1], middles[row + 1]))
        high = higher(higher(side_highs[row - 1], middles[row - 1]), higher(side_highs[row + 1], middles[row + 1]))
        lows += (lower(low, side_lows[row]),)
        highs += (higher(high, side_highs[row]),)
    return middles[1 : _RUN + 1], lows, highs


@helper
def _squares(centres: Tiles, ring_lows: Tiles, ring_highs: Tiles) -> tuple[Tiles, Tiles]:
    """The lowest and highest of all nine pixels."""
    lows: Tiles = ()
    highs: Tiles = ()
    for row in tl.static_range(_RUN):
        lows += (lower(ring_lows[row], centres[row]),)
        highs += (higher(ring_highs[row], centres[row]),)
    return lows, highs


@kernel
def _scan(
    data_ptr: Pointer,  # (B,length)
    table_ptr: Pointer,  # (levels,3) addresses
    starts_ptr: Pointer,  # (octaves,) the first program of each
    keys_ptr: Pointer,  # (B,room)
    counts_ptr: Pointer,  # (B,) zeros
    length: Long,
    room: Long,
    per_image: Int,  # programs
    octaves: Int,
    depth: Int,
    floor: Float,
) -> None:
    """A thread takes four pixels of one column through all levels of an octave, and appends the places of extrema.

    The four share the rows between them, and each level's values are kept for the next, so a pixel costs under five
    loads on each level where its neighbourhood has eighteen.
    """
    image = (tl.program_id(0) // per_image).to(tl.int64)
    program = tl.program_id(0) % per_image
    octave = zero_like(program)
    for later in range(1, octaves):
        octave += (program >= tl.load(starts_ptr + later)).to(tl.int32)
    start, height, width = address_of(table_ptr, octave * depth)
    area = (height * width).to(tl.int64)

    # Only the pixels inside the border are searched. Rows below the level read its last row, and find nothing.
    thread = (program - tl.load(starts_ptr + octave)) * _THREADS + tl.arange(0, _THREADS)
    top, x = 1 + thread // (width - 2) * _RUN, 1 + thread % (width - 2)
    rows: Tiles = ()
    for row in tl.static_range(-1, _RUN + 1):
        rows += (tl.minimum(top + row, height - 1) * width + x,)

    first_ptr = data_ptr + image * length + start
    finer = _read_strip(first_ptr, rows)
    coarser = _read_strip(first_ptr + area, rows)
    centres, lows, highs = _rings(finer, coarser)
    finer_lows, finer_highs = _squares(centres, lows, highs)
    latest = _read_strip(first_ptr + 2 * area, rows)
    centres, lows, highs = _rings(coarser, latest)
    for level in range(1, depth - 2):
        following = _read_strip(first_ptr + (level + 2) * area, rows)
        next_centres, next_lows, next_highs = _rings(latest, following)
        coarser_lows, coarser_highs = _squares(next_centres, next_lows, next_highs)
        for row in tl.static_range(_RUN):
            value = centres[row]
            is_maximum = (value > higher(highs[row], higher(finer_highs[row], coarser_highs[row]))) & (value >= floor)
            is_minimum = (value < lower(lows[row], lower(finer_lows[row], coarser_lows[row]))) & (value <= -floor)
            found = (is_maximum | is_minimum) & (top + row < height - 1)
            index = tl.atomic_add(tl.broadcast_to(counts_ptr + image, _THREADS), 1, mask=found, sem="relaxed")
            tl.store(keys_ptr + image * room + index, LAST_PLACE - (start + area * level) - rows[row + 1], mask=found)
        finer_lows, finer_highs = _squares(centres, lows, highs)
        centres = next_centres
        lows = next_lows
        highs = next_highs
        latest = following


@functools.lru_cache(PLANS)
def _plan(layout: Layout) -> _Plan:
    threads = [blocks(max(o.height - 2, 0), _RUN) * max(o.width - 2, 0) for o in layout.octaves()]
    starts = [0, *itertools.accumulate(blocks(count, _THREADS) for count in threads)]
    # Each cube of two pixels a side holds at most one strict maximum and one strict minimum.
    squares = sum(blocks(octave.height, 2) * blocks(octave.width, 2) for octave in layout.octaves())
    return _Plan(np.array(starts[:-1]), starts[-1], 2 * blocks(layout.levels_per_octave, 2) * squares)


def list_extrema(data: Tensor, layout: Layout, floor: float) -> Candidates:
    """The extrema of ``(B,N)`` data that are at least ``floor`` from zero. Each key is ``LAST_PLACE`` less a place."""
    plan = _plan(layout)
    images, length = data.shape
    found = Candidates(data.new_empty(images, plan.room, dtype=torch.int64), data.new_zeros(images, dtype=torch.int32))
    _scan[images * plan.programs](
        data_ptr=data,
        table_ptr=address_table(layout, data),
        starts_ptr=constant(plan.starts, data, torch.int32),
        keys_ptr=found.keys,
        counts_ptr=found.counts,
        length=length,
        room=plan.room,
        per_image=plan.programs,
        octaves=layout.num_octaves,
        depth=layout.depth(),
        floor=floor,
    )
    return found
