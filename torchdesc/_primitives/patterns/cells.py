"""Pooling the labels of pixels over a grid of cells, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join, recomputed
from torchdesc._types.numerics import smallest

# Named, because PyTorch 2.6 cannot compile a union in the annotations of a nested function.
Weights: TypeAlias = "Tensor | None"
# Weights are counted in this many parts of the largest.
_PARTS = 2.0**24


class Grid(NamedTuple):
    """Cell ``i`` of ``n`` along a side of ``length`` pixels starts at ``i * length // n``."""

    rows: int
    columns: int

    def cells(self) -> int:
        return self.rows * self.columns


def cut_cells(images: Tensor, grid: Grid, margin: int) -> Tensor:
    """``(N·cells, h, w)``: the cells with their margins, the smaller ones filled up from the next."""
    for dim, cells in ((2, grid.columns), (1, grid.rows)):
        length = images.shape[dim] - 2 * margin
        starts = torch.arange(cells, device=images.device) * length // cells
        index = starts[:, None] + torch.arange((length + cells - 1) // cells + 2 * margin, device=images.device)
        images = images.index_select(dim, index.flatten()).unflatten(dim, index.shape)
    return images.transpose(2, 3).flatten(0, 2)


def _own_pixels(length: int, cells: int, like: Tensor) -> Tensor:
    """``(cells, h)``: zero where :func:`cut_cells` filled up."""
    starts = torch.arange(cells + 1, device=like.device)[:, None] * length // cells
    return (torch.arange((length + cells - 1) // cells, device=like.device) < starts[1:] - starts[:-1]).to(like.dtype)


def cell_areas(height: int, width: int, grid: Grid, like: Tensor) -> Tensor:
    """``(cells,)``: how many pixels each has."""
    heights, widths = _own_pixels(height, grid.rows, like).sum(1), _own_pixels(width, grid.columns, like).sum(1)
    return (heights[:, None] * widths).flatten()


def cells_as_images(images: Tensor, weights: Tensor | None, grid: Grid, margin: int) -> tuple[Tensor, Tensor | None]:
    """Each cell as an image of its own, and weights that count each pixel once."""
    if grid.cells() == 1:
        return images, weights
    count = images.shape[0]
    height = images.shape[1] - 2 * margin
    width = images.shape[2] - 2 * margin
    weights = None if weights is None else cut_cells(weights, grid, 0)
    if is_symbolic(height, width) or height % grid.rows or width % grid.columns:
        rows, columns = _own_pixels(height, grid.rows, images), _own_pixels(width, grid.columns, images)
        own = (rows[:, None, :, None] * columns[:, None]).flatten(0, 1).repeat(count, 1, 1)
        weights = own if weights is None else weights * own
    return cut_cells(images, grid, margin), weights


def count_labels(labels: Tensor, weights: Tensor | None, bins: int, like: Tensor) -> Tensor:
    """``(N,bins)`` from labels ``(N,...)``. The sums are of integers: in float32, a long one drifts and then stalls."""
    labels = labels.flatten(1)

    def sums(votes: Tensor) -> Tensor:
        return votes.new_zeros(labels.shape[0], bins).scatter_add(1, labels, votes)

    if weights is None:
        return sums(labels.new_ones(()).expand(labels.shape)).to(like.dtype)
    weights = weights.flatten(1)
    if weights.dtype == torch.float64:
        return sums(weights)
    finite = weights.detach().nan_to_num(0, 0, 0)
    unit = finite.abs().amax(1, keepdim=True).clamp(min=smallest(finite.dtype)).log2().ceil().exp2()
    whole = (finite / unit * _PARTS).round()
    # What is left over is tiny, or not finite. It carries the gradient.
    return sums(whole.long()).to(like.dtype) / _PARTS * unit + sums(weights - whole / _PARTS * unit)


def sum_over_cells(
    histograms: Callable[[Tensor, Tensor | None], Tensor],
    images: Tensor,
    weights: Tensor | None,
    grid: Grid,
    margin: int,
    cost: int,
) -> Tensor:
    """``(N,cells,bins)``: ``histograms(images, weights)`` summed over bands of rows, which backward recomputes."""
    count = images.shape[0]
    images, weights = cells_as_images(images, weights, grid, margin)
    if is_symbolic(*images.shape):
        return histograms(images, weights).unflatten(0, (-1, grid.cells()))
    height, width = images.shape[1] - 2 * margin, images.shape[2] - 2 * margin
    rows = chunk_length(cost * width, images)
    together = max(rows // height, 1)
    results = []
    groups = images.split(together)
    for group, weight in zip(groups, [None] * len(groups) if weights is None else weights.split(together)):
        total: Any = 0
        for top in range(0, height, rows):
            band = group[:, top : top + rows + 2 * margin], None if weight is None else weight[:, top : top + rows]
            total = total + recomputed(histograms, *band)
        results.append(total)
    return join(results).unflatten(0, (count, grid.cells()))
