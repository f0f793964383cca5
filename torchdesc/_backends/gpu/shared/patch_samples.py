"""LIOP's bilinear neighbours of a block of pooled pixels, and the way back."""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import fma
from torchdesc._backends.gpu.shared.runtime import (
    Int,
    Pointer,
    Tile,
    Tiles,
    helper,
)


@helper
def locate(corners: Pointer, rights: Pointer, downs: Pointer, index: Tile, live: Tile, side: Int) -> tuple[Tile, ...]:
    """The row and column of the pixel above and left of each neighbour, and the shares of the next ones."""
    corner = tl.load(corners + index, live, 0).to(tl.int32)
    return (
        corner // (side + 2) - 1,
        corner % (side + 2) - 1,
        tl.load(rights + index, live, 0.0),
        tl.load(downs + index, live, 0.0),
    )


@helper
def _inside(y: Tile, x: Tile, live: Tile, side: Int) -> Tile:
    return live & (y >= 0) & (y < side) & (x >= 0) & (x < side)


@helper
def _read_row(patch: Pointer, y: Tile, x: Tile, right: Tile, live: Tile, side: Int) -> Tile:
    first = tl.load(patch + (y * side + x), _inside(y, x, live, side), 0.0)
    return fma(tl.load(patch + (y * side + x + 1), _inside(y, x + 1, live, side), 0.0) - first, right, first)


@helper
def read_samples(patch: Pointer, place: Tiles, live: Tile, side: Int) -> Tile:
    y, x, right, down = place
    upper = _read_row(patch, y, x, right, live, side)
    return fma(_read_row(patch, y + 1, x, right, live, side) - upper, down, upper)


@helper
def _add_to_row(patch: Pointer, y: Tile, x: Tile, right: Tile, grad: Tile, live: Tile, side: Int) -> None:
    tl.atomic_add(patch + (y * side + x), grad * (1 - right), _inside(y, x, live, side), sem="relaxed")
    tl.atomic_add(patch + (y * side + x + 1), grad * right, _inside(y, x + 1, live, side), sem="relaxed")


@helper
def add_to_samples(patch: Pointer, place: Tiles, grad: Tile, live: Tile, side: Int) -> None:
    y, x, right, down = place
    _add_to_row(patch, y, x, right, grad * (1 - down), live, side)
    _add_to_row(patch, y + 1, x, right, grad * down, live, side)
