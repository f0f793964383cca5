"""Hard local binary patterns. A program labels a block of one cell's pixels, and stores or counts the labels."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.cells import pixels_of, place_of, store_labels
from torchdesc._backends.gpu.patterns.ring_stencils import read_bounds
from torchdesc._backends.gpu.shared.registers import repeated
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.binary_patterns import Labelling, binary_histograms, binary_labels
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.shared.circle import Ring

_BLOCK = fixed(1024)


@helper
def _code(highs: Tiles) -> Tile:
    """``Σ bit[p] 2^p``, where a bit is one if its sample could reach the centre in exact arithmetic."""
    code = tl.full(highs[0].shape, 0, tl.int64)
    for point in tl.static_range(len(highs)):
        code |= (highs[point] >= 0).to(tl.int64) << point
    return code


@helper
def _uniform_label(highs: Tiles, FOLDED: tl.constexpr) -> Tile:
    """The label of ``u2``, or if ``FOLDED`` of ``riu2``. An arc starts at a one after a zero."""
    POINTS: tl.constexpr = len(highs)
    ones, arcs, start = repeated(tl.full(highs[0].shape, 0, tl.int32), 3)
    for point in tl.static_range(POINTS):
        is_one = highs[point] >= 0
        starts_here = is_one & ~(highs[(point + POINTS - 1) % POINTS] >= 0)
        ones += is_one.to(tl.int32)
        arcs += starts_here.to(tl.int32)
        start = tl.where(starts_here, point, start)
    if FOLDED:
        label = tl.where(arcs > 1, POINTS + 1, ones)
    else:
        LAST: tl.constexpr = POINTS * (POINTS - 1) + 2
        of_an_arc = 1 + (ones - 1) * POINTS + tl.where(start > 0, POINTS - start, 0)
        of_no_arc = tl.where(ones > 0, LAST - 1, 0)
        label = tl.where(arcs > 1, LAST, tl.where(arcs == 1, of_an_arc, of_no_arc))
    return label


@kernel
def _patterns(
    images_ptr: Pointer,  # (N,H,W)
    weights_ptr: Pointer,  # (N,h,w) if WEIGHTED
    table_ptr: Pointer,  # (2^P,) labels of "ri"
    results_ptr: Pointer,  # (N,h,w) labels, or (programs,bins) counts
    height: Int,  # h, the labelled rows
    width: Int,
    margin: Int,
    grid_rows: Int,
    grid_columns: Int,
    parts: Int,  # programs for each cell
    bins: Int,
    MAPPING: tl.constexpr,
    STENCIL: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """A thread labels a few pixels, with all their samples in its registers."""
    place = place_of(height, width, grid_rows, grid_columns, parts)
    at, labelled, live = pixels_of(place, tl.program_id(0) % parts * _BLOCK, height, width, margin, _BLOCK)
    _lows, highs = read_bounds(images_ptr + at, live, width + 2 * margin, STENCIL)
    if MAPPING == "none":
        labels = _code(highs)
    elif MAPPING == "ri":
        labels = tl.load(table_ptr + _code(highs), mask=live, other=0)
    else:
        labels = _uniform_label(highs, MAPPING == "riu2")
    store_labels(labels, labelled, live, weights_ptr, results_ptr, bins, WEIGHTED, BINS)


def _variant(labelling: Labelling, ring: Ring, weights: Tensor | None = None, **_: Any) -> dict[str, Any]:
    return {"ring": ring, "mapping": labelling.mapping, "weighted": weights is not None}


def _accepts(images: Tensor, labelling: Labelling, grid: Grid | None = None, **_: Any) -> bool:
    return cells.is_small(images) and (grid is None or labelling.bins <= cells.MAX_BINS)


@BACKEND.forward(binary_labels, _accepts, _variant)
@BACKEND.forward(binary_histograms, _accepts, _variant)
def forward(
    images: Tensor, ring: Ring, labelling: Labelling, weights: Tensor | None = None, grid: Grid | None = None
) -> Tensor:
    table = images if labelling.table is None else labelling.table
    bins = 0 if grid is None else labelling.bins  # The labels of a large ring have more bins than 32 bits hold.
    division, results = cells.for_hard_labels(images, weights, ring, grid, bins, _BLOCK)
    _patterns[division.programs](table_ptr=table, results_ptr=results, MAPPING=labelling.mapping, **division.arguments)
    return results if grid is None else results.sum(2)
