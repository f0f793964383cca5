"""A ring's samples for pieces of labelled pixels, and the way back, for the kernels that have gradients.

A grid divides each image's interior into cells; without one it is a single cell. A job is a piece of up to ``PIECE``
consecutive pixels of a cell. Its samples lie in the rows of a small array that stays in the cache, so everything that
follows is a plain loop over rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns.rings import FlatRing, flat_ring, is_one_pixel
from torchdesc._backends.cpu.shared.lanes import REGISTER, between, fma, lane_sum, like, load, store, zeros
from torchdesc._backends.cpu.shared.memory import aligned_zeros
from torchdesc._backends.cpu.shared.runtime import Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.shared.circle import Ring

PIECE = 256
# Rows whose distance is a power of two would compete for the same few places in the cache.
PITCH = PIECE + 16
# The soft kernels take so many pixels of a piece at a time.
LANES = 4 * REGISTER
_PIECES_PER_SUM = 32
WHOLE = Grid(1, 1)


class Pixels(NamedTuple):
    """Flat images of this ``height`` and ``width``, whose interior lies ``margin`` inside the border."""

    data: Array
    ring: FlatRing
    height: int
    width: int
    margin: int
    grid: Grid
    pieces_per_cell: int


class _Walk(NamedTuple):
    """The rest of a piece: its place in a flat array, its column in the cell, and the cell's and the array's width."""

    at: int
    column: int
    columns: int
    width: int


def pixels_of(images: Array, ring: Ring, grid: Grid = WHOLE) -> Pixels:
    _, height, width = images.shape
    largest = math.ceil((height - 2 * ring.margin) / grid.rows) * math.ceil((width - 2 * ring.margin) / grid.columns)
    return Pixels(images.reshape(-1), flat_ring(images, ring), height, width, ring.margin, grid, -(-largest // PIECE))


def new_rows(count: int, like: Array) -> Array:
    """``(count, PITCH)`` zeros."""
    return aligned_zeros(count * PITCH, like.dtype).reshape(count, PITCH)


def interior_area(pixels: Pixels) -> int:
    return (pixels.height - 2 * pixels.margin) * (pixels.width - 2 * pixels.margin)


@helper
def _cell(pixels: Pixels, cell: int) -> tuple[int, int, int, int, int]:
    """A cell's image, and its top, left, height and width in the interior."""
    height, width = pixels.height - 2 * pixels.margin, pixels.width - 2 * pixels.margin
    rows, columns = pixels.grid
    row, column = cell // columns % rows, cell % columns
    top, left = row * height // rows, column * width // columns
    return cell // (rows * columns), top, left, (row + 1) * height // rows - top, (column + 1) * width // columns - left


@helper
def locate(pixels: Pixels, job: int) -> tuple[int, int, int]:
    """A piece's cell, its first pixel among those of the cell, and its number of pixels, which may be zero."""
    cell, first = job // pixels.pieces_per_cell, job % pixels.pieces_per_cell * PIECE
    _, _, _, height, width = _cell(pixels, cell)
    return cell, first, max(min(PIECE, height * width - first), 0)


@helper
def _walk(pixels: Pixels, job: int, margin: int) -> _Walk:
    """Through a piece, in flat images that have this margin around the interior."""
    cell, first, _ = locate(pixels, job)
    image, top, left, _, columns = _cell(pixels, cell)
    height, width = pixels.height + 2 * (margin - pixels.margin), pixels.width + 2 * (margin - pixels.margin)
    y, x = first // columns, first % columns
    return _Walk((image * height + top + y + margin) * width + left + x + margin, x, columns, width)


@helper
def _step(walk: _Walk, most: int) -> tuple[int, _Walk]:
    """How many of the next ``most`` pixels share a row, and the walk after them."""
    at, column, columns, width = walk
    length = min(most, columns - column)
    ends_row = column + length == columns
    return length, _Walk(at + length + ends_row * (width - columns), 0 if ends_row else column + length, columns, width)


@helper
def _difference(centre: Any, a: Any, b: Any, c: Any, d: Any, shares: Array) -> Any:
    partial = fma(b - centre, like(shares[1], a), (a - centre) * like(shares[0], a))
    return fma(d - centre, like(shares[3], a), fma(c - centre, like(shares[2], a), partial))


@kernel
def read_differences(
    pixels: Pixels,
    job: int,
    differences: Array,  # (P,PITCH)
) -> None:
    """Each sample less the centre, in a row for each sample. Subtracting first makes flat regions exactly zero."""
    data, (offsets, shares, _) = pixels.data, pixels.ring
    count, walk = locate(pixels, job)[2], _walk(pixels, job, pixels.margin)
    done = 0
    while done < count:
        at = walk.at
        has_room = at + pixels.margin * (pixels.width + 1) + REGISTER <= len(data)
        length, walk = _step(walk, min(count - done, REGISTER if has_room else 1))
        for point in range(len(offsets)):
            a, b, c, d = at + offsets[point, 0], at + offsets[point, 1], at + offsets[point, 2], at + offsets[point, 3]
            if not has_room:
                differences[point, done] = _difference(data[at], data[a], data[b], data[c], data[d], shares[point])
                continue
            centre, first = load(data, at, REGISTER), load(data, a, REGISTER)
            if is_one_pixel(shares[point]):
                found = first - centre
            else:
                others = load(data, b, REGISTER), load(data, c, REGISTER), load(data, d, REGISTER)
                found = _difference(centre, first, *others, shares[point])
            store(differences, point * PITCH + done, between(found, 0, length))
        done += length


@kernel
def _add_row(
    given: Array,  # (PITCH,)
    share: float,
    count: int,
    walk: _Walk,
    target: Array,  # flat, with a vector to spare
    shift: int,
) -> None:
    done = 0
    while done < count:
        at = walk.at + shift
        length, walk = _step(walk, min(count - done, REGISTER))
        values = between(load(given, done, REGISTER), 0, length)
        store(target, at, fma(values, like(share, values), load(target, at, REGISTER)))
        done += length


@kernel
def spread_differences(
    pixels: Pixels,
    job: int,
    d_differences: Array,  # (P,PITCH), which is overwritten
    d_data: Array,  # flat, from pixel `origin` on
    origin: int,
) -> None:
    """The adjoint of :func:`read_differences`. ``d_data`` is the gradient of ``pixels.data[origin:]``."""
    offsets, shares, _ = pixels.ring
    count, walk = locate(pixels, job)[2], _walk(pixels, job, pixels.margin)
    total = d_differences[0]
    for point in range(len(offsets)):
        given = d_differences[point]
        for corner in range(offsets.shape[1]):
            if shares[point, corner] > 0:
                _add_row(given, shares[point, corner], count, walk, d_data, offsets[point, corner] - origin)
        for i in range(0, count if point else 0, REGISTER):
            store(total, i, load(total, i, REGISTER) + load(given, i, REGISTER))
    _add_row(total, like(-1, total[0]), count, walk, d_data, -origin)


@helper
def read_votes(pixels: Pixels, job: int, weights: Array, votes: Array) -> None:
    """``weights`` is flat, or empty if each pixel counts once. Beyond the piece, votes are zero."""
    count, walk = locate(pixels, job)[2], _walk(pixels, job, 0)
    store(votes, 0, between(like(1, zeros(votes, PIECE)), 0, count))
    done = 0 if len(weights) else count
    while done < count:
        given, own = weights[walk.at :], votes[done:]
        length, walk = _step(walk, count - done)
        for i in range(length):
            own[i] = given[i]
        done += length


def flat_weights(weights: Array | None, like: Array) -> Array:
    return np.empty(0, like.dtype) if weights is None else weights.reshape(-1)


@kernel
def flush_sums(
    pixels: Pixels,
    job: int,
    first: int,
    stop: int,
    by_label: Array,  # (labels·LANES,)
    sums: Array,  # (cells,labels), from the task's first cell on
) -> None:
    """Moves the lanes' sums into float64: when a cell or a task ends, and before they are large enough to drift."""
    if job % _PIECES_PER_SUM == 0 or job == stop - 1 or (job + 1) % pixels.pieces_per_cell == 0:
        own = sums[job // pixels.pieces_per_cell - first // pixels.pieces_per_cell]
        for label in range(len(own)):
            lanes = load(by_label, label * LANES, LANES)
            own[label] += lane_sum(lanes)
            store(by_label, label * LANES, like(0, lanes))


def gather_gradients(work: Callable[[Array, int, int, int], None], pixels: Pixels, cost: int) -> Array:
    """The gradient of the flat data. ``work(d_data, origin, first, stop)`` adds that of some jobs to a buffer.

    Neighbouring pieces read the same rows, so each task has a buffer of its own.
    """
    jobs_per_row = pixels.pieces_per_cell * pixels.grid.columns
    height, width = pixels.height - 2 * pixels.margin, pixels.width - 2 * pixels.margin

    def start_of_top_row(job: int) -> int:
        """No later job reads an earlier row."""
        image, row = divmod(job // jobs_per_row, pixels.grid.rows)
        within = job % jobs_per_row * PIECE // width if pixels.grid == WHOLE else 0
        return (image * pixels.height + row * height // pixels.grid.rows + within) * pixels.width

    def run(first: int, stop: int) -> tuple[int, Array]:
        origin = start_of_top_row(first)
        following = stop if pixels.grid == WHOLE else stop + jobs_per_row - 1
        end = min(start_of_top_row(following) + (2 * pixels.margin + 1) * pixels.width, len(pixels.data))
        d_data = np.zeros(end - origin + REGISTER, pixels.data.dtype)
        work(d_data, origin, first, stop)
        return origin, d_data[:-REGISTER]

    total = np.zeros_like(pixels.data)
    jobs = len(total) // (pixels.height * pixels.width) * pixels.grid.rows * jobs_per_row
    for origin, part in in_parallel(run, jobs, cost * PIECE):
        total[origin : origin + len(part)] += part
    return total
