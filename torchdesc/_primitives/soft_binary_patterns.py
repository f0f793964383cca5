"""Soft local binary patterns: each bit is an independent coin, 1 with probability sigmoid(sample - centre).

Images come divided by the temperature.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdesc._base.numerics import precise_matmul
from torchdesc._patterns.circle import CORNERS
from torchdesc._primitives.dispatch import Primitive
from torchdesc._primitives.rings import ring_differences, sum_over_bands


def bit_probabilities(planes: Tensor, ring: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    """``(P,N,h,w)`` for a one and for a zero. NaN gives a zero, as in the hard form."""
    differences = ring_differences(planes, ring)
    ones = torch.where(differences.isnan(), -math.inf, differences).sigmoid()
    return ones, 1 - ones


def code_probabilities(ones: Tensor, zeros: Tensor) -> Tensor:
    """``(2^P, ...)`` from ``(P, ...)``."""
    codes = ones.new_ones(1, *ones.shape[1:])
    for one, zero in zip(ones.unbind(), zeros.unbind()):
        codes = torch.cat([codes * zero, codes * one])
    return codes


def uniform_probabilities(ones: Tensor, zeros: Tensor, rotation_invariant: bool) -> Tensor:
    """``(bins, ...)`` of ``u2`` or ``riu2`` from ``(P, ...)``, in O(P²) products.

    A uniform code is an arc of ones and the opposite arc of zeros, and each arc extends a shorter one.
    """
    points = len(ones)
    # Labels count the rotations backwards, so row r stands for the arc that starts at bit -r.
    ones, zeros = ones.flip(0).roll(1, 0), zeros.flip(0).roll(1, 0)
    heads, tails = [ones], [zeros.roll(-1, 0)]
    for length in range(1, points):
        heads.append(heads[-1] * ones.roll(length, 0))
        tails.append(tails[-1] * zeros.roll(-1 - length, 0))
    arcs = [heads[length - 1] * tails[points - length - 1] for length in range(1, points)]
    if rotation_invariant:
        arcs = [arc.sum(0, keepdim=True) for arc in arcs]
    uniform = torch.cat([tails[-1][:1], *arcs, heads[-1][:1]])
    rest = 1 - uniform.sum(0, keepdim=True)
    # Rounding may leave the rest just below zero. Its value is corrected, and its derivative kept.
    return torch.cat([uniform, rest - rest.detach().clamp(max=0)])


def code_histograms(planes: Tensor, weights: Tensor | None, ring: tuple[Any, ...]) -> Tensor:
    """``(N, 2^P)``. A code is its low and its high half, so the sum over pixels is a product of two small matrices."""
    points = len(ring[0]) // CORNERS

    def histograms(planes: Tensor, weights: Tensor | None) -> Tensor:
        ones, zeros = bit_probabilities(planes, ring)
        low = code_probabilities(ones[: points // 2], zeros[: points // 2])
        high = code_probabilities(ones[points // 2 :], zeros[points // 2 :])
        low = low if weights is None else low * weights
        return precise_matmul(high.flatten(2).transpose(0, 1), low.flatten(2).permute(1, 2, 0)).flatten(1)

    return sum_over_bands(histograms, planes, weights, ring[3], cost=2 ** ((points + 1) // 2))


def _uniform_histograms(
    planes: Tensor, weights: Tensor | None, rows: list[int], columns: list[int], shares: list[float], margin: int
) -> Tensor:
    """``(N, P(P-1)+3)``: the expected ``u2`` histogram."""

    def histograms(planes: Tensor, weights: Tensor | None) -> Tensor:
        labels = uniform_probabilities(*bit_probabilities(planes, (rows, columns, shares, margin)), False)
        return (labels if weights is None else labels * weights).sum((2, 3)).t().contiguous()

    return sum_over_bands(histograms, planes, weights, margin, cost=(len(rows) // CORNERS) ** 2 // 2)


def _like(planes: Tensor, weights: Tensor | None, rows: list[int], *_: object) -> Tensor:
    points = len(rows) // CORNERS
    return planes.new_empty(planes.shape[0], points * (points - 1) + 3)


uniform_histograms = Primitive(_uniform_histograms, _like, differentiable=(0,))
