"""The Gaussian scale space and its adjoint: one launch for each level, which it reads and writes once."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import fma
from torchdesc._backends.gpu.shared.levels import has_small_levels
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
from torchdesc._base.layout import Address, Layout
from torchdesc._base.tables import constant
from torchdesc._primitives.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.filters import gaussian_taps

_TILE = 4096
_BLOCK = 2048
_MAX_RADIUS = 96
_NOWHERE = Address(0, 0, 0)


@helper
def _tile(height: Int, width: Int, radius: Int, ROWS: tl.constexpr, SPAN: tl.constexpr) -> tuple[Tile, ...]:
    """A program's image, rows and columns. It reads ``SPAN`` columns, and writes all but ``radius`` on each side."""
    own = SPAN - 2 * radius
    across, down = (width + own - 1) // own, (height + ROWS - 1) // ROWS
    program, lane = tl.program_id(0), tl.arange(0, SPAN)[None, :]
    y = program // across % down * ROWS + tl.arange(0, ROWS)[:, None]
    x = program % across * own + lane - radius
    writes = (y < height) & (lane >= radius) & (lane < SPAN - radius) & (x < width)
    return (program // (across * down)).to(tl.int64), y, x, writes


@helper
def _shifted(tile: Tile, shift: Int, ROWS: tl.constexpr, SPAN: tl.constexpr) -> Tile:
    return tl.gather(tile, tl.broadcast_to((tl.arange(0, SPAN)[None, :] + shift) & (SPAN - 1), ROWS, SPAN), 1)


@kernel
def _blur(
    source: Pointer,
    target: Pointer,
    halved: Pointer,
    taps: Pointer,
    source_stride: Long,
    row_stride: Long,
    step: Int,
    length: Long,
    height: Int,
    width: Int,
    half_height: Int,
    half_width: Int,
    radius: Int,
    ROWS: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """A program blurs a tile, adding the taps in the definition's order. Even pixels also start the next octave."""
    image, y, x, writes = _tile(height, width, radius, ROWS, SPAN)
    columns = source + image * source_stride + tl.minimum(tl.maximum(x, 0), width - 1) * step
    down = tl.full((ROWS, SPAN), 0, tl.float32)
    for tap in range(2 * radius + 1):
        row = tl.minimum(tl.maximum(y + (tap - radius), 0), height - 1)
        down = fma(tl.load(columns + row.to(tl.int64) * row_stride), tl.load(taps + tap), down)
    both = tl.full((ROWS, SPAN), 0, tl.float32)
    for tap in range(2 * radius + 1):
        both = fma(_shifted(down, tap - radius, ROWS, SPAN), tl.load(taps + tap), both)
    tl.store(target + image * length + (y * width + x), both, writes)
    if half_height > 0:
        even = writes & ((y | x) & 1 == 0) & (y < 2 * half_height) & (x < 2 * half_width)
        tl.store(halved + image * length + ((y >> 1) * half_width + (x >> 1)), both, even)


@kernel
def _unblur(
    grad: Pointer,
    own: Pointer,
    halved: Pointer,
    target: Pointer,
    taps: Pointer,
    tails: Pointer,
    grad_stride: Long,
    length: Long,
    has_own: Int,
    height: Int,
    width: Int,
    half_height: Int,
    half_width: Int,
    radius: Int,
    ROWS: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """A tile of the blur's adjoint, plus the level's ``own`` gradient and that from the next octave.

    An edge pixel also gets the weight of all that was read beyond it, ``tails``.
    """
    image, y, x, writes = _tile(height, width, radius, ROWS, SPAN)
    columns, inside = grad + image * grad_stride + x, (x >= 0) & (x < width)
    edges = (y == 0).to(tl.float32) + (y == height - 1).to(tl.float32)
    down = tl.full((ROWS, SPAN), 0, tl.float32)
    for tap in range(2 * radius + 1):
        row = y + (tap - radius)
        values = tl.load(columns + row * width, inside & (row >= 0) & (row < height), 0.0)
        down = tl.fma(values, tl.load(taps + tap) + edges * tl.load(tails + tap), down)
    edges = (x == 0).to(tl.float32) + (x == width - 1).to(tl.float32)
    both = tl.full((ROWS, SPAN), 0, tl.float32)
    for tap in range(2 * radius + 1):
        both = tl.fma(
            _shifted(down, tap - radius, ROWS, SPAN), tl.load(taps + tap) + edges * tl.load(tails + tap), both
        )
    both += tl.load(own + image * length + (y * width + x), writes & (has_own > 0), 0.0)
    if half_height > 0:
        even = writes & ((y | x) & 1 == 0) & (y < 2 * half_height) & (x < 2 * half_width)
        both += tl.load(halved + image * half_height * half_width + ((y >> 1) * half_width + (x >> 1)), even, 0.0)
    tl.store(target + image * height * width + (y * width + x), both, writes)


@kernel
def _double(source: Pointer, target: Pointer, length: Long, height: Int, width: Int, BLOCK: tl.constexpr) -> None:
    """A program writes a run of the doubled image's pixels."""
    image, pixel = own_block(4 * height * width, BLOCK)
    y, x, live = pixel // (2 * width), pixel % (2 * width), pixel < 4 * height * width
    at = source + image * height * width + ((y >> 1) * width + (x >> 1))
    right, below = (x < 2 * width - 2).to(tl.int32), (y < 2 * height - 2).to(tl.int32) * width
    upper, lower = tl.load(at, live), tl.load(at + below, live)
    upper = tl.where(x & 1 == 1, (upper + tl.load(at + right, live)) * 0.5, upper)
    lower = tl.where(x & 1 == 1, (lower + tl.load(at + below + right, live)) * 0.5, lower)
    tl.store(target + image * length + pixel, tl.where(y & 1 == 1, (upper + lower) * 0.5, upper), live)


@helper
def _share(position: Tile, step: tl.constexpr, length: Int) -> Tile:
    """What a pixel gives to the doubled one ``step`` from its own."""
    return tl.where((step == 0) | ((position == length - 1) & (step == 1)), 1.0, 0.5)


@kernel
def _undouble(grad: Pointer, target: Pointer, height: Int, width: Int, BLOCK: tl.constexpr) -> None:
    """A program writes a run of the small image's pixels."""
    image, pixel = own_block(height * width, BLOCK)
    y, x, live = pixel // width, pixel % width, pixel < height * width
    at, total = grad + image * height * width * 4 + (4 * y * width + 2 * x), tl.full((BLOCK,), 0, tl.float32)
    for place in range(9):
        down, right = place // 3 - 1, place % 3 - 1
        value = tl.load(at + (down * 2 * width + right), live & (y + down >= 0) & (x + right >= 0), 0.0)
        total += value * _share(y, down, height) * _share(x, right, width)
    tl.store(target + image * height * width + pixel, total, live)


def _tiling(images: int, level: Address, half: Address, taps: list[float]) -> tuple[int, dict[str, int]]:
    radius = len(taps) // 2
    span = 128 if radius <= 32 else 256
    sizes = {"height": level.height, "width": level.width, "half_height": half.height, "half_width": half.width}
    programs = images * blocks(level.height, _TILE // span) * blocks(level.width, span - 2 * radius)
    return programs, sizes | {"radius": radius, "ROWS": _TILE // span, "SPAN": span}


def _accepts(layout: Layout, first_blur: float, **_: Any) -> bool:
    widest = max(step.sigma or 0 for step in layout.steps(first_blur)[: layout.depth])
    return 4 * widest <= _MAX_RADIUS and has_small_levels(layout)


def _halvings(layout: Layout) -> dict[int | None, Address]:
    """For each level that starts an octave, where."""
    levels = layout.levels
    return {step.source: levels[step.target] for step in layout.steps(0.0) if step.sigma is None}


@BACKEND.forward(gaussian_pyramid, accepts=_accepts)
def forward(images: Tensor, layout: Layout, first_blur: float) -> Tensor:
    data, levels, halvings = images.new_empty(len(images), layout.length), layout.levels, _halvings(layout)

    def level(address: Address) -> Tensor:
        return data[:, address.start : address.start + address.area].unflatten(1, (address.height, address.width))

    for remaining in reversed(range(-layout.first_octave)):
        count, height, width = images.shape
        # The last waits in the second level until the first is made from it.
        doubled = images.new_empty(count, 2 * height, 2 * width) if remaining else level(levels[1])
        programs = count * blocks(4 * height * width, _BLOCK)
        launch(_double, programs, images, doubled, length=doubled.stride(0), height=height, width=width, BLOCK=_BLOCK)
        images = doubled
    every = 2 ** max(layout.first_octave, 0)
    for step in layout.steps(first_blur):
        if step.sigma is not None:
            source = images[:, ::every, ::every] if step.source is None else level(levels[step.source])
            taps, half = gaussian_taps(step.sigma), halvings.get(step.target, _NOWHERE)
            programs, tiling = _tiling(len(data), levels[step.target], half, taps)
            pointers = source, level(levels[step.target]), data[:, half.start :], constant(tuple(taps), data)
            strides = dict(zip(("source_stride", "row_stride", "step"), source.stride()))
            launch(_blur, programs, *pointers, length=layout.length, **strides, **tiling)
    return data


@BACKEND.backward(gaussian_pyramid)
def backward(grad: Tensor, images: Tensor, layout: Layout, first_blur: float) -> dict[str, Tensor]:
    levels, halvings = layout.levels, _halvings(layout)
    # The whole gradient of the level that is next in turn, and that of the coarser octave's first level.
    total = coarser = grad[:, levels[-1].start :]
    for step in reversed(layout.steps(first_blur)):
        level = levels[step.target]
        if step.sigma is None:
            total, coarser = grad[:, levels[step.target - 1].start :], total
            continue
        taps, result = gaussian_taps(step.sigma), grad.new_empty(len(grad), level.height, level.width)
        radius, own = len(taps) // 2, grad[:, levels[step.source or 0].start :]
        tails = tuple([sum(taps[: radius - abs(tap - radius)]) for tap in range(len(taps))])
        programs, tiling = _tiling(len(grad), level, halvings.get(step.source, _NOWHERE), taps)
        pointers = total, own, coarser, result, constant(tuple(taps), grad), constant(tails, grad)
        strides = {"grad_stride": total.stride(0), "length": layout.length}
        launch(_unblur, programs, *pointers, has_own=int(step.source is not None), **strides, **tiling)
        total = result
    for _ in range(-layout.first_octave):
        count, height, width = len(total), total.shape[1] // 2, total.shape[2] // 2
        result = total.new_empty(count, height, width)
        launch(
            _undouble, count * blocks(height * width, _BLOCK), total, result, height=height, width=width, BLOCK=_BLOCK
        )
        total = result
    if layout.first_octave <= 0:
        return {"images": total}
    result, every = torch.zeros_like(images), 2**layout.first_octave
    result[:, ::every, ::every][:, : total.shape[1], : total.shape[2]] = total
    return {"images": result}
