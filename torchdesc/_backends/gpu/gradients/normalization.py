"""Normalisations. A program takes a few whole histograms, and reads and writes each once."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.gradients.descriptor_norms import MAX_LENGTH, histogram_gradients, normalized, settings_of
from torchdesc._backends.gpu.shared.elementary import higher, safe_divide
from torchdesc._backends.gpu.shared.runtime import BACKEND, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, padded
from torchdesc._backends.gpu.shared.types import Float, Int, Long, Pointer, Tile
from torchdesc._primitives.gradients.normalization import Normalization, normalize_rows, normalize_sift

_TILE = 1024


@helper
def _own_values(total: Long, length: Int, LENGTH: tl.constexpr, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """The offsets of a program's values, with a column for each histogram, and which of them exist."""
    item = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[None, :]
    index = tl.arange(0, LENGTH)[:, None]
    return item * length + index, (item < total) & (index < length)


@kernel(fuses=True)
def _normalize(
    values_ptr: Pointer,  # (total,length)
    grad_ptr: Pointer,  # (total,length) if BACKWARD
    results_ptr: Pointer,  # (total,length)
    total: Long,
    length: Int,
    least: Float,
    floor: Float,
    clip: Float,
    root: Int,
    BACKWARD: tl.constexpr,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The formula of ``descriptor_norms.py``. ``BACKWARD`` repeats it, which costs less than reading what it kept."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    histograms = tl.load(values_ptr + at, mask=live, other=0.0)
    if BACKWARD:
        result = histogram_gradients(histograms, tl.load(grad_ptr + at, mask=live, other=0.0), least, floor, clip, root)
    else:
        result = normalized(histograms, least, floor, clip, root)
    tl.store(results_ptr + at, result, mask=live)


@helper
def _unit_rows(values: Tile) -> tuple[Tile, Tile]:
    """The values at unit length, and the factor that took them there. Dividing by the peak keeps squares in range."""
    per_peak = safe_divide(tl.full((), 1, tl.float32), tl.max(tl.abs(values), 0, keep_dims=True))
    scaled = values * per_peak
    per_length = 1 / tl.sqrt_rn(higher(tl.sum(scaled * scaled, 0, keep_dims=True), 0.5))
    return scaled * per_length, per_peak * per_length


@kernel
def _normalize_rows(
    values_ptr: Pointer,  # (total,length)
    grad_ptr: Pointer,  # (total,length) if BACKWARD
    results_ptr: Pointer,  # (total,length)
    total: Long,
    length: Int,
    BACKWARD: tl.constexpr,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``values / |values|₂``. ``BACKWARD``, the part of the gradient along that is removed."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    result, factor = _unit_rows(tl.load(values_ptr + at, mask=live, other=0.0))
    if BACKWARD:
        given = tl.load(grad_ptr + at, mask=live, other=0.0)
        result = (given - result * tl.sum(given * result, 0, keep_dims=True)) * factor
    tl.store(results_ptr + at, result, mask=live)


def _run(function: Any, values: Tensor, grad: Tensor | None, **settings: Any) -> Tensor:
    output = torch.empty_like(values)
    total, length = values.shape
    block = _TILE // padded(length)
    function[blocks(total, block)](
        values_ptr=values,
        grad_ptr=values if grad is None else grad,
        results_ptr=output,
        total=total,
        length=length,
        LENGTH=padded(length),
        BLOCK=block,
        **settings,
        BACKWARD=grad is not None,
    )
    return output


def _accepts(histograms: Tensor, **_: Any) -> bool:
    return histograms.ndim == 2 and histograms.shape[1] <= MAX_LENGTH


@BACKEND.forward(normalize_sift, _accepts, variant=lambda histograms, **_: {"length": padded(histograms.shape[1])})
def forward(histograms: Tensor, normalization: Normalization) -> Tensor:
    return _run(_normalize, histograms, grad=None, **settings_of(normalization))


@BACKEND.backward(normalize_sift)
def backward(grad: Tensor, histograms: Tensor, normalization: Normalization) -> dict[str, Tensor]:
    return {"histograms": _run(_normalize, histograms, grad, **settings_of(normalization))}


@BACKEND.forward(normalize_rows, lambda values: _accepts(values), lambda values: {"length": padded(values.shape[1])})
def rows_forward(values: Tensor) -> Tensor:
    return _run(_normalize_rows, values, grad=None)


@BACKEND.backward(normalize_rows)
def rows_backward(grad: Tensor, values: Tensor) -> dict[str, Tensor]:
    return {"values": _run(_normalize_rows, values, grad)}
