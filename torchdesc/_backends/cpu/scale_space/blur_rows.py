"""The blur, the doubling and the halving of a level, and their adjoints, for a range of rows.

Taps are added in the definition's order with fused multiply-adds, so both paths round alike and find the same peaks.
"""

from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import fma, like
from torchdesc._backends.cpu.shared.row_sums import QUAD_LANES, weighted_row_quad, weighted_rows
from torchdesc._backends.cpu.shared.runtime import NO, YES, Array, helper, kernel, pasted

# The rows that are blurred at once, where there are so many.
QUAD = 4


class Level(NamedTuple):
    """A level of each image in a flat array: it starts ``offset`` into that image's ``length`` values."""

    values: Array
    length: int
    offset: int
    height: int
    width: int


class Scratch(NamedTuple):
    """One thread's room, for the widest level and the longest filter."""

    rows: Array  # (QUAD·(width+taps),): rows with their borders
    starts: Array  # (taps+QUAD,)
    shifts: Array  # (taps,) counting from zero
    weights: Array  # (taps,)


@helper
def _start(level: Level, image: int, y: int) -> int:
    return image * level.length + level.offset + y * level.width


@pasted
def blur_rows(source: Level, target: Level, taps: Array, scratch: Scratch, first: int, stop: int) -> None:
    """Down the columns into the scratch, and then along those rows."""
    height, width = target.height, target.width
    radius = len(taps) // 2
    pitch = len(scratch.rows) // QUAD
    job = first
    while job < stop:
        image, y = job // height, job % height
        count = QUAD if width >= QUAD_LANES and y + QUAD <= height and job + QUAD <= stop else 1
        for t in range(len(taps) + count - 1):
            scratch.starts[t] = _start(source, image, min(max(y + t - radius, 0), height - 1))
        coming = source.values[_start(source, image, y + count + radius) :]
        if count == QUAD:
            # Writing to memory that is not in the cache would wait for it just as reading does.
            written = target.values[_start(target, image, y + QUAD) :]
            weighted_row_quad(scratch.rows, radius, pitch, source.values, scratch.starts, taps, width, written)
        else:
            weighted_rows(scratch.rows, radius, source.values, scratch.starts, taps, len(taps), width, coming, NO)
        for index in range(count):
            row = scratch.rows[index * pitch :]
            left = row[radius]
            right = row[radius + width - 1]
            after = row[radius + width :]
            for t in range(radius):
                row[t] = left
                after[t] = right
        # All borders come first, because a vector that is read just after a part of it was written has to wait.
        for index in range(count):
            row = scratch.rows[index * pitch :]
            at = _start(target, image, y + index)
            weighted_rows(target.values, at, row, scratch.shifts, taps, len(taps), width, coming[index * width :], YES)
        job += count


@pasted
def unblur_rows(
    grad: Level, out: Level, own: Level, taps: Array, tails: Array, scratch: Scratch, job: int, stop: int
) -> int:
    """The blur's adjoint for the row ``job``, and for the next ones if that is possible. Returns how many it did.

    An edge pixel also gets the weight of all that was read beyond it, ``tails``. The same rows of ``own`` are fetched.
    """
    height, width = out.height, out.width
    radius = len(taps) // 2
    pitch = len(scratch.rows) // QUAD
    image, y = job // height, job % height
    top = max(y - radius, 0)
    reached = min(y + radius + 1, height) - top
    count = QUAD if width >= QUAD_LANES and radius < y < height - radius - QUAD and job + QUAD <= stop else 1
    for t in range(reached + count - 1):
        scratch.starts[t] = _start(grad, image, top + t)
    coming = own.values[_start(own, image, y) :]
    if count == QUAD:
        later = grad.values[_start(grad, image, y + QUAD + radius) :]
        weighted_row_quad(scratch.rows, radius, pitch, grad.values, scratch.starts, taps, width, later)
    else:
        for t in range(reached):
            scratch.weights[t] = taps[top + t - y + radius]
            scratch.weights[t] += (tails[t] if y == 0 else 0) + (tails[reached - 1 - t] if y == height - 1 else 0)
        weighted_rows(scratch.rows, radius, grad.values, scratch.starts, scratch.weights, reached, width, coming, NO)
    for index in range(count):
        row = scratch.rows[index * pitch :]
        after = row[radius + width :]
        for t in range(radius):
            row[t] = 0
            after[t] = 0
    for index in range(count):
        row = scratch.rows[index * pitch :]
        at = _start(out, image, y + index)
        weighted_rows(out.values, at, row, scratch.shifts, taps, len(taps), width, coming[index * width :], YES)
        left = right = like(0, taps[0])
        for x in range(min(radius, width)):
            left = fma(tails[x], row[np.uintp(radius + x)], left)
            right = fma(tails[x], row[np.uintp(radius + width - 1 - x)], right)
        out.values[at] += left
        out.values[at + width - 1] += right
    return count


@pasted
def add_rows(source: Level, target: Level, first: int, stop: int) -> None:
    for job in range(first, stop):
        image, y = job // target.height, job % target.height
        added = source.values[_start(source, image, y) :]
        row = target.values[_start(target, image, y) :]
        for x in range(target.width):
            row[x] += added[x]


@pasted
def halve_rows(fine: Level, coarse: Level, first: int, stop: int) -> None:
    """Every second pixel of every second row. The jobs are the rows of ``coarse``."""
    for job in range(first, stop):
        image, y = job // coarse.height, job % coarse.height
        fine_row = fine.values[_start(fine, image, 2 * y) :]
        row = coarse.values[_start(coarse, image, y) :]
        for x in range(coarse.width):
            row[x] = fine_row[2 * x]


@pasted
def add_unhalved_rows(coarse: Level, fine: Level, first: int, stop: int) -> None:
    """Adds the halving's adjoint. The jobs are the rows of ``fine``."""
    for job in range(first, stop):
        image, y = job // fine.height, job % fine.height
        if y % 2 == 0 and y // 2 < coarse.height:
            added = coarse.values[_start(coarse, image, y // 2) :]
            row = fine.values[_start(fine, image, y) :]
            for x in range(coarse.width):
                row[2 * x] += added[x]


@kernel
def double_rows(
    images: Array,  # (N,H,W)
    out: Array,  # (N·length,)
    length: int,
    target: int,  # where the doubled image starts in each
    first: int,
    stop: int,
) -> None:
    """A pixel becomes four: itself, and its means with the pixels to its right and below it."""
    _, height, width = images.shape
    for job in range(first, stop):
        image, y = job // height, job % height
        upper = images[image, y]
        lower = images[image, min(y + 1, height - 1)]
        even = out[image * length + target + 4 * y * width :]
        odd = even[2 * width :]
        half = like(0.5, upper[0])
        for x in range(width - 1):
            between = (upper[x] + upper[x + 1]) * half
            even[2 * x] = upper[x]
            even[2 * x + 1] = between
            odd[2 * x] = (upper[x] + lower[x]) * half
            odd[2 * x + 1] = (between + (lower[x] + lower[x + 1]) * half) * half
        even[2 * width - 2] = even[2 * width - 1] = upper[width - 1]
        odd[2 * width - 2] = odd[2 * width - 1] = (upper[width - 1] + lower[width - 1]) * half


@kernel
def undouble_rows(
    grad: Array,  # (N,2H,2W)
    row: Array,  # (2W+1,) zeros
    out: Array,  # (N,H,W)
    first: int,
    stop: int,
) -> None:
    """A pixel gets its own doubled pixel and half of those beside it. The last one gets all of the one after it."""
    _, height, width = out.shape
    half = like(0.5, row[0])
    for job in range(first, stop):
        image, y = job // height, job % height
        above = grad[image, max(2 * y - 1, 0)]
        own = grad[image, 2 * y]
        below = grad[image, 2 * y + 1]
        result = out[image, y]
        from_above = like(0.5 if y else 0.0, half)
        from_below = like(0.5 if y < height - 1 else 1.0, half)
        for x in range(2 * width):
            row[x + 1] = own[x] + above[x] * from_above + below[x] * from_below
        for x in range(width):
            result[x] = row[2 * x + 1] + (row[2 * x] + row[2 * x + 2]) * half
        result[width - 1] += row[2 * width] * half
