"""The chances of the orders of a few samples, and their gradients, in registers.

An order is drawn by taking the lowest of the remaining samples again and again. Sample ``i`` is taken from a set with
the chance ``1 / (1 + Σ odds[i, j])`` over its rivals ``j``, where ``odds[i, j] = exp(sample[i] - sample[j])``.

Registers can only be indexed by constants. So the orders are grouped by all but their last four draws. For a group, the
samples are arranged with those early draws first, and then one constant tree gives its up to 24 orders.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import clamp
from torchdesc._backends.gpu.shared.registers import sum_of
from torchdesc._backends.gpu.shared.runtime import fixed, helper
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tiles
from torchdesc._primitives.shared.order_tables import order_table
from torchdesc._primitives.shared.orders import MAX_LOG_ODDS, Draws, patterns_of
from torchdesc._types.tables import constant

_LAST_DRAWS = 4
_FIXED_POINTS = fixed(_LAST_DRAWS)
_MAX_LOG_ODDS = fixed(MAX_LOG_ODDS)
_Indices = tuple[tuple[int, ...], ...]


class Tree(NamedTuple):
    """The draws of one group. A draw takes one sample from one set, and the pair ``(i, j)`` is ``i * points + j``.

    Attributes:
        pairs_of_draw: the chosen sample with each of its rivals.
        draws_of_order: those whose product is the order's chance.
        orders_of_draw, draws_of_pair: the same two tables, turned round for the backward pass.
    """

    pairs_of_draw: _Indices
    draws_of_order: _Indices
    orders_of_draw: _Indices
    draws_of_pair: _Indices


def _orders_of_a_group(points: int) -> list[tuple[int, ...]]:
    early = max(points - _LAST_DRAWS, 0)
    return [(*range(early), *rest) for rest in itertools.permutations(range(early, points))]


def _turned_round(table: _Indices, count: int) -> _Indices:
    return tuple(tuple(row for row, entries in enumerate(table) if entry in entries) for entry in range(count))


@functools.cache
def tree_for(points: int) -> Tree:
    steps = [
        [tuple(sorted(order[step] * points + rival for rival in order[step + 1 :])) for step in range(points - 1)]
        for order in _orders_of_a_group(points)
    ]
    draws = tuple(dict.fromkeys(itertools.chain(*steps)))
    draws_of_order = tuple(tuple(map(draws.index, order)) for order in steps)
    return Tree(draws, draws_of_order, _turned_round(draws_of_order, len(draws)), _turned_round(draws, points**2))


@functools.cache
def _groups(points: int, patterns: str) -> np.ndarray:
    orders = map(tuple, order_table(points, patterns).ranks.argsort(1).tolist())
    leaves = {order: leaf for leaf, order in enumerate(orders)}
    rows = []
    for early in dict.fromkeys(order[: max(points - _LAST_DRAWS, 0)] for order in leaves):
        arrangement = [*early, *[sample for sample in range(points) if sample not in early]]
        own = [tuple(arrangement[place] for place in order) for order in _orders_of_a_group(points)]
        rows.append(arrangement + [leaves.get(order, -1) for order in own])
    return np.array(rows)


def group_table(draws: Draws) -> Tensor:
    """For each group, the sample in each place of its arrangement, and then the leaf of each order or -1."""
    return constant(_groups(*patterns_of(draws)), draws.ranks, torch.int32)


@helper
def group_row(table_ptr: Pointer, group: Int, TREE: tl.constexpr) -> tuple[Pointer, Pointer]:
    """A group's arrangement and its leaves in :func:`group_table`."""
    POINTS: tl.constexpr = len(TREE.draws_of_order[0]) + 1
    arrangement_ptr = table_ptr + group * (POINTS + len(TREE.draws_of_order))
    return arrangement_ptr, arrangement_ptr + POINTS


@helper
def arranged(values: Tiles, arrangement_ptr: Pointer, BACK: tl.constexpr = False) -> Tiles:
    """The samples in a group's arrangement; or with ``BACK``, from there to their own places."""
    if len(values) <= _FIXED_POINTS:
        moved: Tiles = values
    else:
        moved = ()
        for target in tl.static_range(len(values)):
            value = values[0]
            for source in tl.static_range(1, len(values)):
                is_source = (
                    tl.load(arrangement_ptr + source) == target if BACK else tl.load(arrangement_ptr + target) == source
                )
                value = tl.where(is_source, values[source], value)
            moved += (value,)
    return moved


@helper
def _odds(samples: Tiles) -> Tiles:
    odds: Tiles = ()
    for first in tl.static_range(len(samples)):
        for second in tl.static_range(len(samples)):
            odds += (tl.exp(clamp(samples[first] - samples[second], -_MAX_LOG_ODDS, _MAX_LOG_ODDS)),)
    return odds


@helper
def _draws(odds: Tiles, TREE: tl.constexpr) -> Tiles:
    chances: Tiles = ()
    for draw in tl.static_range(len(TREE.pairs_of_draw)):
        chances += (1 / sum_of(odds, fixed(TREE.pairs_of_draw[draw]), tl.full(odds[0].shape, 1, tl.float32)),)
    return chances


@helper
def order_chances(samples: Tiles, TREE: tl.constexpr) -> Tiles:
    """The chance of each order of a group, from its arranged samples. The compiler shares the common factors."""
    draws = _draws(_odds(samples), TREE)
    chances: Tiles = ()
    for order in tl.static_range(len(TREE.draws_of_order)):
        chance = draws[TREE.draws_of_order[order][0]]
        for step in tl.static_range(1, len(samples) - 1):
            chance *= draws[TREE.draws_of_order[order][step]]
        chances += (chance,)
    return chances


@helper
def sample_gradients(samples: Tiles, d_logs: Tiles, TREE: tl.constexpr) -> Tiles:
    """From each order's chance times its gradient. A draw's log changes by ``-chance * odds[i, j]`` with a gap."""
    POINTS: tl.constexpr = len(samples)
    odds = _odds(samples)
    zero = tl.full(samples[0].shape, 0, tl.float32)
    draws = _draws(odds, TREE)
    pulls: Tiles = ()
    for draw in tl.static_range(len(draws)):
        pulls += (sum_of(d_logs, fixed(TREE.orders_of_draw[draw]), zero) * draws[draw],)
    d_gaps: Tiles = ()
    for pair in tl.static_range(POINTS * POINTS):
        is_free = tl.abs(samples[pair // POINTS] - samples[pair % POINTS]) <= _MAX_LOG_ODDS
        d_gaps += (tl.where(is_free, -sum_of(pulls, fixed(TREE.draws_of_pair[pair]), zero) * odds[pair], 0.0),)
    return from_gaps(d_gaps, POINTS)


@helper
def from_gaps(d_gaps: Tiles, POINTS: tl.constexpr) -> Tiles:
    """The samples' gradients from those of ``sample[i] - sample[j]``, for all pairs."""
    d_samples: Tiles = ()
    for own in tl.static_range(POINTS):
        total = tl.full(d_gaps[0].shape, 0, tl.float32)
        for other in tl.static_range(POINTS):
            if other != own:
                total += d_gaps[own * POINTS + other] - d_gaps[other * POINTS + own]
        d_samples += (total,)
    return d_samples
