"""SIFT descriptors on a regular grid.

Where all descriptors are upright and of one size, the weights separate, and pooling is a filter along each axis. This
is VLFeat's ``vl_dsift`` with its Gaussian window (Vedaldi and Fulkerson, 2008).
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join, recomputed
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.gradients.normalization import Normalization, normalize_sift
from torchdesc._primitives.gradients.sift_histograms import Bins
from torchdesc._primitives.shared.filters import correlate, repeat_edges
from torchdesc._primitives.shared.windows import image_gradients, polar


def grid_length(side: int, cell: int, cells: int, stride: int) -> int:
    """How many descriptors fit along a side with the centres of all their cells on the image."""
    return (side - 1 - (cells - 1) * cell) // stride + 1


def cell_taps(cell: int, bins: Bins) -> list[list[float]]:
    """For each cell along an axis, the bilinear weight times the Gaussian window, over the pixels that it pools."""
    offsets = [pixel / cell for pixel in range(1 - cell, cell)]
    centres = [index - (bins.cells - 1) / 2 for index in range(bins.cells)]
    return [
        [(1 - abs(u)) * math.exp(-0.5 * (abs(u + centre) / bins.window) ** 2) for u in offsets] for centre in centres
    ]


def _like(images: Tensor, cell: int, stride: int, bins: Bins, **_: Any) -> Tensor:
    grid = [grid_length(side, cell, bins.cells, stride) for side in images.shape[1:]]
    return images.new_empty(images.shape[0], bins.length(), *grid)


@primitive(_like, differentiable=("images",))
def dense_descriptors(images: Tensor, cell: int, stride: int, bins: Bins, normalization: Normalization) -> Tensor:
    """``(N,bins.length(),H',W')``. Votes beyond the border repeat those at it.

    Args:
        images: ``(N,H,W)``.
        cell: a cell's side in pixels.
        stride: pixels between descriptors.
        bins: of each histogram.
        normalization: of each histogram.
    """
    cells = bins.cells
    directions = bins.directions
    taps = cell_taps(cell, bins)
    span = (cells + 1) * cell - 1

    def pool(votes: Tensor, dim: int) -> Tensor:
        count = grid_length(votes.shape[dim] - 2 * (cell - 1), cell, cells, stride)
        length = (count - 1) * stride + 2 * cell - 1
        pooled = [correlate(votes.narrow(dim, i * cell, length), taps[i], dim, stride) for i in range(cells)]
        return torch.stack(pooled, 1).flatten(1, 2)

    def describe(gradients: Tensor) -> Tensor:
        norm, direction, turn = polar(gradients[:, :1], gradients[:, 1:], directions)
        lower = direction == torch.arange(directions, device=norm.device)[:, None, None]
        votes = lower * (norm * (1 - turn)) + lower.roll(1, 1) * (norm * turn)
        return normalize_sift(pool(pool(votes, -1), -2), normalization)

    gradients = torch.stack(image_gradients(images), 1)
    gradients = repeat_edges(repeat_edges(gradients, cell - 1, -1), cell - 1, -2)
    if is_symbolic(*images.shape):
        return describe(gradients)
    height, width = [grid_length(side, cell, cells, stride) for side in images.shape[1:]]
    # A band is never much thinner than the rows that it shares with its neighbours.
    cost = max(bins.length() * width, directions * stride * images.shape[2]) // 4
    rows = max(chunk_length(cost, images), span // stride)
    tops = range(0, height * stride, rows * stride)
    results = []
    for group in gradients.split(max(rows // height, 1)):
        bands = [group[:, :, top : top + (rows - 1) * stride + span] for top in tops]
        results.append(join([recomputed(describe, band) for band in bands], dim=2))
    return join(results)
