"""LIOP's bilinear neighbours of a block of pooled pixels, and the way back. Beyond the patch lie zeros."""

import triton.language as tl

from torchdesc._backends.gpu.shared.elementary import fma
from torchdesc._backends.gpu.shared.runtime import helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles


@helper
def _locate(sampling: Tiles, index: Tile, live: Tile, side: Int) -> Tiles:
    """The row and column of the pixel above and left of each neighbour, and the shares of the next ones."""
    corners_ptr, rights_ptr, downs_ptr = sampling
    corner = tl.load(corners_ptr + index, mask=live, other=0).to(tl.int32)
    # A float's quotient is cheaper than an integer's, and exact for such small numbers.
    row = ((corner + 0.5) / (side + 2)).to(tl.int32)
    return (
        row - 1,
        corner - row * (side + 2) - 1,
        tl.load(rights_ptr + index, mask=live, other=0.0),
        tl.load(downs_ptr + index, mask=live, other=0.0),
    )


@helper
def _inside(y: Tile, x: Tile, live: Tile, side: Int) -> Tile:
    return live & (y.to(tl.uint32) < side.to(tl.uint32)) & (x.to(tl.uint32) < side.to(tl.uint32))


@helper
def _read_row(patch_ptr: Pointer, y: Tile, x: Tile, right: Tile, live: Tile, side: Int) -> Tile:
    ptr = patch_ptr + (y * side + x)
    first = tl.load(ptr, mask=_inside(y, x, live, side), other=0.0)
    return fma(tl.load(ptr + 1, mask=_inside(y, x + 1, live, side), other=0.0) - first, right, first)


@helper
def read_samples(
    patch_ptr: Pointer, sampling: Tiles, index: Tile, count: Int, side: Int, POINTS: tl.constexpr
) -> Tiles:
    """The neighbours of the pooled pixels at ``index``, of ``count``. ``sampling`` holds the corners and the shares."""
    samples: Tiles = ()
    for point in tl.static_range(POINTS):
        y, x, right, down = _locate(sampling, point * count + index, index < count, side)
        upper = _read_row(patch_ptr, y, x, right, index < count, side)
        samples += (fma(_read_row(patch_ptr, y + 1, x, right, index < count, side) - upper, down, upper),)
    return samples


@helper
def _add_to_row(patch_ptr: Pointer, y: Tile, x: Tile, right: Tile, grad: Tile, live: Tile, side: Int) -> None:
    ptr = patch_ptr + (y * side + x)
    tl.atomic_add(ptr, grad * (1 - right), mask=_inside(y, x, live, side), sem="relaxed")
    tl.atomic_add(ptr + 1, grad * right, mask=_inside(y, x + 1, live, side), sem="relaxed")


@helper
def add_to_samples(patch_ptr: Pointer, sampling: Tiles, index: Tile, count: Int, side: Int, grads: Tiles) -> None:
    """The adjoint of :func:`read_samples`."""
    for point in tl.static_range(len(grads)):
        y, x, right, down = _locate(sampling, point * count + index, index < count, side)
        _add_to_row(patch_ptr, y, x, right, grads[point] * (1 - down), index < count, side)
        _add_to_row(patch_ptr, y + 1, x, right, grads[point] * down, index < count, side)
