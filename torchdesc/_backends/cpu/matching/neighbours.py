"""Nearest neighbours, screened by a matrix product that is never stored. Near ties are decided in float64."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, greater_bits, if_greater, like, load, popcount, store
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, aligned_empty, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.matching.neighbours import nearest_neighbours

# A tile's sums fill twelve registers. A band's rows stay in the cache while the columns pass.
_ROWS, _COLUMNS, _BAND = 6, 2 * REGISTER, 192
# Rounding cannot enlarge a float32 sum of so many squares by this factor.
_ROUGH_LENGTH, _ROUGH = 4096, 1.001


class _Best(NamedTuple):
    """``(B,K,3)``: each row's least squared distances, rising, and their columns.

    ``(jobs,3,L)``: each column's least and second least among a job's rows, and the row of the first, as a float.
    """

    values: Array
    columns: Array
    by_column: Array


@helper
def _rank(values: Array, columns: Array, value: float, column: int) -> None:
    """Among equals the earlier stays ahead."""
    place = len(values)
    while place > 0 and value < values[place - 1]:
        place -= 1
        if place + 1 < len(values):
            values[place + 1], columns[place + 1] = values[place], columns[place]
        values[place], columns[place] = value, column


@helper
def _multiply(rows: Array, top: int, panel: Array, start: Array, tile: Array) -> None:
    r0, r1, r2, r3, r4, r5 = rows[top], rows[top + 1], rows[top + 2], rows[top + 3], rows[top + 4], rows[top + 5]
    s0 = s1 = s2 = s3 = s4 = s5 = load(start, 0, _COLUMNS)
    for i in range(len(r0)):
        line = load(panel, i * _COLUMNS, _COLUMNS)
        s0, s1, s2 = (
            fma(like(r0[i], line), line, s0),
            fma(like(r1[i], line), line, s1),
            fma(like(r2[i], line), line, s2),
        )
        s3, s4, s5 = (
            fma(like(r3[i], line), line, s3),
            fma(like(r4[i], line), line, s4),
            fma(like(r5[i], line), line, s5),
        )
    for index, sums in enumerate((s0, s1, s2, s3, s4, s5)):
        store(tile, index * _COLUMNS, sums)


@kernel
def _pack(groups: Array, panels: Array) -> None:
    for group in range(len(groups)):
        descriptors, panel = groups[group], panels[group * groups[0].size :]
        for i in range(groups.shape[2]):
            for column in range(_COLUMNS):
                panel[np.uintp(i * _COLUMNS + column)] = like(-2, panel[0]) * descriptors[column, i]


@kernel
def _screen(
    rows: Array, row_norms: Array, panels: Array, norms: Array, best: _Best, tile: Array, first: int, stop: int
) -> None:
    """A job is a share of one image's rows. ``panels`` holds -2 times the second set, ``_COLUMNS`` at a time."""
    parts, tiles = len(best.by_column) // len(rows), rows.shape[1] // _ROWS
    for job in range(first, stop):
        image, end = job // parts, tiles * (job % parts + 1) // parts * _ROWS
        leasts, seconds, owners = best.by_column[job, 0], best.by_column[job, 1], best.by_column[job, 2]
        for band in range(tiles * (job % parts) // parts * _ROWS, end, _BAND):
            for left in range(0, norms.shape[1], _COLUMNS):
                for top in range(band, min(band + _BAND, end), _ROWS):
                    _multiply(rows[image], top, panels[image, left // _COLUMNS], norms[image, left:], tile)
                    least, second = load(leasts, left, _COLUMNS), load(seconds, left, _COLUMNS)
                    owner = load(owners, left, _COLUMNS)
                    for row in range(np.uintp(top), np.uintp(top + _ROWS)):
                        at, values = (np.intp(row) - top) * _COLUMNS, best.values[image, row]
                        squared = load(tile, at, _COLUMNS) + like(row_norms[image, row], least)
                        second = if_greater(least, squared, least, if_greater(second, squared, squared, second))
                        owner = if_greater(least, squared, like(row, owner), owner)
                        least = if_greater(least, squared, squared, least)
                        bits = np.int64(greater_bits(like(values[2], least), squared))
                        while bits:
                            lane, bits = popcount(~bits & (bits - 1)), bits & (bits - 1)
                            _rank(
                                values, best.columns[image, row], tile[at + lane] + row_norms[image, row], left + lane
                            )
                    store(leasts, left, least)
                    store(seconds, left, second)
                    store(owners, left, owner)


@helper
def _rough_distance(one: Array, other: Array, spare: Array) -> float:
    """Squared, over the whole vectors that the descriptors hold."""
    sums, total = like(0, load(spare, 0, REGISTER)), like(0, spare[0])
    for i in range(0, min(len(one), _ROUGH_LENGTH) - REGISTER + 1, REGISTER):
        gap = load(one, i, REGISTER) - load(other, i, REGISTER)
        sums = fma(gap, gap, sums)
    store(spare, 0, sums)
    for lane in range(REGISTER):
        total += spare[lane]
    return total if total < math.inf else like(0, total)


@kernel
def _search_exactly(
    ours: Array, theirs: Array, valid: Array, doubts: Array, values: Array, found: Array, spare: Array
) -> None:
    """``doubts`` lists an image and a slot of ``ours`` in each row."""
    for index in range(len(doubts)):
        image = doubts[index, 0]
        one = ours[image, doubts[index, 1]]
        for slot in range(valid.shape[1]):
            other, total = theirs[image, slot], 0.0
            if valid[image, slot] and not _rough_distance(one, other, spare) > _ROUGH * values[index, 1]:
                for i in range(len(one)):
                    total += (np.float64(one[i]) - other[i]) * (np.float64(one[i]) - other[i])
                _rank(values[index], found[index], total, slot)


def _decide(ours: Array, theirs: Array, valid: Array, is_doubtful: Array, ceilings: Array) -> Array:
    """The two nearest of each doubtful slot. None that matters lies beyond its ceiling."""
    doubts = np.ascontiguousarray(np.argwhere(is_doubtful))
    values, found = ceilings[is_doubtful, None].astype(np.float64).repeat(2, 1), np.full((len(doubts), 2), -1)

    def work(first: int, stop: int) -> None:
        chosen = doubts[first:stop], values[first:stop], found[first:stop]
        _search_exactly(ours, theirs, valid, *chosen, np.empty(REGISTER, ours.dtype))

    in_parallel(work, len(doubts), theirs[0].size)
    return found


def _padded(values: Array, valid: Array, multiple: int) -> tuple[Array, Array]:
    """With more slots, and the squared norms, which are infinite in those that take no part."""
    images, count, length = values.shape
    padded = np.zeros((images, count + -count % multiple, length), values.dtype) if count % multiple else values
    norms = np.full(padded.shape[:2], math.inf, values.dtype)
    if padded is not values:
        padded[:, :count] = values
    norms[:, :count] = np.where(valid, np.einsum("bkd,bkd->bk", values, values), math.inf)
    return padded, norms


@BACKEND.forward(nearest_neighbours, accepts=lambda first, **_: first.shape[1] < 2**24)
@np.errstate(invalid="ignore", over="ignore")
def forward(first: Array, second: Array, first_valid: Array, second_valid: Array) -> tuple[Array, Array, Array]:
    (images, count, length), others, dtype = first.shape, second.shape[1], first.dtype
    (rows, row_norms), (columns, norms) = _padded(first, first_valid, _ROWS), _padded(second, second_valid, _COLUMNS)
    panels = aligned_empty(columns.size, dtype).reshape(images, norms.shape[1] // _COLUMNS, length * _COLUMNS)
    _pack(columns.reshape(panels.shape[0] * panels.shape[1], _COLUMNS, length), panels.reshape(-1))
    parts = min(-(-torch.get_num_threads() // images), -(-count // _BAND))
    best = _Best(
        values=np.full((*row_norms.shape, 3), math.inf, dtype),
        columns=np.full((*row_norms.shape, 3), -1),
        by_column=np.full((images * parts, 3, norms.shape[1]), math.inf, dtype),
    )

    def work(start: int, stop: int) -> None:
        _screen(rows, row_norms, panels, norms, best, aligned_empty(_ROWS * _COLUMNS, dtype), start, stop)

    in_parallel(work, images * parts, count * others * length // (32 * parts))

    def doubt(own: Array, other: Array) -> Array:
        """Twice the most that rounding can move a squared distance."""
        return (
            (length + 8) * 2 * np.finfo(dtype).eps * (own + np.where(other < math.inf, other, 0).max(1, keepdims=True))
        )

    values, found, margin = best.values[:, :count], best.columns[:, :count, :2], doubt(row_norms[:, :count], norms)
    is_doubtful = first_valid & ~(np.diff(values) > margin[..., None]).all(-1)
    found[is_doubtful] = _decide(first, second, second_valid, is_doubtful, values[..., 1] + margin)

    leasts, seconds, owners = best.by_column[..., :others].reshape(images, parts, 3, others).transpose(2, 0, 1, 3)
    winner, margin = leasts.argmin(1)[:, None], doubt(norms[:, :others], row_norms)
    least, runner_up = leasts.min(1), np.where(np.arange(parts)[:, None] == winner, seconds, leasts).min(1)
    backward = np.where(least < math.inf, np.take_along_axis(owners, winner, 1)[:, 0], -1).astype(np.int64)
    is_doubtful = second_valid & ~(runner_up - least > margin)
    backward[is_doubtful] = _decide(second, first, first_valid, is_doubtful, least + margin)[:, 0]
    return found[..., 0], found[..., 1], backward
