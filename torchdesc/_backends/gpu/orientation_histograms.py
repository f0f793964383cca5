"""Histograms of gradient direction. A program takes one keypoint's window, a block of pixels at a time."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import TAU
from torchdesc._backends.gpu.shared.levels import address_of, has_small_levels
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Int,
    Long,
    Pointer,
    Tile,
    fixed,
    helper,
    kernel,
    launch,
)
from torchdesc._backends.gpu.shared.windows import add_gradient, direction, read_gradient, span, split_bins, undirect
from torchdesc._base.layout import Layout
from torchdesc._primitives import orientation_histograms as definition
from torchdesc._primitives.orientation_histograms import orientation_histograms

_BLOCK = 256
_BINS, _REACH, _WINDOW = fixed(definition.BINS), fixed(definition.REACH), fixed(definition.WINDOW_SIGMAS)
_CUBIC, _LINEAR = fixed(definition.CUBIC), fixed(definition.LINEAR)


@helper
def _cubic_position(x: Tile, y: Tile) -> tuple[Tile, Tile]:
    """The position among the bins by VLFeat's ``atan2``, and that function's derivative in the exact one."""
    ratio = tl.div_rn(tl.abs(x) - tl.abs(y), tl.abs(x) + tl.abs(y))
    from_vertical = (_LINEAR - ratio * _CUBIC * ratio) * ratio + TAU / 8
    angle = TAU / 4 - tl.where(x < 0, -from_vertical, from_vertical)
    slope = (_LINEAR - ratio * ratio * (3 * _CUBIC)) * (1 + ratio * ratio)
    return tl.where(y < 0, -angle, angle) * (_BINS / TAU) - 0.5, slope


@kernel
def _histograms(
    data: Pointer,
    levels: Pointer,
    centres: Pointer,
    sigmas: Pointer,
    table: Pointer,
    histograms: Pointer,
    d_data: Pointer,
    d_centres: Pointer,
    d_sigmas: Pointer,
    slots: Int,
    length: Long,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Backward, ``histograms`` holds their gradient."""
    slot = tl.program_id(0).to(tl.int64)
    start, height, width = address_of(table, tl.load(levels + slot))
    start += slot // slots * length
    centre_x, centre_y, sigma = tl.load(centres + 2 * slot), tl.load(centres + 2 * slot + 1), tl.load(sigmas + slot)
    radius, rate = tl.maximum(tl.floor(sigma * _REACH), 1.0), 0.5 / (sigma * sigma * (_WINDOW * _WINDOW))
    left, columns = span(centre_x, radius + 0.5, width, 0)
    top, rows = span(centre_y, radius + 0.5, height, 0)
    # Bin 8 i + j sums the products of a row that marks i and a column that marks j.
    eight, sums = tl.arange(0, 8)[:, None], tl.full((8, 8), 0, tl.float32)
    d_x, d_y, d_sigma = (
        tl.full((BLOCK,), 0, tl.float32),
        tl.full((BLOCK,), 0, tl.float32),
        tl.full((BLOCK,), 0, tl.float32),
    )
    for first in range(0, rows * columns, BLOCK):
        pixel = first + tl.arange(0, BLOCK)
        y, x = top + pixel // columns, left + pixel % columns
        dx, dy = x.to(tl.float32) - centre_x, y.to(tl.float32) - centre_y
        squared = dx * dx + dy * dy
        live = (pixel < rows * columns) & (squared < radius * radius + 0.6)
        gx, gy = read_gradient(data + start, height, width, y, x, live)
        gx, gy, norm = direction(gx, gy)
        position, slope = _cubic_position(gx, gy)
        lower, upper, turn = split_bins(position, _BINS)
        window = tl.exp(tl.maximum(-squared * rate, -40.0))
        if BACKWARD:
            d_lower, d_upper = tl.load(histograms + slot * _BINS + lower), tl.load(histograms + slot * _BINS + upper)
            d_norm = window * (d_lower + (d_upper - d_lower) * turn)
            d_gx, d_gy = undirect(gx, gy, d_norm, window * (d_upper - d_lower) * slope * _BINS)
            add_gradient(d_data + start, height, width, y, x, d_gx, d_gy, norm > 0)
            pull = tl.where((norm > 0) & (squared * rate <= 40), d_norm * norm * 2 * rate, 0.0)
            d_x, d_y, d_sigma = d_x + pull * dx, d_y + pull * dy, d_sigma + pull * squared / sigma
        else:
            weight = norm * window
            both = tl.reshape(tl.join(lower, upper), 1, 2 * BLOCK)
            votes = tl.reshape(tl.join(weight - weight * turn, weight * turn), 1, 2 * BLOCK)
            marks = tl.trans((both & 7 == eight).to(tl.float32))
            sums = tl.dot(tl.where(both >> 3 == eight, votes, 0.0), marks, sums, input_precision="ieee")
    if BACKWARD:
        tl.store(d_centres + 2 * slot, tl.sum(d_x))
        tl.store(d_centres + 2 * slot + 1, tl.sum(d_y))
        tl.store(d_sigmas + slot, tl.sum(d_sigma))
    else:
        index = 8 * eight + tl.arange(0, 8)[None, :]
        tl.store(histograms + slot * _BINS + index, sums, index < _BINS)


def _launch(
    histograms: Tensor,
    found: dict[str, Tensor],
    data: Tensor,
    levels: Tensor,
    centres: Tensor,
    sigmas: Tensor,
    layout: Layout,
    **_: Any,
) -> None:
    pointers = data, levels, centres, sigmas, layout.address_table(data), histograms, *(found.values() or [data] * 3)
    launch(
        _histograms,
        levels.numel(),
        *pointers,
        slots=levels.shape[1],
        length=layout.length,
        BACKWARD=bool(found),
        BLOCK=_BLOCK,
    )


@BACKEND.forward(orientation_histograms, accepts=has_small_levels)
def forward(**arguments: Any) -> Tensor:
    histograms = orientation_histograms.like(**arguments)
    _launch(histograms, {}, **arguments)
    return histograms


@BACKEND.backward(orientation_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    found = orientation_histograms.new_gradients(arguments, zeroed=("data",))
    _launch(grad, found, **arguments)
    return found
