"""Trilinear histograms of gradients. A program takes one channel of a frame or a patch, a block of pixels at a time.

A histogram is the product of the pixels' weights for the cells and their weights for the directions: no atomics.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import BIN_TOLERANCE, turns_of
from torchdesc._backends.gpu.shared.levels import address_of, has_small_levels
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Long,
    Pointer,
    Tile,
    Tiles,
    helper,
    kernel,
    launch,
    padded,
)
from torchdesc._backends.gpu.shared.windows import (
    add_gradient,
    direction,
    read_gradient,
    span,
    split_at_bins,
    split_bins,
    undirect,
)
from torchdesc._base.layout import Layout
from torchdesc._primitives.sift_histograms import Bins, frame_histograms, patch_histograms

_TILE = 4096
_MAX_CELLS = 8
_MAX_DIRECTIONS = 32


@helper
def _tent(offset: Tile) -> Tile:
    return tl.maximum(1 - tl.abs(offset), 0.0)


@helper
def _times(matrix: Tiles, x: Tile, y: Tile) -> tuple[Tile, Tile]:
    a, b, c, d = matrix
    return a * x + b * y, c * x + d * y


@helper
def _load_matrix(at: Pointer) -> tuple[Tile, ...]:
    return tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)


@helper
def _in_cell(
    grad: Pointer, row: Tile, column: Tile, lower: Tile, upper: Tile, turn: Tile, cells: Int, directions: Int
) -> tuple[Tile, Tile]:
    """A cell's gradient at each pixel's direction, and its slope there."""
    at, exists = (
        grad + (row * cells + column) * directions,
        (row >= 0) & (row < cells) & (column >= 0) & (column < cells),
    )
    below = tl.load(at + lower, exists, 0.0)
    slope = tl.load(at + upper, exists, 0.0) - below
    return below + slope * turn, slope


@helper
def _interpolate(
    grad: Pointer, u: Tile, v: Tile, lower: Tile, upper: Tile, turn: Tile, cells: Int, directions: Int
) -> tuple[Tile, ...]:
    """The histogram's gradient at each pixel's place in it, and its slopes along u, v and the direction."""
    column, right = split_at_bins(u)
    row, down = split_at_bins(v)
    column, row = column.to(tl.int32), row.to(tl.int32)
    a, a_slope = _in_cell(grad, row, column, lower, upper, turn, cells, directions)
    b, b_slope = _in_cell(grad, row, column + 1, lower, upper, turn, cells, directions)
    c, c_slope = _in_cell(grad, row + 1, column, lower, upper, turn, cells, directions)
    d, d_slope = _in_cell(grad, row + 1, column + 1, lower, upper, turn, cells, directions)
    top, bottom = a + (b - a) * right, c + (d - c) * right
    slope = (a_slope + (b_slope - a_slope) * right) * (1 - down) + (c_slope + (d_slope - c_slope) * right) * down
    return top + (bottom - top) * down, (b - a) * (1 - down) + (d - c) * down, bottom - top, slope


@kernel
def _histograms(
    data: Pointer,
    histograms: Pointer,
    d_data: Pointer,
    levels: Pointer,
    table: Pointer,
    centres: Pointer,
    to_cells: Pointer,
    turns: Pointer,
    d_frames: Pointer,
    slots: Int,
    channels: Int,
    length: Long,
    side: Int,
    cells: Int,
    directions: Int,
    rate: Float,
    FRAMES: tl.constexpr,
    BACKWARD: tl.constexpr,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Backward, ``histograms`` holds their gradient, and ``d_frames`` gets those of the centre and the two matrices."""
    job = tl.program_id(0).to(tl.int64)
    if FRAMES:
        slot = job // channels
        start, height, width = address_of(table, tl.load(levels + slot))
        start += (slot // slots * channels + job % channels) * length
        centre_x, centre_y = tl.load(centres + 2 * slot), tl.load(centres + 2 * slot + 1)
        a, b, c, d = _load_matrix(to_cells + 4 * slot)
        turning, reach = _load_matrix(turns + 4 * slot), (cells + 1) * 0.5 / tl.abs(a * d - b * c)
        left, columns = span(centre_x, reach * (tl.abs(b) + tl.abs(d)) + 0.01, width, 1)
        top, rows = span(centre_y, reach * (tl.abs(a) + tl.abs(c)) + 0.01, height, 1)
    else:
        start, height, width, left, top, columns, rows = job * side * side, side, side, 0, 0, side, side
        centre_x, centre_y, a = (side - 1) * 0.5, (side - 1) * 0.5, tl.div_rn(cells.to(tl.float32), side.to(tl.float32))
        b, c, d, turning = 0.0, 0.0, a, (1.0, 0.0, 0.0, 1.0)
    cell, heading = tl.arange(0, CELLS)[:, None], tl.arange(0, DIRECTIONS)[None, :]
    own, middle = histograms + job * cells * cells * directions, (cells - 1) * 0.5
    sums, zero = tl.full((CELLS, DIRECTIONS), 0, tl.float32), tl.full((BLOCK,), 0, tl.float32)
    d_x, d_y, d_a, d_b, d_c, d_d, d_e, d_f, d_g, d_h = zero, zero, zero, zero, zero, zero, zero, zero, zero, zero
    for first in range(0, rows * columns, BLOCK):
        pixel = first + tl.arange(0, BLOCK)
        y, x = top + pixel // columns, left + pixel % columns
        dx, dy = x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y
        u, v = _times((a, b, c, d), dx, dy)
        live = (pixel < rows * columns) & (tl.maximum(tl.abs(u), tl.abs(v)) < middle + (1 - 2 * BIN_TOLERANCE))
        u, v = tl.where(live, u, 0.0), tl.where(live, v, 0.0)
        gx, gy = read_gradient(data + start, height, width, y, x, live)
        tx, ty = _times(turning, gx, gy)
        tx, ty, norm = direction(tx, ty)
        lower, upper, turn = split_bins(turns_of(tx, ty) * directions, directions)
        exponent = (u * u + v * v) * rate
        window = tl.exp(-tl.minimum(exponent, 40.0))
        if BACKWARD:
            value, along_u, along_v, slope = _interpolate(
                own, u + middle, v + middle, lower, upper, turn, cells, directions
            )
            d_tx, d_ty = undirect(tx, ty, window * value, window * slope * directions)
            d_tx, d_ty = tl.where(norm > 0, d_tx, 0.0), tl.where(norm > 0, d_ty, 0.0)
            e, f, g, h = turning
            add_gradient(d_data + start, height, width, y, x, e * d_tx + g * d_ty, f * d_tx + h * d_ty, norm > 0)
            if FRAMES:
                fading = tl.where(exponent <= 40, 2 * rate * value, 0.0)
                d_u, d_v = norm * window * (along_u - fading * u), norm * window * (along_v - fading * v)
                d_x, d_y = d_x - (a * d_u + c * d_v), d_y - (b * d_u + d * d_v)
                d_a, d_b, d_c, d_d = d_a + d_u * dx, d_b + d_u * dy, d_c + d_v * dx, d_d + d_v * dy
                d_e, d_f, d_g, d_h = d_e + d_tx * gx, d_f + d_tx * gy, d_g + d_ty * gx, d_h + d_ty * gy
        else:
            in_cells = _tent((u + middle)[None, :] - cell % cells) * _tent((v + middle)[None, :] - cell // cells)
            above = norm * window * turn
            votes = tl.where(lower[:, None] == heading, (norm * window - above)[:, None], 0.0)
            votes += tl.where(upper[:, None] == heading, above[:, None], 0.0)
            sums += tl.dot(in_cells, votes, input_precision="ieee")
    if not BACKWARD:
        tl.store(own + cell * directions + heading, sums, (cell < cells * cells) & (heading < directions))
    elif FRAMES:
        totals = d_x, d_y, d_a, d_b, d_c, d_d, d_e, d_f, d_g, d_h
        for index in tl.static_range(10):
            tl.store(d_frames + 10 * job + index, tl.sum(totals[index]))


def _accepts(bins: Bins, layout: Layout | None = None, **_: Any) -> bool:
    return (
        bins.cells <= _MAX_CELLS and bins.directions <= _MAX_DIRECTIONS and (layout is None or has_small_levels(layout))
    )


def _launch(
    data: Tensor, histograms: Tensor, d_data: Tensor | None, frames: list[Tensor], bins: Bins, **sizes: int
) -> None:
    cells, directions = padded(bins.cells**2, 16), padded(bins.directions, 8)
    tiling = {"CELLS": cells, "DIRECTIONS": directions, "BLOCK": _TILE // max(cells, directions)}
    if d_data is None:  # The product's operands would not fit the registers.
        tiling["BLOCK"] //= 2
    settings = {"cells": bins.cells, "directions": bins.directions, "rate": 0.5 / bins.window**2}
    pointers = data, histograms, data if d_data is None else d_data, *(frames or [data] * 6)
    kind = {"FRAMES": bool(frames), "BACKWARD": d_data is not None}
    sizes = {"slots": 1, "channels": 1, "length": 0, "side": 0} | sizes
    launch(_histograms, histograms.numel() // bins.length, *pointers, **sizes, **settings, **kind, **tiling)


def _launch_on_frames(
    histograms: Tensor,
    d_data: Tensor | None,
    d_frames: Tensor,
    data: Tensor,
    levels: Tensor,
    centres: Tensor,
    to_cells: Tensor,
    turns: Tensor,
    layout: Layout,
    bins: Bins,
    **_: Any,
) -> None:
    frames = [levels, layout.address_table(data), centres, to_cells, turns, d_frames]
    _launch(data, histograms, d_data, frames, bins, slots=levels.shape[1], channels=data.shape[1], length=layout.length)


@BACKEND.forward(frame_histograms, accepts=_accepts)
def frames_forward(**arguments: Any) -> Tensor:
    histograms = frame_histograms.like(**arguments)
    _launch_on_frames(histograms, None, histograms, **arguments)
    return histograms


@BACKEND.backward(frame_histograms, deterministic=False)
def frames_backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    d_data, d_frames = torch.zeros_like(arguments["data"]), grad.new_empty(*grad.shape[:3], 10)
    _launch_on_frames(grad, d_data, d_frames, **arguments)
    # An operator's results may not share memory, as the slices of a single keypoint would.
    centres, to_cells, turns = (part.clone() for part in d_frames.sum(2).split([2, 4, 4], -1))
    return {
        "data": d_data,
        "centres": centres,
        "to_cells": to_cells.unflatten(-1, (2, 2)),
        "turns": turns.unflatten(-1, (2, 2)),
    }


@BACKEND.forward(patch_histograms, accepts=_accepts)
def patches_forward(patches: Tensor, bins: Bins) -> Tensor:
    histograms = patch_histograms.like(patches, bins)
    _launch(patches, histograms, None, [], bins, side=patches.shape[-1])
    return histograms


@BACKEND.backward(patch_histograms, deterministic=False)
def patches_backward(grad: Tensor, patches: Tensor, bins: Bins) -> dict[str, Tensor]:
    d_patches = torch.zeros_like(patches)
    _launch(patches, grad, d_patches, [], bins, side=patches.shape[-1])
    return {"patches": d_patches}
