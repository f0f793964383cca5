"""Hard local binary patterns: labels and their histograms.

A pixel's code is ``Σ [sample[p] ≥ centre] 2^p``. See Ojala, Pietikäinen and Mäenpää, "Multiresolution Gray-Scale and
Rotation Invariant Texture Classification with Local Binary Patterns" (TPAMI 2002).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.patterns.cells import Grid, Weights, count_labels, sum_over_cells
from torchdesc._primitives.patterns.codes import UNIFORM_MAPPINGS, arc_label
from torchdesc._primitives.patterns.rings import upper_bound
from torchdesc._primitives.shared.circle import Ring


class Labelling(NamedTuple):
    """From codes to ``bins`` labels, by a ``mapping``. For ``"ri"``, ``table`` holds each code's label as int32."""

    mapping: str
    bins: int
    table: Tensor | None


def labels_like(images: Tensor, ring: Ring, **_: Any) -> Tensor:
    count, height, width = images.shape
    return images.new_empty(count, height - 2 * ring.margin, width - 2 * ring.margin, dtype=torch.int64)


@primitive(labels_like)
def binary_labels(images: Tensor, ring: Ring, labelling: Labelling) -> Tensor:
    """``(N,h,w)`` in int64, for the pixels inside the ring's margin.

    Args:
        images: ``(N,H,W)``.
        ring: the samples.
        labelling: of their codes.
    """
    points = ring.points()
    mapping = labelling.mapping
    table = labelling.table
    bits = [upper_bound(images, ring, point)[1] >= 0 for point in range(points)]
    if mapping not in UNIFORM_MAPPINGS:
        codes = bits[0].long()
        for point in range(1, points):
            codes = codes + bits[point].long() * 2**point
        return codes if table is None else table.index_select(0, codes.flatten()).reshape(codes.shape).long()

    ones = arcs = start = torch.zeros_like(bits[0], dtype=torch.int32)
    for point in range(points):
        starts_here = (bits[point] & ~bits[point - 1]).int()
        ones = ones + bits[point].int()
        arcs = arcs + starts_here
        start = start + starts_here * point
    if mapping == "riu2":
        return torch.where(arcs > 1, points + 1, ones).long()
    last = points * (points - 1) + 2
    labels = torch.where(arcs == 1, arc_label(ones, start, points), (ones > 0) * (last - 1))
    return torch.where(arcs > 1, last, labels).long()


def histograms_like(images: Tensor, grid: Grid, labelling: Labelling, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], grid.cells(), labelling.bins)


@primitive(histograms_like)
def binary_histograms(images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid) -> Tensor:
    """``(N,cells,bins)``: the counts of :func:`binary_labels`.

    Args:
        images: ``(N,H,W)``.
        weights: ``(N,h,w)``, what each labelled pixel counts for; one if None.
        ring: the samples.
        labelling: of their codes.
        grid: the cells into which the labelled pixels are divided.
    """

    def histograms(images: Tensor, weights: Weights) -> Tensor:
        return count_labels(binary_labels(images.detach(), ring, labelling), weights, labelling.bins, images)

    return sum_over_cells(histograms, images, weights, grid, ring.margin, cost=4)
