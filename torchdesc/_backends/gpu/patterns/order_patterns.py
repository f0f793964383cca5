"""Hard order patterns. A program labels a block of one cell's pixels, and stores or counts the labels."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of, store_labels
from torchdesc._backends.gpu.patterns.ring_stencils import read_bounds
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, kernel
from torchdesc._backends.gpu.shared.types import Int, Pointer
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.order_patterns import Ordering, order_histograms, order_labels
from torchdesc._primitives.shared.circle import Ring

_BLOCK = fixed(512)


@kernel
def _patterns(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if WEIGHTED
    table_ptr: Pointer,  # (P!,) the label of each order
    results_ptr: Pointer,  # (N,h,w) labels, or (programs,bins) counts
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    bins: Int,
    drop_ties: Int,
    STENCIL: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """An order's lexicographic index has a digit for each sample: how many later samples it surely exceeds."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    at, labelled, live = pixels_of(place, tl.program_id(0) % parts * _BLOCK, height, width, margin, _BLOCK)
    lows, highs = read_bounds(images_ptr + at, live, width + 2 * margin, STENCIL)
    POINTS: tl.constexpr = len(lows)
    order = tl.full((_BLOCK,), 0, tl.int32)
    # A count of floats, because Triton 3.4 would send a long chain of flags or of integers through memory.
    untied_pairs = tl.full((_BLOCK,), 0, tl.float32)
    for first in tl.static_range(POINTS - 1):
        digit = tl.full((_BLOCK,), 0, tl.float32)
        for second in tl.static_range(first + 1, POINTS):
            digit += (lows[first] > highs[second]).to(tl.float32)
            untied_pairs += (lows[second] > highs[first]).to(tl.float32)
        order = order * (POINTS - first) + digit.to(tl.int32)
        untied_pairs += digit
    is_untied = untied_pairs == POINTS * (POINTS - 1) // 2
    labels = tl.where(is_untied | (drop_ties == 0), tl.load(table_ptr + order), bins)
    store_labels(labels, labelled, live, weights_ptr, results_ptr, bins, WEIGHTED, BINS)


def _variant(ring: Ring, ordering: Ordering, weights: Tensor | None = None, **_: Any) -> dict[str, Any]:
    return {"ring": ring, "order_bins": ordering.bins, "weighted": weights is not None}


def _accepts(images: Tensor, ordering: Ordering, grid: Grid | None = None, **_: Any) -> bool:
    return cells.is_small(images) and (grid is None or ordering.bins <= cells.MAX_BINS)


@BACKEND.forward(order_labels, _accepts, _variant)
@BACKEND.forward(order_histograms, _accepts, _variant)
def forward(
    images: Tensor, ring: Ring, ordering: Ordering, weights: Tensor | None = None, grid: Grid | None = None
) -> Tensor:
    division, results = cells.for_hard_labels(images, weights, ring, grid, ordering.bins, _BLOCK)
    _patterns[division.programs](
        table_ptr=ordering.labels, results_ptr=results, drop_ties=int(ordering.drop_ties), **division.arguments
    )
    return results if grid is None else results.sum(2)
