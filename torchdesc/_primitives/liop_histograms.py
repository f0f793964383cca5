"""LIOP's weighted histograms of order patterns."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base.numerics import stable_argsort
from torchdesc._primitives.chunks import map_items
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.order_patterns import order_labels, pairs
from torchdesc._primitives.rings import count_labels


def sample_neighbours(patches: Tensor, pixels: Tensor, corners: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The pooled pixels ``(N,M)`` and their neighbours ``(N,n,M)``.

    ``corners``, ``(n,M)``, index the patch inside a border of zeros; ``shares`` are those of the next column and row.
    """
    padded, pitch = F.pad(patches, (1, 1, 1, 1)).flatten(1), patches.shape[-1] + 2

    def read(values: Tensor, index: Tensor) -> Tensor:
        return values.gather(1, index.flatten().expand(len(values), -1)).unflatten(1, index.shape)

    def between(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
        return torch.addcmul(first, second - first, share)

    upper = between(read(padded, corners), read(padded, corners + 1), shares[0])
    lower = between(read(padded, corners + pitch), read(padded, corners + pitch + 1), shares[0])
    return read(patches.flatten(1), pixels), between(upper, lower, shares[1])


def _liop_histograms(
    patches: Tensor,
    pixels: Tensor,
    corners: Tensor,
    shares: Tensor,
    labels: Tensor,
    bins: int,
    regions: int,
    threshold: float,
    relative: bool,
) -> Tensor:
    """``(N,regions,bins)`` from patches ``(N,P,P)``."""
    points, count = corners.shape

    def histograms(patches: Tensor) -> Tensor:
        centres, samples = sample_neighbours(patches, pixels, corners, shares)
        least = threshold * (centres.amax(1, keepdim=True) - centres.amin(1, keepdim=True)) if relative else threshold
        weights = torch.zeros_like(centres)
        for first, second in pairs(points):
            weights = weights + ((samples[:, first] - samples[:, second]).abs() > least)
        patterns = order_labels(lambda first, second: samples[:, first] > samples[:, second], points, labels)
        order = stable_argsort(centres)
        region = (torch.arange(count, device=order.device) // (count // regions)).clamp(max=regions - 1)
        index = region * (bins + 1) + patterns.gather(1, order)
        sums = count_labels(index, weights.gather(1, order), regions * (bins + 1), patches)
        return sums.unflatten(1, (regions, bins + 1))[..., :bins].contiguous()

    return map_items(histograms, patches, cost=points * count)


def _like(patches: Tensor, pixels: Tensor, corners: Tensor, shares: Tensor, labels: Tensor, *rest: int) -> Tensor:
    return patches.new_empty(patches.shape[0], rest[1], rest[0])


liop_histograms = Primitive(_liop_histograms, _like)
