"""Bilinear patches. A program takes one channel of one patch, a block of pixels at a time."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import clamp
from torchdesc._backends.gpu.shared.levels import address_of, has_small_levels
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Int,
    Long,
    Pointer,
    Tile,
    blocks,
    helper,
    kernel,
    launch,
    own_block,
)
from torchdesc._base.layout import Layout
from torchdesc._primitives.sampling import sample_patches

_BLOCK = 512


@helper
def _axis(row: Pointer, u: Tile, v: Tile, length: Int) -> tuple[Tile, Tile, Tile]:
    """The pixel before each sample, the share of the next, and whether the sample lies on the level."""
    position, last = (tl.load(row) * u + tl.load(row + 2)) + tl.load(row + 1) * v, (length - 1).to(tl.float32)
    inside = clamp(position, 0.0, last)
    lower = tl.minimum(inside.to(tl.int32), tl.maximum(length - 2, 0))
    return lower, inside - lower.to(tl.float32), inside == position


@helper
def _between(first: Tile, second: Tile, share: Tile) -> Tile:
    """Exact at both ends, as ``torch.lerp`` is."""
    return tl.where(share < 0.5, first + (second - first) * share, second - (second - first) * (1 - share))


@helper
def _store_row(row: Pointer, slopes: Tile, u: Tile, v: Tile) -> None:
    tl.store(row, tl.sum(slopes * u))
    tl.store(row + 1, tl.sum(slopes * v))
    tl.store(row + 2, tl.sum(slopes))


@kernel
def _sample(
    data: Pointer,
    levels: Pointer,
    affine: Pointer,
    table: Pointer,
    patches: Pointer,
    d_data: Pointer,
    d_affine: Pointer,
    slots: Int,
    channels: Int,
    length: Long,
    size: Int,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Backward, ``patches`` holds their gradient, and ``d_affine`` gets each program's part of the frame's."""
    job, pixel = own_block(size * size, BLOCK)
    slot = job // channels
    start, height, width = address_of(table, tl.load(levels + slot))
    u, v = (pixel % size).to(tl.float32) - (size - 1) * 0.5, (pixel // size).to(tl.float32) - (size - 1) * 0.5
    column, right, moves_across = _axis(affine + 6 * slot, u, v, width)
    row, down, moves_down = _axis(affine + 6 * slot + 3, u, v, height)
    at = (slot // slots * channels + job % channels) * length + start + (row * width + column)
    step, pitch, live = (
        (width > 1).to(tl.int32),
        (height > 1).to(tl.int32) * width,
        (pixel < size * size) & (height > 0),
    )
    a, b = tl.load(data + at, live, 0.0), tl.load(data + at + step, live, 0.0)
    c, d = tl.load(data + at + pitch, live, 0.0), tl.load(data + at + pitch + step, live, 0.0)
    upper, lower, own = _between(a, b, right), _between(c, d, right), patches + job * size * size + pixel
    if BACKWARD:
        grad = tl.load(own, live, 0.0)
        d_upper, d_lower = grad * (1 - down), grad * down
        tl.atomic_add(d_data + at, d_upper * (1 - right), live, sem="relaxed")
        tl.atomic_add(d_data + at + step, d_upper * right, live, sem="relaxed")
        tl.atomic_add(d_data + at + pitch, d_lower * (1 - right), live, sem="relaxed")
        tl.atomic_add(d_data + at + pitch + step, d_lower * right, live, sem="relaxed")
        part = d_affine + 6 * tl.program_id(0).to(tl.int64)
        _store_row(part, tl.where(moves_across, d_upper * (b - a) + d_lower * (d - c), 0.0), u, v)
        _store_row(part + 3, tl.where(moves_down, grad * (lower - upper), 0.0), u, v)
    else:
        tl.store(own, _between(upper, lower, down), pixel < size * size)


def _launch(
    patches: Tensor, gradients: list[Tensor], data: Tensor, levels: Tensor, affine: Tensor, layout: Layout, size: int
) -> None:
    pointers = data, levels, affine, layout.address_table(data), patches, *(gradients or [data] * 2)
    sizes = {"slots": levels.shape[1], "channels": data.shape[1], "length": layout.length, "size": size}
    programs = levels.numel() * data.shape[1] * blocks(size * size, _BLOCK)
    launch(_sample, programs, *pointers, **sizes, BACKWARD=bool(gradients), BLOCK=_BLOCK)


@BACKEND.forward(sample_patches, accepts=has_small_levels)
def forward(**arguments: Any) -> Tensor:
    patches = sample_patches.like(**arguments)
    _launch(patches, [], **arguments)
    return patches


@BACKEND.backward(sample_patches, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    images, slots, channels, size, _ = grad.shape
    d_data, parts = (
        torch.zeros_like(arguments["data"]),
        grad.new_empty(images, slots, channels * blocks(size * size, _BLOCK), 2, 3),
    )
    _launch(grad, [d_data, parts], **arguments)
    return {"data": d_data, "affine": parts.sum(2)}
