"""Soft local binary patterns of any mapping, as a matrix product.

A code's probability is ``exp(-cost)``, where each bit costs ``softplus`` of its sample's difference on the wrong side.
The costs of all codes at a block of pixels are the codes' bits times the pixels' costs. No term is negative, so nothing
cancels. The uniform mappings list only the uniform codes, and give the rest to their last label.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared import cells
from torchdesc._backends.gpu.shared.cells import pixels_of, place_of
from torchdesc._backends.gpu.shared.elementary import clamp, fma, sigmoid
from torchdesc._backends.gpu.shared.rings import CORNERS, corner_of, ring_tables
from torchdesc._backends.gpu.shared.runtime import (
    BACKEND,
    Int,
    Pointer,
    Tile,
    blocks,
    fixed,
    helper,
    kernel,
    launch,
    padded,
)
from torchdesc._base.tables import constant
from torchdesc._patterns import codes
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.binary_patterns import Labelling
from torchdesc._primitives.shared.cells import Grid
from torchdesc._primitives.shared.orders import sum_into_bins
from torchdesc._primitives.soft_binary_patterns import soft_binary_histograms, soft_binary_labels

_CODES = 32
_TILE = 2048
_PIXELS = 1024
_MAX_POINTS = 12
_MAX_FOLDED = 64
_SURE = fixed(80.0)


class _Listing(NamedTuple):
    """For each listed code its ones and then its zeros; and its label, followed by the last label."""

    bits: np.ndarray
    labels: np.ndarray


@functools.cache
def _listing(points: int, mapping: str) -> _Listing:
    listed, labels = codes.listed_codes(points, mapping)
    bits = np.zeros((blocks(len(listed), _CODES) * _CODES, 2, padded(points, 8)))
    bits[: len(listed), 0, :points] = listed[:, None] >> np.arange(points) & 1
    bits[: len(listed), 1, :points] = 1 - bits[: len(listed), 0, :points]
    return _Listing(bits, np.append(labels, codes.count_bins(points, mapping) - 1))


@helper
def _differences(at: Pointer, live: Tile, corners: Pointer, shares: Pointer, point: Tile, pitch: Int) -> Tile:
    """Samples by pixels. NaN gives a sure zero."""
    centre, total = tl.load(at, live, 0.0), tl.full((point.shape[0], live.shape[1]), 0, tl.float32)
    for corner in range(CORNERS):
        share = tl.load(shares + CORNERS * point + corner)
        value = tl.load(at + corner_of(corners, CORNERS * point + corner, pitch), live & (share > 0), 0.0) - centre
        total = fma(tl.where(share > 0, value, 0.0), share, total)
    return clamp(total, -_SURE, _SURE)


@helper
def _spread(
    at: Pointer, live: Tile, corners: Pointer, shares: Pointer, point: Tile, pitch: Int, d_differences: Tile
) -> None:
    tl.atomic_add(at, -tl.sum(d_differences, 0, keep_dims=True), live, sem="relaxed")
    for corner in range(CORNERS):
        share, offset = tl.load(shares + CORNERS * point + corner), corner_of(corners, CORNERS * point + corner, pitch)
        tl.atomic_add(at + offset, d_differences * share, live & (share > 0), sem="relaxed")


@helper
def _softplus(value: Tile) -> Tile:
    return tl.maximum(value, 0.0) + tl.log(1 + tl.exp(-tl.abs(value)))


@kernel
def _patterns(
    images: Pointer,
    weights: Pointer,
    corners: Pointer,
    shares: Pointer,
    bits: Pointer,
    labels: Pointer,
    results: Pointer,
    d_images: Pointer,
    height: Int,
    width: Int,
    margin: Int,
    points: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,
    pixels: Int,
    listed: Int,
    bins: Int,
    MAP: tl.constexpr,
    UNIFORM: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BACKWARD: tl.constexpr,
    FOLDED: tl.constexpr,
    POINTS: tl.constexpr,
    CODES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes ``pixels`` of one cell. ``results`` is the label map, or has a row of sums for each program,
    with an entry for each listed code and one for the rest. Backward it is the gradient of the map or histograms."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    image, part, _top, _left, rows, columns = place
    term, pitch, area = tl.arange(0, 2 * POINTS), width + 2 * margin, height.to(tl.int64) * width
    point, sign = tl.minimum(term % POINTS, points - 1)[:, None], tl.where(term < POINTS, -1.0, 1.0)[:, None]
    sums, cell = results + tl.program_id(0).to(tl.int64) * (listed + 1), (tl.program_id(0) // parts).to(tl.int64)
    for first in range(part * pixels, tl.minimum((part + 1) * pixels, rows * columns), BLOCK):
        at, labelled, live = pixels_of(place, first, height, width, margin, BLOCK)
        at, labelled, live = at[None, :], labelled[None, :], live[None, :]
        votes = tl.load(weights + labelled, live, 0.0) if WEIGHTED else live.to(tl.float32)
        own = results + labelled + image * (bins - 1) * area if MAP else results + cell * bins + 0 * at
        plane = area if MAP else 1
        wrong = _differences(images + at, live, corners, shares, point, pitch) * sign
        costs, rest = _softplus(wrong), tl.full((1, BLOCK), 1, tl.float32)
        d_costs, folded = tl.full((2 * POINTS, BLOCK), 0, tl.float32), tl.full((FOLDED, BLOCK), 0, tl.float32)
        for start in range(0, listed, CODES):
            code = start + tl.arange(0, CODES)[:, None]
            matrix, label = (
                tl.load(bits + code * (2 * POINTS) + term[None, :]),
                tl.load(labels + code, code < listed, 0),
            )
            chances = tl.where(code < listed, tl.exp(-tl.dot(matrix, costs, input_precision="ieee")), 0.0)
            if BACKWARD:
                grad = tl.load(own + label * plane, live, 0.0) - (
                    tl.load(own + (bins - 1) * plane, live, 0.0) if UNIFORM else 0.0
                )
                d_costs = tl.dot(tl.trans(matrix), -grad * votes * chances, d_costs, input_precision="ieee")
            else:
                rest -= tl.sum(chances, 0, keep_dims=True)
                if not MAP:
                    total = tl.load(sums + code, code < listed, 0.0) + tl.sum(chances * votes, 1, keep_dims=True)
                    tl.debug_barrier()
                    tl.store(sums + code, total, code < listed)
                elif FOLDED > 1:
                    marks = (tl.trans(label) == tl.arange(0, FOLDED)[:, None]).to(tl.float32)
                    folded = tl.dot(marks, chances, folded, input_precision="ieee")
                else:
                    tl.store(own + label * plane, chances, live & (code < listed))
        if BACKWARD:
            d_wrong = tl.where(tl.abs(wrong) < _SURE, d_costs * sigmoid(wrong) * sign, 0.0)
            sample = tl.minimum(tl.arange(0, POINTS), points - 1)[:, None]
            _spread(
                d_images + at, live, corners, shares, sample, pitch, tl.sum(tl.reshape(d_wrong, 2, POINTS, BLOCK), 0)
            )
        elif MAP:
            if FOLDED > 1:
                label = tl.arange(0, FOLDED)[:, None]
                tl.store(own + label * plane, folded, live & (label < (bins - 1 if UNIFORM else bins)))
            if UNIFORM:
                tl.store(own + (bins - 1) * plane, tl.maximum(rest, 0.0), live)
        else:
            if UNIFORM:
                remainder = tl.load(sums + listed) + tl.sum(tl.maximum(rest, 0.0) * votes)
                tl.debug_barrier()
                tl.store(sums + listed, remainder)
            tl.debug_barrier()  # The next block reads these sums.


def _launch(
    results: Tensor,
    d_images: Tensor | None,
    images: Tensor,
    ring: Ring,
    labelling: Labelling,
    weights: Tensor | None = None,
    grid: Grid | None = None,
) -> None:
    """Without a grid, for the label map."""
    listing, points = _listing(ring.points, labelling.mapping), padded(ring.points, 8)
    programs, sizes = cells.divide(images, ring, grid or Grid(1, 1), _PIXELS)
    tables = *ring_tables(ring, images), constant(listing.bits, images), constant(listing.labels, images, torch.int32)
    pointers = (
        images,
        images if weights is None else weights,
        *tables,
        results,
        images if d_images is None else d_images,
    )
    folds = grid is None and d_images is None and labelling.mapping in ("ri", "riu2")
    kind = {
        "MAP": grid is None,
        "UNIFORM": labelling.mapping in codes.UNIFORM_MAPPINGS,
        "WEIGHTED": weights is not None,
    }
    tiling = {
        "FOLDED": padded(labelling.bins, 16) if folds else 1,
        "POINTS": points,
        "CODES": _CODES,
        "BLOCK": max(_TILE // (2 * points) // (1 if d_images is None else 2), 16),
    }
    counts = {"pixels": _PIXELS, "listed": len(listing.labels) - 1, "bins": labelling.bins}
    launch(_patterns, programs, *pointers, **sizes, **counts, **kind, BACKWARD=d_images is not None, **tiling)


def _accepts(images: Tensor, ring: Ring, labelling: Labelling, **_: Any) -> bool:
    return cells.is_small(images) and (labelling.mapping in codes.UNIFORM_MAPPINGS or ring.points <= _MAX_POINTS)


def _accepts_map(labelling: Labelling, **arguments: Any) -> bool:
    return _accepts(labelling=labelling, **arguments) and (labelling.mapping != "ri" or labelling.bins <= _MAX_FOLDED)


@BACKEND.forward(soft_binary_labels, accepts=_accepts_map)
def labels(**arguments: Any) -> Tensor:
    results = soft_binary_labels.like(**arguments)
    _launch(results, None, **arguments)
    return results


@BACKEND.forward(soft_binary_histograms, accepts=_accepts)
def histograms(images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid) -> Tensor:
    listed, parts = (
        _listing(ring.points, labelling.mapping).labels,
        cells.divide(images, ring, grid, _PIXELS)[1]["parts"],
    )
    sums = images.new_zeros(len(images), grid.cells, parts, len(listed))
    _launch(sums, None, images, ring, labelling, weights, grid)
    return sum_into_bins(sums.sum(2), constant(listed, images, torch.int64), labelling.bins)


@BACKEND.backward(soft_binary_labels, deterministic=False)
@BACKEND.backward(soft_binary_histograms, deterministic=False)
def backward(grad: Tensor, **arguments: Any) -> dict[str, Tensor]:
    d_images = torch.zeros_like(arguments["images"])
    _launch(grad, d_images, **arguments)
    return {"images": d_images}
