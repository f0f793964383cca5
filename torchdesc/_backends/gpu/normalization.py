"""SIFT's normalisation of the columns of a tile, and its adjoint."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF, safe_divide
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
    padded,
)
from torchdesc._base.numerics import TINY
from torchdesc._primitives.normalization import FAINTEST, Normalization, normalize_sift

MAX_LENGTH = 1024
_TILE = 2048
_TINY, _FAINTEST = fixed(TINY), fixed(FAINTEST)


@helper
def _sum(values: Tile) -> Tile:
    return tl.sum(values, 0, keep_dims=True)


@helper
def _length(values: Tile) -> Tile:
    return tl.sqrt_rn(tl.maximum(_sum(values * values), _TINY))


@helper
def normalized(
    histograms: Tile, grad: Tile, least: Float, floor: Float, clip: Float, ROOT: tl.constexpr, BACKWARD: tl.constexpr
) -> Tile:
    """The descriptors; or backward, from their ``grad``, that of the histograms."""
    total = _sum(histograms)
    inverse = safe_divide(tl.full((), 1, tl.float32), tl.where(total < least, 0.0, total))
    first = _length(histograms * inverse)
    unit = tl.div_rn(histograms * inverse, first)
    clipped = tl.where(unit > clip, clip, unit)
    if ROOT:
        second = _sum(clipped)
        shares = safe_divide(clipped, second)
        result = tl.where(shares <= _TINY, 0.0, tl.sqrt_rn(shares))
    else:
        second = _length(clipped)
        result = tl.div_rn(clipped, second)
    above = tl.minimum(total / tl.where(floor > 0, floor, 1.0), _FAINTEST)
    fading = 1 / tl.sqrt_rn(1 + above * above)
    kept = tl.where(floor > 0, above * fading, 1.0)
    if BACKWARD:
        d_total = _sum(grad * result) * fading * fading * fading / tl.where(floor > 0, floor, INF)
        d_result = grad * kept
        if ROOT:
            d_shares = tl.where(result > 0, d_result * 0.5 / result, 0.0)
            d_clipped = safe_divide(d_shares - _sum(d_shares * shares), second)
        else:
            d_clipped = (d_result - result * _sum(d_result * result)) / second
        d_unit = tl.where((unit > clip) | (inverse == 0), 0.0, d_clipped)
        output = (d_unit - unit * _sum(d_unit * unit)) / first * inverse + d_total
    else:
        output = result * kept
    return output


def settings_of(normalization: Normalization) -> dict[str, Any]:
    """No normalised value exceeds one, so a clip of two is none."""
    least, floor, clip, root = normalization
    return {"least": float(least), "floor": float(floor), "clip": 2.0 if clip is None else clip, "ROOT": root}


@kernel
def _normalize(
    histograms: Pointer,
    grad: Pointer,
    output: Pointer,
    total: Long,
    length: Int,
    least: Float,
    floor: Float,
    clip: Float,
    ROOT: tl.constexpr,
    BACKWARD: tl.constexpr,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes a block of whole histograms."""
    item, index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[None, :], tl.arange(0, LENGTH)[:, None]
    at, live = item * length + index, (item < total) & (index < length)
    values = tl.load(histograms + at, live, 0.0)
    given = tl.load(grad + at, live, 0.0) if BACKWARD else values
    tl.store(output + at, normalized(values, given, least, floor, clip, ROOT, BACKWARD), live)


def _run(histograms: Tensor, grad: Tensor | None, normalization: Normalization) -> Tensor:
    output, (total, length) = torch.empty_like(histograms), histograms.shape
    tiling = {"BACKWARD": grad is not None, "LENGTH": padded(length), "BLOCK": _TILE // padded(length)}
    pointers = histograms, histograms if grad is None else grad, output
    launch(
        _normalize,
        blocks(total, tiling["BLOCK"]),
        *pointers,
        total=total,
        length=length,
        **settings_of(normalization),
        **tiling,
    )
    return output


@BACKEND.forward(
    normalize_sift, accepts=lambda histograms, **_: histograms.ndim == 2 and histograms.shape[1] <= MAX_LENGTH
)
def forward(histograms: Tensor, normalization: Normalization) -> Tensor:
    return _run(histograms, None, normalization)


@BACKEND.backward(normalize_sift)
def backward(grad: Tensor, histograms: Tensor, normalization: Normalization) -> dict[str, Tensor]:
    return {"histograms": _run(histograms, grad, normalization)}
