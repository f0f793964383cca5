"""Dominant directions. A program smooths a block of histograms and picks their peaks."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import TAU
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile, Tiles
from torchdesc._primitives.keypoints import dominant_angles as definition
from torchdesc._primitives.keypoints.dominant_angles import Orientations, dominant_angles

_BLOCK = fixed(4)
_WIDTH = fixed(64)
_PASSES, _PEAK_SHARE = fixed(definition.SMOOTHING_PASSES), fixed(definition.PEAK_SHARE)
_MAX_ORIENTATIONS = fixed(definition.MAX_ORIENTATIONS)


@helper
def _neighbours(values: Tile, index: Tile, bins: Int) -> tuple[Tile, Tile]:
    """The values of the bins before and after each bin, on the circle."""
    before = tl.where(index == 0, bins - 1, index - 1)
    after = tl.where(index >= bins - 1, 0, index + 1)
    return tl.gather(values, before, 1), tl.gather(values, after, 1)


@helper
def _smooth(values: Tile, index: Tile, bins: Int) -> Tile:
    """Repeated means of three bins. The filter is symmetric, so it is its own adjoint."""
    for _ in range(_PASSES):
        before, after = _neighbours(values, index, bins)
        values = tl.div_rn(before + values + after, tl.full((), 3, tl.float32))
    return values


@helper
def _peaks(histograms_ptr: Pointer, slot: Tile, index: Tile, live: Tile, bins: Int, count: Int) -> Tiles:
    """The smoothed heights, which bins are peaks, and the curvature and the vertex of a parabola through each."""
    heights = _smooth(tl.load(histograms_ptr + slot * bins + index, mask=live & (index < bins), other=0.0), index, bins)
    before, after = _neighbours(heights, index, bins)
    highest = tl.max(tl.where(index < bins, heights, 0.0), 1, keep_dims=True)
    is_peak = (index < bins) & (heights > before) & (heights > after) & (heights > highest * _PEAK_SHARE)
    is_peak &= (count < _MAX_ORIENTATIONS) | (tl.cumsum(is_peak.to(tl.int32), 1) <= _MAX_ORIENTATIONS)
    curvature = tl.where(is_peak, (heights - before) + (heights - after), 1.0)
    return heights, is_peak, curvature, tl.div_rn((after - before) * 0.5, curvature)


@helper
def _highest(heights: Tile, is_peak: Tile, index: Tile) -> Tile:
    """Marks the first of each histogram's highest peaks, if it has any."""
    is_best = is_peak & (heights == tl.max(tl.where(is_peak, heights, 0.0), 1, keep_dims=True))
    return index == tl.min(tl.where(is_best, index, index.shape[1]), 1, keep_dims=True)


@kernel
def _forward(
    histograms_ptr: Pointer,  # (total,bins)
    angles_ptr: Pointer,  # (total,count)
    exists_ptr: Pointer,  # (total,count)
    total: Long,
    bins: Int,
    count: Int,
) -> None:
    """``angle = (bin + offset + 1/2) 2π / bins`` for the highest peaks in turn."""
    slot = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)[:, None]
    index = tl.broadcast_to(tl.arange(0, _WIDTH)[None, :], _BLOCK, _WIDTH)
    live = slot < total
    heights, is_peak, _curvature, offset = _peaks(histograms_ptr, slot, index, live, bins, count)
    for rank in range(count):
        chosen = _highest(heights, is_peak, index)
        is_peak &= ~chosen
        # The mark of -1 is left where no peak is chosen.
        angle = tl.max(tl.where(chosen, (index + offset + 0.5) * (TAU / bins), -1.0), 1, keep_dims=True)
        tl.store(angles_ptr + slot * count + rank, tl.where((angle >= 0) & (angle < TAU), angle, 0.0), mask=live)
        tl.store(exists_ptr + slot * count + rank, angle != -1, mask=live)


@kernel
def _backward(
    histograms_ptr: Pointer,  # (total,bins)
    grad_ptr: Pointer,  # (total,count)
    d_histograms_ptr: Pointer,  # (total,bins)
    total: Long,
    bins: Int,
    count: Int,
) -> None:
    """``offset = (after - before) / (2 curvature)`` passes an angle's gradient to three smoothed bins."""
    slot = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)[:, None]
    index = tl.broadcast_to(tl.arange(0, _WIDTH)[None, :], _BLOCK, _WIDTH)
    live = slot < total
    heights, is_peak, curvature, offset = _peaks(histograms_ptr, slot, index, live, bins, count)
    d_offset = tl.full((_BLOCK, _WIDTH), 0, tl.float32)
    for rank in range(count):
        chosen = _highest(heights, is_peak, index)
        is_peak &= ~chosen
        d_offset += tl.where(chosen, tl.load(grad_ptr + slot * count + rank, mask=live, other=0.0) * (TAU / bins), 0.0)
    pull = d_offset / curvature
    offset = tl.where(d_offset == 0, 0.0, offset)
    from_before, _unused = _neighbours(pull * (offset + 0.5), index, bins)
    _unused, from_after = _neighbours(pull * (offset - 0.5), index, bins)
    d_heights = _smooth(from_before + from_after - 2 * pull * offset, index, bins)
    tl.store(d_histograms_ptr + slot * bins + index, d_heights, mask=live & (index < bins))


@BACKEND.forward(dominant_angles, accepts=lambda histograms, **_: histograms.shape[-1] <= int(_WIDTH))
def forward(histograms: Tensor, count: int) -> Orientations:
    found = dominant_angles.like(histograms, count)
    total, bins = histograms.shape[:-1].numel(), histograms.shape[-1]
    _forward[blocks(total, _BLOCK)](
        histograms_ptr=histograms, angles_ptr=found.angles, exists_ptr=found.exists, total=total, bins=bins, count=count
    )
    return found


@BACKEND.backward(dominant_angles)
def backward(grad: Tensor, histograms: Tensor, count: int) -> dict[str, Tensor]:
    d_histograms = torch.empty_like(histograms)
    total, bins = histograms.shape[:-1].numel(), histograms.shape[-1]
    _backward[blocks(total, _BLOCK)](
        histograms_ptr=histograms, grad_ptr=grad, d_histograms_ptr=d_histograms, total=total, bins=bins, count=count
    )
    return {"histograms": d_histograms}
