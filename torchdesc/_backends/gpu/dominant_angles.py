"""Dominant directions. A program smooths a block of histograms and picks their peaks."""

import math

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import TAU
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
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
from torchdesc._primitives import dominant_angles as definition
from torchdesc._primitives.dominant_angles import Orientations, dominant_angles

_BLOCK = 16
_WIDTH = 64
_PASSES, _PEAK_SHARE = fixed(definition.SMOOTHING_PASSES), fixed(definition.PEAK_SHARE)
_MAX_ORIENTATIONS = fixed(definition.MAX_ORIENTATIONS)


@helper
def _neighbours(values: Tile, index: Tile, bins: Int) -> tuple[Tile, Tile]:
    before, after = tl.where(index == 0, bins - 1, index - 1), tl.where(index >= bins - 1, 0, index + 1)
    return tl.gather(values, before, 1), tl.gather(values, after, 1)


@helper
def _smooth(values: Tile, index: Tile, bins: Int) -> Tile:
    """Its own adjoint."""
    for _ in range(_PASSES):
        before, after = _neighbours(values, index, bins)
        values = tl.div_rn(before + values + after, tl.full((), 3, tl.float32))
    return values


@kernel
def _angles(
    histograms: Pointer,
    angles: Pointer,
    results: Pointer,
    total: Long,
    bins: Int,
    count: Int,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """``results`` tells which angles exist. Backward, ``angles`` holds their gradient and it gets the histograms'."""
    slot = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[:, None]
    index, live = tl.broadcast_to(tl.arange(0, WIDTH)[None, :], BLOCK, WIDTH), slot < total
    heights = _smooth(tl.load(histograms + slot * bins + index, live & (index < bins), 0.0), index, bins)
    before, after = _neighbours(heights, index, bins)
    highest = tl.max(tl.where(index < bins, heights, 0.0), 1, keep_dims=True)
    is_peak = (index < bins) & (heights > before) & (heights > after) & (heights > highest * _PEAK_SHARE)
    is_peak &= (count < _MAX_ORIENTATIONS) | (tl.cumsum(is_peak.to(tl.int32), 1) <= _MAX_ORIENTATIONS)
    curvature = tl.where(is_peak, (heights - before) + (heights - after), 1.0)
    offset = tl.div_rn((after - before) * 0.5, curvature)
    d_offset = tl.full((BLOCK, WIDTH), 0, tl.float32)
    for rank in range(count):
        best = is_peak & (heights == tl.max(tl.where(is_peak, heights, 0.0), 1, keep_dims=True))
        first = tl.min(tl.where(best, index, WIDTH), 1, keep_dims=True)
        is_peak &= index != first
        if BACKWARD:
            d_offset += tl.where(index == first, tl.load(angles + slot * count + rank, live, 0.0) * (TAU / bins), 0.0)
        else:
            angle = tl.sum(tl.where(index == first, (index + offset + 0.5) * (TAU / bins), 0.0), 1, keep_dims=True)
            tl.store(angles + slot * count + rank, tl.where((angle >= 0) & (angle < TAU), angle, 0.0), live)
            tl.store(results + slot * count + rank, first < WIDTH, live)
    if BACKWARD:
        pull, offset = d_offset / curvature, tl.where(d_offset == 0, 0.0, offset)
        from_before, _unused = _neighbours(pull * (offset + 0.5), index, bins)
        _unused, from_after = _neighbours(pull * (offset - 0.5), index, bins)
        d_heights = _smooth(from_before + from_after - 2 * pull * offset, index, bins)
        tl.store(results + slot * bins + index, d_heights, live & (index < bins))


def _launch(histograms: Tensor, angles: Tensor, results: Tensor, backward: bool) -> None:
    total, tiling = math.prod(histograms.shape[:-1]), {"BACKWARD": backward, "BLOCK": _BLOCK, "WIDTH": _WIDTH}
    sizes = {"total": total, "bins": histograms.shape[-1], "count": angles.shape[-1]}
    launch(_angles, blocks(total, _BLOCK), histograms, angles, results, **sizes, **tiling)


@BACKEND.forward(dominant_angles, accepts=lambda histograms, **_: histograms.shape[-1] <= _WIDTH)
def forward(histograms: Tensor, count: int) -> Orientations:
    found = dominant_angles.like(histograms, count)
    _launch(histograms, found.angles, found.exists, backward=False)
    return found


@BACKEND.backward(dominant_angles)
def backward(grad: Tensor, histograms: Tensor, count: int) -> dict[str, Tensor]:
    d_histograms = torch.empty_like(histograms)
    _launch(histograms, grad, d_histograms, backward=True)
    return {"histograms": d_histograms}
