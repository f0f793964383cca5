"""The Gaussian scale space and its adjoint. Each level is read once and written once.

A program blurs a tile in two passes. First each thread filters a run of rows in one column. The results go through the
program's own piece of ``scratch``, and then each thread filters a run of columns in one row. A tile reads ``SPAN``
columns, and owns all but ``radius`` of them on each side.

Programs take several tiles in turn, so that ``scratch`` is small enough to stay in the cache.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.scale_space import blur_plans
from torchdesc._backends.gpu.scale_space.blur_plans import MAX_RADIUS, Blur, Plan, span_for, widest_radius
from torchdesc._backends.gpu.scale_space.doubling import double, undouble
from torchdesc._backends.gpu.scale_space.line_filters import REPEATED, RUN, STORED, ZEROS, add_tails, filter_run
from torchdesc._backends.gpu.shared.levels import has_small_levels
from torchdesc._backends.gpu.shared.registers import stacked
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import WARP, blocks
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile, Tiles
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._types.layout import Layout
from torchdesc._types.tables import constant

# About as many programs as a large card runs at once.
_PROGRAMS = 512
_FIELDS = fixed(len(Blur._fields))
_SOURCE, _TARGET, _OWN, _HEIGHT, _WIDTH, _TAPS, _RADIUS = map(fixed, range(7))
_COARSER, _COARSER_HEIGHT, _COARSER_WIDTH, _FINER, _FINER_WIDTH, _TILES_BEFORE = map(fixed, range(7, len(Blur._fields)))


@helper
def _size(blur_ptr: Pointer, FIELD: tl.constexpr) -> Tile:
    return tl.load(blur_ptr + FIELD).to(tl.int32)


@helper
def _first_tile(blur_ptr: Pointer, per_image: Int) -> Tile:
    """This program's first tile of a blur. The tiles of all blurs are dealt to an image's programs in one round."""
    return (tl.program_id(0) + per_image - _size(blur_ptr, _TILES_BEFORE) % per_image) % per_image


@helper
def _row_runs(columns: Tiles, scratch_ptr: Pointer, top: Int, left: Int, radius: Int, SPAN: tl.constexpr) -> Tiles:
    """Stores the first pass's results. Returns each thread's line in ``scratch``, its row and its first column.

    A line is indexed by the level's columns, in steps of ``RUN``.
    """
    thread = tl.arange(0, SPAN)
    tl.store(scratch_ptr + thread[:, None] * RUN + tl.arange(0, RUN)[None, :], stacked(columns))
    tl.debug_barrier()
    # Runs that would pass the tile's last own column move back, and repeat some of their neighbour's work.
    first = left + tl.minimum(thread // RUN * RUN, SPAN - 2 * radius - RUN)
    line_ptr = scratch_ptr + (radius - left) * RUN + thread % RUN
    return line_ptr, top + thread % RUN, first


@helper
def _in_next_octave(blur_ptr: Pointer, y: Tile, x: Tile) -> tuple[Tile, Tile]:
    """Which pixels also are pixels of the next octave's first level, and their offsets in that."""
    height, width = _size(blur_ptr, _COARSER_HEIGHT), _size(blur_ptr, _COARSER_WIDTH)
    is_even = ((y | x) & 1 == 0) & (y < 2 * height) & (x < 2 * width)
    return is_even, (y >> 1) * width + (x >> 1)


@kernel
def _blur(
    sources_ptr: Pointer,  # (N,source_length)
    data_ptr: Pointer,  # (N,length)
    table_ptr: Pointer,  # (blurs,fields), each a Blur
    all_taps_ptr: Pointer,  # (taps,) of all blurs
    scratch_ptr: Pointer,  # (programs,SPAN·RUN)
    source_length: Long,
    length: Long,
    first_blur: Int,
    stop_blur: Int,
    per_image: Int,  # programs
    SPAN: tl.constexpr,
) -> None:
    """``target[y, x] = Σ taps[i] taps[j] source[y + i - radius, x + j - radius]``, with the edge pixels repeated."""
    image = (tl.program_id(0) // per_image).to(tl.int64)
    scratch_ptr += tl.program_id(0).to(tl.int64) * (SPAN * RUN)
    for row in range(first_blur, stop_blur):
        blur_ptr = table_ptr + row * _FIELDS
        height = _size(blur_ptr, _HEIGHT)
        width = _size(blur_ptr, _WIDTH)
        radius = _size(blur_ptr, _RADIUS)
        source_ptr = sources_ptr + image * source_length + tl.load(blur_ptr + _SOURCE)
        target_ptr = data_ptr + image * length + tl.load(blur_ptr + _TARGET)
        coarser = tl.load(blur_ptr + _COARSER)
        taps_ptr = all_taps_ptr + tl.load(blur_ptr + _TAPS)
        across = tl.cdiv(width, SPAN - 2 * radius)
        tiles = across * tl.cdiv(height, RUN)
        tile = _first_tile(blur_ptr, per_image)
        while tile < tiles:
            top = tile // across * RUN
            left = tile % across * (SPAN - 2 * radius)
            first_row, column = tl.full((SPAN,), top, tl.int32), left - radius + tl.arange(0, SPAN)
            column = tl.minimum(tl.maximum(column, 0), width - 1)
            columns = filter_run(source_ptr + column, width, first_row, height, taps_ptr, radius, REPEATED)
            line_ptr, own_row, first_column = _row_runs(columns, scratch_ptr, top, left, radius, SPAN)
            blurred = stacked(filter_run(line_ptr, RUN, first_column, width, taps_ptr, radius, STORED))

            y = own_row[:, None]
            x = first_column[:, None] + tl.arange(0, RUN)[None, :]
            inside = (y < height) & (x < width)
            tl.store(target_ptr + (y * width + x), blurred, mask=inside)
            if coarser >= 0:
                is_even, offset = _in_next_octave(blur_ptr, y, x)
                tl.store(data_ptr + image * length + coarser + offset, blurred, mask=inside & is_even)
            # The next tile overwrites the scratch, and may read the level that this one wrote.
            tl.debug_barrier()
            tile += per_image


@kernel
def _unblur(
    sources_ptr: Pointer,  # (N,source_length)
    totals_ptr: Pointer,  # (N,length)
    table_ptr: Pointer,  # (blurs,fields), each a Blur
    all_taps_ptr: Pointer,  # (taps,) of all blurs
    scratch_ptr: Pointer,  # (programs,SPAN·RUN)
    grad_ptr: Pointer,  # (N,grad_length)
    source_length: Long,
    length: Long,
    grad_length: Long,
    first_blur: Int,
    stop_blur: Int,
    per_image: Int,  # programs
    SPAN: tl.constexpr,
) -> None:
    """A level's total gradient is the sum of three parts: the adjoint blur of the next level's total, the gradient
    that was given for the level itself, and at the even pixels the total of the next octave's first level. That
    octave adds its part itself, later, so that only three blurs of each octave wait for the coarser ones.

    The taps are symmetric, so the adjoint is the same filter with zeros beyond the edges, plus the edges' tails.
    """
    image = (tl.program_id(0) // per_image).to(tl.int64)
    scratch_ptr += tl.program_id(0).to(tl.int64) * (SPAN * RUN)
    for row in range(first_blur, stop_blur):
        blur_ptr = table_ptr + row * _FIELDS
        height = _size(blur_ptr, _HEIGHT)
        width = _size(blur_ptr, _WIDTH)
        radius = _size(blur_ptr, _RADIUS)
        source_ptr = sources_ptr + image * source_length + tl.load(blur_ptr + _SOURCE)
        target_ptr = totals_ptr + image * length + tl.load(blur_ptr + _TARGET)
        own, finer = tl.load(blur_ptr + _OWN), tl.load(blur_ptr + _FINER)
        taps_ptr = all_taps_ptr + tl.load(blur_ptr + _TAPS)
        tails_ptr = taps_ptr + 2 * radius + 1
        across = tl.cdiv(width, SPAN - 2 * radius)
        tiles = across * tl.cdiv(height, RUN)
        tile = _first_tile(blur_ptr, per_image)
        while tile < tiles:
            top = tile // across * RUN
            left = tile % across * (SPAN - 2 * radius)
            first_row, column = tl.full((SPAN,), top, tl.int32), left - radius + tl.arange(0, SPAN)
            # A column beside the level has no rows, and so reads as zeros.
            rows = tl.where((column >= 0) & (column < width), height, 0)
            columns = filter_run(source_ptr + column, width, first_row, rows, taps_ptr, radius, ZEROS)
            if (top == 0) | (top + RUN >= height):
                first_row = tl.where(rows > 0, first_row, height)
                columns = add_tails(columns, source_ptr + column, width, first_row, height, tails_ptr, radius)
            line_ptr, own_row, first_column = _row_runs(columns, scratch_ptr, top, left, radius, SPAN)
            sums = filter_run(line_ptr, RUN, first_column, width, taps_ptr, radius, STORED)
            if (left == 0) | (left + SPAN - 2 * radius >= width):
                sums = add_tails(sums, line_ptr, RUN, first_column, width, tails_ptr, radius)

            y = own_row[:, None]
            x = first_column[:, None] + tl.arange(0, RUN)[None, :]
            inside = (y < height) & (x < width)
            given = tl.load(grad_ptr + image * grad_length + own + (y * width + x), mask=inside & (own >= 0), other=0.0)
            total = stacked(sums) + given
            if finer >= 0:
                # Adding twice would be wrong, so the runs that moved back skip their neighbours' columns.
                is_own = inside & (x >= (left + tl.arange(0, SPAN) // RUN * RUN)[:, None])
                finer_ptr = totals_ptr + image * length + finer + 2 * (y * _size(blur_ptr, _FINER_WIDTH) + x)
                tl.store(finer_ptr, tl.load(finer_ptr, mask=is_own, other=0.0) + total, mask=is_own)
            else:
                tl.store(target_ptr + (y * width + x), total, mask=inside)
            tl.debug_barrier()
            tile += per_image


def _run(function: Any, plan: Plan, source: Tensor, buffer: Tensor, **own: Any) -> None:
    """The plan's launches. The first reads ``source``, and the others what has been written into ``buffer``."""
    images = len(buffer)
    most = min(blocks(_PROGRAMS, images), max(step.programs for step in plan.launches))
    scratch = buffer.new_empty(images * most, plan.span * blur_plans.RUN)
    table, taps = constant(plan.table, buffer, torch.int64), constant(plan.taps, buffer)
    for step in plan.launches:
        per_image = min(step.programs, most)
        function[images * per_image](
            sources_ptr=source,
            table_ptr=table,
            all_taps_ptr=taps,
            scratch_ptr=scratch,
            **own,
            source_length=source.stride(0),
            length=plan.length,
            first_blur=step.first,
            stop_blur=step.stop,
            per_image=per_image,
            SPAN=plan.span,
            num_warps=plan.span // WARP,
        )
        source = buffer


def _accepts(layout: Layout, first_blur: float, **_: Any) -> bool:
    return widest_radius(layout, first_blur) <= MAX_RADIUS and has_small_levels(layout)


def _variant(layout: Layout, first_blur: float, **_: Any) -> dict[str, Any]:
    is_wide = span_for(widest_radius(layout, first_blur)) > span_for(0)
    return {"doubled": layout.first_octave < 0, "wide_blur": is_wide}


def _subsampled(images: Tensor, layout: Layout) -> Tensor:
    """A view of the pixels from which the first level of a halved image is made."""
    every = 2**layout.first_octave
    first = layout.octaves()[0]
    return images[:, : first.height * every : every, : first.width * every : every]


@BACKEND.forward(gaussian_pyramid, accepts=_accepts, variant=_variant)
def forward(images: Tensor, layout: Layout, first_blur: float) -> Tensor:
    plan = blur_plans.forward_plan(layout, first_blur)
    if layout.first_octave > 0:
        images = _subsampled(images, layout).contiguous()
    for _ in range(-layout.first_octave):
        images = double(images)
    data = images.new_empty(len(images), plan.length)
    _run(_blur, plan, images, data, data_ptr=data)
    return data


@BACKEND.backward(gaussian_pyramid)
def backward(grad: Tensor, images: Tensor, layout: Layout, first_blur: float) -> dict[str, Tensor]:
    plan = blur_plans.backward_plan(layout, first_blur)
    first = layout.octaves()[0]
    totals = grad.new_empty(len(grad), plan.length)
    _run(_unblur, plan, grad, totals, totals_ptr=totals, grad_ptr=grad, grad_length=grad.shape[1])
    d_resampled = totals[:, : first.area()].unflatten(1, (first.height, first.width))
    if layout.first_octave >= 0:
        d_images = torch.zeros_like(images) if layout.first_octave else torch.empty_like(images)
        _subsampled(d_images, layout).copy_(d_resampled)
        return {"images": d_images}
    for _ in range(-layout.first_octave):
        d_resampled = undouble(d_resampled)
    return {"images": d_resampled}
