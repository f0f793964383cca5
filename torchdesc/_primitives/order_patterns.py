"""The order of the samples on a ring around each pixel, hard and soft."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._patterns.circle import Ring
from torchdesc._primitives.binary_patterns import labels_like
from torchdesc._primitives.shared.cells import Grid, count_labels, sum_over_cells
from torchdesc._primitives.shared.orders import (
    Draws,
    label_orders,
    order_probabilities,
    pairs,
    pool_orders,
    sum_into_bins,
)
from torchdesc._primitives.shared.rings import ring_differences, upper_bound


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
    values, highest = zip(*[upper_bound(images, ring, point) for point in range(ring.points)])
    lowest = [2 * value - bound for value, bound in zip(values, highest)]

    def exceeds(first: int, second: int) -> Tensor:
        return lowest[first] > highest[second]

    labels = label_orders(exceeds, ring.points, ordering.labels)
    if ordering.drop_ties:
        for first, second in pairs(ring.points):
            labels = torch.where(exceeds(first, second) | exceeds(second, first), labels, ordering.bins)
    return labels


def _like(images: Tensor, ordering: Ordering, grid: Grid, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], grid.cells, ordering.bins)


@primitive(_like)
def order_histograms(images: Tensor, weights: Tensor | None, ring: Ring, ordering: Ordering, grid: Grid) -> Tensor:
    """``(N,cells,bins)``: the counts of :func:`order_labels`, weighted and divided as in :func:`binary_histograms`."""

    def histograms(images: Tensor, weights: Tensor | None) -> Tensor:
        labels = order_labels(images.detach(), ring, ordering)
        return count_labels(labels, weights, ordering.bins + 1, images)[:, : ordering.bins]

    return sum_over_cells(histograms, images, weights, grid, ring.margin, cost=ring.points)


def _soft_samples(images: Tensor, ring: Ring, drop_ties: bool) -> tuple[Tensor, Tensor]:
    """``(N,points,M)`` for the ``M`` labelled pixels, and ``(N,1,M)``, how much each counts."""
    samples = ring_differences(images, ring).flatten(2).nan_to_num()
    votes = torch.ones_like(samples[0])
    for first, second in pairs(ring.points) if drop_ties else ():
        votes = votes * (samples[first] - samples[second]).tanh().square()
    return samples.transpose(0, 1), votes[:, None]


def soft_order_labels(images: Tensor, ring: Ring, draws: Draws, drop_ties: bool, leaves: Tensor, bins: int) -> Tensor:
    """``(N,bins,h,w)``: what each pixel adds to :func:`soft_order_histograms`, by the bins of the ``leaves``."""

    def labels(images: Tensor) -> Tensor:
        samples, votes = _soft_samples(images, ring, drop_ties)
        shares = sum_into_bins(order_probabilities(samples, draws).permute(1, 2, 0), leaves, bins).mT * votes
        return shares.unflatten(2, (images.shape[1] - 2 * ring.margin, images.shape[2] - 2 * ring.margin))

    return map_items(labels, images, cost=images.shape[1] * images.shape[2] * draws.steps[-1])


def soft_order_histograms(
    images: Tensor, weights: Tensor | None, ring: Ring, draws: Draws, drop_ties: bool, grid: Grid
) -> Tensor:
    """``(N,cells,leaves)``: the expected count of each order. ``images`` come divided by the temperature."""

    def histograms(images: Tensor, weights: Tensor | None) -> Tensor:
        samples, votes = _soft_samples(images, ring, drop_ties)
        return pool_orders(samples, votes if weights is None else votes * weights.flatten(1)[:, None], draws)[:, 0]

    return sum_over_cells(histograms, images, weights, grid, ring.margin, cost=draws.steps[-1] // 2)
