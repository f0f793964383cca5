"""The position, scale and height of peaks. A thread fits the peak of one slot."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.keypoints import quadratic
from torchdesc._backends.gpu.shared.levels import address_of, address_table, has_small_levels
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile
from torchdesc._primitives.keypoints.peak_fits import Fits, Peaks, fit_peaks
from torchdesc._types.layout import Layout

_BLOCK = fixed(128)
_LOG_2 = fixed(math.log(2))


@helper
def _locate(
    levels_ptr: Pointer,
    rows_ptr: Pointer,
    columns_ptr: Pointer,
    table_ptr: Pointer,
    slots: Int,
    total: Long,
    length: Long,
) -> tuple[Tile, ...]:
    """Each thread's slot, its level, row and column, its offset in the data, and its level's area and width."""
    slot = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    live = slot < total
    level = tl.load(levels_ptr + slot, mask=live, other=-1)
    y = tl.load(rows_ptr + slot, mask=live, other=0)
    x = tl.load(columns_ptr + slot, mask=live, other=0)
    start, height, width = address_of(table_ptr, level)
    return slot, level, y, x, slot // slots * length + start + y * width + x, height * width, width


@helper
def _sigma(level: Tile, offset: Tile, base_sigma: Float, depth: Int) -> Tile:
    """``base_sigma * 2 ** ((index + offset) / levels_per_octave)``, for the level's index in its octave."""
    steps = (tl.maximum(level, 0) % depth).to(tl.float32) + offset
    return base_sigma * tl.exp2(tl.div_rn(steps, (depth - 3).to(tl.float32)))


@kernel
def _forward(
    data_ptr: Pointer,  # (B,length)
    levels_ptr: Pointer,  # (B,slots)
    rows_ptr: Pointer,  # (B,slots)
    columns_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    centres_ptr: Pointer,  # (B,slots,2)
    sigmas_ptr: Pointer,  # (B,slots)
    scores_ptr: Pointer,  # (B,slots)
    slots: Int,
    total: Long,  # slots of all images
    length: Long,
    depth: Int,
    base_sigma: Float,
) -> None:
    """With slopes ``g`` and Hessian ``H``, the peak has the offset ``o = -H⁻¹ g`` and the value ``d + g·o / 2``."""
    slot, level, y, x, at, area, width = _locate(levels_ptr, rows_ptr, columns_ptr, table_ptr, slots, total, length)
    centre, slopes, hessian, size = quadratic.read_derivatives(data_ptr + at, area, width, level >= 0)
    dx, dy, ds, value = quadratic.peak_of(centre, slopes, hessian, size)
    tl.store(centres_ptr + 2 * slot, x.to(tl.float32) + dx, mask=slot < total)
    tl.store(centres_ptr + 2 * slot + 1, y.to(tl.float32) + dy, mask=slot < total)
    tl.store(sigmas_ptr + slot, _sigma(level, ds, base_sigma, depth), mask=slot < total)
    tl.store(scores_ptr + slot, tl.abs(value), mask=slot < total)


@kernel
def _backward(
    data_ptr: Pointer,  # (B,length)
    levels_ptr: Pointer,  # (B,slots)
    rows_ptr: Pointer,  # (B,slots)
    columns_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    d_centres_ptr: Pointer,  # (B,slots,2)
    d_sigmas_ptr: Pointer,  # (B,slots)
    d_scores_ptr: Pointer,  # (B,slots)
    d_data_ptr: Pointer,  # (B,length)
    slots: Int,
    total: Long,  # slots of all images
    length: Long,
    depth: Int,
    base_sigma: Float,
) -> None:
    """The offsets solve ``H o = -g``, so with ``H p = -d_o`` the slopes get ``p`` and the Hessian ``p oᵀ``."""
    slot, level, _y, _x, at, area, width = _locate(levels_ptr, rows_ptr, columns_ptr, table_ptr, slots, total, length)
    used = level >= 0
    centre, slopes, hessian, size = quadratic.read_derivatives(data_ptr + at, area, width, used)
    dx, dy, ds, value = quadratic.peak_of(centre, slopes, hessian, size)
    sign = (value > 0).to(tl.float32) - (value < 0).to(tl.float32)
    d_value = tl.load(d_scores_ptr + slot, mask=used, other=0.0) * sign
    d_log_sigma = tl.load(d_sigmas_ptr + slot, mask=used, other=0.0) * _sigma(level, ds, base_sigma, depth)
    d_x = tl.load(d_centres_ptr + 2 * slot, mask=used, other=0.0)
    d_y = tl.load(d_centres_ptr + 2 * slot + 1, mask=used, other=0.0)
    pull_x, pull_y, pull_s = quadratic.solve(hessian, size, (d_x, d_y, d_log_sigma * _LOG_2 / (depth - 3)))
    # The value adds ``d_value o`` to the slopes and ``d_value o oᵀ / 2`` to the Hessian.
    half = d_value * 0.5
    pull_x = pull_x + half * dx
    pull_y = pull_y + half * dy
    pull_s = pull_s + half * ds
    target_ptr = d_data_ptr + at
    quadratic.add_to_difference(target_ptr, area, d_value - 2 * (pull_x * dx + pull_y * dy + pull_s * ds), used)
    quadratic.add_along(target_ptr, 1, area, pull_x + half * dx, pull_x * dx, used)
    quadratic.add_along(target_ptr, width, area, pull_y + half * dy, pull_y * dy, used)
    quadratic.add_along(target_ptr, area, area, pull_s + half * ds, pull_s * ds, used)
    quadratic.add_mixed(target_ptr, width, 1, area, pull_x * dy + pull_y * dx, used)
    quadratic.add_mixed(target_ptr, area, 1, area, pull_x * ds + pull_s * dx, used)
    quadratic.add_mixed(target_ptr, area, width, area, pull_y * ds + pull_s * dy, used)


def _shared(data: Tensor, peaks: Peaks, layout: Layout) -> dict[str, Any]:
    return dict(
        data_ptr=data,
        levels_ptr=peaks.levels,
        rows_ptr=peaks.rows,
        columns_ptr=peaks.columns,
        table_ptr=address_table(layout, data),
        slots=peaks.levels.shape[1],
        total=peaks.levels.numel(),
        length=data.shape[-1],
        depth=layout.depth(),
        base_sigma=layout.base_sigma,
    )


@BACKEND.forward(fit_peaks, accepts=has_small_levels)
def forward(data: Tensor, peaks: Peaks, layout: Layout) -> Fits:
    fits = fit_peaks.like(data=data, peaks=peaks)
    _forward[blocks(peaks.levels.numel(), _BLOCK)](
        centres_ptr=fits.centres, sigmas_ptr=fits.sigmas, scores_ptr=fits.scores, **_shared(data, peaks, layout)
    )
    return fits


def add_gradient(d_data: Tensor, grads: Fits, data: Tensor, peaks: Peaks, layout: Layout) -> None:
    _backward[blocks(peaks.levels.numel(), _BLOCK)](
        d_centres_ptr=grads.centres,
        d_sigmas_ptr=grads.sigmas,
        d_scores_ptr=grads.scores,
        d_data_ptr=d_data,
        **_shared(data, peaks, layout),
    )


@BACKEND.backward(fit_peaks, deterministic=False)
def backward(
    *grads: Tensor, data: Tensor, peaks: Peaks, layout: Layout, d_data: Tensor | None = None
) -> dict[str, Tensor]:
    d_data = torch.zeros_like(data) if d_data is None else d_data
    add_gradient(d_data, Fits(*grads), data, peaks, layout)
    return {"data": d_data}
