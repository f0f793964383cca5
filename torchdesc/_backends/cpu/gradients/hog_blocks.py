"""HOG's blocks, a row at a time. The backward pass is the definition's."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._base.numerics import TINY
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.hog_blocks import CLIP, EPSILON, hog_blocks


@kernel
def _normalize(
    rows: Array,  # (length,columns), a block in each column
    is_l2: bool,
    cap: float,
    factors: Array,  # (columns,) scratch
) -> None:
    """Divides each block by its norm, and cuts it at ``cap``."""
    one = like(1, factors[0])
    for x in range(len(factors)):
        factors[x] = EPSILON**2 if is_l2 else EPSILON
    for row in rows:
        for x in range(len(factors)):
            factors[x] += row[x] * row[x] if is_l2 else row[x]
    for x in range(len(factors)):
        factors[x] = one / (math.sqrt(factors[x]) if is_l2 else factors[x])
    for row in rows:
        for x in range(len(factors)):
            value = row[x] * factors[x]
            row[x] = like(cap, one) if value > like(cap, one) else value


@kernel
def _forward(
    cells: Array,  # (N,orientations,rows+size-1,columns+size-1)
    size: int,
    is_l2: bool,
    has_second_step: bool,  # the root, or the cut and the second norm
    rows: Array,  # (length,columns) scratch
    factors: Array,  # (columns,) scratch
    out: Array,  # (N,length,rows,columns)
    first: int,
    stop: int,
) -> None:
    """A job is one row of blocks."""
    orientations = cells.shape[1]
    for job in range(first, stop):
        image, y = job // out.shape[2], job % out.shape[2]
        for index, row in enumerate(rows):
            cell = index // orientations
            given = cells[image, index % orientations, y + cell // size, cell % size :]
            for x in range(len(row)):
                row[x] = given[x]
        if is_l2 and has_second_step:
            _normalize(rows, is_l2, CLIP, factors)
        _normalize(rows, is_l2, math.inf, factors)
        takes_root = has_second_step and not is_l2
        for index, row in enumerate(rows):
            result = out[image, index, y]
            for x in range(len(row)):
                result[x] = (
                    (like(0, row[x]) if row[x] <= like(TINY, row[x]) else math.sqrt(row[x])) if takes_root else row[x]
                )


@BACKEND.forward(hog_blocks)
def forward(cells: Array, size: int, norm: str) -> Array:
    count, orientations, height, width = cells.shape
    length = size * size * orientations
    out = reused_empty((count, length, height - size + 1, width - size + 1), cells.dtype)

    def work(first: int, stop: int) -> None:
        scratch = np.empty((length + 1, out.shape[3]), cells.dtype)
        _forward(cells, size, norm.startswith("L2"), "-" in norm, scratch[1:], scratch[0], out, first, stop)

    in_parallel(work, count * out.shape[2], length * width)
    return out
