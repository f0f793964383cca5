"""LIOP with the order pattern, the rank bins and the stability weight relaxed."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base.numerics import constant, stable_argsort
from torchdesc._primitives.chunks import map_items
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.liop_histograms import sample_neighbours
from torchdesc._primitives.order_patterns import pool_orders


def _pixels_at_ranks(patches: Tensor, pixels: Tensor, ranks: list[int]) -> Tensor:
    """``(N,len(ranks))``: which of ``pixels`` has each rank in each patch, ties by index."""
    order = stable_argsort(patches.flatten(1).index_select(1, pixels)).index_select(1, constant(ranks, pixels))
    return pixels.index_select(0, order.flatten()).reshape(order.shape)


def _soft_liop_histograms(
    patches: Tensor,
    borders: Tensor,
    units: Tensor,
    thresholds: Tensor,
    pixels: Tensor,
    corners: Tensor,
    shares: Tensor,
    tree: Tensor,
    steps: list[int],
) -> Tensor:
    """``(N,regions,leaves)``. For each patch: the intensities ``borders`` between its regions, its temperature
    ``units`` as an intensity, and its stability threshold in those units."""
    points, count = corners.shape

    def histograms(patches: Tensor, borders: Tensor, units: Tensor, thresholds: Tensor) -> Tensor:
        centres, samples = sample_neighbours(patches, pixels, corners, shares)
        samples = (samples - centres[:, None]) / units[:, None, None]
        gaps = torch.cat([samples[:, first, None] - samples[:, first + 1 :] for first in range(points - 1)], dim=1)
        # The second factor is zero at a tie: it smooths the corner of abs, and lets flat regions weigh nothing.
        weights = ((gaps.abs() - thresholds[:, None, None]).sigmoid() * gaps.tanh().square()).sum(1, keepdim=True)
        above = ((centres[:, None] - borders[..., None]) / units[:, None, None]).sigmoid() * weights
        return pool_orders(samples, torch.cat([weights, above], dim=1) - F.pad(above, (0, 0, 0, 1)), tree, steps)

    return map_items(
        histograms, patches, borders, units, thresholds, cost=count * max(steps[-1], borders.shape[1]) // 2
    )


def _like(patches: Tensor, borders: Tensor, *rest: list[int]) -> Tensor:
    return patches.new_empty(patches.shape[0], borders.shape[1] + 1, rest[-1][-1] - rest[-1][-2])


pixels_at_ranks = Primitive(
    _pixels_at_ranks, lambda patches, pixels, ranks: pixels.new_empty(patches.shape[0], len(ranks))
)
soft_liop_histograms = Primitive(_soft_liop_histograms, _like, differentiable=(0, 1, 2, 3))
