"""Dense SIFT: gradients, pooling along the rows, and pooling along the columns with the normalisation.

Backward, each pixel gathers from the cells that pooled it, so nothing is atomic.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.normalization import MAX_LENGTH, normalized, settings_of
from torchdesc._backends.gpu.shared.elementary import turns_of
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Pointer,
    Tile,
    blocks,
    helper,
    kernel,
    launch,
    own_block,
    padded,
)
from torchdesc._backends.gpu.shared.windows import direction, read_gradient, split_bins, stencil, undirect
from torchdesc._base.tables import constant
from torchdesc._primitives.dense_histograms import cell_taps, dense_descriptors, grid_length
from torchdesc._primitives.normalization import Normalization
from torchdesc._primitives.sift_histograms import Bins

_BLOCK = 1024
_TILE = 4096
_PLANES = 8


@helper
def _run_of(height: Int, width: Int, BLOCK: tl.constexpr) -> tuple[Tile, ...]:
    """A program's plane, and its run of that plane's pixels with their rows and columns."""
    plane, pixel = own_block(height * width, BLOCK)
    return plane, pixel, pixel // width, pixel % width, pixel < height * width


@kernel
def _polar(
    images: Pointer,
    d_votes: Pointer,
    first: Pointer,
    second: Pointer,
    height: Int,
    width: Int,
    directions: Int,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each pixel's norm and position among the directions; backward, the derivatives of its two differences."""
    image, pixel, y, x, live = _run_of(height, width, BLOCK)
    area = height.to(tl.int64) * width
    gx, gy = read_gradient(images + image * area, height, width, y, x, live)
    gx, gy, norm = direction(gx, gy)
    position = turns_of(gx, gy) * directions
    if BACKWARD:
        lower, upper, turn = split_bins(position, directions)
        below = tl.load(d_votes + (image * directions + lower) * area + pixel, norm > 0, 0.0)
        slope = tl.load(d_votes + (image * directions + upper) * area + pixel, norm > 0, 0.0) - below
        norm, position = undirect(gx, gy, below + slope * turn, slope * directions)
    tl.store(first + image * area + pixel, norm, live)
    tl.store(second + image * area + pixel, position, live)


@kernel
def _pool_rows(
    norms: Pointer,
    positions: Pointer,
    taps: Pointer,
    pooled: Pointer,
    height: Int,
    width: Int,
    columns: Int,
    cell: Int,
    stride: Int,
    cells: Int,
    directions: Int,
    DIRECTIONS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program writes all directions of a run of ``pooled``, ``(N, cells, directions, height, columns)``."""
    plane, place, y, column, live = _run_of(height, columns, BLOCK)
    index, heading = (plane % cells).to(tl.int32), tl.arange(0, DIRECTIONS)[:, None]
    row, sums = (plane // cells * height + y) * width, tl.full((DIRECTIONS, BLOCK), 0, tl.float32)
    for tap in range(2 * cell - 1):
        at = row + tl.minimum(tl.maximum(column * stride + ((index - 1) * cell + tap + 1), 0), width - 1)
        weight = tl.load(norms + at, live, 0.0) * tl.load(taps + index * (2 * cell - 1) + tap)
        lower, upper, turn = split_bins(tl.load(positions + at, live, 0.0), directions)
        sums += tl.where(lower[None, :] == heading, (weight * (1 - turn))[None, :], 0.0)
        sums += tl.where(upper[None, :] == heading, (weight * turn)[None, :], 0.0)
    at = (plane * directions + heading) * height * columns + place[None, :]
    tl.store(pooled + at, sums, live[None, :] & (heading < directions))


@kernel
def _pool_columns(
    pooled: Pointer,
    taps: Pointer,
    grad: Pointer,
    output: Pointer,
    height: Int,
    rows: Int,
    columns: Int,
    cell: Int,
    stride: Int,
    cells: Int,
    directions: Int,
    least: Float,
    floor: Float,
    clip: Float,
    ROOT: tl.constexpr,
    BACKWARD: tl.constexpr,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program writes a run of whole descriptors; backward, the gradients of their histograms."""
    image, place, row, column, live = _run_of(rows, columns, BLOCK)
    value, planes = tl.arange(0, LENGTH)[:, None], cells * directions
    index, live = tl.minimum(value // planes, cells - 1), live[None, :] & (value < cells * planes)
    source, sums = (
        pooled + (image * planes + value % planes) * height * columns,
        tl.full((LENGTH, BLOCK), 0, tl.float32),
    )
    for tap in range(2 * cell - 1):
        y = tl.minimum(tl.maximum(row[None, :] * stride + ((index - 1) * cell + tap + 1), 0), height - 1)
        sums += tl.load(source + (y * columns + column[None, :]), live, 0.0) * tl.load(
            taps + index * (2 * cell - 1) + tap
        )
    at = (image * cells * planes + value) * rows * columns + place[None, :]
    given = tl.load(grad + at, live, 0.0) if BACKWARD else sums
    tl.store(output + at, normalized(sums, given, least, floor, clip, ROOT, BACKWARD), live)


@kernel
def _unpool(
    grad: Pointer,
    taps: Pointer,
    target: Pointer,
    planes: Int,
    height: Int,
    width: Int,
    count: Int,
    cell: Int,
    stride: Int,
    cells: Int,
    DOWN: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A run of a few of ``(N, planes, height, width)`` from ``(N, cells, planes, ...)``, with one axis pooled."""
    group, pixel, y, x, live = _run_of(height, width, BLOCK)
    groups = (planes + PLANES - 1) // PLANES
    image, plane = group // groups, group % groups * PLANES + tl.arange(0, PLANES)[:, None]
    if DOWN:
        position, last, offset, step, area = y, height - 1, x, width, count * width
    else:
        position, last, offset, step, area = x, width - 1, y * count, 1, count * height
    per_cell, total = 2 * cell - 1, tl.full((PLANES, BLOCK), 0, tl.float32)
    edge = tl.where(position == 0, 1, 0) + tl.where(position == last, 2, 0)
    for index in range(cells):
        source = grad + ((image * cells + index) * planes + plane) * area + offset[None, :]
        ahead, own = position + (cell - 1 - index * cell), taps + (edge * cells + index) * per_cell
        pooling = tl.maximum(ahead, 0) // stride
        tap = ahead - pooling * stride
        for _ in range((per_cell + stride - 1) // stride):
            used = live & (pooling >= 0) & (pooling < count) & (tap >= 0) & (tap < per_cell)
            values = tl.load(source + (pooling * step)[None, :], used[None, :] & (plane < planes), 0.0)
            total += tl.load(own + tap, used, 0.0)[None, :] * values
            pooling, tap = pooling - 1, tap + stride
    tl.store(
        target + (image * planes + plane) * height * width + pixel[None, :], total, live[None, :] & (plane < planes)
    )


@helper
def _undo_difference(at: Pointer, step: Int, position: Tile, length: Int, live: Tile) -> Tile:
    back, forth, factor = stencil(position, length)
    before = tl.load(at - step, live & (back > 0), 0.0) * tl.where(position == 1, 1.0, 0.5)
    after = tl.load(at + step, live & (forth > 0), 0.0) * tl.where(position == length - 2, 1.0, 0.5)
    return before - after + tl.load(at, live, 0.0) * factor * (back - forth)


@kernel
def _undo_gradients(
    d_gx: Pointer, d_gy: Pointer, d_images: Pointer, height: Int, width: Int, BLOCK: tl.constexpr
) -> None:
    image, pixel, y, x, live = _run_of(height, width, BLOCK)
    at = image * height * width + pixel
    total = _undo_difference(d_gx + at, 1, x, width, live) + _undo_difference(d_gy + at, width, y, height, live)
    tl.store(d_images + at, total, live)


def _tap_table(cell: int, bins: Bins, like: Tensor) -> Tensor:
    """The taps for an inner pixel; then for the first, the last and the only one, which also stand for those beyond."""
    taps = cell_taps(cell, bins)
    spans = [
        (first, last, own, tap)
        for last in (False, True)
        for first in (False, True)
        for own in taps
        for tap in range(len(own))
    ]
    return constant(
        tuple(sum(own[0 if first else tap : None if last else tap + 1]) for first, last, own, tap in spans), like
    )


def _to_polar(images: Tensor, d_votes: Tensor | None, bins: Bins) -> tuple[Tensor, Tensor]:
    (count, height, width), results = images.shape, (torch.empty_like(images), torch.empty_like(images))
    sizes = {"height": height, "width": width, "directions": bins.directions}
    pointers = images, images if d_votes is None else d_votes, *results
    launch(
        _polar, count * blocks(height * width, _BLOCK), *pointers, **sizes, BACKWARD=d_votes is not None, BLOCK=_BLOCK
    )
    return results


def _describe(
    grad: Tensor | None, images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization
) -> Tensor:
    (count, height, width), taps = images.shape, _tap_table(cell, bins, images)
    rows, columns = (grid_length(side, cell, bins.cells, stride) for side in (height, width))
    sizes = {
        "height": height,
        "columns": columns,
        "cell": cell,
        "stride": stride,
        "cells": bins.cells,
        "directions": bins.directions,
    }
    pooled, directions = (
        images.new_empty(count, bins.cells, bins.directions, height, columns),
        padded(bins.directions, 8),
    )
    programs = count * bins.cells * blocks(height * columns, _TILE // directions)
    pointers = *_to_polar(images, None, bins), taps, pooled
    launch(_pool_rows, programs, *pointers, **sizes, width=width, DIRECTIONS=directions, BLOCK=_TILE // directions)

    output, length = images.new_empty(count, bins.length, rows, columns), padded(bins.length, 16)
    block = _TILE // length // 2
    settings = settings_of(normalization) | {"BACKWARD": grad is not None, "LENGTH": length, "BLOCK": block}
    settings["num_warps"] = 8  # With four, the backward pass spills registers.
    pointers = pooled, taps, output if grad is None else grad, output
    launch(_pool_columns, count * blocks(rows * columns, block), *pointers, **sizes, rows=rows, **settings)
    return output


@BACKEND.forward(dense_descriptors, accepts=lambda bins, stride, **_: bins.length <= MAX_LENGTH and stride < 2**16)
def forward(**arguments: Any) -> Tensor:
    return _describe(None, **arguments)


@BACKEND.backward(dense_descriptors)
def backward(
    grad: Tensor, images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization
) -> dict[str, Tensor]:
    (count, height, width), (rows, columns) = images.shape, grad.shape[2:]

    def unpool(grad: Tensor, planes: int, width: int, down: bool) -> Tensor:
        target, pooling = (
            grad.new_empty(count, planes, height, width),
            {"cell": cell, "stride": stride, "cells": bins.cells},
        )
        sizes = {"planes": planes, "height": height, "width": width, "count": rows if down else columns}
        programs, taps = (
            count * blocks(planes, _PLANES) * blocks(height * width, _TILE // _PLANES),
            _tap_table(cell, bins, grad),
        )
        launch(
            _unpool, programs, grad, taps, target, **sizes, **pooling, DOWN=down, PLANES=_PLANES, BLOCK=_TILE // _PLANES
        )
        return target

    d_pooled = unpool(
        _describe(grad, images, cell, stride, bins, normalization), bins.cells * bins.directions, columns, True
    )
    d_gradients, d_images = (
        _to_polar(images, unpool(d_pooled, bins.directions, width, False), bins),
        torch.empty_like(images),
    )
    programs = count * blocks(height * width, _BLOCK)
    launch(_undo_gradients, programs, *d_gradients, d_images, height=height, width=width, BLOCK=_BLOCK)
    return {"images": d_images}
