"""Normalisations. A program takes a few whole histograms, and reads and writes each once."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.gradients.descriptor_norms import MAX_LENGTH, histogram_gradients, normalized, settings_of
from torchdesc._backends.gpu.shared.elementary import higher, safe_divide
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Float,
    Int,
    Long,
    Pointer,
    Tile,
    blocks,
    helper,
    kernel,
    launch,
    padded,
    widened,
)
from torchdesc._primitives.gradients.normalization import Normalization, normalize_rows, normalize_sift

_TILE = widened(1024)


@helper
def _own_values(total: Long, length: Int, LENGTH: tl.constexpr, BLOCK: tl.constexpr) -> tuple[Tile, Tile]:
    """The offsets of a program's values, with a column for each histogram, and which of them exist."""
    item = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[None, :]
    index = tl.arange(0, LENGTH)[:, None]
    return item * length + index, (item < total) & (index < length)


@kernel
def _forward(
    histograms: Pointer,
    descriptors: Pointer,
    total: Long,
    length: Int,
    least: Float,
    floor: Float,
    clip: Float,
    root: Int,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See :mod:`descriptor_norms` for the formula."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    tl.store(descriptors + at, normalized(tl.load(histograms + at, live, 0.0), least, floor, clip, root), live)


@kernel
def _backward(
    histograms: Pointer,
    grad: Pointer,
    d_histograms: Pointer,
    total: Long,
    length: Int,
    least: Float,
    floor: Float,
    clip: Float,
    root: Int,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The forward pass is repeated, which costs less than reading what it could have kept."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    values, given = tl.load(histograms + at, live, 0.0), tl.load(grad + at, live, 0.0)
    tl.store(d_histograms + at, histogram_gradients(values, given, least, floor, clip, root), live)


@helper
def _unit_rows(values: Tile) -> tuple[Tile, Tile]:
    """The values at unit length, and the factor that took them there. Dividing by the peak keeps squares in range."""
    per_peak = safe_divide(tl.full((), 1, tl.float32), tl.max(tl.abs(values), 0, keep_dims=True))
    scaled = values * per_peak
    per_length = 1 / tl.sqrt_rn(higher(tl.sum(scaled * scaled, 0, keep_dims=True), 0.5))
    return scaled * per_length, per_peak * per_length


@kernel
def _rows_forward(
    values: Pointer, results: Pointer, total: Long, length: Int, LENGTH: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """``values / |values|₂``."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    unit, _factor = _unit_rows(tl.load(values + at, live, 0.0))
    tl.store(results + at, unit, live)


@kernel
def _rows_backward(
    values: Pointer,
    grad: Pointer,
    d_values: Pointer,
    total: Long,
    length: Int,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The part of the gradient along the result is removed."""
    at, live = _own_values(total, length, LENGTH, BLOCK)
    unit, factor = _unit_rows(tl.load(values + at, live, 0.0))
    given = tl.load(grad + at, live, 0.0)
    tl.store(d_values + at, (given - unit * tl.sum(given * unit, 0, keep_dims=True)) * factor, live)


def _run(function: Any, values: Tensor, *others: Tensor, **settings: Any) -> Tensor:
    output = torch.empty_like(values)
    total, length = values.shape
    block = _TILE // padded(length)
    sizes = {"total": total, "length": length, "LENGTH": padded(length), "BLOCK": block}
    launch(function, blocks(total, block), values, *others, output, **sizes, **settings)
    return output


def _accepts(histograms: Tensor, **_: Any) -> bool:
    return histograms.ndim == 2 and histograms.shape[1] <= MAX_LENGTH


@BACKEND.forward(normalize_sift, _accepts, variant=lambda histograms, **_: {"length": padded(histograms.shape[1])})
def forward(histograms: Tensor, normalization: Normalization) -> Tensor:
    return _run(_forward, histograms, **settings_of(normalization))


@BACKEND.backward(normalize_sift)
def backward(grad: Tensor, histograms: Tensor, normalization: Normalization) -> dict[str, Tensor]:
    return {"histograms": _run(_backward, histograms, grad, **settings_of(normalization))}


@BACKEND.forward(normalize_rows, lambda values: _accepts(values), lambda values: {"length": padded(values.shape[1])})
def rows_forward(values: Tensor) -> Tensor:
    return _run(_rows_forward, values)


@BACKEND.backward(normalize_rows)
def rows_backward(grad: Tensor, values: Tensor) -> dict[str, Tensor]:
    return {"values": _run(_rows_backward, values, grad)}
