"""Dividing the labelled pixels among programs, cell by cell, and counting labels without atomics."""

from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns.ring_stencils import stencil_of
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.tiling import blocks, padded
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.shared.circle import Ring

# Up to here, ``tl.histogram`` keeps its counts in registers.
MAX_BINS = 1024
# Triton has no weighted histogram, so weights are summed for this many bins at a time.
_BINS_AT_ONCE = fixed(8)


@helper
def _cell_span(cell: Tile, length: Int, cells: Int) -> tuple[Tile, Tile]:
    """Along one axis, a cell's first pixel and its number of pixels."""
    first = (cell.to(tl.int64) * length // cells).to(tl.int32)
    stop = ((cell.to(tl.int64) + 1) * length // cells).to(tl.int32)
    return first, stop - first


@helper
def place_of(height: Int, width: Int, grid_rows: Int, grid_columns: Int, parts: Int) -> tuple[Tile, ...]:
    """A program's image, which of its cell's ``parts`` it takes, and that cell's top, left, height and width."""
    cell = tl.program_id(0) // parts
    image = (cell // (grid_rows * grid_columns)).to(tl.int64)
    top, rows = _cell_span(cell // grid_columns % grid_rows, height, grid_rows)
    left, columns = _cell_span(cell % grid_columns, width, grid_columns)
    return image, tl.program_id(0) % parts, top, left, rows, columns


@helper
def pixels_of(
    place: Tiles, first: Tile, height: Int, width: Int, margin: Int, BLOCK: tl.constexpr
) -> tuple[Tile, Tile, Tile]:
    """A block of a cell's pixels: their offsets in the images, those among the labelled pixels, and which exist."""
    image, _part, top, left, rows, columns = place
    pixel = first + tl.arange(0, BLOCK)
    y, x = top + pixel // columns, left + pixel % columns
    pitch = width + 2 * margin
    in_images = image * (height + 2 * margin) * pitch + ((y + margin) * pitch + x + margin)
    return in_images, image * height * width + (y * width + x), pixel < rows * columns


@helper
def store_labels(
    labels: Tile,
    at: Tile,
    live: Tile,
    weights_ptr: Pointer,
    results_ptr: Pointer,
    bins: Int,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Fills the program's own row of counts; or if ``BINS`` is zero, stores the labels themselves."""
    counts_ptr = results_ptr + tl.program_id(0).to(tl.int64) * bins
    if BINS == 0:
        tl.store(results_ptr + at, labels, mask=live)
    elif WEIGHTED:
        weights = tl.load(weights_ptr + at, mask=live, other=0.0)
        for first in range(0, bins, _BINS_AT_ONCE):
            label = first + tl.arange(0, _BINS_AT_ONCE)
            sums = tl.sum(tl.where(labels.to(tl.int32)[None, :] == label[:, None], weights[None, :], 0.0), 1)
            tl.store(counts_ptr + label, sums, mask=label < bins)
    else:
        counts = tl.histogram(labels.to(tl.int32), BINS, live & (labels < bins))
        tl.store(counts_ptr + tl.arange(0, BINS), counts.to(tl.float32), mask=tl.arange(0, BINS) < bins)


class Division(NamedTuple):
    """A launch on the cells of some images: how many programs it has, and the arguments that are known so far."""

    programs: int
    arguments: dict[str, Any]

    def with_arguments(self, **more: Any) -> "Division":
        return Division(self.programs, self.arguments | more)


def divide(images: Tensor, weights: Tensor | None, ring: Ring, grid: Grid | None, pixels: int) -> Division:
    """Each program takes up to ``pixels`` of one cell. Without a grid, an image is one cell."""
    grid = grid or Grid(1, 1)
    height, width = images.shape[1] - 2 * ring.margin, images.shape[2] - 2 * ring.margin
    parts = blocks(blocks(height, grid.rows) * blocks(width, grid.columns), pixels)
    arguments = dict(
        images_ptr=images,
        weights_ptr=images if weights is None else weights,
        height=height,
        width=width,
        margin=ring.margin,
        grid_rows=grid.rows,
        grid_columns=grid.columns,
        parts=parts,
        STENCIL=stencil_of(ring),
    )
    return Division(len(images) * grid.cells() * parts, arguments)


def is_small(images: Tensor) -> bool:
    """Whether offsets within one image fit 32 bits."""
    return images.shape[1] * images.shape[2] < 2**30


def for_hard_labels(
    images: Tensor, weights: Tensor | None, ring: Ring, grid: Grid | None, bins: int, block: int
) -> tuple[Division, Tensor]:
    """For a kernel that ends in :func:`store_labels`. It fills ``(N,cells,parts,bins)``; or without a grid, labels."""
    division = divide(images, weights, ring, grid, block).with_arguments(
        bins=bins,
        WEIGHTED=weights is not None,
        BINS=0 if grid is None else padded(bins, 32),
        # A thread holds all samples of its pixels, so a large ring needs more threads.
        num_warps=4 if ring.points() <= 8 else 16,
    )
    sizes = division.arguments
    if grid is None:
        return division, images.new_empty(len(images), sizes["height"], sizes["width"], dtype=torch.int64)
    return division, images.new_empty(len(images), grid.cells(), sizes["parts"], bins)
