"""Affine frames and maps, as a place ``(x, y)`` and a matrix ``(xx, xy, yx, yy)``."""

import triton.language as tl

from torchdesc._backends.gpu.shared.matrices import times
from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Float, Pointer, Tile, Tiles


@helper
def load_frame(frames_ptr: Pointer, slot: Tile) -> tuple[Tiles, Tiles]:
    """Its place and its shape."""
    ptr = frames_ptr + 6 * slot
    return (tl.load(ptr + 2), tl.load(ptr + 5)), (tl.load(ptr), tl.load(ptr + 1), tl.load(ptr + 3), tl.load(ptr + 4))


@helper
def entries_of(place: Tiles, matrix: Tiles) -> Tiles:
    """In the order in which they lie in memory."""
    x, y = place
    xx, xy, yx, yy = matrix
    return xx, xy, x, yx, yy, y


@helper
def store_frame(frames_ptr: Pointer, slot: Tile, place: Tiles, matrix: Tiles, live: Tile) -> None:
    entries = entries_of(place, matrix)
    for entry in tl.static_range(6):
        tl.store(frames_ptr + 6 * slot + entry, entries[entry], mask=live)


@helper
def minus(point: Tiles, other: Tiles) -> tuple[Tile, Tile]:
    x, y = point
    other_x, other_y = other
    return x - other_x, y - other_y


@helper
def times_inverse(matrix: Tiles, divisor: Tiles) -> Tiles:
    xx, xy, yx, yy = divisor
    factor = 1 / (xx * yy - xy * yx)
    new_xx, new_yx = times(matrix, yy * factor, -yx * factor)
    new_xy, new_yy = times(matrix, -xy * factor, xx * factor)
    return new_xx, new_xy, new_yx, new_yy


@helper
def _squared_norm(xx: Tile, xy: Tile, yx: Tile, yy: Tile) -> Tile:
    return (xx * xx + xy * xy) + (yx * yx + yy * yy)


@helper
def is_like(matrix: Tiles, other: Tiles, share: Float) -> Tile:
    """Whether the other differs by less than a share of the matrix's norm."""
    xx, xy, yx, yy = matrix
    other_xx, other_xy, other_yx, other_yy = other
    difference = _squared_norm(xx - other_xx, xy - other_xy, yx - other_yx, yy - other_yy)
    return difference < share * share * _squared_norm(xx, xy, yx, yy)
