"""Soft local binary patterns: each bit is an independent coin, 1 with probability sigmoid(sample - centre).

Images come divided by the temperature.

See Ahonen and Pietikäinen, "Soft Histograms for Local Binary Patterns" (FINSIG 2007), whose ramp is a sigmoid here.
"""

import math

import torch
from torch import Tensor

from torchdesc._dispatch.chunks import map_items
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.patterns.binary_patterns import Labelling, histograms_like
from torchdesc._primitives.patterns.cells import Grid, Weights, sum_over_cells
from torchdesc._primitives.patterns.codes import UNIFORM_MAPPINGS
from torchdesc._primitives.patterns.rings import ring_differences
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.orders import sum_into_bins
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._types.divergence import showing_divergence


def bit_probabilities(images: Tensor, ring: Ring) -> tuple[Tensor, Tensor]:
    """``(P,N,h,w)`` for a one and for a zero. NaN gives a zero, as in the hard form."""
    differences = ring_differences(images, ring)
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
    ones = ones.flip(0).roll(1, 0)
    zeros = zeros.flip(0).roll(1, 0)
    heads = [ones]
    tails = [zeros.roll(-1, 0)]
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


def _fold_codes(values: Tensor, labelling: Labelling) -> Tensor:
    return values if labelling.table is None else sum_into_bins(values, labelling.table, labelling.bins)


def fold_rotations(histograms: Tensor, points: int) -> Tensor:
    """``riu2`` from ``u2``, along the last axis."""
    arcs = histograms[..., 1:-2].unflatten(-1, (points - 1, points))
    return torch.cat([histograms[..., :1], arcs.sum(-1), histograms[..., -2:]], dim=-1)


def _labels_like(images: Tensor, ring: Ring, labelling: Labelling) -> Tensor:
    count, height, width = images.shape
    return images.new_empty(count, labelling.bins, height - 2 * ring.margin, width - 2 * ring.margin)


@primitive(_labels_like, differentiable=("images",))
def soft_binary_labels(images: Tensor, ring: Ring, labelling: Labelling) -> Tensor:
    """``(N,bins,h,w)``: the probability of each label. The arguments are those of :func:`binary_labels`."""

    def labels(images: Tensor) -> Tensor:
        bits = bit_probabilities(images, ring)
        if labelling.mapping in UNIFORM_MAPPINGS:
            return uniform_probabilities(*bits, labelling.mapping == "riu2").transpose(0, 1)
        return _fold_codes(code_probabilities(*bits).movedim(0, -1), labelling).movedim(-1, 1)

    values = 2 ** ring.points() if labelling.mapping == "ri" else labelling.bins
    cost = images.shape[1] * images.shape[2] * max(values, ring.points() ** 2)
    return map_items(labels, showing_divergence(images), cost=cost)


@primitive(histograms_like, differentiable=("images",))
def soft_binary_histograms(
    images: Tensor, weights: Tensor | None, ring: Ring, labelling: Labelling, grid: Grid
) -> Tensor:
    """``(N,cells,bins)``: the expected counts. The arguments are those of :func:`binary_histograms`."""
    points = ring.points()
    images = showing_divergence(images)

    def of_codes(images: Tensor, weights: Weights) -> Tensor:
        """A code is its low and its high half, so the sum over pixels is a product of two small matrices."""
        ones, zeros = bit_probabilities(images, ring)
        low = code_probabilities(ones[: points // 2], zeros[: points // 2])
        high = code_probabilities(ones[points // 2 :], zeros[points // 2 :])
        low = low if weights is None else low * weights
        return matrix_product(high.flatten(2).transpose(0, 1), low.flatten(2).permute(1, 2, 0)).flatten(1)

    def of_arcs(images: Tensor, weights: Weights) -> Tensor:
        labels = uniform_probabilities(*bit_probabilities(images, ring), False)
        return (labels if weights is None else labels * weights).sum((2, 3)).t().contiguous()

    if labelling.mapping not in UNIFORM_MAPPINGS:
        codes = sum_over_cells(of_codes, images, weights, grid, ring.margin, cost=2 ** ((points + 1) // 2))
        return _fold_codes(codes, labelling)
    arcs = sum_over_cells(of_arcs, images, weights, grid, ring.margin, cost=points**2 // 2)
    return arcs if labelling.mapping == "u2" else fold_rotations(arcs, points)
