"""Dropping peaks that were found twice, with hash tables where the definition sorts."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._primitives.keypoints.duplicates import without_duplicates
from torchdesc._types.layout import UNUSED, Layout

_GRIDS = 8
_EMPTY = -1
# A large odd factor scatters neighbouring cells over the upper bits of the product.
_SCATTER = 0x2545F4914F6CDD1D


@helper
def _enter(table: Array, cell: int) -> bool:
    """Tells whether the cell was in the table before."""
    last = len(table) - 1
    place = (cell * _SCATTER >> 32) & last
    while table[place] != cell and table[place] != _EMPTY:
        place = (place + 1) & last
    was_there = table[place] == cell
    table[place] = cell
    return was_there


@kernel
def _find_repeats(
    peaks: Any,  # Peaks of (B,P)
    depth: int,
    per_octave: int,
    height: int,  # of the first octave
    width: int,
    table: Array,  # (a power of two above P,) scratch
    is_repeat: Array,  # (B,P) zeros
) -> None:
    """A peak is a repeat if an earlier one lies in its cell of 2x2x2, in any of the shifted grids."""
    for image in range(len(is_repeat)):
        for grid in range(_GRIDS):
            up = grid >> 2
            down = (grid >> 1) & 1
            right = grid & 1
            for place in range(len(table)):
                table[place] = _EMPTY
            for slot in range(is_repeat.shape[1]):
                octave, level = divmod(max(peaks.levels[image, slot], 1), depth)
                step = octave * per_octave + level
                lower = step - ((step + up) & 1)
                # A cell that spans two octaves is measured in the pixels of the finer one.
                zoom = 1 + octave - max(lower - 1, 0) // per_octave
                row = (peaks.rows[image, slot] * zoom + down) >> 1
                column = (peaks.columns[image, slot] * zoom + right) >> 1
                is_repeat[image, slot] |= _enter(table, (lower * height + row) * width + column)


@BACKEND.forward(without_duplicates)
def forward(data: Array, peaks: Any, layout: Layout) -> tuple[Array, ...]:
    first = layout.octaves()[0]
    is_repeat = np.zeros(peaks.levels.shape, bool)
    table = np.empty(2 << is_repeat.shape[1].bit_length(), np.int64)
    _find_repeats(peaks, layout.depth(), layout.levels_per_octave, first.height, first.width, table, is_repeat)
    is_dropped = is_repeat | (peaks.levels == UNUSED)
    order = np.argsort(is_dropped, axis=1, kind="stable")
    kept = [np.where(is_dropped, unused, field) for field, unused in zip(peaks, (UNUSED, 0, 0))]
    return tuple(np.take_along_axis(field, order, axis=1) for field in kept)
