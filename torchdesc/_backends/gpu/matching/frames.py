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
def store_frame(frames_ptr: Pointer, slot: Tile, place: Tiles, matrix: Tiles, live: Tile) -> None:
    entries = matrix[0], matrix[1], place[0], matrix[2], matrix[3], place[1]
    for entry in tl.static_range(6):
        tl.store(frames_ptr + 6 * slot + entry, entries[entry], mask=live)


@helper
def times_inverse(matrix: Tiles, divisor: Tiles) -> Tiles:
    xx, xy, yx, yy = divisor
    factor = 1 / (xx * yy - xy * yx)
    left = times(matrix, yy * factor, -yx * factor)
    right = times(matrix, -xy * factor, xx * factor)
    return left[0], right[0], left[1], right[1]


@helper
def _squared_norm(xx: Tile, xy: Tile, yx: Tile, yy: Tile) -> Tile:
    return (xx * xx + xy * xy) + (yx * yx + yy * yy)


@helper
def is_like(matrix: Tiles, other: Tiles, share: Float) -> Tile:
    """Whether the other differs by less than a share of the matrix's norm."""
    xx, xy, yx, yy = matrix
    difference = _squared_norm(xx - other[0], xy - other[1], yx - other[2], yy - other[3])
    return difference < share * share * _squared_norm(xx, xy, yx, yy)
