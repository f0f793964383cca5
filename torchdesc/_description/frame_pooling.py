"""SIFT's histograms of keypoints: from the levels' own pixels or from patches, and pooled over sizes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._base.frames import determinant, longest_axis, mean_scale, shortest_axis, to_affine
from torchdesc._base.layout import Layout
from torchdesc._base.numerics import safe_divide
from torchdesc._primitives.pyramid import gaussian_pyramid
from torchdesc._primitives.sampling import cut_patches
from torchdesc._primitives.shared.windows import Extent
from torchdesc._primitives.sift_histograms import Bins, frame_histograms, patch_histograms
from torchdesc._slots import Slots

# An affine frame whose long axis exceeds its mean scale by more is read from a coarser level, to bound its window.
_MAX_STRETCH = 2.0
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


def from_levels(slots: Slots, bins: Bins, magnification: float) -> Histograms:
    data, layout, affine = slots.data, slots.layout, to_affine(slots.frames)
    stretch, sigmas = 1.0, mean_scale(affine.detach())
    if slots.frames.shape[-1] == 3:
        stretch, sigmas = _MAX_STRETCH, torch.maximum(sigmas, longest_axis(affine.detach()) / _MAX_STRETCH)
    levels = slots.levels_for(sigmas)
    radius = math.sqrt(0.5) * (bins.cells + 1) * magnification * stretch * slots.largest_sigma
    affine = affine / layout.pixel_sizes(levels, data)[..., None, None]
    a, b, _, c, d, _ = affine.flatten(-2).unbind(-1)
    area = determinant(affine)[..., None, None]
    scale, adjugate = area.abs().sqrt(), torch.stack([d, -b, -c, a], -1).unflatten(-1, (2, 2))
    votes = frame_histograms(
        data,
        levels,
        centres=affine[..., 2],
        to_cells=adjugate / (magnification * area),
        turns=affine[..., :2].transpose(-1, -2) / scale,
        layout=layout,
        bins=bins,
        extent=Extent(radius, any_size=slots.levels is None),
    )
    return Histograms(votes, magnification * scale)


def from_patches(slots: Slots, bins: Bins, magnification: float) -> Histograms:
    """A level's blur is round in the image. Most of it is added on the patch instead, where the frame is round."""
    affine, side, spacing = to_affine(slots.frames), _SAMPLES_PER_CELL * bins.cells, magnification / _SAMPLES_PER_CELL
    blurs = _LEVEL_BLUR * shortest_axis(affine.detach())
    patches = cut_patches(slots.data, slots.layout, affine, slots.valid, blurs, side, spacing)
    blurred = gaussian_pyramid(patches.flatten(0, 2), Layout.of_patch(side), min(_PATCH_BLUR / spacing, side / 4))
    votes = patch_histograms(blurred.unflatten(1, (side, side)), bins) / (spacing * _SIGMA_PIXELS)
    return Histograms(votes.reshape(*patches.shape[:3], bins.length), float(_SAMPLES_PER_CELL))


def pool_sizes(votes: Tensor, sizes: int) -> Tensor:
    """Over each run of ``sizes`` slots. They weigh alike, unless one is far fainter than the rest."""
    votes = votes.unflatten(1, (votes.shape[1] // sizes, sizes))
    sums = votes.sum(-1, keepdim=True)
    return (votes * ((1 + _FAINT) / (safe_divide(sums, sums.mean(2, keepdim=True)) + _FAINT))).mean(2)
