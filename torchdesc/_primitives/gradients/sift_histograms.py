"""Trilinear histograms of gradients, on frames and on patches.

A pixel at ``(u, v)`` cells from the centre votes ``|gradient| exp(-(u² + v²) / 2 window²)``, shared linearly among the
two nearest cells along each axis and the two nearest directions. See section 6.1 of Lowe (IJCV 2004).

To change the Gaussian window, change it here; in ``dense_histograms.py`` beside this file; in ``sift_histograms.py`` of
both back ends' ``gradients/``; in the CPU's ``patch_grid.py``; and in ``_unit_sum`` of ``_description/sift.py``. The
dense kernels of both back ends take their weights from ``cell_taps``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_items, map_keypoints
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared import windows
from torchdesc._primitives.shared.plane import Matrix, Point
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.numerics import bin_tolerance


class Bins(NamedTuple):
    """A SIFT histogram's cells along each side, its directions, and its Gaussian window's deviation in cells."""

    cells: int
    directions: int
    window: float

    def length(self) -> int:
        return self.cells * self.cells * self.directions


def _lower_cell(position: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The cell before each position, and the next one's share. A ring of cells takes the votes outside the grid."""
    reach = (cells + 1) / 2
    is_inside = position.detach().abs() < reach - 2 * bin_tolerance(position.dtype)
    return windows.split_at_bins(torch.where(is_inside, position + reach, 0))


def _trilinear(gradients: tuple[Tensor, Tensor, Tensor], u: Tensor, v: Tensor, bins: Bins) -> Tensor:
    """``(..., bins.length())`` from :func:`polar` gradients ``(...,h,w)`` at positions ``u``, ``v``, in cells."""
    cells, directions, window = bins
    norm, direction, turn = gradients
    weight = norm * torch.exp(((u * u + v * v) * (-0.5 / window**2)).clamp(min=-40))
    (column, across), (row, down) = _lower_cell(u, cells), _lower_cell(v, cells)
    index = ((row * (cells + 1) + column) * directions + direction).long()
    del row, column
    sums = windows.sum_by_bin(
        windows.share(windows.share(windows.share([weight], down), across), turn), index, (cells + 1) ** 2 * directions
    )
    corners = torch.stack(sums, -1).unflatten(-2, (cells + 1, cells + 1, directions))
    corners = corners[..., 0::2] + corners[..., 1::2].roll(1, -2)
    corners = corners[..., 1:, :, 0::2] + corners[..., :-1, :, 1::2]
    return (corners[..., 1:, :, :, 0] + corners[..., :-1, :, :, 1]).flatten(-3)


def _cost(pixels: int, bins: Bins) -> int:
    return max(pixels, 8 * (bins.cells + 1) ** 2 * bins.directions)


def _frames_like(data: Tensor, levels: Tensor, bins: Bins, **_: Any) -> Tensor:
    return data.new_empty(*levels.shape, data.shape[1], bins.length())


@primitive(_frames_like, differentiable=("data", "centres", "to_cells", "turns"))
def frame_histograms(
    data: Tensor,
    levels: Tensor,
    centres: Tensor,
    to_cells: Tensor,
    turns: Tensor,
    layout: Layout,
    bins: Bins,
    extent: windows.Extent,
) -> Tensor:
    """``(B,K,C,bins.length())``, summed over the levels' own pixels without their border; zero in unused slots.

    Args:
        data: ``(B,C,N)``, a scale space.
        levels: ``(B,K)``, the level to read for each keypoint, or ``UNUSED``.
        centres: ``(B,K,2)``, x and y in that level's pixels.
        to_cells: ``(B,K,2,2)``, from a pixel's offset from the centre to its position in cells.
        turns: ``(B,K,2,2)``, from a gradient in the level to that in the frame.
        layout: of ``data``.
        bins: of the histogram.
        extent: how far the cells reach.
    """
    a, b, c, d = to_cells.detach().flatten(-2).unbind(-1)
    radii = (bins.cells + 1) / 2 * torch.maximum(a.abs() + c.abs(), b.abs() + d.abs()) / (a * d - b * c).abs()
    radii = torch.where(levels == UNUSED, 0, radii)
    largest_shape, too_large = windows.window_shape(layout, extent, radii)

    def in_windows(shape: tuple[int, int], *keypoints: Tensor) -> Tensor:
        def histograms(data: Tensor, levels: Tensor, centres: Tensor, to_cells: Tensor, turns: Tensor) -> Tensor:
            gx, gy, dx, dy = windows.window_gradients(data, layout.addresses(levels), centres, shape, margin=1)
            gx, gy = _times(turns, gx, gy)
            gradients = windows.polar(gx, gy, bins.directions)
            del gx, gy
            return _trilinear(gradients, *_times(to_cells, dx, dy), bins)

        return map_keypoints(histograms, data, *keypoints, cost=data.shape[1] * _cost(shape[0] * shape[1], bins))

    sums = windows.in_fitting_windows(in_windows, largest_shape, radii, levels, centres, to_cells, turns)
    if too_large is None:
        return sums
    # As a factor, the mark also reaches the gradient.
    return sums * torch.ones_like(radii).masked_fill(too_large, torch.nan)[..., None, None]


def _times(matrices: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    return Matrix(*matrices.flatten(-2)[..., None, None, None, :].unbind(-1)).apply(Point(x, y))


@primitive(lambda patches, bins: patches.new_empty(patches.shape[0], bins.length()), differentiable=("patches",))
def patch_histograms(patches: Tensor, bins: Bins) -> Tensor:
    """``(N,bins.length())``.

    Args:
        patches: ``(N,P,P)``, which the cells span.
        bins: of the histogram.
    """
    side = patches.shape[-1]

    def histograms(patches: Tensor) -> Tensor:
        u = (torch.arange(side, dtype=patches.dtype, device=patches.device) - (side - 1) / 2) * (bins.cells / side)
        return _trilinear(windows.polar(*windows.image_gradients(patches), bins.directions), u, u[:, None], bins)

    return map_items(histograms, showing_divergence(patches), cost=_cost(side * side, bins))
