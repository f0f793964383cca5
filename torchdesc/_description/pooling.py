"""Padding, cells and normalisation, for the histograms of patterns over an image."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.binning import Binned
from torchdesc._base.numerics import constant, l1_normalize, l2_normalize
from torchdesc._patterns.circle import Ring, make_ring
from torchdesc._primitives.pyramid import repeat_edges

PADDINGS = ("valid", "same")
_NORMS = ("l1", "l2", "none", None)
_MAX_RADIUS = 2**14


def checked_ring(points: int, radius: Any, interpolation: str) -> Ring:
    checks.choice("interpolation", interpolation, ("bilinear", "nearest"))
    return make_ring(points, checks.number("radius", radius, high=_MAX_RADIUS, positive=True), interpolation)


def padded_planes(images: Tensor, margin: int, padding: str, grid: tuple[int, int] = (1, 1)) -> Tensor:
    """``(N,H,W)`` floats whose interior has a pixel for each cell of ``grid``."""
    tensors.images("images", images, any_leading=True)
    (height, width), border = tensors.image_size(images), 2 * margin * (padding == "valid")
    if height < grid[0] + border or width < grid[1] + border:
        fix = 'use a smaller radius or padding="same"' if min(height, width) <= border else "use a coarser grid"
        raise ValueError(
            f"images must be at least {grid[0] + border}×{grid[1] + border} for this radius and grid, "
            f"got {height}×{width}; {fix}{tensors.channels_last_hint(width)}"
        )
    planes = tensors.to_float(images).flatten(0, -3)
    if padding == "valid":
        return planes
    tensors.elements("the padded images", planes.shape[0] * (height + 2 * margin) * (width + 2 * margin))
    return repeat_edges(repeat_edges(planes, margin, -1), margin, -2)


def _cut(planes: Tensor, grid: tuple[int, int], margin: int) -> Tensor:
    """``(N·cells, h, w)``: the cells with their margins, the smaller ones filled up from the next."""
    for dim, cells in ((2, grid[1]), (1, grid[0])):
        length = planes.shape[dim] - 2 * margin
        starts = torch.arange(cells, device=planes.device) * length // cells
        index = starts[:, None] + torch.arange(-(-length // cells) + 2 * margin, device=planes.device)
        planes = planes.index_select(dim, index.flatten()).unflatten(dim, index.shape)
    return planes.transpose(2, 3).flatten(0, 2)


def _own_pixels(length: int, cells: int, like: Tensor) -> Tensor:
    """``(cells, h)``: zero where :func:`_cut` filled up."""
    sizes = [(cell + 1) * length // cells - cell * length // cells for cell in range(cells)]
    return (torch.arange(max(sizes), device=like.device) < constant(sizes, like, torch.int64)[:, None]).to(like.dtype)


class PatternHistogram(Binned):
    """Histograms over a grid of cells. ``length`` is the descriptor's length for one channel."""

    length: int
    # The patch that LocalFeatures cuts for this descriptor.
    _patch_size = 41

    def __init__(
        self,
        padding: str,
        grid: int | tuple[int, int],
        normalize: str | None,
        binning: str,
        temperature: float,
        learn_temperature: bool,
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.padding = checks.choice("padding", padding, PADDINGS)
        sides = grid if isinstance(grid, (tuple, list)) else (grid, grid)
        if len(sides) != 2:
            raise ValueError(f"grid must be (rows, columns) or one number for both, got {grid!r}")
        self.grid = checks.integer("grid", sides[0], 1), checks.integer("grid", sides[1], 1)
        self.normalize = checks.choice("normalize", normalize, _NORMS)

    def _pool(
        self,
        images: Tensor,
        mask: Tensor | None,
        margin: int,
        hard: Callable[[Tensor, Tensor | None], Tensor],
        soft: Callable[[Tensor, Tensor | None], Tensor],
    ) -> Tensor:
        """``(planes, cells, bins)``, normalised. ``soft`` gets the planes divided by the temperature."""
        planes = padded_planes(images, margin, self.padding, self.grid)
        tensors.elements("the histograms", planes.shape[0] * self.length)
        count, height, width = planes.shape[0], planes.shape[1] - 2 * margin, planes.shape[2] - 2 * margin
        weights = None
        if mask is not None:
            weights = tensors.mask("mask", mask, images.shape, images.device).to(planes.dtype)
            top = margin * (self.padding == "valid")
            weights = weights.expand(images.shape)[..., top : top + height, top : top + width].flatten(0, -3)
        if self.grid != (1, 1):
            planes, weights = _cut(planes, self.grid, margin), None if weights is None else _cut(weights, self.grid, 0)
        if height % self.grid[0] or width % self.grid[1]:
            rows, columns = _own_pixels(height, self.grid[0], planes), _own_pixels(width, self.grid[1], planes)
            own = (rows[:, None, :, None] * columns[:, None]).flatten(0, 1).repeat(count, 1, 1)
            weights = own if weights is None else weights * own

        histograms = self._bin(
            planes,
            lambda planes: self._normalized(hard(planes, weights)),
            lambda planes: self._normalized(soft(planes / self.temperature, weights)),
        )
        return histograms.unflatten(0, (count, math.prod(self.grid)))

    def _normalized(self, histograms: Tensor) -> Tensor:
        if self.normalize == "l1":
            return l1_normalize(histograms)
        return l2_normalize(histograms) if self.normalize == "l2" else histograms

    def _output(self, descriptors: Tensor, images: Tensor) -> Tensor:
        return descriptors.reshape(*images.shape[:-3], images.shape[-3] * self.length).to(tensors.output_dtype(images))
