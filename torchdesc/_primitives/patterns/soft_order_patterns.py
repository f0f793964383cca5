"""The chance of each order of the samples on a ring. Images come divided by the temperature.

The lowest of the remaining samples is drawn with a softmin, again and again (Plackett, 1975).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.patterns.cells import Grid, Weights, sum_over_cells
from torchdesc._primitives.patterns.rings import ring_differences
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.orders import Draws, order_probabilities, pairs, pool_orders, sum_into_bins
from torchdesc._types.divergence import showing_divergence


class SoftOrdering(NamedTuple):
    """From the leaves of the draws to labels.

    Attributes:
        leaves: the bin of each leaf.
        bins: how many there are.
        drop_ties: whether a pixel counts for less the nearer two of its samples are.
        has_rest: whether one more label follows, for what is left of a pixel.
    """

    leaves: Tensor
    bins: int
    drop_ties: bool
    has_rest: bool


def _soft_samples(images: Tensor, ring: Ring, drop_ties: bool) -> tuple[Tensor, Tensor]:
    """``(N,points,M)`` for the ``M`` labelled pixels, and ``(N,1,M)``, how much each counts."""
    samples = ring_differences(images, ring).flatten(2).nan_to_num()
    votes = torch.ones_like(samples[0])
    for first, second in pairs(ring.points()) if drop_ties else ():
        votes = votes * (samples[first] - samples[second]).tanh().square()
    return samples.transpose(0, 1), votes[:, None]


def _labels_like(images: Tensor, ring: Ring, ordering: SoftOrdering, **_: Any) -> Tensor:
    count, height, width = images.shape
    labels = ordering.bins + 1 if ordering.has_rest else ordering.bins
    return images.new_empty(count, labels, height - 2 * ring.margin, width - 2 * ring.margin)


@primitive(_labels_like, differentiable=("images",))
def soft_order_labels(images: Tensor, ring: Ring, draws: Draws, ordering: SoftOrdering) -> Tensor:
    """``(N,labels,h,w)``: the chance of each label, for the pixels inside the ring's margin.

    Args:
        images: ``(N,H,W)``.
        ring: the samples.
        draws: the orders that are counted.
        ordering: their labels.
    """

    def labels(images: Tensor) -> Tensor:
        samples, votes = _soft_samples(images, ring, ordering.drop_ties)
        chances = order_probabilities(samples, draws).permute(1, 2, 0)
        shares = sum_into_bins(chances, ordering.leaves, ordering.bins).mT * votes
        if ordering.has_rest:
            rest = 1 - shares.sum(1, keepdim=True)
            # Rounding may leave the rest just below zero. Its value is corrected, and its derivative kept.
            shares = torch.cat([shares, rest - rest.detach().clamp(max=0)], 1)
        return shares.unflatten(2, (images.shape[1] - 2 * ring.margin, images.shape[2] - 2 * ring.margin))

    return map_items(labels, showing_divergence(images), cost=images.shape[1] * images.shape[2] * draws.steps[-1])


def _histograms_like(images: Tensor, ordering: SoftOrdering, grid: Grid, **_: Any) -> Tensor:
    return images.new_empty(images.shape[0], grid.cells(), ordering.bins)


@primitive(_histograms_like, differentiable=("images",))
def soft_order_histograms(
    images: Tensor, weights: Tensor | None, ring: Ring, draws: Draws, ordering: SoftOrdering, grid: Grid
) -> Tensor:
    """``(N,cells,bins)``: the sums of :func:`soft_order_labels`, weighted and divided as in :func:`binary_histograms`.

    ``ordering.has_rest`` must be false.
    """

    def histograms(images: Tensor, weights: Weights) -> Tensor:
        samples, votes = _soft_samples(images, ring, ordering.drop_ties)
        return pool_orders(samples, votes if weights is None else votes * weights.flatten(1)[:, None], draws)[:, 0]

    images = showing_divergence(images)
    leaves = sum_over_cells(histograms, images, weights, grid, ring.margin, cost=draws.steps[-1] // 2)
    return sum_into_bins(leaves, ordering.leaves, ordering.bins)
