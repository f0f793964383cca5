"""Tables of order patterns. A pattern is the rank of each sample on a circle: the paper's root permutation."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

PATTERNS = ("all", "runs2")
MAX_POINTS = 8


def lexicographic_index(values: Any) -> Any:
    """The index of the ranks of ``(...,n)``, array or tensor, among all permutations. Ties rank in rising order."""
    count = values.shape[-1]
    digits = [(values[..., i + 1 :] < values[..., i : i + 1]).sum(-1) for i in range(count)]
    return sum(digit * math.factorial(count - 1 - i) for i, digit in enumerate(digits))


def circular_rises(values: Any) -> Any:
    """Whether each element of ``(...,n)`` ranks below the next. Ties rank in rising order."""
    rises = values[..., [*range(1, values.shape[-1]), 0]] >= values
    rises[..., -1] = values[..., 0] > values[..., -1]
    return rises


def circular_runs(values: Any) -> Any:
    rises = circular_rises(values)
    return (rises != rises[..., [*range(1, values.shape[-1]), 0]]).sum(-1)


def all_permutations(points: int) -> np.ndarray:
    return np.array(list(itertools.permutations(range(points))), np.int64).reshape(math.factorial(points), points)


class OrderTable(NamedTuple):
    """Which patterns are counted, in which bin, and the tree of choices that leads to them.

    Attributes:
        bins: how many there are.
        labels: for each lexicographic index of ranks its bin, or ``bins`` if it is not counted.
        parents: a sorted order is drawn by choosing the lowest of the remaining samples, again and again. For each
            way to get so far, a node, this is the node before it. The first node is the root.
        rivals: for each node, ``chosen * n + other`` for each other remaining sample, then -1.
        steps: the node where each step of the draw starts, and the number of nodes.
        ranks: for each node of the last step, a leaf, the rank of each sample.
        leaves: the bin of each leaf.
    """

    bins: int
    labels: np.ndarray
    parents: np.ndarray
    rivals: np.ndarray
    steps: tuple[int, ...]
    ranks: np.ndarray
    leaves: np.ndarray


@functools.cache
def order_table(
    points: int, patterns: str, *, by_argsort: bool = False, rotation_invariant: bool = False
) -> OrderTable:
    """Bins rise with the index of the ranks, of their inverse, or of their smallest rotation."""
    ranks = all_permutations(points)
    orders = ranks.argsort(1)
    keys = lexicographic_index(orders if by_argsort else ranks)
    if rotation_invariant:
        keys = lexicographic_index(np.take_along_axis(ranks, (orders[:, :1] + np.arange(points)) % points, 1))
    counted = circular_runs(ranks) == 2 if patterns == "runs2" else np.ones(len(ranks), bool)
    distinct = np.unique(keys[counted])
    labels = np.where(counted, np.searchsorted(distinct, keys), len(distinct))

    orders, reached = orders[counted], np.zeros(counted.sum(), np.int64)
    parents, rivals, steps = [np.full(1, -1)], [np.full((1, points - 1), -1)], [1]
    for step in range(points - 1):
        _, first, nodes = np.unique(reached * points + orders[:, step], return_index=True, return_inverse=True)
        others = orders[first, step, None] * points + orders[first, step + 1 :]
        parents.append(reached[first])
        rivals.append(np.column_stack([others, np.full((len(first), step), -1)]))
        reached = steps[-1] + nodes
        steps.append(steps[-1] + len(first))
    tree = np.concatenate(parents), np.concatenate(rivals), tuple(steps), ranks[counted][first]
    return OrderTable(len(distinct), labels, *tree, labels[counted][first])
