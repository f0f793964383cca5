"""HOG's blocks, a band of rows at a time. The backward pass is the definition's.

A band is one run of blocks, as wide as the cells, which makes long loops. Those that hang over the edge are not stored.
"""

import math

import numpy as np

from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.hog_blocks import CLIP, EPSILON, hog_blocks
from torchdesc._types.numerics import TINY

_BAND_BLOCKS = 1024


@helper
def _place(cell: int, top: int, size: int, width: int) -> int:
    """Where the band's first block has this one of its cells."""
    return (top + cell // size) * width + cell % size


@helper
def _cut(value: float, cap: float) -> float:
    return like(cap, value) if value > like(cap, value) else value


@kernel
def _find_factors(
    cells: Array,  # (orientations,H·W)
    top: int,
    size: int,
    width: int,
    is_l2: bool,
    cap: float,
    earlier: Array,  # (blocks,)
    factors: Array,  # (blocks,)
) -> None:
    """One over each block's norm, after it was multiplied by its ``earlier`` factor and cut at ``cap``."""
    for x in range(len(factors)):
        factors[x] = EPSILON**2 if is_l2 else EPSILON
    for index in range(size * size * len(cells)):
        given = cells[index % len(cells), _place(index // len(cells), top, size, width) :]
        for x in range(len(factors)):
            value = _cut(given[x] * earlier[x], cap)
            factors[x] += value * value if is_l2 else value
    for x in range(len(factors)):
        factors[x] = like(1, factors[x]) / (math.sqrt(factors[x]) if is_l2 else factors[x])


@kernel
def _forward(
    cells: Array,  # (N,orientations,H·W)
    size: int,
    is_l2: bool,
    is_cut: bool,  # at CLIP, and then normalised again
    takes_root: bool,
    scratch: Array,  # (3,a band's rows·W) ones
    out: Array,  # (N,length,H-size+1,W-size+1)
    first: int,
    stop: int,
) -> None:
    """A job is one row of blocks."""
    _, length, height, columns = out.shape
    width = columns + size - 1
    cap = CLIP if is_cut else math.inf
    job = first
    while job < stop:
        image, top = divmod(job, height)
        rows = min(scratch.shape[1] // width, height - top, stop - job)
        blocks = (rows - 1) * width + columns
        earlier, factors = scratch[1, :blocks], scratch[2, :blocks]
        if is_cut:
            _find_factors(cells[image], top, size, width, is_l2, math.inf, scratch[0], earlier)
        _find_factors(cells[image], top, size, width, is_l2, cap, earlier, factors)
        for index in range(length):
            cell, orientation = divmod(index, cells.shape[1])
            given = cells[image, orientation, _place(cell, top, size, width) :]
            for y in range(rows):
                result = out[image, index, top + y]
                for x in range(columns):
                    at = np.uintp(y * width) + np.uintp(x)
                    value = _cut(given[at] * earlier[at], cap) * factors[at]
                    if takes_root:
                        value = like(0, value) if value <= like(TINY, value) else math.sqrt(value)
                    result[x] = value
        job += rows


@BACKEND.forward(hog_blocks)
def forward(cells: Array, size: int, norm: str) -> Array:
    count, orientations, height, width = cells.shape
    length = size * size * orientations
    out = reused_empty((count, length, height - size + 1, width - size + 1), cells.dtype)
    flat = cells.reshape(count, orientations, -1)

    def work(first: int, stop: int) -> None:
        scratch = np.ones((3, max(_BAND_BLOCKS // width, 1) * width), cells.dtype)
        _forward(flat, size, norm.startswith("L2"), norm == "L2-Hys", norm == "L1-sqrt", scratch, out, first, stop)

    in_parallel(work, count * out.shape[2], length * width)
    return out
