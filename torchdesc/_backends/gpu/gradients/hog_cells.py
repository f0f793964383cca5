"""HOG's cells. A thread keeps a histogram in its registers, and a few neighbouring threads share a cell."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import TINY, fma, safe_sqrt
from torchdesc._backends.gpu.shared.registers import added, repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile, Tiles
from torchdesc._primitives.gradients import hog_cells as definition
from torchdesc._primitives.gradients.hog_cells import Cells, hog_cells, soft_hog_cells
from torchdesc._types.tables import constant

_MAX_BINS = 36
_CELLS = fixed(8)
_THREADS = fixed(16)
_PIXELS = fixed(128)


@helper
def _hypot(x: Tile, y: Tile) -> Tile:
    """Correctly rounded, by one step of Newton's on the exact residual (Borges, 2019)."""
    larger, smaller = tl.maximum(x * x, y * y), tl.minimum(x * x, y * y)
    root = tl.sqrt_rn(x * x + y * y)
    lost = fma(x, x, -(x * x)) + fma(y, y, -(y * y)) - fma(root, root, -(root * root))
    residual = (larger - root * root) + smaller + lost
    return tl.where(root > 0, root + tl.div_rn(residual, 2 * root), root)


@helper
def _as_given(gradient: Tile, levels: Float) -> Tile:
    return tl.where(levels > 0, tl.floor(gradient * levels + 0.5), gradient)


@helper
def _differences(ptr: Pointer, y: Tile, x: Tile, live: Tile, height: Int, width: Int) -> tuple[Tile, Tile]:
    across, down = live & (x > 0) & (x < width - 1), live & (y > 0) & (y < height - 1)
    gx = tl.load(ptr + 1, mask=across, other=0.0) - tl.load(ptr - 1, mask=across, other=0.0)
    return gx, tl.load(ptr + width, mask=down, other=0.0) - tl.load(ptr - width, mask=down, other=0.0)


@helper
def _strongest(
    image_ptr: Pointer, y: Tile, x: Tile, live: Tile, channels: Int, height: Int, width: Int, levels: Float
) -> Tiles:
    """The first channel that has the largest gradient, that gradient, and its norm."""
    ptr = image_ptr + (y * width + x)
    gx, gy = _differences(ptr, y, x, live, height, width)
    chosen = tl.full(gx.shape, 0, tl.int32)
    for channel in range(1, channels):
        ptr += height * width
        other_x, other_y = _differences(ptr, y, x, live, height, width)
        other = _hypot(_as_given(other_x, levels), _as_given(other_y, levels))
        wins = (other > _hypot(_as_given(gx, levels), _as_given(gy, levels))) | (other != other)
        gx, gy = tl.where(wins, other_x, gx), tl.where(wins, other_y, gy)
        chosen = tl.where(wins, channel, chosen)
    return chosen, gx, gy, safe_sqrt(gx * gx + gy * gy)


@helper
def _hard_votes(gx: Tile, gy: Tile, norm: Tile, edges_ptr: Pointer, BINS: tl.constexpr) -> Tiles:
    """A pixel's bin is the number of edges that lie at or before its gradient, not counting the first."""
    sign = tl.where((gy < 0) | ((gy == 0) & (gx < 0)), -1.0, 1.0)
    own = tl.full(gx.shape, 0, tl.int32)
    for index in tl.static_range(1, BINS):
        is_past = gy * sign * tl.load(edges_ptr + 2 * index) >= gx * sign * tl.load(edges_ptr + 2 * index + 1)
        own += is_past.to(tl.int32)
    votes: Tiles = ()
    for index in tl.static_range(BINS):
        votes += (tl.where(own == index, norm, norm * 0),)  # Zero times the norm passes NaN on.
    return votes


@helper
def _soft_votes(gx: Tile, gy: Tile, norm: Tile, centres_ptr: Pointer, sharpness: Tile, BINS: tl.constexpr) -> Tiles:
    """``norm · softmax(sharpness · cosine)``, and the cosine and the sine of twice the angle to each centre."""
    inverse = 1 / tl.maximum(gx * gx + gy * gy, TINY)
    cos = (gx * gx - gy * gy) * inverse
    sin = 2 * gx * gy * inverse
    cosines: Tiles = ()
    sines: Tiles = ()
    top = tl.full(gx.shape, -2, tl.float32)
    for index in tl.static_range(BINS):
        centre_cos = tl.load(centres_ptr + 2 * index)
        centre_sin = tl.load(centres_ptr + 2 * index + 1)
        cosines += (cos * centre_cos + sin * centre_sin,)
        sines += (cos * centre_sin - sin * centre_cos,)
        top = tl.maximum(top, cosines[index])
    total = tl.full(gx.shape, 0, tl.float32)
    for index in tl.static_range(BINS):
        total += tl.exp((cosines[index] - top) * sharpness)
    votes: Tiles = ()
    for index in tl.static_range(BINS):
        votes += (tl.exp((cosines[index] - top) * sharpness) * (norm / total),)
    return votes, cosines, sines


@kernel
def _forward(
    images_ptr: Pointer,  # (N,channels,height,width)
    table_ptr: Pointer,  # (BINS,2): the doubled centres if SOFT, else the edges
    sharpness_ptr: Pointer,  # () if SOFT
    cells_ptr: Pointer,  # (N,BINS,rows,columns)
    channels: Int,
    height: Int,
    width: Int,
    size: Int,  # of a cell
    levels: Float,
    BINS: tl.constexpr,
    SOFT: tl.constexpr,
) -> None:
    """A program owns ``_CELLS`` cells. Each has ``_THREADS`` threads, which take its pixels in turn."""
    columns = width // size
    area = height // size * columns
    image, cell = own_block(area, _CELLS)
    image_ptr = images_ptr + image * channels * height * width
    top, left = (cell // columns * size)[:, None], (cell % columns * size)[:, None]
    sums = repeated(tl.full((_CELLS, _THREADS), 0, tl.float32), BINS)
    for first in range(0, size * size, _THREADS):
        pixel = first + tl.arange(0, _THREADS)[None, :]
        live = (cell[:, None] < area) & (pixel < size * size)
        y, x = top + pixel // size, left + pixel % size
        _chosen, gx, gy, norm = _strongest(image_ptr, y, x, live, channels, height, width, levels)
        if SOFT:
            sums = added(sums, _soft_votes(gx, gy, norm, table_ptr, tl.load(sharpness_ptr), BINS)[0])
        else:
            sums = added(sums, _hard_votes(_as_given(gx, levels), _as_given(gy, levels), norm, table_ptr, BINS))
    for index in tl.static_range(BINS):
        mean = tl.sum(sums[index], 1) / (size * size)
        tl.store(cells_ptr + (image * BINS + index) * area + cell, mean, mask=cell < area)


@kernel
def _backward(
    images_ptr: Pointer,  # (N,channels,height,width)
    table_ptr: Pointer,  # (BINS,2): the doubled centres
    sharpness_ptr: Pointer,  # ()
    grad_ptr: Pointer,  # (N,BINS,rows,columns)
    d_gx_ptr: Pointer,  # (N,channels,height,width) zeros
    d_gy_ptr: Pointer,  # (N,channels,height,width) zeros
    d_sharpness_ptr: Pointer,  # (programs,)
    channels: Int,
    height: Int,
    width: Int,
    size: Int,  # of a cell
    levels: Float,
    BINS: tl.constexpr,
) -> None:
    """A thread takes a pixel. The mix of its bins' gradients acts on its norm, and their differences on its angle."""
    rows, columns = height // size, width // size
    image, pixel = own_block(height * width, _PIXELS)
    y, x = pixel // width, pixel % width
    live = (y < rows * size) & (x < columns * size)
    start = image * channels * height * width
    chosen, gx, gy, norm = _strongest(images_ptr + start, y, x, live, channels, height, width, levels)
    sharpness = tl.load(sharpness_ptr)
    shares, cosines, sines = _soft_votes(gx, gy, tl.full((_PIXELS,), 1, tl.float32), table_ptr, sharpness, BINS)
    grad_ptr += image * BINS * rows * columns + (y // size * columns + x // size)
    given: Tiles = ()
    d_norm, d_angle, d_sharpness = repeated(tl.full((_PIXELS,), 0, tl.float32), 3)
    for index in tl.static_range(BINS):
        given += (tl.load(grad_ptr + index * rows * columns, mask=live, other=0.0) / (size * size),)
        d_norm += shares[index] * given[index]
    for index in tl.static_range(BINS):
        d_exponent = shares[index] * (given[index] - d_norm)
        d_angle += d_exponent * sines[index] * (2 * sharpness)
        d_sharpness += d_exponent * cosines[index]
    at = start + chosen.to(tl.int64) * height * width + pixel
    tl.store(d_gx_ptr + at, (d_norm * gx - d_angle * gy) / norm, mask=norm != 0)
    tl.store(d_gy_ptr + at, (d_norm * gy + d_angle * gx) / norm, mask=norm != 0)
    tl.store(d_sharpness_ptr + tl.program_id(0), tl.sum(d_sharpness * norm))


def _shared(images: Tensor, sharpness: Tensor | None, cells: Cells) -> dict[str, Any]:
    table = definition.bin_edges if sharpness is None else definition.doubled_centres
    return dict(
        images_ptr=images,
        table_ptr=constant(table(cells.orientations), images),
        sharpness_ptr=images if sharpness is None else sharpness,
        channels=images.shape[1],
        height=images.shape[2],
        width=images.shape[3],
        size=cells.size,
        levels=cells.levels,
        BINS=cells.orientations,
    )


def _accepts(images: Tensor, cells: Cells, **_: Any) -> bool:
    return cells.orientations <= _MAX_BINS and cells.orientations * images.shape[2] * images.shape[3] < 2**31


def _variant(cells: Cells, **_: Any) -> dict[str, Any]:
    return {"directions": cells.orientations}


@BACKEND.forward(hog_cells, _accepts, _variant)
@BACKEND.forward(soft_hog_cells, _accepts, _variant)
def forward(images: Tensor, cells: Cells, sharpness: Tensor | None = None) -> Tensor:
    results = hog_cells.like(images, cells)
    programs = len(images) * blocks(results.shape[2] * results.shape[3], _CELLS)
    _forward[programs](cells_ptr=results, SOFT=sharpness is not None, **_shared(images, sharpness, cells))
    return results


@BACKEND.backward(soft_hog_cells)
def backward(grad: Tensor, images: Tensor, sharpness: Tensor, cells: Cells) -> dict[str, Tensor]:
    d_gx, d_gy = images.new_zeros(2, *images.shape)
    d_sharpness = images.new_empty(len(images) * blocks(images.shape[2] * images.shape[3], _PIXELS))
    _backward[len(d_sharpness)](
        grad_ptr=grad, d_gx_ptr=d_gx, d_gy_ptr=d_gy, d_sharpness_ptr=d_sharpness, **_shared(images, sharpness, cells)
    )
    return {"images": definition.images_gradient(d_gx, d_gy, torch.zeros_like(images)), "sharpness": d_sharpness.sum()}
