"""Dividing the labelled pixels among programs, cell by cell, and counting labels without atomics."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import Int, Pointer, Tile, Tiles, blocks, helper
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.patterns.cells import Grid

# Up to here, ``tl.histogram`` keeps its counts in registers.
MAX_BINS = 1024


@helper
def place_of(height: Int, width: Int, grid_rows: Int, grid_columns: Int, parts: Int) -> tuple[Tile, ...]:
    """A program's image, which of its cell's ``parts`` it takes, and that cell's top, left, height and width."""
    cell = tl.program_id(0) // parts
    row, column = (cell // grid_columns % grid_rows).to(tl.int64), (cell % grid_columns).to(tl.int64)
    top, left = (row * height // grid_rows).to(tl.int32), (column * width // grid_columns).to(tl.int32)
    bottom, right = ((row + 1) * height // grid_rows).to(tl.int32), ((column + 1) * width // grid_columns).to(tl.int32)
    return (
        (cell // (grid_rows * grid_columns)).to(tl.int64),
        tl.program_id(0) % parts,
        top,
        left,
        bottom - top,
        right - left,
    )


@helper
def pixels_of(
    place: Tiles, first: Tile, height: Int, width: Int, margin: Int, BLOCK: tl.constexpr
) -> tuple[Tile, Tile, Tile]:
    """A block of a cell's pixels: their offsets in the images, those among the labelled pixels, and which exist."""
    image, _part, top, left, rows, columns = place
    pixel = first + tl.arange(0, BLOCK)
    y, x = top + pixel // columns, left + pixel % columns
    in_images = image * (height + 2 * margin) * (width + 2 * margin) + (
        (y + margin) * (width + 2 * margin) + x + margin
    )
    return in_images, image * height * width + (y * width + x), pixel < rows * columns


@helper
def store_counts(
    labels: Tile, weights: Tile, live: Tile, counts: Pointer, bins: Int, WEIGHTED: tl.constexpr, BINS: tl.constexpr
) -> None:
    """Fill the program's own row of ``counts``."""
    own = counts + tl.program_id(0).to(tl.int64) * bins
    if WEIGHTED:  # Triton has no weighted histogram, so eight bins at a time are summed.
        for first in range(0, bins, 8):
            label = first + tl.arange(0, 8)
            sums = tl.sum(tl.where((labels[None, :] == label[:, None]) & live[None, :], weights[None, :], 0.0), 1)
            tl.store(own + label, sums, label < bins)
    else:
        label = tl.arange(0, BINS)
        tl.store(own + label, tl.histogram(labels, BINS, live & (labels < bins)).to(tl.float32), label < bins)


@helper
def store_labels(
    labels: Tile,
    at: Tile,
    live: Tile,
    weights: Pointer,
    results: Pointer,
    bins: Int,
    WEIGHTED: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Their counts, or if ``BINS`` is zero the labels themselves."""
    if BINS == 0:
        tl.store(results + at, labels, live)
    else:
        votes = tl.load(weights + at, live, 0.0) if WEIGHTED else live.to(tl.float32)
        store_counts(labels.to(tl.int32), votes, live, results, bins, WEIGHTED, BINS)


class Division(NamedTuple):
    """The number of programs, how many of them share a cell, and the arguments from which each finds its place."""

    programs: int
    parts: int
    sizes: dict[str, int]


def divide(images: Tensor, ring: Ring, grid: Grid, pixels: int) -> Division:
    """Each program takes up to ``pixels`` of one cell."""
    height, width = images.shape[1] - 2 * ring.margin, images.shape[2] - 2 * ring.margin
    parts = blocks(blocks(height, grid.rows) * blocks(width, grid.columns), pixels)
    sizes = {"height": height, "width": width, "margin": ring.margin, "parts": parts}
    return Division(
        len(images) * grid.cells() * parts, parts, sizes | {"grid_rows": grid.rows, "grid_columns": grid.columns}
    )


def is_small(images: Tensor) -> bool:
    """Whether offsets within one image fit 32 bits."""
    return images.shape[1] * images.shape[2] < 2**30
