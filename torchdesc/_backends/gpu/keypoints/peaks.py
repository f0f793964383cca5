"""The strongest stable peaks among the extrema of the difference of Gaussians.

A candidate is one 64-bit key: its score in the upper half, and its place in the scale space, counted backwards, in
the lower half. Programs append keys to their image's list in any order, and sorting them restores the definition's.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.keypoints.extrema import LAST_PLACE, list_extrema
from torchdesc._backends.gpu.keypoints.quadratic import peak_of, read_derivatives
from torchdesc._backends.gpu.shared.elementary import EPS, clamp, higher
from torchdesc._backends.gpu.shared.levels import address_of, address_table, has_small_levels, pixel_size, weight_table
from torchdesc._backends.gpu.shared.registers import zero_like
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES, WARP, blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile, Tiles
from torchdesc._primitives.keypoints import quadratic
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peaks import ALL, Search, find_peaks
from torchdesc._types.layout import MAX_OFFSET, Layout
from torchdesc._types.tables import constant

_CANDIDATES = fixed(128)
_KEYS = fixed(2048)
# A key's upper half is a float, so this much less is an eighth of the score.
_TYPICAL_DROP = fixed(3 * 2**55)
_MAX_FITS = fixed(quadratic.MAX_FITS)
_MOVE_BEYOND = fixed(quadratic.MOVE_BEYOND)
_ROUNDING = fixed(quadratic.ROUNDING)
_MAX_OFFSET = fixed(MAX_OFFSET)


@helper
def _settle(data_ptr: Pointer, table_ptr: Pointer, key: Tile, live: Tile, octaves: Int, depth: Int) -> tuple[Tile, ...]:
    """The level, row and column where a candidate's last fit is made."""
    place = LAST_PLACE - (key & LAST_PLACE)
    first = tl.where(live, 0, -1)
    for octave in range(1, octaves):
        first = tl.where(live & (place >= tl.load(table_ptr + 3 * depth * octave)), depth * octave, first)
    start, height, width = address_of(table_ptr, first)
    area = tl.maximum(height * width, 1)
    index = (place - start) // area
    pixel = ((place - start) % area).to(tl.int32)
    y, x = pixel // tl.maximum(width, 1), pixel % tl.maximum(width, 1)
    for _ in range(_MAX_FITS - 1):
        ptr = data_ptr + start + index * area + (y * width + x)
        centre, slopes, hessian, size = read_derivatives(ptr, area, width, live)
        dx, dy, _ds, _value = peak_of(centre, slopes, hessian, size)
        x += ((dx > _MOVE_BEYOND) & (x < width - 2)).to(tl.int32) - ((dx < -_MOVE_BEYOND) & (x > 1)).to(tl.int32)
        y += ((dy > _MOVE_BEYOND) & (y < height - 2)).to(tl.int32) - ((dy < -_MOVE_BEYOND) & (y > 1)).to(tl.int32)
    return tl.where(live, first + index, -1), tl.where(live, y, 0), tl.where(live, x, 0)


@helper
def _is_near(position: Tile, offset: Tile, size: Tile) -> Tile:
    """Whether the fit stays near its pixel and inside the octave, along one axis."""
    moved = position.to(tl.float32) + offset
    return (tl.abs(offset) < _MAX_OFFSET) & (moved >= 0) & (moved <= size - 1)


@helper
def _is_stable(ptr: Pointer, width: Tile, hessian: Tiles, size: Tile, edge_factor: Float, live: Tile) -> Tile:
    """Whether the peak is no edge, and its weaker curvature is more than rounding error. See ``is_stable_fit``."""
    xx, yy, _ss, xy, _xs, _ys = hessian
    trace = xx + yy
    determinant = xx * yy - xy * xy
    largest = tl.full(size.shape, 0, tl.float32)
    for corner in tl.static_range(4):
        corner_ptr = ptr + (corner // 2 * 2 - 1) * width + (corner % 2 * 2 - 1)
        largest = higher(largest, tl.abs(tl.load(corner_ptr, mask=live, other=0.0)))
    exceeds_rounding = tl.abs(determinant) * size > largest * EPS * _ROUNDING * tl.abs(trace)
    return (determinant * edge_factor - trace * trace > 0) & exceeds_rounding


@helper
def _nearest_pixel(position: Tile, offset: Tile, pixel: Tile, size: Int) -> Tile:
    """The image's row or column that is nearest to a refined position in a level whose pixels have this size."""
    return tl.minimum(clamp((position.to(tl.float32) + offset) * pixel + 0.5, 0.0, 1e9).to(tl.int32), size - 1)


@kernel
def _score(
    data_ptr: Pointer,  # (B,length)
    table_ptr: Pointer,  # (levels,3) addresses
    keys_ptr: Pointer,  # (B,room)
    counts_ptr: Pointer,  # (B,)
    mask_ptr: Pointer,  # (B,mask_height,mask_width)
    weights_ptr: Pointer,  # (levels,)
    length: Long,
    room: Long,
    per_image: Int,  # programs
    octaves: Int,
    depth: Int,
    first_octave: Int,
    mask_height: Int,  # zero without a mask
    mask_width: Int,
    peak_threshold: Float,
    edge_factor: Float,
) -> None:
    """A thread refines one candidate and puts its score into the key, which becomes zero if the peak fails a test.

    The host does not know how many candidates there are, so an image's programs take turns at blocks of them.
    """
    image = (tl.program_id(0) // per_image).to(tl.int64)
    count = tl.load(counts_ptr + image)
    own_ptr = data_ptr + image * length
    listed_ptr = keys_ptr + image * room
    for first in range(tl.program_id(0) % per_image * _CANDIDATES, count, per_image * _CANDIDATES):
        index = first + tl.arange(0, _CANDIDATES)
        live = index < count
        key = tl.load(listed_ptr + index, mask=live, other=0)
        level, y, x = _settle(own_ptr, table_ptr, key, live, octaves, depth)
        start, height, width = address_of(table_ptr, level)
        ptr = own_ptr + start + (y * width + x)
        centre, slopes, hessian, size = read_derivatives(ptr, height * width, width, live)
        dx, dy, ds, value = peak_of(centre, slopes, hessian, size)
        keep = live & (tl.abs(value) > peak_threshold) & _is_stable(ptr, width, hessian, size, edge_factor, live)
        keep &= _is_near(x, dx, width) & _is_near(y, dy, height) & _is_near(level % depth, ds, depth)
        if mask_height > 0:
            pixel = pixel_size(level, depth, first_octave)
            row, column = _nearest_pixel(y, dy, pixel, mask_height), _nearest_pixel(x, dx, pixel, mask_width)
            keep &= tl.load(mask_ptr + (image * mask_height + row) * mask_width + column, mask=keep, other=0) != 0
        score = tl.abs(value) * tl.load(weights_ptr + level, mask=live, other=1.0)
        bits = score.to(tl.int32, bitcast=True).to(tl.int64)
        tl.store(listed_ptr + index, tl.where(keep, key | (bits << 32), 0), mask=live)


@helper
def _count_from(least: Tile, keys_ptr: Pointer, count: Tile) -> Tile:
    """How many of the keys reach ``least``."""
    total = tl.full((_KEYS,), 0, tl.int32)
    for first in range(0, count, _KEYS):
        index = first + tl.arange(0, _KEYS)
        total += (tl.load(keys_ptr + index, mask=index < count, other=0) >= least).to(tl.int32)
    return tl.sum(total)


@helper
def _bound_and_count(keys_ptr: Pointer, count: Tile) -> tuple[Tile, Tile]:
    """A key above all of these, and how many of them are not zero."""
    highest = tl.full((_KEYS,), 0, tl.int64)
    total = tl.full((_KEYS,), 0, tl.int32)
    for first in range(0, count, _KEYS):
        index = first + tl.arange(0, _KEYS)
        key = tl.load(keys_ptr + index, mask=index < count, other=0)
        highest = tl.maximum(highest, key)
        total += (key > 0).to(tl.int32)
    return tl.max(highest) + 1, tl.sum(total)


@kernel(warps=16)
def _shortlist(
    keys_ptr: Pointer,  # (B,room)
    counts_ptr: Pointer,  # (B,)
    best_ptr: Pointer,  # (B,most) keys
    room: Long,
    wanted: Int,
    most: Int,
) -> None:
    """A program bisects for a key that ``wanted`` to ``most`` of its image's keys reach, and copies those.

    Only this short list has to be sorted. Its remaining places get zeros.
    """
    image = tl.program_id(0).to(tl.int64)
    count = tl.load(counts_ptr + image)
    listed_ptr = keys_ptr + image * room
    # Too few keys reach ``beyond``, and at least ``wanted`` reach ``least``, unless there are no more in all.
    least = tl.full((), 1, tl.int64)
    beyond, reached = _bound_and_count(listed_ptr, count)
    # The answer nearly always lies a few powers of two below the best score, so the first tries are near that.
    drop = tl.full((), _TYPICAL_DROP, tl.int64)
    while (reached > most) & (beyond - least > 1):
        tried = beyond - tl.minimum(drop, (beyond - least) >> 1)
        reaching = _count_from(tried, listed_ptr, count)
        least = tl.where(reaching >= wanted, tried, least)
        reached = tl.where(reaching >= wanted, reaching, reached)
        beyond = tl.where(reaching >= wanted, beyond, tried)
        drop = tl.minimum(drop, 2**61) * 2
    done = zero_like(count)
    for first in range(0, count, _KEYS):
        index = first + tl.arange(0, _KEYS)
        key = tl.load(listed_ptr + index, mask=index < count, other=0)
        taken = (key >= least).to(tl.int32)
        tl.store(best_ptr + image * most + (done + tl.cumsum(taken, 0) - 1), key, mask=taken > 0)
        done += tl.sum(taken)
    for first in range(done, most, _KEYS):
        index = first + tl.arange(0, _KEYS)
        tl.store(best_ptr + image * most + index, 0, mask=index < most)


@kernel(warps=1)
def _unpack(
    data_ptr: Pointer,  # (B,length)
    table_ptr: Pointer,  # (levels,3) addresses
    best_ptr: Pointer,  # (B,most) keys
    levels_ptr: Pointer,  # (B,slots)
    rows_ptr: Pointer,  # (B,slots)
    columns_ptr: Pointer,  # (B,slots)
    length: Long,
    octaves: Int,
    depth: Int,
    slots: Int,
    most: Int,
) -> None:
    """A program fills a block of slots from the sorted keys. Repeating a few fits is cheaper than keeping all."""
    image, slot = own_block(slots, LANES)
    key = tl.load(best_ptr + image * most + slot, mask=slot < tl.minimum(slots, most), other=0)
    level, y, x = _settle(data_ptr + image * length, table_ptr, key, key > 0, octaves, depth)
    tl.store(levels_ptr + image * slots + slot, level, mask=slot < slots)
    tl.store(rows_ptr + image * slots + slot, y, mask=slot < slots)
    tl.store(columns_ptr + image * slots + slot, x, mask=slot < slots)


def _accepts(data: Tensor, layout: Layout, **_: Any) -> bool:
    return data.shape[1] < 2**32 and has_small_levels(layout)


@BACKEND.forward(find_peaks, accepts=_accepts)
def forward(data: Tensor, mask: Tensor | None, layout: Layout, search: Search) -> Peaks:
    images = len(data)
    space = dict(
        data_ptr=data,
        table_ptr=address_table(layout, data),
        length=data.shape[1],
        octaves=layout.num_octaves,
        depth=layout.depth(),
    )
    keys, counts = list_extrema(data, layout, quadratic.CANDIDATE_SHARE * search.peak_threshold)
    room = keys.shape[1]

    per_image = blocks(room, 64 * _CANDIDATES)
    _score[images * per_image](
        keys_ptr=keys,
        counts_ptr=counts,
        mask_ptr=constant((True,), data, torch.bool) if mask is None else mask,
        weights_ptr=weight_table(layout, search.scale_power, data),
        **space,
        room=room,
        per_image=per_image,
        first_octave=layout.first_octave,
        mask_height=0 if mask is None else layout.height,
        mask_width=layout.width,
        peak_threshold=search.peak_threshold,
        edge_factor=quadratic.edge_margin(0.0, 1.0, search.edge_threshold),
    )

    wanted = int(counts.max()) if search.slots == ALL else search.slots
    most = max(min(2 * wanted, room), 1)
    best = keys.new_empty(images, most)
    _shortlist[images](keys_ptr=keys, counts_ptr=counts, best_ptr=best, room=room, wanted=wanted, most=most)
    best = best.sort(dim=1, descending=True).values

    slots = int(best.count_nonzero(1).max()) if search.slots == ALL else search.slots
    peaks = Peaks(*[keys.new_empty(images, slots) for _ in Peaks._fields])
    # There are few slots, so single warps spread them over the most processors.
    _unpack[images * blocks(slots, WARP)](
        best_ptr=best,
        levels_ptr=peaks.levels,
        rows_ptr=peaks.rows,
        columns_ptr=peaks.columns,
        **space,
        slots=slots,
        most=most,
    )
    return peaks
