"""Bilinear patches. A program takes a block of the pixels of one channel of one patch.

The pixel at ``(u, v)`` from the middle of its patch is sampled at ``affine @ (u, v, 1)``, held to the level's border.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import clamp
from torchdesc._backends.gpu.shared.levels import address_table, channel_address, has_small_levels
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile, Tiles
from torchdesc._primitives.scale_space.sampling import sample_patches
from torchdesc._types.layout import Layout

_BLOCK = fixed(512)


@helper
def _axis(row_ptr: Pointer, u: Tile, v: Tile, length: Int) -> tuple[Tile, Tile, Tile]:
    """The pixel before each sample, the share of the next, and whether the sample lies on the level."""
    position = (tl.load(row_ptr) * u + tl.load(row_ptr + 2)) + tl.load(row_ptr + 1) * v
    last = (length - 1).to(tl.float32)
    inside = clamp(position, 0.0, last)
    lower = tl.minimum(inside.to(tl.int32), tl.maximum(length - 2, 0))
    return lower, inside - lower.to(tl.float32), inside == position


@helper
def _between(first: Tile, second: Tile, share: Tile) -> Tile:
    """Exact at both ends, as ``torch.lerp`` is."""
    return tl.where(share < 0.5, first + (second - first) * share, second - (second - first) * (1 - share))


@helper
def _store_row(row_ptr: Pointer, slopes: Tile, u: Tile, v: Tile) -> None:
    """The gradient of one row of the frame's matrix, from that of the samples' positions along that axis."""
    tl.store(row_ptr, tl.sum(slopes * u))
    tl.store(row_ptr + 1, tl.sum(slopes * v))
    tl.store(row_ptr + 2, tl.sum(slopes))


@helper
def _from_middle(pixel: Tile, size: Int) -> tuple[Tile, Tile]:
    return (pixel % size).to(tl.float32) - (size - 1) * 0.5, (pixel // size).to(tl.float32) - (size - 1) * 0.5


@helper
def _corners(first: Tile, height: Int, width: Int) -> Tiles:
    """The offsets of the upper left, upper right, lower left and lower right pixel around each sample."""
    right = (width > 1).to(tl.int32)
    below = (height > 1).to(tl.int32) * width
    return first, first + right, first + below, first + below + right


@helper
def _read(data_ptr: Pointer, corners: Tiles, live: Tile) -> Tiles:
    values: Tiles = ()
    for corner in tl.static_range(4):
        values += (tl.load(data_ptr + corners[corner], mask=live, other=0.0),)
    return values


@kernel
def _forward(
    data_ptr: Pointer,  # (B,channels,length)
    levels_ptr: Pointer,  # (B,slots)
    affine_ptr: Pointer,  # (B,slots,2,3)
    table_ptr: Pointer,  # (levels,3) addresses
    patches_ptr: Pointer,  # (B,slots,channels,size,size)
    slots: Int,
    channels: Int,
    length: Long,
    size: Int,
) -> None:
    """An unused slot has a level of no rows, and so gets zeros."""
    job, pixel = own_block(size * size, _BLOCK)
    slot = job // channels
    start, height, width = channel_address(table_ptr, levels_ptr, job, slots, channels, length)
    u, v = _from_middle(pixel, size)
    column, right, _moves = _axis(affine_ptr + 6 * slot, u, v, width)
    row, down, _moves = _axis(affine_ptr + 6 * slot + 3, u, v, height)
    corners = _corners(row * width + column, height, width)
    live = (pixel < size * size) & (height > 0)
    upper_left, upper_right, lower_left, lower_right = _read(data_ptr + start, corners, live)
    upper, lower = _between(upper_left, upper_right, right), _between(lower_left, lower_right, right)
    tl.store(patches_ptr + job * size * size + pixel, _between(upper, lower, down), mask=pixel < size * size)


@kernel
def _backward(
    data_ptr: Pointer,  # (B,channels,length)
    levels_ptr: Pointer,  # (B,slots)
    affine_ptr: Pointer,  # (B,slots,2,3)
    table_ptr: Pointer,  # (levels,3) addresses
    grad_ptr: Pointer,  # (B,slots,channels,size,size)
    d_data_ptr: Pointer,  # (B,channels,length)
    d_affine_ptr: Pointer,  # (programs,2,3)
    slots: Int,
    channels: Int,
    length: Long,
    size: Int,
) -> None:
    """The four pixels get their shares. ``d_affine`` gets this program's part of the frame's gradient."""
    job, pixel = own_block(size * size, _BLOCK)
    slot = job // channels
    start, height, width = channel_address(table_ptr, levels_ptr, job, slots, channels, length)
    u, v = _from_middle(pixel, size)
    column, right, moves_across = _axis(affine_ptr + 6 * slot, u, v, width)
    row, down, moves_down = _axis(affine_ptr + 6 * slot + 3, u, v, height)
    corners = _corners(row * width + column, height, width)
    live = (pixel < size * size) & (height > 0)

    given = tl.load(grad_ptr + job * size * size + pixel, mask=live, other=0.0)
    d_upper = given * (1 - down)
    d_lower = given * down
    shares = d_upper * (1 - right), d_upper * right, d_lower * (1 - right), d_lower * right
    for corner in tl.static_range(4):
        tl.atomic_add(d_data_ptr + start + corners[corner], shares[corner], mask=live, sem="relaxed")

    upper_left, upper_right, lower_left, lower_right = _read(data_ptr + start, corners, live)
    d_x = d_upper * (upper_right - upper_left) + d_lower * (lower_right - lower_left)
    d_y = given * (_between(lower_left, lower_right, right) - _between(upper_left, upper_right, right))
    part_ptr = d_affine_ptr + 6 * tl.program_id(0).to(tl.int64)
    _store_row(part_ptr, tl.where(moves_across, d_x, 0.0), u, v)
    _store_row(part_ptr + 3, tl.where(moves_down, d_y, 0.0), u, v)


def _shared(data: Tensor, levels: Tensor, affine: Tensor, layout: Layout, size: int) -> dict[str, Any]:
    return dict(
        data_ptr=data,
        levels_ptr=levels,
        affine_ptr=affine,
        table_ptr=address_table(layout, data),
        slots=levels.shape[1],
        channels=data.shape[1],
        length=data.shape[2],
        size=size,
    )


@BACKEND.forward(sample_patches, accepts=has_small_levels)
def forward(**arguments: Any) -> Tensor:
    patches = sample_patches.like(**arguments)
    programs = patches.shape[:3].numel() * blocks(patches.shape[3:].numel(), _BLOCK)
    _forward[programs](patches_ptr=patches, **_shared(**arguments))
    return patches


@BACKEND.backward(sample_patches, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    images, slots, channels, size, _ = grad.shape
    d_data = torch.zeros_like(arguments["data"])
    parts = grad.new_empty(images, slots, channels * blocks(size * size, _BLOCK), 2, 3)
    _backward[parts.shape[:3].numel()](grad_ptr=grad, d_data_ptr=d_data, d_affine_ptr=parts, **_shared(**arguments))
    return {"data": d_data, "affine": parts.sum(2)}
