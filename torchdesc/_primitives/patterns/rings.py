"""Comparing pixels with samples around them."""

import torch
from torch import Tensor

from torchdesc._primitives.shared.circle import CORNERS, Ring


def slack(eps: float) -> float:
    """Rounding moves an interpolated difference by less than eps · (|centre| + slack · the mean absolute difference).

    In float64 the weights, which have twelve decimals, are the larger cause.
    """
    return max(4.0, 1e-9 / eps)


def _shifted(images: Tensor, row: int, column: int, margin: int) -> Tensor:
    height, width = images.shape[-2:]
    return images[..., margin + row : height - margin + row, margin + column : width - margin + column]


def _corners(images: Tensor, ring: Ring, point: int) -> list[tuple[Tensor, float]]:
    """Each pixel of a sample minus the centre, with its weight. Subtracting first makes flat regions exactly zero."""
    rows, columns, weights, margin = ring
    centre = _shifted(images, 0, 0, margin)
    corners = range(point * CORNERS, (point + 1) * CORNERS)
    return [(_shifted(images, rows[i], columns[i], margin) - centre, weights[i]) for i in corners if weights[i] > 0]


def _weighted_sum(terms: list[tuple[Tensor, float]]) -> Tensor:
    total = terms[0][0] if len(terms) == 1 else terms[0][0] * terms[0][1]
    for values, weight in terms[1:]:
        total = total.add(values, alpha=weight)
    return total


def ring_differences(images: Tensor, ring: Ring) -> Tensor:
    """``(P,N,h,w)``: each sample minus the centre, for the interior of ``(N,H,W)``."""
    return torch.stack([_weighted_sum(_corners(images, ring, point)) for point in range(ring.points())])


def upper_bound(images: Tensor, ring: Ring, point: int) -> tuple[Tensor, Tensor]:
    """A sample minus the centre, and the most that this could be in exact arithmetic."""
    corners = _corners(images, ring, point)
    difference = _weighted_sum(corners)
    if len(corners) == 1:
        return difference, difference
    spread = _weighted_sum([(values.abs(), weight) for values, weight in corners])
    eps = torch.finfo(images.dtype).eps
    size = _shifted(images, 0, 0, ring.margin).abs().add(spread, alpha=slack(eps))
    return difference, difference.add(size, alpha=eps)
