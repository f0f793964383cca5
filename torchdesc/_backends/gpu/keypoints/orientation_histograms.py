"""Histograms of gradient direction. One warp takes a keypoint's window.

A pixel at the distance ``r`` from the centre votes ``|gradient| exp(-rate r²)``, shared between two neighbouring bins.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared import windows
from torchdesc._backends.gpu.shared.elementary import TAU
from torchdesc._backends.gpu.shared.levels import address_of, address_table, has_small_levels
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import LANES
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile
from torchdesc._primitives.keypoints import orientation_histograms as definition
from torchdesc._primitives.keypoints.orientation_histograms import orientation_histograms
from torchdesc._primitives.keypoints.peak_fits import Fits
from torchdesc._types.layout import Layout

_BINS = fixed(definition.BINS)
_REACH = fixed(definition.REACH)
_WINDOW = fixed(definition.WINDOW_SIGMAS)
_CUBIC, _LINEAR = fixed(definition.CUBIC), fixed(definition.LINEAR)


@helper
def _cubic_position(x: Tile, y: Tile) -> tuple[Tile, Tile]:
    """The position among the bins by VLFeat's ``atan2``, and that function's derivative in the exact one."""
    ratio = (tl.abs(x) - tl.abs(y)) / (tl.abs(x) + tl.abs(y))
    from_vertical = (_LINEAR - ratio * _CUBIC * ratio) * ratio + TAU / 8
    angle = TAU / 4 - tl.where(x < 0, -from_vertical, from_vertical)
    slope = (_LINEAR - ratio * ratio * (3 * _CUBIC)) * (1 + ratio * ratio)
    return tl.where(y < 0, -angle, angle) * (_BINS / TAU) - 0.5, slope


@helper
def _window(sigma: Tile) -> tuple[Tile, Tile, Tile]:
    """How far the window reaches, the squared distance from which pixels lie outside it, and its Gaussian's rate."""
    radius = tl.maximum(tl.floor(sigma * _REACH), 1.0)
    return radius + 0.5, radius * radius + 0.6, 0.5 / (sigma * sigma * (_WINDOW * _WINDOW))


@kernel(warps=1, fuses=True)
def _forward(
    data_ptr: Pointer,  # (B,length)
    levels_ptr: Pointer,  # (B,slots)
    centres_ptr: Pointer,  # (B,slots,2)
    sigmas_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    histograms_ptr: Pointer,  # (B,slots,36)
    slots: Int,
    length: Long,
) -> None:
    """Each thread keeps a whole histogram in its registers, so no votes collide. The warp adds them up at the end."""
    slot = tl.program_id(0).to(tl.int64)
    start, height, width = address_of(table_ptr, tl.load(levels_ptr + slot))
    level_ptr = data_ptr + slot // slots * length + start
    centre_x = tl.load(centres_ptr + 2 * slot)
    centre_y = tl.load(centres_ptr + 2 * slot + 1)
    reach, limit, rate = _window(tl.load(sigmas_ptr + slot))
    left, columns = windows.span(centre_x, reach, width, 0)
    top, rows = windows.span(centre_y, reach, height, 0)

    sums = repeated(tl.full((LANES,), 0, tl.float32), _BINS)
    row, column = windows.first_pixels(columns)
    for _ in range(0, rows * columns, LANES):
        y, x = top + row, left + column
        dx, dy = x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y
        squared = dx * dx + dy * dy
        gx, gy = windows.read_gradient(level_ptr, height, width, y, x, (row < rows) & (squared < limit))
        gx, gy, norm = windows.direction(gx, gy)
        position, _slope = _cubic_position(gx, gy)
        below, _above, share = windows.split_on_circle(position, _BINS)
        sums = windows.add_votes(sums, (1.0,), below, norm * tl.exp(tl.maximum(-squared * rate, -40.0)), share)
        row, column = windows.next_pixels(row, column, columns)
    for own in tl.static_range(_BINS):
        tl.store(histograms_ptr + slot * _BINS + own, tl.sum(sums[own]))


@kernel(warps=1, fuses=True)
def _backward(
    data_ptr: Pointer,  # (B,length)
    levels_ptr: Pointer,  # (B,slots)
    centres_ptr: Pointer,  # (B,slots,2)
    sigmas_ptr: Pointer,  # (B,slots)
    table_ptr: Pointer,  # (levels,3) addresses
    grad_ptr: Pointer,  # (B,slots,36)
    d_data_ptr: Pointer,  # (B,length)
    d_centres_ptr: Pointer,  # (B,slots,2)
    d_sigmas_ptr: Pointer,  # (B,slots)
    start_centres_ptr: Pointer,  # (B,slots,2) if has_start: gradients to add to
    start_sigmas_ptr: Pointer,  # (B,slots) likewise
    has_start: Int,
    slots: Int,
    length: Long,
) -> None:
    """A pixel reads its two bins' gradients. Their mix acts on its weight, and their difference on its angle."""
    slot = tl.program_id(0).to(tl.int64)
    start, height, width = address_of(table_ptr, tl.load(levels_ptr + slot))
    start += slot // slots * length
    centre_x = tl.load(centres_ptr + 2 * slot)
    centre_y = tl.load(centres_ptr + 2 * slot + 1)
    sigma = tl.load(sigmas_ptr + slot)
    reach, limit, rate = _window(sigma)
    left, columns = windows.span(centre_x, reach, width, 0)
    top, rows = windows.span(centre_y, reach, height, 0)

    d_x, d_y, d_log_sigma = repeated(tl.full((LANES,), 0, tl.float32), 3)
    row, column = windows.first_pixels(columns)
    for _ in range(0, rows * columns, LANES):
        y, x = top + row, left + column
        dx, dy = x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y
        squared = dx * dx + dy * dy
        gx, gy = windows.read_gradient(data_ptr + start, height, width, y, x, (row < rows) & (squared < limit))
        gx, gy, norm = windows.direction(gx, gy)
        position, slope = _cubic_position(gx, gy)
        below, above, share = windows.split_on_circle(position, _BINS)
        window = tl.exp(tl.maximum(-squared * rate, -40.0))

        d_below = tl.load(grad_ptr + slot * _BINS + below)
        d_share = tl.load(grad_ptr + slot * _BINS + above) - d_below
        d_norm = window * (d_below + d_share * share)
        d_gx, d_gy = windows.undirect(gx, gy, d_norm, window * d_share * slope * _BINS)
        windows.add_gradient(d_data_ptr + start, height, width, y, x, d_gx, d_gy, norm > 0)
        # The centre and the scale act only through the window's weight.
        pull = tl.where((norm > 0) & (squared * rate <= 40), d_norm * norm * 2 * rate, 0.0)
        d_x += pull * dx
        d_y += pull * dy
        d_log_sigma += pull * squared
        row, column = windows.next_pixels(row, column, columns)
    start_x = tl.load(start_centres_ptr + 2 * slot, mask=has_start > 0, other=0.0)
    start_y = tl.load(start_centres_ptr + 2 * slot + 1, mask=has_start > 0, other=0.0)
    start_sigma = tl.load(start_sigmas_ptr + slot, mask=has_start > 0, other=0.0)
    tl.store(d_centres_ptr + 2 * slot, start_x + tl.sum(d_x))
    tl.store(d_centres_ptr + 2 * slot + 1, start_y + tl.sum(d_y))
    tl.store(d_sigmas_ptr + slot, start_sigma + tl.sum(d_log_sigma) / sigma)


def _shared(data: Tensor, levels: Tensor, centres: Tensor, sigmas: Tensor, layout: Layout) -> dict[str, Any]:
    return dict(
        data_ptr=data,
        levels_ptr=levels,
        centres_ptr=centres,
        sigmas_ptr=sigmas,
        table_ptr=address_table(layout, data),
        slots=levels.shape[1],
        length=data.shape[-1],
    )


@BACKEND.forward(orientation_histograms, accepts=has_small_levels)
def forward(data: Tensor, levels: Tensor, centres: Tensor, sigmas: Tensor, layout: Layout, **_: Any) -> Tensor:
    histograms = orientation_histograms.like(data, levels)
    _forward[levels.numel()](histograms_ptr=histograms, **_shared(data, levels, centres, sigmas, layout))
    return histograms


@BACKEND.backward(orientation_histograms, deterministic=False)
def backward(
    grad: Tensor,
    data: Tensor,
    levels: Tensor,
    centres: Tensor,
    sigmas: Tensor,
    layout: Layout,
    start: Fits | None = None,
    d_data: Tensor | None = None,
    **_: Any,
) -> dict[str, Tensor]:
    """``start`` has other gradients of the centres and the sigmas, which are added without a launch of their own."""
    d_data = torch.zeros_like(data) if d_data is None else d_data
    d_centres, d_sigmas = torch.empty_like(centres), torch.empty_like(sigmas)
    _backward[levels.numel()](
        grad_ptr=grad,
        d_data_ptr=d_data,
        d_centres_ptr=d_centres,
        d_sigmas_ptr=d_sigmas,
        start_centres_ptr=centres if start is None else start.centres,
        start_sigmas_ptr=sigmas if start is None else start.sigmas,
        has_start=int(start is not None),
        **_shared(data, levels, centres, sigmas, layout),
    )
    return {"data": d_data, "centres": d_centres, "sigmas": d_sigmas}
