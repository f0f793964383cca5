"""Dense SIFT: the pixels' votes, pooled along the rows, and then along the columns together with the normalisation.

Along an axis, cell ``i`` of descriptor ``p`` is ``Σ taps[i, t] * values[p * stride + (i - 1) * cell + t + 1]``.
Between the two passes lies ``pooled``, ``(N, height, blocks, cells * directions, BLOCK)``. It holds the columns in
blocks, so that all that a program reads from one row is one aligned piece of memory.

Backward, each pixel gathers from the cells that pooled it, so nothing is atomic.
"""

import functools
from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.gradients.dense_votes import direction_votes, image_gradient
from torchdesc._backends.gpu.gradients.descriptor_norms import MAX_LENGTH, histogram_gradients, normalized, settings_of
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import WARP, blocks, padded
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile
from torchdesc._primitives.gradients.dense_histograms import cell_taps, dense_descriptors, grid_length
from torchdesc._primitives.gradients.normalization import Normalization
from torchdesc._primitives.gradients.sift_histograms import Bins
from torchdesc._types.tables import constant

_TILE = 4096
_UNPOOLED_PLANES = fixed(8)
_UNPOOLED_PIXELS = 512


@helper
def _own_row(rows: Int, columns: Int, BLOCK: tl.constexpr) -> tuple[Tile, Tile, Tile]:
    """A program's image, its row, and its block of columns."""
    across = tl.cdiv(columns, BLOCK)
    line = tl.program_id(0) // across
    return (line // rows).to(tl.int64), line % rows, tl.program_id(0) % across


@helper
def _pooled_position(place: Tile, index: Tile, tap: Int, size: Int, cell: Int, stride: Int) -> Tile:
    """What a tap of cell ``index`` reads. Votes beyond the border repeat those at it."""
    return tl.minimum(tl.maximum(place * stride + (index - 1) * cell + tap + 1, 0), size - 1)


@kernel(fuses=True)
def _pool_rows(
    votes_ptr: Pointer,  # (N,DIRECTIONS,height,width)
    taps_ptr: Pointer,  # (4,cells,2·cell-1), from _taps
    pooled_ptr: Pointer,  # (N,height,blocks,CELLS·DIRECTIONS,BLOCK)
    height: Int,
    width: Int,
    columns: Int,  # descriptors in a row
    cell: Int,
    stride: Int,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
    CELL_TILE: tl.constexpr,
    DIRECTION_TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program writes one piece of ``pooled``: all cells and directions for a block of columns in one row."""
    image, y, block = _own_row(height, columns, BLOCK)
    index = tl.arange(0, CELL_TILE)[:, None, None]
    heading = tl.arange(0, DIRECTION_TILE)[None, :, None]
    lane = tl.arange(0, BLOCK)[None, None, :]
    exists = (index < CELLS) & (heading < DIRECTIONS)
    rows_ptr = votes_ptr + ((image * DIRECTIONS + heading) * height + y) * width
    sums = tl.full((CELL_TILE, DIRECTION_TILE, BLOCK), 0, tl.float32)
    for tap in range(2 * cell - 1):
        x = _pooled_position(tl.minimum(block * BLOCK + lane, columns - 1), index, tap, width, cell, stride)
        weight = tl.load(taps_ptr + index * (2 * cell - 1) + tap, mask=index < CELLS, other=0.0)
        sums += tl.load(rows_ptr + x, mask=exists, other=0.0) * weight
    piece_ptr = pooled_ptr + tl.program_id(0).to(tl.int64) * (CELLS * DIRECTIONS * BLOCK)
    tl.store(piece_ptr + ((index * DIRECTIONS + heading) * BLOCK + lane), sums, mask=exists)


@kernel(fuses=True)
def _describe(
    pooled_ptr: Pointer,  # (N,height,blocks,CELLS·DIRECTIONS,BLOCK)
    taps_ptr: Pointer,  # (4,cells,2·cell-1), from _taps
    grad_ptr: Pointer,  # as the results, if BACKWARD
    results_ptr: Pointer,  # (N,CELLS·PLANES,rows,columns)
    height: Int,
    rows: Int,
    columns: Int,  # descriptors in a row
    cell: Int,
    stride: Int,
    least: Float,
    floor: Float,
    clip: Float,
    root: Int,
    BACKWARD: tl.constexpr,
    CELLS: tl.constexpr,
    PLANES: tl.constexpr,
    CELL_TILE: tl.constexpr,
    PLANE_TILE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program pools whole histograms, so that it can normalise them before they reach memory.

    ``BACKWARD``, it pools them again, and takes the descriptors' gradients back through the normalisation.
    """
    image, row, block = _own_row(rows, columns, BLOCK)
    index = tl.arange(0, CELL_TILE)[:, None, None]
    plane = tl.arange(0, PLANE_TILE)[None, :, None]
    lane = tl.arange(0, BLOCK)[None, None, :]
    # The tile's spare planes read the last one, which keeps masks out of the loop. They are cleared afterwards.
    in_piece_ptr = pooled_ptr + (tl.minimum(plane, PLANES - 1) * BLOCK + lane).to(tl.int64)
    sums = tl.full((CELL_TILE, PLANE_TILE, BLOCK), 0, tl.float32)
    for tap in range(2 * cell - 1):
        y = _pooled_position(row, index, tap, height, cell, stride)
        piece = (image * height + y) * tl.cdiv(columns, BLOCK) + block
        weight = tl.load(taps_ptr + index * (2 * cell - 1) + tap, mask=index < CELLS, other=0.0)
        sums += tl.load(in_piece_ptr + piece * (PLANES * BLOCK)) * weight
    # Each histogram is now a column of the tile.
    histograms = tl.reshape(tl.where(plane < PLANES, sums, 0.0), CELL_TILE * PLANE_TILE, BLOCK)

    value = tl.arange(0, CELL_TILE * PLANE_TILE)[:, None]
    cell_row, in_row = value // PLANE_TILE, value % PLANE_TILE
    column = block * BLOCK + tl.arange(0, BLOCK)[None, :]
    first = (image * (CELLS * PLANES) * rows + row) * columns + column
    offsets = first + (cell_row * PLANES + in_row).to(tl.int64) * (rows * columns)
    live = (cell_row < CELLS) & (in_row < PLANES) & (column < columns)
    if BACKWARD:
        given = tl.load(grad_ptr + offsets, mask=live, other=0.0)
        values = histogram_gradients(histograms, given, least, floor, clip, root)
    else:
        values = normalized(histograms, least, floor, clip, root)
    tl.store(results_ptr + offsets, values, mask=live)


@kernel(warps=16, fuses=True)
def _unpool(
    grad_ptr: Pointer,  # (N,cells,planes,count,width) if DOWN, else (N,cells,planes,height,count)
    taps_ptr: Pointer,  # (4,cells,2·cell-1), from _taps
    target_ptr: Pointer,  # (N,planes,height,width)
    planes: Int,
    height: Int,
    width: Int,
    count: Int,
    cell: Int,
    stride: Int,
    cells: Int,
    DOWN: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """The adjoint of one pass: ``(N, planes, height, width)`` from ``(N, cells, planes, ...)``, in which the rows
    (``DOWN``) or the columns are ``count`` descriptors.

    A program owns a rectangle of a few planes. The planes share their weights, and neighbours along the pooled axis
    share most of what they read, so the rectangle is long in that direction.
    """
    down = tl.cdiv(height, ROWS)
    across = tl.cdiv(width, COLUMNS)
    groups = tl.cdiv(planes, _UNPOOLED_PLANES)
    group, rectangle = tl.program_id(0) // (down * across), tl.program_id(0) % (down * across)
    image = (group // groups).to(tl.int64)
    plane = group % groups * _UNPOOLED_PLANES + tl.arange(0, _UNPOOLED_PLANES)[:, None]
    pixel = tl.arange(0, ROWS * COLUMNS)[None, :]
    y, x = rectangle // across * ROWS + pixel // COLUMNS, rectangle % across * COLUMNS + pixel % COLUMNS
    live = (y < height) & (x < width)
    if DOWN:
        position = y
        last = height - 1
        offset = x
        step = width
        area = count * width
    else:
        position = x
        last = width - 1
        offset = y * count
        step = 1
        area = count * height
    per_cell = 2 * cell - 1
    # A pixel on an edge also stands for those beyond it, and has its own set of taps.
    edge = tl.where(position == 0, 1, 0) + tl.where(position == last, 2, 0)
    total = tl.full((_UNPOOLED_PLANES, ROWS * COLUMNS), 0, tl.float32)
    for index in range(cells):
        source_ptr = grad_ptr + ((image * cells + index) * planes + tl.minimum(plane, planes - 1)) * area
        own_taps_ptr = taps_ptr + (edge * cells + index) * per_cell
        # The last descriptor whose cell reaches this pixel, and the tap with which it does.
        ahead = position + (cell - 1 - index * cell)
        descriptor = tl.maximum(ahead, 0) // stride
        tap = ahead - descriptor * stride
        for _ in range(tl.cdiv(per_cell, stride)):
            used = live & (descriptor >= 0) & (descriptor < count) & (tap >= 0) & (tap < per_cell)
            weight = tl.load(own_taps_ptr + tap, mask=used, other=0.0)
            total += weight * tl.load(source_ptr + (offset + descriptor * step), mask=used, other=0.0)
            descriptor = descriptor - 1
            tap = tap + stride
    at = (image * planes + plane) * height * width + (y * width + x)
    tl.store(target_ptr + at, total, mask=live & (plane < planes))


@functools.lru_cache(64)
def _taps(cell: int, bins: Bins) -> tuple[float, ...]:
    """The taps for an inner pixel; then for the first, the last and the only one, which also stand for those beyond."""
    return tuple(
        sum(taps[0 if is_first else tap : None if is_last else tap + 1])
        for is_last in (False, True)
        for is_first in (False, True)
        for taps in cell_taps(cell, bins)
        for tap in range(len(taps))
    )


def _pool(
    images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization, grad: Tensor | None
) -> Tensor:
    """The descriptors; or given their gradient, that of their histograms."""
    count, height, width = images.shape
    rows, columns = [grid_length(side, cell, bins.cells, stride) for side in (height, width)]
    planes = bins.cells * bins.directions
    taps = constant(_taps(cell, bins), images)
    block = min(_TILE // (padded(bins.cells) * padded(planes)), WARP)
    across = blocks(columns, block)

    pooled = images.new_empty(count, height, across, planes, block)
    _pool_rows[count * height * across](
        votes_ptr=direction_votes(images, bins.directions),
        taps_ptr=taps,
        pooled_ptr=pooled,
        height=height,
        columns=columns,
        cell=cell,
        stride=stride,
        CELLS=bins.cells,
        CELL_TILE=padded(bins.cells),
        BLOCK=block,
        width=width,
        DIRECTIONS=bins.directions,
        DIRECTION_TILE=padded(bins.directions),
    )
    output = images.new_empty(count, bins.length(), rows, columns)
    _describe[count * rows * across](
        pooled_ptr=pooled,
        taps_ptr=taps,
        grad_ptr=output if grad is None else grad,
        results_ptr=output,
        **settings_of(normalization),
        height=height,
        columns=columns,
        cell=cell,
        stride=stride,
        CELLS=bins.cells,
        CELL_TILE=padded(bins.cells),
        BLOCK=block,
        rows=rows,
        BACKWARD=grad is not None,
        PLANES=planes,
        PLANE_TILE=padded(planes),
    )
    return output


def _unpooled(grad: Tensor, height: int, width: int, cell: int, stride: int, bins: Bins, down: bool) -> Tensor:
    count = len(grad)
    planes = grad.shape[1] // bins.cells
    target = grad.new_empty(count, planes, height, width)
    columns = WARP if down else 4 * WARP
    rows = _UNPOOLED_PIXELS // columns
    _unpool[count * blocks(planes, _UNPOOLED_PLANES) * blocks(height, rows) * blocks(width, columns)](
        grad_ptr=grad,
        taps_ptr=constant(_taps(cell, bins), grad),
        target_ptr=target,
        planes=planes,
        height=height,
        width=width,
        count=grad.shape[2 if down else 3],
        cell=cell,
        stride=stride,
        cells=bins.cells,
        DOWN=down,
        ROWS=rows,
        COLUMNS=columns,
    )
    return target


def _accepts(bins: Bins, stride: int, **_: Any) -> bool:
    return bins.length() <= MAX_LENGTH and stride < 2**16


def _variant(bins: Bins, **_: Any) -> dict[str, Any]:
    return {"cells": bins.cells, "directions": bins.directions}


@BACKEND.forward(dense_descriptors, _accepts, _variant)
def forward(images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization) -> Tensor:
    return _pool(images, cell, stride, bins, normalization, grad=None)


@BACKEND.backward(dense_descriptors)
def backward(
    grad: Tensor, images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization
) -> dict[str, Tensor]:
    height, width = images.shape[1:]
    d_histograms = _pool(images, cell, stride, bins, normalization, grad)
    d_pooled = _unpooled(d_histograms, height, grad.shape[3], cell, stride, bins, down=True)
    del d_histograms
    return {"images": image_gradient(_unpooled(d_pooled, height, width, cell, stride, bins, down=False), images)}
