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
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Long,
    Pointer,
    Tile,
    Tiles,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    own_block,
)
from torchdesc._base.layout import MAX_OFFSET, Layout
from torchdesc._base.tables import constant
from torchdesc._primitives.keypoints import quadratic
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peaks import ALL, Search, find_peaks

_CANDIDATES = 128
_KEYS = 2048
_MAX_FITS, _MOVE_BEYOND, _ROUNDING = fixed(quadratic.MAX_FITS), fixed(quadratic.MOVE_BEYOND), fixed(quadratic.ROUNDING)
_MAX_OFFSET = fixed(MAX_OFFSET)


@helper
def _settle(data: Pointer, table: Pointer, key: Tile, live: Tile, octaves: Int, depth: Int) -> tuple[Tile, ...]:
    """The level, row and column where a candidate's last fit is made."""
    place = LAST_PLACE - (key & LAST_PLACE)
    first = tl.where(live, 0, -1)
    for octave in range(1, octaves):
        first = tl.where(live & (place >= tl.load(table + 3 * depth * octave)), depth * octave, first)
    start, height, width = address_of(table, first)
    area = tl.maximum(height * width, 1)
    index, pixel = (place - start) // area, ((place - start) % area).to(tl.int32)
    y, x = pixel // tl.maximum(width, 1), pixel % tl.maximum(width, 1)
    for _ in range(_MAX_FITS - 1):
        centre, slopes, hessian, size = read_derivatives(
            data + start + index * area + (y * width + x), area, width, live
        )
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
def _is_stable(at: Pointer, width: Tile, hessian: Tiles, size: Tile, edge_factor: Float, live: Tile) -> Tile:
    """Whether the peak is no edge, and its weaker curvature is more than rounding error. See ``is_stable_fit``."""
    xx, yy, _ss, xy, _xs, _ys = hessian
    trace, determinant = xx + yy, xx * yy - xy * xy
    above = higher(tl.abs(tl.load(at - width - 1, live, 0.0)), tl.abs(tl.load(at - width + 1, live, 0.0)))
    below = higher(tl.abs(tl.load(at + width - 1, live, 0.0)), tl.abs(tl.load(at + width + 1, live, 0.0)))
    exceeds_rounding = tl.abs(determinant) * size > higher(above, below) * EPS * _ROUNDING * tl.abs(trace)
    return (determinant * edge_factor - trace * trace > 0) & exceeds_rounding


@helper
def _nearest_pixel(position: Tile, offset: Tile, pixel: Tile, size: Int) -> Tile:
    """The image's row or column that is nearest to a refined position in a level whose pixels have this size."""
    return tl.minimum(clamp((position.to(tl.float32) + offset) * pixel + 0.5, 0.0, 1e9).to(tl.int32), size - 1)


@kernel
def _score(
    data: Pointer,
    table: Pointer,
    keys: Pointer,
    counts: Pointer,
    mask: Pointer,
    weights: Pointer,
    length: Long,
    room: Long,
    per_image: Int,
    octaves: Int,
    depth: Int,
    first_octave: Int,
    mask_height: Int,
    mask_width: Int,
    peak_threshold: Float,
    edge_factor: Float,
    BLOCK: tl.constexpr,
) -> None:
    """A thread refines one candidate and puts its score into the key, which becomes zero if the peak fails a test.

    The host does not know how many candidates there are, so an image's programs take turns at blocks of them.
    """
    image = (tl.program_id(0) // per_image).to(tl.int64)
    count, own, listed = tl.load(counts + image), data + image * length, keys + image * room
    for first in range(tl.program_id(0) % per_image * BLOCK, count, per_image * BLOCK):
        index = first + tl.arange(0, BLOCK)
        live = index < count
        key = tl.load(listed + index, live, 0)
        level, y, x = _settle(own, table, key, live, octaves, depth)
        start, height, width = address_of(table, level)
        at = own + start + (y * width + x)
        centre, slopes, hessian, size = read_derivatives(at, height * width, width, live)
        dx, dy, ds, value = peak_of(centre, slopes, hessian, size)
        keep = live & (tl.abs(value) > peak_threshold) & _is_stable(at, width, hessian, size, edge_factor, live)
        keep &= _is_near(x, dx, width) & _is_near(y, dy, height) & _is_near(level % depth, ds, depth)
        if mask_height > 0:
            pixel = pixel_size(level, depth, first_octave)
            row, column = _nearest_pixel(y, dy, pixel, mask_height), _nearest_pixel(x, dx, pixel, mask_width)
            keep &= tl.load(mask + (image * mask_height + row) * mask_width + column, keep, 0) != 0
        score = (tl.abs(value) * tl.load(weights + level, live, 1.0)).to(tl.int32, bitcast=True).to(tl.int64)
        tl.store(listed + index, tl.where(keep, key | (score << 32), 0), live)


@helper
def _count_from(least: Tile, keys: Pointer, count: Tile, BLOCK: tl.constexpr) -> Tile:
    """How many of the keys reach ``least``."""
    total = tl.full((BLOCK,), 0, tl.int32)
    for first in range(0, count, BLOCK):
        index = first + tl.arange(0, BLOCK)
        total += (tl.load(keys + index, index < count, 0) >= least).to(tl.int32)
    return tl.sum(total)


@kernel
def _shortlist(
    keys: Pointer, counts: Pointer, best: Pointer, room: Long, wanted: Int, most: Int, BLOCK: tl.constexpr
) -> None:
    """A program bisects for a key that ``wanted`` to ``most`` of its image's keys reach, and copies those.

    Only this short list has to be sorted. Its remaining places get zeros.
    """
    image = tl.program_id(0).to(tl.int64)
    count, listed = tl.load(counts + image), keys + image * room
    least, step = tl.full((), 1, tl.int64), tl.full((), 2**62, tl.int64)
    reached = _count_from(least, listed, count, BLOCK)
    while (reached > most) & (step > 0):
        higher = _count_from(least + step, listed, count, BLOCK)
        least, reached = tl.where(higher >= wanted, least + step, least), tl.where(higher >= wanted, higher, reached)
        step = step >> 1
    done = count * 0
    for first in range(0, count, BLOCK):
        index = first + tl.arange(0, BLOCK)
        key = tl.load(listed + index, index < count, 0)
        taken = (key >= least).to(tl.int32)
        tl.store(best + image * most + (done + tl.cumsum(taken, 0) - 1), key, taken > 0)
        done += tl.sum(taken)
    for first in range(done, most, BLOCK):
        index = first + tl.arange(0, BLOCK)
        tl.store(best + image * most + index, 0, index < most)


@kernel
def _unpack(
    data: Pointer,
    table: Pointer,
    best: Pointer,
    levels: Pointer,
    rows: Pointer,
    columns: Pointer,
    length: Long,
    octaves: Int,
    depth: Int,
    slots: Int,
    most: Int,
    BLOCK: tl.constexpr,
) -> None:
    """A program fills a block of slots from the sorted keys. Repeating a few fits is cheaper than keeping all."""
    image, slot = own_block(slots, BLOCK)
    key = tl.load(best + image * most + slot, slot < tl.minimum(slots, most), 0)
    level, y, x = _settle(data + image * length, table, key, key > 0, octaves, depth)
    tl.store(levels + image * slots + slot, level, slot < slots)
    tl.store(rows + image * slots + slot, y, slot < slots)
    tl.store(columns + image * slots + slot, x, slot < slots)


def _accepts(data: Tensor, layout: Layout, **_: Any) -> bool:
    return data.shape[1] < 2**32 and has_small_levels(layout)


@BACKEND.forward(find_peaks, accepts=_accepts)
def forward(data: Tensor, mask: Tensor | None, layout: Layout, search: Search) -> Peaks:
    images, table = len(data), address_table(layout, data)
    space = {"length": data.shape[1], "octaves": layout.num_octaves, "depth": layout.depth()}
    keys, counts = list_extrema(data, layout, quadratic.CANDIDATE_SHARE * search.peak_threshold)
    room = keys.shape[1]

    per_image = blocks(room, 64 * _CANDIDATES)
    launch(
        _score,
        images * per_image,
        data,
        table,
        keys,
        counts,
        constant((True,), data, torch.bool) if mask is None else mask,
        weight_table(layout, search.scale_power, data),
        **space,
        room=room,
        per_image=per_image,
        first_octave=layout.first_octave,
        mask_height=0 if mask is None else layout.height,
        mask_width=layout.width,
        peak_threshold=search.peak_threshold,
        edge_factor=quadratic.edge_margin(0.0, 1.0, search.edge_threshold),
        BLOCK=_CANDIDATES,
    )

    wanted = int(counts.max()) if search.slots == ALL else search.slots
    most = max(min(2 * wanted, room), 1)
    best = keys.new_empty(images, most)
    launch(_shortlist, images, keys, counts, best, room=room, wanted=wanted, most=most, BLOCK=_KEYS, num_warps=16)
    best = best.sort(dim=1, descending=True).values

    slots = int(best.count_nonzero(1).max()) if search.slots == ALL else search.slots
    peaks = Peaks(*[keys.new_empty(images, slots) for _ in Peaks._fields])
    programs = images * blocks(slots, _CANDIDATES)
    launch(_unpack, programs, data, table, best, *peaks, **space, slots=slots, most=most, BLOCK=_CANDIDATES)
    return peaks
