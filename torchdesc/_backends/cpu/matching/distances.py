"""Squared distances between descriptors, and short lists of the least."""

from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, lane_sum, load, zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper


@helper
def squared_in_vectors(one: Array, other: Array, length: int) -> float:
    """The squared distance over the whole vectors among the first ``length`` values."""
    sums = zeros(one, REGISTER)
    for i in range(0, length - REGISTER + 1, REGISTER):
        gaps = load(one, i, REGISTER) - load(other, i, REGISTER)
        sums = fma(gaps, gaps, sums)
    return lane_sum(sums)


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
