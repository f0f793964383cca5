"""SIFT descriptors on a regular grid, and the normalisation that every SIFT descriptor gets."""

import math

import torch
from torch import Tensor

from torchdesc._base.numerics import l1_normalize, l2_normalize, safe_sqrt
from torchdesc._primitives.chunks import chunk_length, join, recomputed
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.pyramid import correlate, repeat_edges
from torchdesc._primitives.windows import image_gradients, polar


def normalize_sift(
    histograms: Tensor, least: Tensor | float | None, clip: float | None, root: bool, dim: int
) -> Tensor:
    """Normalise, clip and normalise again. Histograms whose sum is below ``least`` become zero."""
    if least is not None:
        histograms = torch.where(histograms.sum(dim, keepdim=True) < least, 0, histograms)
    descriptors = l2_normalize(histograms, dim)
    if clip is not None:
        descriptors = descriptors.clamp(max=clip)
    return safe_sqrt(l1_normalize(descriptors, dim)) if root else l2_normalize(descriptors, dim)


def grid_length(side: int, cell: int, cells: int, stride: int) -> int:
    """How many descriptors fit along a side with the centres of all their cells on the image."""
    return (side - 1 - (cells - 1) * cell) // stride + 1


def cell_taps(cell: int, cells: int, window: float) -> list[list[float]]:
    """For each cell along an axis, the bilinear weight times the Gaussian window, over the pixels that it pools."""
    offsets = [pixel / cell for pixel in range(1 - cell, cell)]
    centres = [index - (cells - 1) / 2 for index in range(cells)]
    return [[(1 - abs(u)) * math.exp(-0.5 * ((u + centre) / window) ** 2) for u in offsets] for centre in centres]


def _dense_descriptors(
    images: Tensor,
    cell: int,
    stride: int,
    cells: int,
    bins: int,
    window: float,
    least: float | None,
    clip: float | None,
    root: bool,
) -> Tensor:
    """``(N, cells·cells·bins, H', W')`` from ``(N,H,W)``. Votes beyond the border repeat those at it."""
    taps = cell_taps(cell, cells, window)
    span = (cells + 1) * cell - 1

    def pool(votes: Tensor, dim: int) -> Tensor:
        count = grid_length(votes.shape[dim] - 2 * (cell - 1), cell, cells, stride)
        length = (count - 1) * stride + 2 * cell - 1
        pooled = [correlate(votes.narrow(dim, i * cell, length), taps[i], dim, stride) for i in range(cells)]
        return torch.stack(pooled, 1).flatten(1, 2)

    def describe(gradients: Tensor) -> Tensor:
        norm, direction, turn = polar(gradients[:, :1], gradients[:, 1:], bins)
        lower = direction == torch.arange(bins, device=norm.device)[:, None, None]
        votes = lower * (norm * (1 - turn)) + lower.roll(1, 1) * (norm * turn)
        return normalize_sift(pool(pool(votes, -1), -2), least, clip, root, dim=1)

    gradients = torch.stack(image_gradients(images), 1)
    gradients = repeat_edges(repeat_edges(gradients, cell - 1, -1), cell - 1, -2)
    height, width = [grid_length(side, cell, cells, stride) for side in images.shape[1:]]
    # A band is never much thinner than the rows that it shares with its neighbours.
    cost = max(cells * cells * bins * width, bins * stride * images.shape[2]) // 4
    rows = max(chunk_length(cost, images), span // stride)
    tops = range(0, height * stride, rows * stride)
    results = []
    for group in gradients.split(max(rows // height, 1)):
        bands = [group[:, :, top : top + (rows - 1) * stride + span] for top in tops]
        results.append(join([recomputed(describe, band) for band in bands], dim=2))
    return join(results)


def _like(images: Tensor, cell: int, stride: int, cells: int, bins: int, *_: object) -> Tensor:
    grid = [grid_length(side, cell, cells, stride) for side in images.shape[1:]]
    return images.new_empty(images.shape[0], cells * cells * bins, *grid)


dense_descriptors = Primitive(_dense_descriptors, _like)
