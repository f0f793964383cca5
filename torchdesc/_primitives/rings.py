"""Comparing pixels with samples around them, and pooling the outcome over an image in bounded memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdesc._patterns.circle import CORNERS
from torchdesc._primitives.chunks import chunk_length, join, recomputed


def slack(eps: float) -> float:
    """Rounding moves an interpolated difference by less than eps · (|centre| + slack · the mean absolute difference).

    In float64 the weights, which have twelve decimals, are the larger cause.
    """
    return max(4.0, 1e-9 / eps)


def _shifted(planes: Tensor, row: int, column: int, margin: int) -> Tensor:
    height, width = planes.shape[-2:]
    return planes[..., margin + row : height - margin + row, margin + column : width - margin + column]


def _corners(planes: Tensor, ring: tuple[Any, ...], point: int) -> list[tuple[Tensor, float]]:
    """Each pixel of a sample minus the centre, with its weight. Subtracting first makes flat regions exactly zero."""
    rows, columns, weights, margin = ring
    centre, corners = _shifted(planes, 0, 0, margin), range(point * CORNERS, (point + 1) * CORNERS)
    return [(_shifted(planes, rows[i], columns[i], margin) - centre, weights[i]) for i in corners if weights[i] > 0]


def _weighted_sum(terms: list[tuple[Tensor, float]]) -> Tensor:
    total = terms[0][0] if len(terms) == 1 else terms[0][0] * terms[0][1]
    for values, weight in terms[1:]:
        total = total.add(values, alpha=weight)
    return total


def ring_differences(planes: Tensor, ring: tuple[Any, ...]) -> Tensor:
    """``(P,N,h,w)``: each sample minus the centre, for the interior of ``(N,H,W)``."""
    return torch.stack([_weighted_sum(_corners(planes, ring, point)) for point in range(len(ring[0]) // CORNERS)])


def upper_bound(planes: Tensor, ring: tuple[Any, ...], point: int) -> tuple[Tensor, Tensor]:
    """A sample minus the centre, and the most that this could be in exact arithmetic."""
    corners = _corners(planes, ring, point)
    difference = _weighted_sum(corners)
    if len(corners) == 1:
        return difference, difference
    spread = _weighted_sum([(values.abs(), weight) for values, weight in corners])
    eps = torch.finfo(planes.dtype).eps
    size = _shifted(planes, 0, 0, ring[3]).abs().add(spread, alpha=slack(eps))
    return difference, difference.add(size, alpha=eps)


def count_labels(labels: Tensor, weights: Tensor | None, bins: int, like: Tensor) -> Tensor:
    """``(N,bins)`` from labels ``(N,h,w)``."""
    votes = like.new_ones(()).expand(labels.shape) if weights is None else weights
    return votes.new_zeros(len(labels), bins).scatter_add(1, labels.flatten(1), votes.flatten(1))


def sum_over_bands(
    histograms: Callable[[Tensor, Tensor | None], Tensor],
    planes: Tensor,
    weights: Tensor | None,
    margin: int,
    cost: int,
) -> Tensor:
    """``histograms(planes, weights)`` as a sum over bands of rows, each recomputed in the backward pass."""
    height, width = planes.shape[1] - 2 * margin, planes.shape[2] - 2 * margin
    rows = chunk_length(cost * width, planes)
    images, results = max(rows // height, 1), []
    groups = planes.split(images)
    for group, weight in zip(groups, [None] * len(groups) if weights is None else weights.split(images)):
        total: Any = 0
        for top in range(0, height, rows):
            band = group[:, top : top + rows + 2 * margin], None if weight is None else weight[:, top : top + rows]
            total = total + recomputed(histograms, *band)
        results.append(total)
    return join(results)
