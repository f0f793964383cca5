"""The position, scale and height of peaks. A thread fits the peak of one slot."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.keypoints.quadratic import (
    add_along,
    add_mixed,
    add_to_difference,
    peak_of,
    read_derivatives,
    solve,
)
from torchdesc._backends.gpu.shared.levels import address_of, address_table, has_small_levels
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Long,
    Pointer,
    Tile,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
)
from torchdesc._base.layout import Layout
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks, fit_peaks

_BLOCK = 128
_LOG_2 = fixed(math.log(2))


@helper
def _locate(
    levels: Pointer,
    rows: Pointer,
    columns: Pointer,
    table: Pointer,
    slots: Int,
    total: Long,
    length: Long,
    BLOCK: tl.constexpr,
) -> tuple[Tile, ...]:
    """Each thread's slot, its level, row and column, its offset in the data, and its level's area and width."""
    slot = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = slot < total
    level, y, x = tl.load(levels + slot, live, -1), tl.load(rows + slot, live, 0), tl.load(columns + slot, live, 0)
    start, height, width = address_of(table, level)
    return slot, level, y, x, slot // slots * length + start + y * width + x, height * width, width


@helper
def _sigma(level: Tile, offset: Tile, base_sigma: Float, depth: Int) -> Tile:
    """``base_sigma * 2 ** ((index + offset) / levels_per_octave)``, for the level's index in its octave."""
    steps = (tl.maximum(level, 0) % depth).to(tl.float32) + offset
    return base_sigma * tl.exp2(tl.div_rn(steps, (depth - 3).to(tl.float32)))


@kernel
def _forward(
    data: Pointer,
    levels: Pointer,
    rows: Pointer,
    columns: Pointer,
    table: Pointer,
    centres: Pointer,
    sigmas: Pointer,
    scores: Pointer,
    slots: Int,
    total: Long,
    length: Long,
    depth: Int,
    base_sigma: Float,
    BLOCK: tl.constexpr,
) -> None:
    """With slopes ``g`` and Hessian ``H``, the peak has the offset ``o = -H⁻¹ g`` and the value ``d + g·o / 2``."""
    slot, level, y, x, at, area, width = _locate(levels, rows, columns, table, slots, total, length, BLOCK)
    centre, slopes, hessian, size = read_derivatives(data + at, area, width, level >= 0)
    dx, dy, ds, value = peak_of(centre, slopes, hessian, size)
    tl.store(centres + 2 * slot, x.to(tl.float32) + dx, slot < total)
    tl.store(centres + 2 * slot + 1, y.to(tl.float32) + dy, slot < total)
    tl.store(sigmas + slot, _sigma(level, ds, base_sigma, depth), slot < total)
    tl.store(scores + slot, tl.abs(value), slot < total)


@kernel
def _backward(
    data: Pointer,
    levels: Pointer,
    rows: Pointer,
    columns: Pointer,
    table: Pointer,
    d_centres: Pointer,
    d_sigmas: Pointer,
    d_scores: Pointer,
    d_data: Pointer,
    slots: Int,
    total: Long,
    length: Long,
    depth: Int,
    base_sigma: Float,
    BLOCK: tl.constexpr,
) -> None:
    """The offsets solve ``H o = -g``, so with ``H p = -d_o`` the slopes get ``p`` and the Hessian ``p oᵀ``."""
    slot, level, _y, _x, at, area, width = _locate(levels, rows, columns, table, slots, total, length, BLOCK)
    used = level >= 0
    centre, slopes, hessian, size = read_derivatives(data + at, area, width, used)
    dx, dy, ds, value = peak_of(centre, slopes, hessian, size)
    d_value = tl.load(d_scores + slot, used, 0.0) * ((value > 0).to(tl.float32) - (value < 0).to(tl.float32))
    d_level = tl.load(d_sigmas + slot, used, 0.0) * _sigma(level, ds, base_sigma, depth) * _LOG_2 / (depth - 3)
    d_offsets = tl.load(d_centres + 2 * slot, used, 0.0), tl.load(d_centres + 2 * slot + 1, used, 0.0), d_level
    pull_x, pull_y, pull_s = solve(hessian, size, d_offsets)
    # The value adds ``d_value o`` to the slopes and ``d_value o oᵀ / 2`` to the Hessian.
    half = d_value * 0.5
    pull_x, pull_y, pull_s = pull_x + half * dx, pull_y + half * dy, pull_s + half * ds
    target = d_data + at
    add_to_difference(target, area, d_value - 2 * (pull_x * dx + pull_y * dy + pull_s * ds), used)
    add_along(target, 1, area, pull_x + half * dx, pull_x * dx, used)
    add_along(target, width, area, pull_y + half * dy, pull_y * dy, used)
    add_along(target, area, area, pull_s + half * ds, pull_s * ds, used)
    add_mixed(target, width, 1, area, pull_x * dy + pull_y * dx, used)
    add_mixed(target, area, 1, area, pull_x * ds + pull_s * dx, used)
    add_mixed(target, area, width, area, pull_y * ds + pull_s * dy, used)


def _launch(function: Any, data: Tensor, peaks: Peaks, layout: Layout, *others: Tensor) -> None:
    total, slots = peaks.levels.numel(), peaks.levels.shape[1]
    sizes = {"slots": slots, "total": total, "length": data.shape[-1], "depth": layout.depth()}
    pointers = data, *peaks, address_table(layout, data), *others
    launch(function, blocks(total, _BLOCK), *pointers, **sizes, base_sigma=layout.base_sigma, BLOCK=_BLOCK)


@BACKEND.forward(fit_peaks, accepts=has_small_levels)
def forward(data: Tensor, peaks: Peaks, layout: Layout) -> Fits:
    fits = fit_peaks.like(data=data, peaks=peaks)
    _launch(_forward, data, peaks, layout, *fits)
    return fits


def add_gradient(d_data: Tensor, grads: Fits, data: Tensor, peaks: Peaks, layout: Layout) -> None:
    _launch(_backward, data, peaks, layout, *grads, d_data)


@BACKEND.backward(fit_peaks, deterministic=False)
def backward(*grads: Tensor, data: Tensor, peaks: Peaks, layout: Layout) -> dict[str, Tensor]:
    d_data = torch.zeros_like(data)
    add_gradient(d_data, Fits(*grads), data, peaks, layout)
    return {"data": d_data}
