"""LIOP with the order pattern, the rank bins and the stability weight relaxed.

In units of the temperature, a pixel adds ``weight * membership[region] * chance[order]``, where

    weight             = Σ sigmoid(|gap| - threshold) tanh(gap)² over the pairs of neighbours
    membership[region] = sigmoid(centre - border[region - 1]) - sigmoid(centre - border[region])

The chance is that of Plackett, "The Analysis of Permutations" (1975).
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.liop.liop_histograms import Sampling, sample_neighbours
from torchdesc._primitives.shared.orders import Draws, pool_orders


def _like(patches: Tensor, borders: Tensor, draws: Draws, **_: Any) -> Tensor:
    return patches.new_empty(patches.shape[0], borders.shape[1] + 1, draws.ranks.shape[0])


@primitive(_like, differentiable=("patches", "borders", "units", "thresholds"))
def soft_liop_histograms(
    patches: Tensor, borders: Tensor, units: Tensor, thresholds: Tensor, sampling: Sampling, draws: Draws
) -> Tensor:
    """``(N,regions,leaves)``.

    Args:
        patches: ``(N,P,P)``.
        borders: ``(N,regions-1)``, the intensities between the regions.
        units: ``(N,)``, each patch's temperature as an intensity.
        thresholds: ``(N,)``, its stability threshold in those units.
        sampling: where to read the patches.
        draws: the orders that are counted.
    """
    points, count = sampling.corners.shape

    def histograms(patches: Tensor, borders: Tensor, units: Tensor, thresholds: Tensor) -> Tensor:
        centres, samples = sample_neighbours(patches, sampling)
        samples = (samples - centres[:, None]) / units[:, None, None]
        gaps = torch.cat([samples[:, first, None] - samples[:, first + 1 :] for first in range(points - 1)], dim=1)
        # The second factor is zero at a tie: it smooths the corner of abs, and lets flat regions weigh nothing.
        weights = ((gaps.abs() - thresholds[:, None, None]).sigmoid() * gaps.tanh().square()).sum(1, keepdim=True)
        above = ((centres[:, None] - borders[..., None]) / units[:, None, None]).sigmoid() * weights
        return pool_orders(samples, torch.cat([weights, above], dim=1) - F.pad(above, (0, 0, 0, 1)), draws)

    cost = count * max(draws.steps[-1], borders.shape[1]) // 2
    return map_items(histograms, patches, borders, units, thresholds, cost=cost)
