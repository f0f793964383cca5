"""Distances between descriptors, and short lists of the least."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, lane_sum, load, zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper

# Outside these, squares may have vanished or overflowed in float32.
_LEAST_SQUARE, _MOST_SQUARE = 1e-24, 1e30


@helper
def squared_in_vectors(one: Array, other: Array, length: int) -> float:
    """The squared distance over the whole vectors among the first ``length`` values."""
    sums = zeros(one, REGISTER)
    for i in range(0, length - REGISTER + 1, REGISTER):
        gaps = load(one, i, REGISTER) - load(other, i, REGISTER)
        sums = fma(gaps, gaps, sums)
    return lane_sum(sums)


@helper
def distance_between(one: Array, other: Array) -> float:
    """The Euclidean distance. Where the squares may have overflowed or vanished, it is found again with ``hypot``."""
    squared = squared_in_vectors(one, other, len(one))
    for i in range(len(one) - len(one) % REGISTER, len(one)):
        squared += (np.float64(one[i]) - other[i]) ** 2
    if _LEAST_SQUARE < squared < _MOST_SQUARE:
        return math.sqrt(squared)
    distance = 0.0
    for i in range(len(one)):
        distance = math.hypot(distance, np.float64(one[i]) - other[i])
    return distance


@helper
def insert(squares: Array, slots: Array, squared: float, slot: int) -> None:
    """Into a list that is sorted by distance and then by slot, if it comes before the last."""
    place = len(slots)
    while place > 0 and (squared < squares[place - 1] or (squared == squares[place - 1] and slot < slots[place - 1])):
        if place < len(slots):
            squares[place], slots[place] = squares[place - 1], slots[place - 1]
        place -= 1
    if place < len(slots):
        squares[place] = squared
        slots[place] = slot
