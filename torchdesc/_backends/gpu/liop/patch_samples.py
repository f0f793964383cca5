"""LIOP's bilinear neighbours of a block of pooled pixels, and the way back. Beyond the patch lie zeros."""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import fma
from torchdesc._backends.gpu.shared.runtime import Int, Pointer, Tile, Tiles, helper


@helper
def _locate(sampling: Tiles, index: Tile, live: Tile, side: Int) -> Tiles:
    """The row and column of the pixel above and left of each neighbour, and the shares of the next ones."""
    corners, rights, downs = sampling
    corner = tl.load(corners + index, live, 0).to(tl.int32)
    # A float's quotient is cheaper than an integer's, and exact for such small numbers.
    row = ((corner + 0.5) / (side + 2)).to(tl.int32)
    return row - 1, corner - row * (side + 2) - 1, tl.load(rights + index, live, 0.0), tl.load(downs + index, live, 0.0)


@helper
def _inside(y: Tile, x: Tile, live: Tile, side: Int) -> Tile:
    return live & (y.to(tl.uint32) < side.to(tl.uint32)) & (x.to(tl.uint32) < side.to(tl.uint32))


@helper
def _read_row(patch: Pointer, y: Tile, x: Tile, right: Tile, live: Tile, side: Int) -> Tile:
    at = patch + (y * side + x)
    first = tl.load(at, _inside(y, x, live, side), 0.0)
    return fma(tl.load(at + 1, _inside(y, x + 1, live, side), 0.0) - first, right, first)


@helper
def read_samples(patch: Pointer, sampling: Tiles, index: Tile, count: Int, side: Int, POINTS: tl.constexpr) -> Tiles:
    """The neighbours of the pooled pixels at ``index``, of ``count``. ``sampling`` holds the corners and the shares."""
    samples: Tiles = ()
    for point in tl.static_range(POINTS):
        y, x, right, down = _locate(sampling, point * count + index, index < count, side)
        upper = _read_row(patch, y, x, right, index < count, side)
        samples += (fma(_read_row(patch, y + 1, x, right, index < count, side) - upper, down, upper),)
    return samples


@helper
def _add_to_row(patch: Pointer, y: Tile, x: Tile, right: Tile, grad: Tile, live: Tile, side: Int) -> None:
    at = patch + (y * side + x)
    tl.atomic_add(at, grad * (1 - right), _inside(y, x, live, side), sem="relaxed")
    tl.atomic_add(at + 1, grad * right, _inside(y, x + 1, live, side), sem="relaxed")


@helper
def add_to_samples(patch: Pointer, sampling: Tiles, index: Tile, count: Int, side: Int, grads: Tiles) -> None:
    """The adjoint of :func:`read_samples`."""
    for point in tl.static_range(len(grads)):
        y, x, right, down = _locate(sampling, point * count + index, index < count, side)
        _add_to_row(patch, y, x, right, grads[point] * (1 - down), index < count, side)
        _add_to_row(patch, y + 1, x, right, grads[point] * down, index < count, side)
