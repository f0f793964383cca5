"""Hard order patterns. A program labels a block of one cell's pixels, and stores or counts the labels."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of, store_labels
from torchdesc._backends.gpu.patterns.rings import ring_tables, upper_bound
from torchdesc._backends.gpu.shared.runtime import BACKEND, Int, Pointer, kernel, launch, padded
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.order_patterns import Ordering, order_histograms, order_labels

_BLOCK = 512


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
    drop_ties: Int,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """From the last sample to the first, each is compared with the bounds of the later ones, a row for each."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    at, labelled, live = pixels_of(place, tl.program_id(0) % parts * BLOCK, height, width, margin, BLOCK)
    centre, row, factorial = tl.load(images + at, live, 0.0), tl.arange(0, 8)[:, None], points * 0 + 1
    lows, highs = tl.full((8, BLOCK), 0, tl.float32), tl.full((8, BLOCK), 0, tl.float32)
    digits, ties = tl.full((8, BLOCK), 0, tl.int32), tl.full((8, BLOCK), 0, tl.int32)
    for done in range(points):
        point = points - 1 - done
        value, high = upper_bound(images + at, centre, live, corners, shares, point, width + 2 * margin)
        low, high, later = (2 * value - high)[None, :], high[None, :], (row > point) & (row < points)
        digits += tl.where(later & (low > highs), factorial, 0)
        ties += tl.where((low > highs) | (lows > high), 0, later.to(tl.int32))
        lows, highs, factorial = (
            tl.where(row == point, low, lows),
            tl.where(row == point, high, highs),
            factorial * (done + 1),
        )
    labels = tl.where((drop_ties > 0) & (tl.sum(ties, 0) > 0), bins, tl.load(table + tl.sum(digits, 0)))
    store_labels(labels, labelled, live, weights, results, bins, WEIGHTED, BINS)


def _launch(
    images: Tensor, weights: Tensor | None, ring: Ring, ordering: Ordering, grid: Grid, results: Tensor, bins: int
) -> None:
    division = cells.divide(images, ring, grid, _BLOCK)
    pointers = images, images if weights is None else weights, *ring_tables(ring, images), ordering.labels, results
    settings = {"bins": ordering.bins, "drop_ties": int(ordering.drop_ties), "WEIGHTED": weights is not None}
    launch(
        _patterns,
        division.programs,
        *pointers,
        **division.sizes,
        points=ring.points(),
        **settings,
        BINS=bins,
        BLOCK=_BLOCK,
    )


def _variant(ordering: Ordering, weights: Tensor | None, **_: Any) -> dict[str, Any]:
    return {"order_bins": ordering.bins, "weighted": weights is not None}


@BACKEND.forward(order_labels, accepts=lambda images, **_: cells.is_small(images))
def labels(images: Tensor, ring: Ring, ordering: Ordering) -> Tensor:
    results = order_labels.like(images, ring)
    _launch(images, None, ring, ordering, Grid(1, 1), results, 0)
    return results


@BACKEND.forward(
    order_histograms,
    accepts=lambda images, ordering, **_: cells.is_small(images) and ordering.bins <= cells.MAX_BINS,
    variant=_variant,
)
def histograms(images: Tensor, weights: Tensor | None, ring: Ring, ordering: Ordering, grid: Grid) -> Tensor:
    counts = images.new_empty(len(images), grid.cells(), cells.divide(images, ring, grid, _BLOCK).parts, ordering.bins)
    _launch(images, weights, ring, ordering, grid, counts, padded(ordering.bins, 32))
    return counts.sum(2)
