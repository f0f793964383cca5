"""Nearest neighbours, screened by a matrix product that is never stored. Near ties are decided in float64."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchdesc._backends.cpu.matching.distances import insert, squared_in_vectors
from torchdesc._backends.cpu.shared.lanes import REGISTER, as_bits, fma, like, load, lowest_bit, store, where
from torchdesc._backends.cpu.shared.memory import aligned_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.matching.neighbours import nearest_neighbours

# A tile's sums fill twelve registers. A band's rows stay in the cache while the columns pass.
_ROWS = 6
_COLUMNS = 2 * REGISTER
_BAND = 192
# Rounding cannot enlarge a float32 sum of so many squares by this factor.
_ROUGH_LENGTH = 4096
_ROUGH = 1.001


class _Padded(NamedTuple):
    """``(B,K',D)`` descriptors, filled up to whole tiles, and squared norms that are infinite for unused slots."""

    descriptors: Array
    norms: Array


class _Screened(NamedTuple):
    """Rounded squared distances. Rows are the first set's slots, and columns the second's.

    Attributes:
        values, columns: ``(B,K',3)``, each row's least distances, rising, and their columns.
        least, second, owner: ``(jobs,L')``, each column's two least among a job's rows, and the first one's row.
    """

    values: Array
    columns: Array
    least: Array
    second: Array
    owner: Array


@helper
def _multiply(rows: Array, top: int, panel: Array, start: Array, tile: Array) -> None:
    """``tile = start + rows[top : top + 6] @ panel``. Only sums that have names of their own stay in registers."""
    r0 = rows[top]
    r1 = rows[top + 1]
    r2 = rows[top + 2]
    r3 = rows[top + 3]
    r4 = rows[top + 4]
    r5 = rows[top + 5]
    s0 = s1 = s2 = s3 = s4 = s5 = load(start, 0, _COLUMNS)
    for i in range(len(r0)):
        line = load(panel, i * _COLUMNS, _COLUMNS)
        s0 = fma(like(r0[i], line), line, s0)
        s1 = fma(like(r1[i], line), line, s1)
        s2 = fma(like(r2[i], line), line, s2)
        s3 = fma(like(r3[i], line), line, s3)
        s4 = fma(like(r4[i], line), line, s4)
        s5 = fma(like(r5[i], line), line, s5)
    for index, sums in enumerate((s0, s1, s2, s3, s4, s5)):
        store(tile, index * _COLUMNS, sums)


@kernel
def _pack(
    groups: Array,  # (B·L'/_COLUMNS,_COLUMNS,D)
    panels: Array,  # as many values, flat
) -> None:
    """Transposes each group of descriptors and multiplies it by -2, so that a product reads consecutive values."""
    for group in range(len(groups)):
        descriptors = groups[group]
        panel = panels[group * groups[0].size :]
        for i in range(groups.shape[2]):
            for column in range(_COLUMNS):
                panel[np.uintp(i * _COLUMNS + column)] = like(-2, panel[0]) * descriptors[column, i]


@helper
def _keep_best(tile: Array, row_norms: Array, image: int, job: int, top: int, left: int, best: _Screened) -> None:
    """Adds the rows' norms to a tile, and enters its distances into the lists of its rows and its columns."""
    least = load(best.least[job], left, _COLUMNS)
    second = load(best.second[job], left, _COLUMNS)
    owner = load(best.owner[job], left, _COLUMNS)
    for row in range(np.uintp(top), np.uintp(top + _ROWS)):
        at = (np.intp(row) - top) * _COLUMNS
        squared = load(tile, at, _COLUMNS) + like(row_norms[row], least)
        second = where(least > squared, least, where(second > squared, squared, second))
        owner = where(least > squared, like(row, owner), owner)
        least = where(least > squared, squared, least)
        values = best.values[image, row]
        nearer = as_bits(like(values[2], least) > squared)
        while nearer:
            lane = lowest_bit(nearer)
            nearer &= nearer - 1
            insert(values, best.columns[image, row], tile[at + lane] + row_norms[row], left + lane)
    store(best.least[job], left, least)
    store(best.second[job], left, second)
    store(best.owner[job], left, owner)


@kernel
def _screen_rows(
    rows: _Padded,
    panels: Array,  # (B,L'/_COLUMNS,D·_COLUMNS), from _pack
    norms: Array,  # (B,L')
    best: _Screened,
    tile: Array,  # (_ROWS·_COLUMNS,) scratch
    first: int,
    stop: int,
) -> None:
    """``|row|² - 2 row·column + |column|²`` for all pairs. A job is a share of one image's rows."""
    parts = len(best.least) // len(panels)
    tiles = rows.norms.shape[1] // _ROWS
    for job in range(first, stop):
        image, part = job // parts, job % parts
        end = tiles * (part + 1) // parts * _ROWS
        for band in range(tiles * part // parts * _ROWS, end, _BAND):
            for left in range(0, norms.shape[1], _COLUMNS):
                for top in range(band, min(band + _BAND, end), _ROWS):
                    _multiply(rows.descriptors[image], top, panels[image, left // _COLUMNS], norms[image, left:], tile)
                    _keep_best(tile, rows.norms[image], image, job, top, left, best)


@kernel
def _search_exactly(
    ours: Array,  # (B,K,D)
    theirs: Array,  # (B,L,D)
    valid: Array,  # (B,L)
    doubts: Array,  # (M,2) an image and a slot of ours
    values: Array,  # (M,2) ceilings at first
    found: Array,  # (M,2)
) -> None:
    """Sums squared differences in float64, for the pairs that a quick sum in their own type does not rule out."""
    for index in range(len(doubts)):
        image = doubts[index, 0]
        one = ours[image, doubts[index, 1]]
        for slot in range(valid.shape[1]):
            if not valid[image, slot]:
                continue
            other = theirs[image, slot]
            if _ROUGH * values[index, 1] < squared_in_vectors(one, other, min(len(one), _ROUGH_LENGTH)) < math.inf:
                continue
            total = 0.0
            for i in range(len(one)):
                gap = np.float64(one[i]) - other[i]
                total += gap * gap
            insert(values[index], found[index], total, slot)


def _decide(ours: Array, theirs: Array, valid: Array, is_doubtful: Array, ceilings: Array) -> Array:
    """The two nearest of each doubtful slot. None that matters lies beyond its ceiling."""
    doubts = np.ascontiguousarray(np.argwhere(is_doubtful))
    values = ceilings[is_doubtful, None].astype(np.float64).repeat(2, 1)
    found = np.full((len(doubts), 2), -1)

    def work(first: int, stop: int) -> None:
        _search_exactly(ours, theirs, valid, doubts[first:stop], values[first:stop], found[first:stop])

    in_parallel(work, len(doubts), theirs[0].size)
    return found


def _padded(values: Array, valid: Array, multiple: int) -> _Padded:
    images, count, length = values.shape
    padded = np.zeros((images, count + -count % multiple, length), values.dtype) if count % multiple else values
    norms = np.full(padded.shape[:2], math.inf, values.dtype)
    if padded is not values:
        padded[:, :count] = values
    norms[:, :count] = np.where(valid, np.einsum("bkd,bkd->bk", values, values), math.inf)
    return _Padded(padded, norms)


def _screen(rows: _Padded, columns: _Padded) -> _Screened:
    images, count, length = rows.descriptors.shape
    others = columns.norms.shape[1]
    dtype = rows.norms.dtype
    panels = aligned_empty(columns.descriptors.size, dtype).reshape(images, others // _COLUMNS, length * _COLUMNS)
    _pack(columns.descriptors.reshape(images * panels.shape[1], _COLUMNS, length), panels.reshape(-1))
    parts = min(-(-torch.get_num_threads() // images), -(-count // _BAND))
    by_column = np.full((3, images * parts, others), math.inf, dtype)
    best = _Screened(np.full((images, count, 3), math.inf, dtype), np.full((images, count, 3), -1), *by_column)

    def work(start: int, stop: int) -> None:
        _screen_rows(rows, panels, columns.norms, best, aligned_empty(_ROWS * _COLUMNS, dtype), start, stop)

    in_parallel(work, images * parts, count * others * length // (32 * parts))
    return best


def _margins(own: _Padded, other: _Padded, count: int) -> Array:
    """``(B,count)``: twice the most that rounding can have moved a slot's squared distances."""
    largest = np.where(other.norms < math.inf, other.norms, 0).max(1, keepdims=True)
    return (own.descriptors.shape[2] + 8) * 2 * np.finfo(own.norms.dtype).eps * (own.norms[:, :count] + largest)


def _settle_rows(best: _Screened, margins: Array, valid: Array, decide: Callable[[Array, Array], Array]) -> Array:
    """``(B,K,2)``: each row's two nearest columns. They are sure where its three least distances lie well apart."""
    count = valid.shape[1]
    values = best.values[:, :count]
    found = best.columns[:, :count, :2]
    is_doubtful = valid & ~(np.diff(values) > margins[..., None]).all(-1)
    found[is_doubtful] = decide(is_doubtful, values[..., 1] + margins)
    return found


def _settle_columns(best: _Screened, margins: Array, valid: Array, decide: Callable[[Array, Array], Array]) -> Array:
    """``(B,L)``: each column's nearest row, over all jobs. It is sure where the runner-up lies well behind."""
    images, count = valid.shape
    leasts, seconds, owners = [
        values[:, :count].reshape(images, -1, count) for values in (best.least, best.second, best.owner)
    ]
    winner = leasts.argmin(1)[:, None]
    least = leasts.min(1)
    runner_up = np.where(np.arange(leasts.shape[1])[:, None] == winner, seconds, leasts).min(1)
    found = np.where(least < math.inf, np.take_along_axis(owners, winner, 1)[:, 0], -1).astype(np.int64)
    is_doubtful = valid & ~(runner_up - least > margins)
    found[is_doubtful] = decide(is_doubtful, least + margins)[:, 0]
    return found


# A column keeps its nearest row as a float, which is exact up to 2²⁴.
@BACKEND.forward(nearest_neighbours, accepts=lambda first, **_: first.shape[1] < 2**24)
def forward(first: Array, second: Array, first_valid: Array, second_valid: Array) -> tuple[Array, Array, Array]:
    rows = _padded(first, first_valid, _ROWS)
    columns = _padded(second, second_valid, _COLUMNS)
    best = _screen(rows, columns)

    among_columns = functools.partial(_decide, first, second, second_valid)
    two_nearest = _settle_rows(best, _margins(rows, columns, first.shape[1]), first_valid, among_columns)

    among_rows = functools.partial(_decide, second, first, first_valid)
    backward = _settle_columns(best, _margins(columns, rows, second.shape[1]), second_valid, among_rows)
    return two_nearest[..., 0], two_nearest[..., 1], backward
