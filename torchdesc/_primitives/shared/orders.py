"""The order of a few samples, hard and soft, for LIOP and for histograms of order patterns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdesc._primitives.shared.order_tables import order_table
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._types.tables import Tables

# Odds beyond exp(30) change nothing, and their powers in second derivatives would overflow.
MAX_LOG_ODDS = 30.0


class Draws(NamedTuple):
    """The tree of an :class:`OrderTable`, on a device."""

    parents: Tensor
    rivals: Tensor
    steps: tuple[int, ...]
    ranks: Tensor


def patterns_of(draws: Draws) -> tuple[int, str]:
    """The number of points and the patterns that the draws were made for, from their shapes alone."""
    leaves, points = draws.ranks.shape
    return points, "all" if leaves == math.factorial(points) else "runs2"


class DeviceOrders:
    """The :func:`order_table` of these arguments, whose fields come on the device of a tensor."""

    def __init__(self, points: int, patterns: str, **numbering: bool) -> None:
        table = order_table(points, patterns, **numbering)
        self.bins, self.steps = table.bins, table.steps
        arrays = {name: getattr(table, name) for name in ("labels", "parents", "rivals", "ranks", "leaves")}
        self._tables = Tables(f"orders {points} {patterns} {numbering}", **arrays)

    def labels(self, like: Tensor) -> Tensor:
        return self._tables.on_device("labels", like, torch.int64)

    def leaves(self, like: Tensor) -> Tensor:
        return self._tables.on_device("leaves", like, torch.int64)

    def draws(self, like: Tensor) -> Draws:
        parents, rivals, ranks = [
            self._tables.on_device(name, like, torch.int64) for name in ("parents", "rivals", "ranks")
        ]
        return Draws(parents, rivals, self.steps, ranks)


def pairs(points: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(points) for second in range(first + 1, points)]


def label_orders(exceeds: Callable[[int, int], Tensor], points: int, labels: Tensor) -> Tensor:
    """The bin of the ranks, from whether one sample exceeds a later one. So ties rank in rising order."""
    index = exceeds(0, 1).long() * math.factorial(points - 1)
    for first, second in pairs(points)[1:]:
        index = index + exceeds(first, second).long() * math.factorial(points - 1 - first)
    return labels.index_select(0, index.flatten()).reshape(index.shape)


def order_probabilities(samples: Tensor, draws: Draws) -> Tensor:
    """``(leaves,N,M)``: the probability of each order at ``M`` pixels.

    ``samples``, ``(N,n,M)``, come divided by the temperature. In the Plackett-Luce model the lowest of the remaining
    samples is drawn with a softmin, again and again; ``draws`` lists these.
    """
    samples = samples.transpose(0, 1)
    steps = draws.steps
    odds = (samples[:, None] - samples).clamp(-MAX_LOG_ODDS, MAX_LOG_ODDS).exp().flatten(0, 1)
    probabilities = torch.ones_like(samples[:1])
    for step in range(len(steps) - 1):
        nodes = slice(steps[step], steps[step + 1])
        rivals = len(samples) - 1 - step
        against = odds.index_select(0, draws.rivals[nodes, :rivals].flatten()).unflatten(0, (-1, rivals)).sum(1)
        parents = draws.parents[nodes] - (steps[step - 1] if step else 0)
        probabilities = probabilities.index_select(0, parents) / (1 + against)
    return probabilities


def pool_orders(samples: Tensor, votes: Tensor, draws: Draws) -> Tensor:
    """``(N,R,leaves)``: over the pixels, the sum of ``votes``, ``(N,R,M)``, times :func:`order_probabilities`."""
    return matrix_product(votes, order_probabilities(samples, draws).permute(1, 2, 0))


def sum_into_bins(values: Tensor, labels: Tensor, bins: int) -> Tensor:
    """``(...,bins)`` from ``(...,L)`` values and their ``(L,)`` bins."""
    return values.new_zeros(*values.shape[:-1], bins).scatter_add(-1, labels.long().expand(values.shape), values)
