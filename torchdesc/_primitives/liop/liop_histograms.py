"""LIOP's weighted histograms of order patterns.

Each pixel votes for the order of its neighbours, in the region of its own rank, with the number of pairs of neighbours
that differ clearly. See Wang, Fan and Wu, "Local Intensity Order Pattern for Feature Description" (ICCV 2011).
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.orders import label_orders, pairs
from torchdesc._types.numerics import stable_argsort


class Sampling(NamedTuple):
    """Where LIOP reads a patch: ``M`` pooled pixels, each with ``n`` bilinear neighbours.

    Attributes:
        pixels: ``(M,)``, rising indices into the patch.
        corners: ``(n,M)``, each neighbour's top-left pixel, as an index into the patch inside a border of zeros.
        right: ``(n,M)``, the share of the next column.
        down: ``(n,M)``, the share of the next row.
    """

    pixels: Tensor
    corners: Tensor
    right: Tensor
    down: Tensor


def sample_neighbours(patches: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """The pooled pixels ``(N,M)`` and their neighbours ``(N,n,M)``."""
    pixels, corners = sampling.pixels, sampling.corners
    padded = F.pad(patches, (1, 1, 1, 1)).flatten(1)
    pitch = patches.shape[-1] + 2

    def read(values: Tensor, index: Tensor) -> Tensor:
        return values.gather(1, index.flatten().expand(values.shape[0], -1)).unflatten(1, index.shape)

    def between(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
        return torch.addcmul(first, second - first, share)

    upper = between(read(padded, corners), read(padded, corners + 1), sampling.right)
    lower = between(read(padded, corners + pitch), read(padded, corners + pitch + 1), sampling.right)
    return read(patches.flatten(1), pixels), between(upper, lower, sampling.down)


@primitive(lambda patches, bins, regions, **_: patches.new_empty(patches.shape[0], regions, bins))
def liop_histograms(
    patches: Tensor, sampling: Sampling, labels: Tensor, bins: int, regions: int, threshold: float, relative: bool
) -> Tensor:
    """``(N,regions,bins)``.

    Args:
        patches: ``(N,P,P)``.
        sampling: where to read them.
        labels: for each lexicographic index of ranks, its bin; or ``bins`` if it is not counted.
        bins: how many there are.
        regions: of equally many pooled pixels, by intensity.
        threshold: a pair of neighbours adds to a pixel's weight if they differ by more.
        relative: whether that is a share of the pooled pixels' range.
    """
    points, count = sampling.corners.shape

    def histograms(patches: Tensor) -> Tensor:
        centres, samples = sample_neighbours(patches, sampling)
        least = threshold * (centres.amax(1, keepdim=True) - centres.amin(1, keepdim=True)) if relative else threshold
        weights = torch.zeros_like(centres)
        for first, second in pairs(points):
            weights = weights + ((samples[:, first] - samples[:, second]).abs() > least)
        patterns = label_orders(lambda first, second: samples[:, first] > samples[:, second], points, labels)
        order = stable_argsort(centres)
        region = (torch.arange(count, device=order.device) // (count // regions)).clamp(max=regions - 1)
        index = region * (bins + 1) + patterns.gather(1, order)
        sums = weights.new_zeros(index.shape[0], regions * (bins + 1)).scatter_add(1, index, weights.gather(1, order))
        return sums.unflatten(1, (regions, bins + 1))[..., :bins].contiguous()

    return map_items(histograms, patches, cost=points * count)
