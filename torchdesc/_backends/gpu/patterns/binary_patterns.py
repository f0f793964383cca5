"""Hard local binary patterns. A program labels a block of one cell's pixels, and stores or counts the labels."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of, store_labels
from torchdesc._backends.gpu.patterns.rings import ring_tables, upper_bound
from torchdesc._backends.gpu.shared.runtime import BACKEND, Int, Pointer, Tile, helper, kernel, launch, padded
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.patterns.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.patterns.cells import Grid

_BLOCK = 1024


@helper
def _label(
    codes: Tile, ones: Tile, arcs: Tile, start: Tile, live: Tile, table: Pointer, points: Int, MAPPING: tl.constexpr
) -> Tile:
    """From a code, its number of ones, its number of arcs of ones, and the bit at which the last arc starts."""
    if MAPPING == "none":
        labels = codes
    elif MAPPING == "ri":
        labels = tl.load(table + codes, live, 0)
    elif MAPPING == "riu2":
        labels = tl.where(arcs > 1, points + 1, ones)
    else:
        last = points * (points - 1) + 2
        arc = 1 + (ones - 1) * points + tl.where(start > 0, points - start, 0)
        labels = tl.where(arcs > 1, last, tl.where(arcs == 1, arc, tl.where(ones > 0, last - 1, 0)))
    return labels


@kernel
def _patterns(
    images: Pointer,
    weights: Pointer,
    corners: Pointer,
    shares: Pointer,
    table: Pointer,
    results: Pointer,
    height: Int,
    width: Int,
    margin: Int,
    points: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,
    bins: Int,
    MAPPING: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A bit is one where its sample could reach the centre in exact arithmetic. An arc starts at a one after a zero."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    at, labelled, live = pixels_of(place, tl.program_id(0) % parts * BLOCK, height, width, margin, BLOCK)
    centre, pitch, zero = tl.load(images + at, live, 0.0), width + 2 * margin, tl.full((BLOCK,), 0, tl.int32)
    _last, bound = upper_bound(images + at, centre, live, corners, shares, points - 1, pitch)
    before, codes, ones, arcs, start = (bound >= 0).to(tl.int32), zero.to(tl.int64), zero, zero, zero
    for step in range(points):
        point = points * 0 + step
        _sample, bound = upper_bound(images + at, centre, live, corners, shares, point, pitch)
        bit = (bound >= 0).to(tl.int32)
        codes, ones = codes | (bit.to(tl.int64) << point), ones + bit
        arcs, start, before = arcs + (bit > before).to(tl.int32), tl.where(bit > before, point, start), bit
    labels = _label(codes, ones, arcs, start, live, table, points, MAPPING)
    store_labels(labels, labelled, live, weights, results, bins, WEIGHTED, BINS)


def _launch(
    images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid, results: Tensor, bins: int
) -> None:
    division = cells.divide(images, ring, grid, _BLOCK)
    table = images if labelling.table is None else labelling.table
    pointers = images, images if weights is None else weights, *ring_tables(ring, images), table, results
    kind = {"MAPPING": labelling.mapping, "WEIGHTED": weights is not None, "BINS": padded(bins, 32) if bins else 0}
    launch(
        _patterns, division.programs, *pointers, **division.sizes, points=ring.points(), bins=bins, **kind, BLOCK=_BLOCK
    )


def _variant(labelling: Labelling, ring: Ring, weights: Tensor | None = None, **_: Any) -> dict[str, Any]:
    return {"ring": ring, "mapping": labelling.mapping, "weighted": weights is not None}


@BACKEND.forward(binary_labels, lambda images, **_: cells.is_small(images), _variant)
def labels(images: Tensor, ring: Ring, labelling: Labelling) -> Tensor:
    results = binary_labels.like(images, ring)
    _launch(images, None, ring, labelling, Grid(1, 1), results, 0)
    return results


@BACKEND.forward(
    binary_histograms,
    accepts=lambda images, labelling, **_: cells.is_small(images) and labelling.bins <= cells.MAX_BINS,
    variant=_variant,
)
def histograms(images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid) -> Tensor:
    parts = cells.divide(images, ring, grid, _BLOCK).parts
    counts = images.new_empty(len(images), grid.cells(), parts, labelling.bins)
    _launch(images, weights, ring, labelling, grid, counts, labelling.bins)
    return counts.sum(2)
