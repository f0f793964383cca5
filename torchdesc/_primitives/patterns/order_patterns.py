"""The order of the samples on a ring around each pixel.

These are the patterns of LIOP (Wang, Fan and Wu, ICCV 2011), on a ring that does not turn with the pixel's place.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.patterns.binary_patterns import labels_like
from torchdesc._primitives.patterns.cells import Grid, Weights, count_labels, sum_over_cells
from torchdesc._primitives.patterns.rings import upper_bound
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.orders import label_orders, pairs


class Ordering(NamedTuple):
    """From orders to labels.

    Attributes:
        labels: for each lexicographic index of ranks, its bin; or ``bins`` if it is not counted.
        bins: how many there are.
        drop_ties: whether a pixel with equal samples is not counted either.
    """

    labels: Tensor
    bins: int
    drop_ties: bool


@primitive(labels_like)
def order_labels(images: Tensor, ring: Ring, ordering: Ordering) -> Tensor:
    """``(N,h,w)`` in int64, for the pixels inside the ring's margin.

    Args:
        images: ``(N,H,W)``.
        ring: the samples.
        ordering: of their ranks.
    """
    values, highest = zip(*[upper_bound(images, ring, point) for point in range(ring.points())])
    lowest = [2 * value - bound for value, bound in zip(values, highest)]

    def exceeds(first: int, second: int) -> Tensor:
        return lowest[first] > highest[second]

    labels = label_orders(exceeds, ring.points(), ordering.labels)
    if ordering.drop_ties:
        for first, second in pairs(ring.points()):
            labels = torch.where(exceeds(first, second) | exceeds(second, first), labels, ordering.bins)
    return labels


def _like(images: Tensor, ordering: Ordering, grid: Grid, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], grid.cells(), ordering.bins)


@primitive(_like)
def order_histograms(images: Tensor, weights: Tensor | None, ring: Ring, ordering: Ordering, grid: Grid) -> Tensor:
    """``(N,cells,bins)``: the counts of :func:`order_labels`, weighted and divided as in :func:`binary_histograms`."""

    def histograms(images: Tensor, weights: Weights) -> Tensor:
        labels = order_labels(images.detach(), ring, ordering)
        return count_labels(labels, weights, ordering.bins + 1, images)[:, : ordering.bins]

    return sum_over_cells(histograms, images, weights, grid, ring.margin, cost=ring.points())
