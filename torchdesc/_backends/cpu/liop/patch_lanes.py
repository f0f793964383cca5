"""``LANES`` patches side by side, one in each lane of a vector.

All patches are sampled at the same places, so in this layout sampling needs no gather, and sorting no branch.
Scratch arrays are flat, and a *row* of one is a vector.
"""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.lanes import fma, like, load, store, where
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel

LANES = 16


def new_rows(count: int, like: Array) -> Array:
    return aligned_zeros(count * LANES, like.dtype)


def count_groups(patches: Array) -> int:
    return -(-len(patches) // LANES)


def padded_index(pixels: Array, side: int) -> Array:
    return (pixels // side + 1) * (side + 2) + pixels % side + 1


@helper
def get(rows: Array, row: int) -> Any:
    return load(rows, row * LANES, LANES)


@helper
def put(rows: Array, row: int, value: Any) -> None:
    store(rows, row * LANES, value)


@helper
def add(rows: Array, row: int, value: Any) -> None:
    put(rows, row, get(rows, row) + value)


@kernel
def load_group(
    patches: Array,  # (N,P,P)
    group: int,
    padded: Array,  # ((P+2)²·LANES,)
) -> int:
    """Lay a group of patches inside the zero border of ``padded``. Returns how many lanes are in use."""
    side = patches.shape[1]
    used = min(LANES, len(patches) - group * LANES)
    for y in range(side):
        for lane in range(used):
            source = patches[group * LANES + lane, y]
            target = padded[((y + 1) * (side + 2) + 1) * LANES + lane :]
            for x in range(side):
                target[np.uintp(x * LANES)] = source[x]
    return used


@helper
def sample(padded: Array, pitch: int, corner: int, right: float, down: float) -> Any:
    first = get(padded, corner)
    below = get(padded, corner + pitch)
    upper = fma(get(padded, corner + 1) - first, like(right, first), first)
    lower = fma(get(padded, corner + pitch + 1) - below, like(right, first), below)
    return fma(lower - upper, like(down, first), upper)


@kernel
def sort_pixels(
    padded: Array,  # ((P+2)²·LANES,)
    pixels: Array,  # (M,) rows of padded
    ranked: Array,  # (M·LANES,)
) -> None:
    """Batcher's merge exchange: a sorting network for any length."""
    count = len(pixels)
    top = 1
    for i in range(count):
        put(ranked, i, get(padded, pixels[i]))
    while 2 * top < count:
        top *= 2
    run = top
    while run:
        limit = top
        offset = 0
        distance = run
        while distance:
            # The indices whose bit ``run`` is that of ``offset``, in order.
            for pair in range(count):
                i = (pair & -run) + pair + offset
                if i >= count - distance:
                    break
                low = get(ranked, i)
                high = get(ranked, i + distance)
                put(ranked, i, where(high > low, low, high))
                put(ranked, i + distance, where(low > high, low, high))
            distance = limit - run
            offset = run
            limit //= 2
        run //= 2


@helper
def ties_below(ranked: Array, rank: int) -> Any:
    """How many pixels of a lower rank have the same value."""
    value = get(ranked, rank)
    ties = zero = like(0, value)
    for i in range(rank):
        ties = ties + where(value > get(ranked, i), zero, like(1, value))
    return ties


def to_lanes(values: Array) -> Array:
    """``(N,...)`` to ``(groups, rows·LANES)``, filled up with ones."""
    rows = int(np.prod(values.shape[1:]))
    full = np.ones((count_groups(values) * LANES, rows), values.dtype)
    full[: len(values)] = values.reshape(len(values), rows)
    by_row = full.reshape(count_groups(values), LANES, rows).swapaxes(1, 2)
    return np.ascontiguousarray(by_row).reshape(len(by_row), rows * LANES)


def from_lanes(values: Array, shape: tuple[int, ...]) -> Array:
    rows = values.shape[1] // LANES
    full = values.reshape(len(values), rows, LANES).swapaxes(1, 2).reshape(len(values) * LANES, rows)
    return np.ascontiguousarray(full[: shape[0]]).reshape(shape)
