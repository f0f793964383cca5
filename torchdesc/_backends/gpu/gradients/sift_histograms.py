"""Trilinear histograms of gradients. One warp takes one channel of a frame, or a patch.

A pixel at ``(u, v)`` cells from the centre votes ``|gradient| exp(-rate (u² + v²))``. The vote is shared linearly among
the two nearest cells along each axis and the two nearest directions.
"""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.gradients.trilinear import add_pixels, in_grid, pixel_gradients, store_cells
from torchdesc._backends.gpu.shared.levels import address_table, channel_address, has_small_levels
from torchdesc._backends.gpu.shared.matrices import times, transposed_times
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES, blocks
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile, Tiles
from torchdesc._backends.gpu.shared.windows import add_gradient, first_pixels, next_pixels, read_gradient, span
from torchdesc._primitives.gradients.sift_histograms import Bins, frame_histograms, patch_histograms
from torchdesc._types.layout import Layout

# The bins that a thread can keep in its registers. A larger histogram is divided among several programs.
_REGISTERS = 128
_MAX_CELLS = 8
_MAX_DIRECTIONS = 32


@helper
def _load_matrix(ptr: Pointer) -> Tiles:
    return tl.load(ptr), tl.load(ptr + 1), tl.load(ptr + 2), tl.load(ptr + 3)


@helper
def _add_outer_product(matrix: Tiles, first_x: Tile, first_y: Tile, x: Tile, y: Tile) -> Tiles:
    xx, xy, yx, yy = matrix
    return xx + first_x * x, xy + first_x * y, yx + first_y * x, yy + first_y * y


@helper
def _store_sums(ptr: Pointer, values: Tiles) -> None:
    for index in tl.static_range(len(values)):
        tl.store(ptr + index, tl.sum(values[index]))


@helper
def _bounding_box(
    centre_x: Tile, centre_y: Tile, to_cells: Tiles, height: Int, width: Int, CELLS: tl.constexpr
) -> Tiles:
    """The top, left, rows and columns of the pixels that can reach a cell, without the level's border."""
    xx, xy, yx, yy = to_cells
    reach = (CELLS + 1) * 0.5 / tl.abs(xx * yy - xy * yx)
    left, columns = span(centre_x, reach * (tl.abs(xy) + tl.abs(yy)) + 0.01, width, 1)
    top, rows = span(centre_y, reach * (tl.abs(xx) + tl.abs(yx)) + 0.01, height, 1)
    return top, left, rows, columns


@kernel(warps=1, fuses=True)
def _frames_forward(
    data_ptr: Pointer,  # (B,channels,length)
    levels_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    centres_ptr: Pointer,  # (B,slots,2)
    to_cells_ptr: Pointer,  # (B,slots,2,2)
    turns_ptr: Pointer,  # (B,slots,2,2)
    histograms_ptr: Pointer,  # (B,slots,channels,CELLS,CELLS,DIRECTIONS)
    slots: Int,
    channels: Int,
    length: Long,
    parts: Int,  # programs for each histogram
    rate: Float,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """A program owns ``ROWS`` by ``COLUMNS`` cells, by default all. Each thread keeps their bins in its registers."""
    job, part = tl.program_id(0) // parts, tl.program_id(0) % parts
    slot = (job // channels).to(tl.int64)
    start, height, width = channel_address(table_ptr, levels_ptr, job, slots, channels, length)
    level_ptr = data_ptr + start
    centre_x = tl.load(centres_ptr + 2 * slot)
    centre_y = tl.load(centres_ptr + 2 * slot + 1)
    placing, turning = _load_matrix(to_cells_ptr + 4 * slot), _load_matrix(turns_ptr + 4 * slot)
    top, left, rows, columns = _bounding_box(centre_x, centre_y, placing, height, width, CELLS)

    sums = repeated(tl.full((LANES,), 0, tl.float32), ROWS * COLUMNS * DIRECTIONS)
    row, column = first_pixels(columns)
    for _ in range(0, rows * columns, LANES):
        y, x = top + row, left + column
        u, v = times(placing, x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y)
        gx, gy = read_gradient(level_ptr, height, width, y, x, (row < rows) & in_grid(u, v, CELLS), INSIDE=True)
        gx, gy = times(turning, gx, gy)
        sums = add_pixels(sums, gx, gy, u, v, rate, part, CELLS, ROWS, COLUMNS)
        row, column = next_pixels(row, column, columns)
    store_cells(histograms_ptr, job, sums, part, CELLS, ROWS, COLUMNS)


@kernel(warps=1, fuses=True)
def _frames_backward(
    data_ptr: Pointer,  # (B,channels,length)
    levels_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    centres_ptr: Pointer,  # (B,slots,2)
    to_cells_ptr: Pointer,  # (B,slots,2,2)
    turns_ptr: Pointer,  # (B,slots,2,2)
    grad_ptr: Pointer,  # (B,slots,channels,CELLS,CELLS,DIRECTIONS)
    d_data_ptr: Pointer,  # (B,channels,length)
    d_centres_ptr: Pointer,  # (B,slots,channels,2)
    d_to_cells_ptr: Pointer,  # (B,slots,channels,2,2)
    d_turns_ptr: Pointer,  # (B,slots,channels,2,2)
    slots: Int,
    channels: Int,
    length: Long,
    rate: Float,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
) -> None:
    """Windows overlap, so pixels are added to atomically. The frame's gradients are written for each channel."""
    job = tl.program_id(0).to(tl.int64)
    slot = job // channels
    start, height, width = channel_address(table_ptr, levels_ptr, job, slots, channels, length)
    centre_x = tl.load(centres_ptr + 2 * slot)
    centre_y = tl.load(centres_ptr + 2 * slot + 1)
    placing, turning = _load_matrix(to_cells_ptr + 4 * slot), _load_matrix(turns_ptr + 4 * slot)
    top, left, rows, columns = _bounding_box(centre_x, centre_y, placing, height, width, CELLS)
    own_grad_ptr = grad_ptr + job * (CELLS * CELLS * DIRECTIONS)

    zero = tl.full((LANES,), 0, tl.float32)
    d_placing, d_turning = repeated(zero, 4), repeated(zero, 4)
    all_d_u, all_d_v = zero, zero
    row, column = first_pixels(columns)
    for _ in range(0, rows * columns, LANES):
        y, x = top + row, left + column
        dx, dy = x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y
        u, v = times(placing, dx, dy)
        gx, gy = read_gradient(data_ptr + start, height, width, y, x, (row < rows) & in_grid(u, v, CELLS), INSIDE=True)
        turned_x, turned_y = times(turning, gx, gy)
        votes, d_turned_x, d_turned_y, d_u, d_v = pixel_gradients(
            own_grad_ptr, turned_x, turned_y, u, v, rate, CELLS, DIRECTIONS
        )
        d_gx, d_gy = transposed_times(turning, d_turned_x, d_turned_y)
        add_gradient(d_data_ptr + start, height, width, y, x, d_gx, d_gy, votes, INSIDE=True)
        d_turning = _add_outer_product(d_turning, d_turned_x, d_turned_y, gx, gy)
        d_placing = _add_outer_product(d_placing, d_u, d_v, dx, dy)
        all_d_u = all_d_u + d_u
        all_d_v = all_d_v + d_v
        row, column = next_pixels(row, column, columns)
    _store_sums(d_centres_ptr + 2 * job, transposed_times(placing, -all_d_u, -all_d_v))
    _store_sums(d_to_cells_ptr + 4 * job, d_placing)
    _store_sums(d_turns_ptr + 4 * job, d_turning)


@helper
def _on_patch(position: Tile, side: Int, CELLS: tl.constexpr) -> Tile:
    """A row's or a column's distance from the middle of the patch, in cells."""
    return (position.to(tl.float32) - (side - 1) * 0.5) * tl.div_rn(tl.full((), CELLS, tl.float32), side.to(tl.float32))


@kernel(warps=1, fuses=True)
def _patches_forward(
    patches_ptr: Pointer,  # (N,side,side)
    histograms_ptr: Pointer,  # (N,CELLS,CELLS,DIRECTIONS)
    side: Int,
    parts: Int,  # programs for each histogram
    rate: Float,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """As :func:`_frames_forward`, for cells that span the patch."""
    job, part = tl.program_id(0) // parts, tl.program_id(0) % parts
    patch_ptr = patches_ptr + job.to(tl.int64) * side * side
    sums = repeated(tl.full((LANES,), 0, tl.float32), ROWS * COLUMNS * DIRECTIONS)
    y, x = first_pixels(side)
    for _ in range(0, side * side, LANES):
        gx, gy = read_gradient(patch_ptr, side, side, y, x, y < side)
        u, v = _on_patch(x, side, CELLS), _on_patch(y, side, CELLS)
        sums = add_pixels(sums, gx, gy, u, v, rate, part, CELLS, ROWS, COLUMNS)
        y, x = next_pixels(y, x, side)
    store_cells(histograms_ptr, job, sums, part, CELLS, ROWS, COLUMNS)


@kernel(warps=1, fuses=True)
def _patches_backward(
    patches_ptr: Pointer,  # (N,side,side)
    grad_ptr: Pointer,  # (N,CELLS,CELLS,DIRECTIONS)
    d_patches_ptr: Pointer,  # (N,side,side)
    side: Int,
    rate: Float,
    CELLS: tl.constexpr,
    DIRECTIONS: tl.constexpr,
) -> None:
    """A pixel adds to its four neighbours, which other threads of the program add to as well."""
    job = tl.program_id(0).to(tl.int64)
    start = job * side * side
    own_grad_ptr = grad_ptr + job * (CELLS * CELLS * DIRECTIONS)
    y, x = first_pixels(side)
    for _ in range(0, side * side, LANES):
        gx, gy = read_gradient(patches_ptr + start, side, side, y, x, y < side)
        u, v = _on_patch(x, side, CELLS), _on_patch(y, side, CELLS)
        votes, d_gx, d_gy, _d_u, _d_v = pixel_gradients(own_grad_ptr, gx, gy, u, v, rate, CELLS, DIRECTIONS)
        add_gradient(d_patches_ptr + start, side, side, y, x, d_gx, d_gy, votes)
        # As `showing_divergence` asks. The pixel is in the cache here, so this is cheaper than `start_gradient`.
        own = start + (y * side + x)
        zero_or_nan = tl.load(patches_ptr + own, mask=y < side, other=0.0) * 0
        tl.store(d_patches_ptr + own, zero_or_nan, mask=zero_or_nan != 0)
        y, x = next_pixels(y, x, side)


def _accepts(bins: Bins, layout: Layout | None = None, **_: Any) -> bool:
    fits = bins.cells <= _MAX_CELLS and bins.directions <= _MAX_DIRECTIONS
    return fits and (layout is None or has_small_levels(layout))


def _variant(bins: Bins, **_: Any) -> dict[str, Any]:
    return {"cells": bins.cells, "directions": bins.directions}


def _settings(bins: Bins) -> dict[str, Any]:
    return dict(rate=0.5 / bins.window**2, CELLS=bins.cells, DIRECTIONS=bins.directions)


class _Parts(NamedTuple):
    number: int
    rows: int
    columns: int


def _parts(bins: Bins) -> _Parts:
    """The cells that fit one thread's registers, and how many such parts cover the grid."""
    columns = min(bins.cells, _REGISTERS // bins.directions)
    rows = min(bins.cells, _REGISTERS // (columns * bins.directions))
    return _Parts(blocks(bins.cells, rows) * blocks(bins.cells, columns), rows, columns)


def _on_levels(data: Tensor, levels: Tensor, layout: Layout, bins: Bins) -> dict[str, Any]:
    """What both kernels on frames take."""
    pointers = dict(data_ptr=data, levels_ptr=levels, table_ptr=address_table(layout, data))
    return dict(pointers, slots=levels.shape[1], channels=data.shape[1], length=data.shape[2]) | _settings(bins)


@BACKEND.forward(frame_histograms, accepts=_accepts, variant=_variant)
def frames_forward(
    data: Tensor, levels: Tensor, centres: Tensor, to_cells: Tensor, turns: Tensor, layout: Layout, bins: Bins, **_: Any
) -> Tensor:
    histograms = frame_histograms.like(data, levels, bins)
    parts = _parts(bins)
    programs = levels.numel() * data.shape[1] * parts.number
    _frames_forward[programs](
        centres_ptr=centres,
        to_cells_ptr=to_cells,
        turns_ptr=turns,
        histograms_ptr=histograms,
        **_on_levels(data, levels, layout, bins),
        parts=parts.number,
        ROWS=parts.rows,
        COLUMNS=parts.columns,
    )
    return histograms


@BACKEND.backward(frame_histograms, deterministic=False)
def frames_backward(
    grad: Tensor,
    data: Tensor,
    levels: Tensor,
    centres: Tensor,
    to_cells: Tensor,
    turns: Tensor,
    layout: Layout,
    bins: Bins,
    **_: Any,
) -> dict[str, Tensor]:
    channels = data.shape[1]
    d_data = torch.zeros_like(data)
    frames = {"centres": centres, "to_cells": to_cells, "turns": turns}
    found = {name: grad.new_empty(*levels.shape, channels, *value.shape[2:]) for name, value in frames.items()}
    _frames_backward[levels.numel() * channels](
        centres_ptr=centres,
        to_cells_ptr=to_cells,
        turns_ptr=turns,
        grad_ptr=grad,
        d_data_ptr=d_data,
        d_centres_ptr=found["centres"],
        d_to_cells_ptr=found["to_cells"],
        d_turns_ptr=found["turns"],
        **_on_levels(data, levels, layout, bins),
    )
    sums = {name: value.sum(2) if channels > 1 else value.squeeze(2) for name, value in found.items()}
    return {"data": d_data} | sums


@BACKEND.forward(patch_histograms, accepts=_accepts, variant=_variant)
def patches_forward(patches: Tensor, bins: Bins) -> Tensor:
    histograms = patch_histograms.like(patches, bins)
    parts = _parts(bins)
    programs = len(patches) * parts.number
    _patches_forward[programs](
        patches_ptr=patches,
        histograms_ptr=histograms,
        side=patches.shape[-1],
        parts=parts.number,
        ROWS=parts.rows,
        COLUMNS=parts.columns,
        **_settings(bins),
    )
    return histograms


@BACKEND.backward(patch_histograms, deterministic=False)
def patches_backward(grad: Tensor, patches: Tensor, bins: Bins) -> dict[str, Tensor]:
    d_patches = torch.zeros_like(patches)
    _patches_backward[len(patches)](
        patches_ptr=patches, grad_ptr=grad, d_patches_ptr=d_patches, side=patches.shape[-1], **_settings(bins)
    )
    return {"patches": d_patches}
