"""Extrema of the difference of Gaussians, which is never stored, and the strongest of them.

A candidate is one 64-bit key: its score above its place in the scale space, counted backwards. Programs append keys
to their image's list in any order, and sorting them restores the definition's.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import EPS, clamp
from torchdesc._backends.gpu.shared.levels import address_of
from torchdesc._backends.gpu.shared.quadratic import difference, peak_of, read_derivatives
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
from torchdesc._primitives.peak_fits import Peaks
from torchdesc._primitives.peaks import ALL, Search, find_peaks
from torchdesc._primitives.shared import quadratic

_PIXELS = 1024
_CANDIDATES = 128
_KEYS = 2048
_PLACES = fixed(2**32 - 1)
_MAX_FITS, _MOVE_BEYOND, _ROUNDING = fixed(quadratic.MAX_FITS), fixed(quadratic.MOVE_BEYOND), fixed(quadratic.ROUNDING)
_MAX_OFFSET = fixed(MAX_OFFSET)


@helper
def _higher(first: Tile, second: Tile) -> Tile:
    return tl.maximum(first, second, propagate_nan=tl.PropagateNan.ALL)


@helper
def _lower(first: Tile, second: Tile) -> Tile:
    return tl.minimum(first, second, propagate_nan=tl.PropagateNan.ALL)


@helper
def _ring(at: Pointer, area: Int, width: Int, live: Tile) -> tuple[Tile, Tile, Tile]:
    """A difference of Gaussians, and the lowest and highest of the eight around it."""
    low = difference(at - width - 1, area, live)
    high = low
    for other in range(1, 8):
        place = other + other // 4
        value = difference(at + ((place // 3 - 1) * width + place % 3 - 1), area, live)
        low, high = _lower(low, value), _higher(high, value)
    return difference(at, area, live), low, high


@kernel
def _scan(
    data: Pointer,
    table: Pointer,
    keys: Pointer,
    counts: Pointer,
    length: Long,
    room: Long,
    per_image: Int,
    octaves: Int,
    depth: Int,
    floor: Float,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes a run of one octave's pixels through all levels, and appends the places of its extrema."""
    image, block, first = (tl.program_id(0) // per_image).to(tl.int64), tl.program_id(0) % per_image, depth * 0
    for octave in range(octaves - 1):
        _start, rows, columns = address_of(table, depth * octave)
        beyond = (first == depth * octave) & (block * BLOCK >= rows * columns)
        block, first = (
            tl.where(beyond, block - (rows * columns + BLOCK - 1) // BLOCK, block),
            tl.where(beyond, first + depth, first),
        )
    start, height, width = address_of(table, first)
    pixel, area = block * BLOCK + tl.arange(0, BLOCK), height * width
    live = (pixel >= width) & (pixel < area - width) & (pixel % width > 0) & (pixel % width < width - 1)
    at = data + image * length + start + pixel
    finer, low, high = _ring(at, area, width, live)
    finer_low, finer_high = _lower(low, finer), _higher(high, finer)
    centre, low, high = _ring(at + area, area, width, live)
    for level in range(1, depth - 2):
        coarser, next_low, next_high = _ring(at + area.to(tl.int64) * (level + 1), area, width, live)
        is_maximum = (centre > _higher(_higher(finer_high, high), _higher(next_high, coarser))) & (centre >= floor)
        is_minimum = (centre < _lower(_lower(finer_low, low), _lower(next_low, coarser))) & (centre <= -floor)
        found = (live & (is_maximum | is_minimum)).to(tl.int32)
        index = tl.atomic_add(counts + image, tl.sum(found), sem="relaxed") + tl.cumsum(found, 0) - 1
        tl.store(keys + image * room + index, _PLACES - (start + area.to(tl.int64) * level + pixel), found > 0)
        finer_low, finer_high = _lower(low, centre), _higher(high, centre)
        centre, low, high = coarser, next_low, next_high


@helper
def _settle(data: Pointer, table: Pointer, key: Tile, live: Tile, octaves: Int, depth: Int) -> tuple[Tile, ...]:
    """The level, row and column where a candidate's last fit is made."""
    place = _PLACES - (key & _PLACES)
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
    moved = position.to(tl.float32) + offset
    return (tl.abs(offset) < _MAX_OFFSET) & (moved >= 0) & (moved <= size - 1)


@helper
def _is_stable(at: Pointer, width: Tile, hessian: Tiles, size: Tile, edge_factor: Float, live: Tile) -> Tile:
    xx, yy, _ss, xy, _xs, _ys = hessian
    trace, determinant = xx + yy, xx * yy - xy * xy
    above = _higher(tl.abs(tl.load(at - width - 1, live, 0.0)), tl.abs(tl.load(at - width + 1, live, 0.0)))
    below = _higher(tl.abs(tl.load(at + width - 1, live, 0.0)), tl.abs(tl.load(at + width + 1, live, 0.0)))
    exceeds_rounding = tl.abs(determinant) * size > _higher(above, below) * EPS * _ROUNDING * tl.abs(trace)
    return (determinant * edge_factor - trace * trace > 0) & exceeds_rounding


@helper
def _nearest_pixel(position: Tile, offset: Tile, pixel: Tile, size: Int) -> Tile:
    return tl.minimum(clamp((position.to(tl.float32) + offset) * pixel + 0.5, 0.0, 1e9).to(tl.int32), size - 1)


@kernel
def _score(
    data: Pointer,
    table: Pointer,
    keys: Pointer,
    counts: Pointer,
    mask: Pointer,
    pixel_sizes: Pointer,
    weights: Pointer,
    length: Long,
    room: Long,
    per_image: Int,
    octaves: Int,
    depth: Int,
    mask_height: Int,
    mask_width: Int,
    peak_threshold: Float,
    edge_factor: Float,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """An image's programs take turns at blocks of its candidates. A key becomes zero if its peak fails a test."""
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
        if MASKED:
            pixel = tl.load(pixel_sizes + level, live, 1.0)
            row, column = _nearest_pixel(y, dy, pixel, mask_height), _nearest_pixel(x, dx, pixel, mask_width)
            keep &= tl.load(mask + (image * mask_height + row) * mask_width + column, keep, 0) != 0
        score = (tl.abs(value) * tl.load(weights + level, live, 1.0)).to(tl.int32, bitcast=True).to(tl.int64)
        tl.store(listed + index, tl.where(keep, key | (score << 32), 0), live)


@helper
def _count_from(least: Tile, keys: Pointer, count: Tile, BLOCK: tl.constexpr) -> Tile:
    total = tl.full((BLOCK,), 0, tl.int32)
    for first in range(0, count, BLOCK):
        index = first + tl.arange(0, BLOCK)
        total += (tl.load(keys + index, index < count, 0) >= least).to(tl.int32)
    return tl.sum(total)


@kernel
def _shortlist(
    keys: Pointer, counts: Pointer, best: Pointer, room: Long, wanted: Int, most: Int, BLOCK: tl.constexpr
) -> None:
    """A program bisects for a key that ``wanted`` to ``most`` of its image's keys reach, and copies those."""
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
    """A program fills a block of one image's slots from its sorted keys."""
    image, slot = own_block(slots, BLOCK)
    key = tl.load(best + image * most + slot, slot < tl.minimum(slots, most), 0)
    level, y, x = _settle(data + image * length, table, key, key > 0, octaves, depth)
    tl.store(levels + image * slots + slot, level, slot < slots)
    tl.store(rows + image * slots + slot, y, slot < slots)
    tl.store(columns + image * slots + slot, x, slot < slots)


@BACKEND.forward(find_peaks, accepts=lambda layout, **_: layout.length < 2**32)
def forward(data: Tensor, mask: Tensor | None, layout: Layout, search: Search) -> Peaks:
    images, table, octaves = len(data), layout.address_table(data), layout.octaves
    space = {"length": layout.length, "octaves": len(octaves), "depth": layout.depth}
    # Each cube of two pixels a side holds at most one strict maximum and one strict minimum.
    room = 2 * blocks(layout.levels_per_octave, 2) * sum(blocks(o.height, 2) * blocks(o.width, 2) for o in octaves)
    keys, counts = data.new_empty(images, room, dtype=torch.int64), data.new_zeros(images, dtype=torch.int32)

    per_image, floor = (
        sum(blocks(octave.area, _PIXELS) for octave in octaves),
        quadratic.CANDIDATE_SHARE * search.peak_threshold,
    )
    launch(
        _scan,
        images * per_image,
        data,
        table,
        keys,
        counts,
        **space,
        room=room,
        per_image=per_image,
        floor=floor,
        BLOCK=_PIXELS,
    )

    per_image = blocks(room, 64 * _CANDIDATES)
    tests = {
        "peak_threshold": search.peak_threshold,
        "edge_factor": quadratic.edge_margin(0.0, 1.0, search.edge_threshold),
    }
    masking = {"mask_height": layout.height, "mask_width": layout.width, "MASKED": mask is not None}
    pointers = data, table, keys, counts, data if mask is None else mask, layout.pixel_size_table(data)
    launch(
        _score,
        images * per_image,
        *pointers,
        constant(layout.blurs(search.scale_power), data),
        **space,
        **tests,
        **masking,
        room=room,
        per_image=per_image,
        BLOCK=_CANDIDATES,
    )

    wanted = int(counts.max()) if search.slots == ALL else search.slots
    best = keys.new_zeros(images, max(min(2 * wanted, room), 1))
    launch(_shortlist, images, keys, counts, best, room=room, wanted=wanted, most=best.shape[1], BLOCK=_KEYS)
    best = best.sort(dim=1, descending=True).values

    slots = int(best.count_nonzero(1).max()) if search.slots == ALL else search.slots
    peaks = Peaks(*(keys.new_empty(images, slots) for _ in Peaks._fields))
    programs = images * blocks(slots, _CANDIDATES)
    launch(_unpack, programs, data, table, best, *peaks, **space, slots=slots, most=best.shape[1], BLOCK=_CANDIDATES)
    return peaks
