"""SIFT's histograms of keypoints: from the levels' own pixels or from patches, and pooled over sizes."""

import math
from typing import NamedTuple

from torch import Tensor

from torchdesc._primitives.gradients.cell_grids import MAX_STRETCH, CellGrids, place_cells
from torchdesc._primitives.gradients.sift_histograms import Bins, frame_histograms, patch_histograms
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.scale_space.sampling import cut_patches
from torchdesc._primitives.shared.given_frames import in_sizes, largest_sigma, made_harmless
from torchdesc._primitives.shared.slots import Slots
from torchdesc._primitives.shared.windows import Extent
from torchdesc._types.frames import shortest_axis, to_affine
from torchdesc._types.layout import Layout
from torchdesc._types.numerics import safe_divide

_SAMPLES_PER_CELL = 6
# Of a frame's blur of one sigma: what its level has along the short axis, and what the patch adds along both.
_LEVEL_BLUR, _PATCH_BLUR = 0.6, 0.85
# A typical sigma in the pixels of its level, per which gradients are measured.
_SIGMA_PIXELS = 2.5
_FAINT = 0.05


class Histograms(NamedTuple):
    """``(B,K,C,length)``, and the side of their cells in pixels, which broadcasts to that."""

    votes: Tensor
    cell: Tensor | float


def grids_of(slots: Slots, bins: Bins, magnification: float, sizes: tuple[float, ...]) -> tuple[CellGrids, Extent]:
    """The cells of each size of each frame, and how far they can reach on their levels."""
    own_levels = slots.levels if sizes == (1.0,) else None
    grids = place_cells(slots.frames, slots.valid, own_levels, slots.layout, sizes, magnification)
    stretch = MAX_STRETCH if slots.frames.shape[-1] == 3 else 1.0
    largest_cell = magnification * stretch * largest_sigma(slots.layout, own_levels is not None)
    return grids, Extent(math.sqrt(0.5) * (bins.cells + 1) * largest_cell, any_size=own_levels is None)


def from_levels(slots: Slots, bins: Bins, magnification: float, sizes: tuple[float, ...]) -> Histograms:
    grids, extent = grids_of(slots, bins, magnification, sizes)
    votes = frame_histograms(
        slots.data, grids.levels, grids.centres, grids.to_cells, grids.turns, slots.layout, bins, extent
    )
    return Histograms(votes, grids.sides[..., None, None])


def from_patches(slots: Slots, bins: Bins, magnification: float, sizes: tuple[float, ...]) -> Histograms:
    """A level's blur is round in the image. Most of it is added on the patch instead, where the frame is round."""
    frames, valid = made_harmless(slots.frames, slots.valid)
    if sizes != (1.0,):
        frames, valid = in_sizes(frames, valid, sizes)
    affine, side, spacing = to_affine(frames), _SAMPLES_PER_CELL * bins.cells, magnification / _SAMPLES_PER_CELL
    blurs = _LEVEL_BLUR * shortest_axis(affine.detach())
    patches = cut_patches(slots.data, slots.layout, affine, valid, blurs, side, spacing)
    blurred = gaussian_pyramid(patches.flatten(0, 2), Layout.of_image(side, side), min(_PATCH_BLUR / spacing, side / 4))
    votes = patch_histograms(blurred.unflatten(1, (side, side)), bins) / (spacing * _SIGMA_PIXELS)
    return Histograms(votes.reshape(*patches.shape[:3], bins.length()), float(_SAMPLES_PER_CELL))


def pool_sizes(histograms: Histograms, sizes: int) -> Tensor:
    """Over each run of ``sizes`` slots, for cells of one pixel. They weigh alike, unless one is far fainter."""
    votes, areas = histograms.votes, histograms.cell**2
    runs = votes.shape[1] // sizes, sizes
    sums = (votes.sum(-1, keepdim=True) / areas).unflatten(1, runs)
    weights = (1 + _FAINT) / sizes / (safe_divide(sums, sums.mean(2, keepdim=True)) + _FAINT)
    return (votes * (weights.flatten(1, 2) / areas)).unflatten(1, runs).sum(2)
