"""The soft map of peaks and its adjoint, a tile at a time.

With the 27 differences of Gaussians around a pixel in units of the temperature, its value is ``found * edge``, where

    peak  = softmax(differences)[centre] * test,  with  test = sigmoid(centre - floor)
    found = peak + the same for the negated differences
    edge  = sigmoid((edge_factor * determinant - trace²) / |Hessian|)

A softmax over 27 neighbours separates by axes. Each partial sum of exponentials is kept as its largest exponent and
the sum relative to that. A tile is flat, so that one loop serves every axis; what it makes of the rim is never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, like, load, store, where
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints.peak_maps import PeakTests, soft_peak_map
from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE, edge_margin
from torchdesc._types.numerics import TINY

_ROWS = 32
_COLUMNS = 124
_HALO = 2
_PITCH = _COLUMNS + 2 * _HALO
_FAINTEST = 80.0
# Two registers at a time hide the latency of an exponential.
_LANES = 2 * REGISTER
# The neighbourhoods of a pixel. Each joins three of the one before: along x, along y, and along the levels.
_PIXEL, _LINE, _SQUARE, _CUBE = _NEIGHBOURHOODS = range(4)


class _Planes(NamedTuple):
    """A thread's scratch. Each array holds a tile with its halo, level after level, and has one meaning."""

    tops: Array  # For each neighbourhood, its largest difference. At ``_PIXEL`` those are the differences themselves.
    sums: Array  # For each neighbourhood, ``Σ exp(difference - top)``.
    tests: Array  # These four are the formula's.
    peaks: Array
    found: Array
    edges: Array
    grad: Array  # The result's gradient. The rest are the gradients of their names.
    d_sums: Array  # Two rows, for one neighbourhood's sums and for the next smaller one's.
    d_floor: Array
    d_dog: Array
    d_margin: Array
    d_xx: Array
    d_yy: Array
    d_xy: Array


class _Part(NamedTuple):
    """A vector of one neighbourhood's ``tops``, and one of its ``sums``."""

    top: Any
    total: Any


class _Tile(NamedTuple):
    """The image, the first row and column, and how many of each; and one level's length in the scratch array."""

    image: int
    top: int
    left: int
    rows: int
    columns: int
    plane: int


class _Settings(NamedTuple):
    """``floor`` is in the unit of the temperature. Without an edge test, ``edge_factor`` is zero."""

    temperature: float
    floor: float
    edge_factor: float


@helper
def _sigmoid(value: float) -> float:
    small = decay(abs(value), _FAINTEST)
    one = like(1, value)
    return (one if value >= like(0, value) else small) / (one + small)


@kernel
def _load(
    octave: Array,  # (N,S+3,h,w)
    job: int,
    temperature: float,
    dog: Array,  # (S+2 planes,)
) -> _Tile:
    """The differences of Gaussians of a tile and its halo, zero beyond the image."""
    _, depth, height, width = octave.shape
    across, down = (width + _COLUMNS - 1) // _COLUMNS, (height + _ROWS - 1) // _ROWS
    image = job // (across * down)
    top = job // across % down * _ROWS
    left = job % across * _COLUMNS
    rows = min(_ROWS, height - top)
    first = max(left - _HALO, 0)
    stop = min(left + _COLUMNS + _HALO, width)
    plane = (rows + 2 * _HALO) * _PITCH
    unit = like(temperature, dog[0])
    clear(dog[: (depth - 1) * plane])
    for level in range(depth - 1):
        for y in range(max(top - _HALO, 0), min(top + rows + _HALO, height)):
            finer = octave[image, level, y, first:]
            coarser = octave[image, level + 1, y, first:]
            row = dog[level * plane + (y - top + _HALO) * _PITCH + first - left + _HALO :]
            for x in range(stop - first):
                row[x] = (coarser[x] - finer[x]) / unit
    return _Tile(image, top, left, rows, min(_COLUMNS, width - left), plane)


@helper
def _in_order(one: _Part, other: _Part) -> tuple[_Part, _Part]:
    """Lane by lane, the part with the higher top, and the other."""
    left, right = one.top, other.top
    higher = _Part(where(left > right, left, right), where(left > right, one.total, other.total))
    lower = _Part(where(left > right, right, left), where(left > right, other.total, one.total))
    return higher, lower


@kernel
def _sum_neighbours(work: _Planes, plane: int, length: int) -> None:
    """Fills ``tops`` and ``sums`` up to ``_CUBE``. A value that is not finite makes the sums around it NaN."""
    for whole, step in ((_LINE, 1), (_SQUARE, _PITCH), (_CUBE, plane)):
        tops, sums = work.tops[whole - 1], work.sums[whole - 1]
        new_tops, new_sums = work.tops[whole], work.sums[whole]
        for i in range(step, length - step, _LANES):
            before = _Part(load(tops, i - step, _LANES), load(sums, i - step, _LANES))
            own = _Part(load(tops, i, _LANES), load(sums, i, _LANES))
            after = _Part(load(tops, i + step, _LANES), load(sums, i + step, _LANES))
            # Of the three, the highest needs no exponential.
            higher, lower = _in_order(before, own)
            highest, other = _in_order(higher, after)
            total = fma(lower.total, decay(highest.top - lower.top), highest.total)
            total = fma(other.total, decay(highest.top - other.top), total)
            store(new_tops, i, highest.top)
            store(new_sums, i, fma(before.top + own.top + after.top, like(0, total), total))


@helper
def _hessian(dog: Array, at: int) -> tuple[float, float, float]:
    """At the pixel one row and one column after ``at``."""
    above = np.uintp(at)
    row = np.uintp(at + _PITCH)
    below = np.uintp(at + 2 * _PITCH)
    one, two = np.uintp(1), np.uintp(2)
    twice = dog[row + one] + dog[row + one]
    mixed = (dog[below + two] + dog[above] - dog[below] - dog[above + two]) * like(0.25, twice)
    return dog[row + two] + dog[row] - twice, dog[below + one] + dog[above + one] - twice, mixed


@helper
def _margin(xx: float, yy: float, xy: float, factor: float) -> tuple[float, float]:
    """The edge test's margin, and the inverse of the norm that it is divided by."""
    inverse = like(1, xx) / math.sqrt(xx * xx + yy * yy + (xy + xy) * xy + like(TINY, xx))
    return ((xx * yy - xy * xy) * factor - (xx + yy) * (xx + yy)) * inverse, inverse


@kernel
def _test_edges(work: _Planes, plane: int, count: int, edge_factor: float) -> None:
    """Fills ``edges``, with ones if there is no edge test."""
    dog = work.tops[_PIXEL, plane - _PITCH - 1 :]
    edges = work.edges[plane:]
    factor = like(edge_factor, work.found[0])
    for i in range(count):
        xx, yy, xy = _hessian(dog, i)
        edges[i] = _sigmoid(_margin(xx, yy, xy, factor)[0]) if edge_factor else like(1, factor)


@kernel
def _add_peaks(work: _Planes, plane: int, count: int, floor: float) -> None:
    """Adds each pixel's share of its softmax, times the peak test, and keeps both for the adjoint."""
    dog = work.tops[_PIXEL, plane:]
    tops = work.tops[_CUBE, plane:]
    sums = work.sums[_CUBE, plane:]
    found = work.found[plane:]
    peaks = work.peaks[plane:]
    tests = work.tests[plane:]
    least = like(floor, dog[0])
    for i in range(count):
        tests[i] = test = _sigmoid(dog[i] - least)
        peaks[i] = peak = decay(tops[i] - dog[i], _FAINTEST) / sums[i] * test
        found[i] += peak


@helper
def _scale(values: Array, factor: float, length: int) -> None:
    for i in range(length):
        values[i] *= like(factor, values[0])


@kernel
def _forward(
    octave: Array,  # (N,S+3,h,w)
    settings: _Settings,
    work: _Planes,
    out: Array,  # (N,S,h,w)
    first: int,
    stop: int,
) -> None:
    """A job is one tile. Pixels on the image's border get zero."""
    _, levels, height, width = out.shape
    for job in range(first, stop):
        image, top, left, rows, columns, plane = _load(octave, job, settings.temperature, work.tops[_PIXEL])
        _test_edges(work, plane, levels * plane, settings.edge_factor)
        clear(work.found[: (levels + 2) * plane])
        for _ in range(2):  # The maxima, and then the minima as maxima of the negated differences.
            _sum_neighbours(work, plane, (levels + 2) * plane)
            _add_peaks(work, plane, levels * plane, settings.floor)
            _scale(work.tops[_PIXEL], -1.0, (levels + 2) * plane)
        for level in range(levels):
            for y in range(rows):
                at = (level + 1) * plane + (y + _HALO) * _PITCH + _HALO
                row = out[image, level, top + y]
                found = work.found[at:]
                edges = work.edges[at:]
                own = row[left:]
                for x in range(columns):
                    own[x] = found[x] * edges[x]
                if not 0 < top + y < height - 1:
                    clear(own[:columns])
                if left == 0:
                    row[0] = 0
                if left + columns == width:
                    row[width - 1] = 0


@kernel
def _pull_peaks(work: _Planes, length: int) -> None:
    """The adjoint of :func:`_add_peaks`. A peak's logarithm is ``centre - log(sum) + log(test)``."""
    for i in range(0, length, _LANES):
        given = load(work.grad, i, _LANES)
        zero, one = like(0, given), like(1, given)
        # The rim has no gradient, and may hold anything. NaN in a gradient passes.
        d_log = where(given != zero, given * load(work.edges, i, _LANES) * load(work.peaks, i, _LANES), zero)
        d_centre = d_log * where(given != zero, one - load(work.tests, i, _LANES), zero)
        store(work.d_sums[0], i, zero - d_log / where(given != zero, load(work.sums[_CUBE], i, _LANES), one))
        store(work.d_floor, i, zero - d_centre)
        store(work.d_dog, i, load(work.d_dog, i, _LANES) + (d_log + d_centre))


@kernel
def _pull_neighbours(work: _Planes, plane: int, length: int) -> None:
    """The adjoint of :func:`_sum_neighbours`: each sum passes its gradient to its three parts, by their shares."""
    d_whole, d_parts = work.d_sums[0], work.d_sums[1]
    for whole, step in ((_CUBE, plane), (_SQUARE, _PITCH), (_LINE, 1)):
        tops = work.tops[whole]
        own = work.tops[whole - 1]
        clear(d_parts[: length + _LANES])
        for shift in (-step, 0, step):
            for i in range(step, length - step, _LANES):
                share = decay(abs(load(tops, i, _LANES) - load(own, i + shift, _LANES)))
                store(d_parts, i + shift, fma(load(d_whole, i, _LANES), share, load(d_parts, i + shift, _LANES)))
        d_whole, d_parts = d_parts, d_whole
    d_dog = work.d_dog
    for i in range(length):
        d_dog[i] += d_whole[i]


@kernel
def _pull_edges(work: _Planes, plane: int, count: int, edge_factor: float) -> None:
    """The adjoint of :func:`_test_edges`, which is added to ``d_dog``."""
    dog = work.tops[_PIXEL, plane - _PITCH - 1 :]
    factor = like(edge_factor, work.found[0])
    grad = work.grad[plane:]
    found = work.found[plane:]
    edges = work.edges[plane:]
    zero = like(0, factor)
    d_margin = work.d_margin[plane:]
    d_xx = work.d_xx[plane:]
    d_yy = work.d_yy[plane:]
    d_xy = work.d_xy[plane:]
    for i in range(count):
        slope = grad[i] * found[i] * edges[i] * (like(1, zero) - edges[i])
        d_margin[i] = slope if grad[i] != zero else zero
    for i in range(count):
        xx, yy, xy = _hessian(dog, i)
        margin, inverse = _margin(xx, yy, xy, factor)
        slope = d_margin[i] * inverse
        shrink = margin * inverse
        trace = (xx + yy) + (xx + yy)
        d_xx[i], d_yy[i] = slope * (factor * yy - trace - shrink * xx), slope * (factor * xx - trace - shrink * yy)
        d_xy[i] = slope * like(-0.5, zero) * (factor + shrink) * xy
    # With these starts, the stencils of a Hessian find each pixel's neighbours. They are their own adjoints.
    start = plane - _PITCH - 1
    d_dog = work.d_dog[plane:]
    of_xx = work.d_xx[start:]
    of_yy = work.d_yy[start:]
    of_xy = work.d_xy[start:]
    for i in range(count):
        d_dog[i] += _hessian(of_xx, i)[0] + _hessian(of_yy, i)[1] + like(4, zero) * _hessian(of_xy, i)[2]


@kernel
def _backward(
    grad: Array,  # (N,S,h,w)
    octave: Array,  # (N,S+3,h,w)
    settings: _Settings,
    work: _Planes,
    d_octave: Array,  # (N,S+3,h,w)
    d_logs: Array,  # (tiles,_COLUMNS) zeros
    first: int,
    stop: int,
) -> None:
    """``d_logs`` gets each tile's part of the gradient in the temperature's logarithm."""
    _, levels, height, width = grad.shape
    for job in range(first, stop):
        image, top, left, rows, columns, plane = _load(octave, job, settings.temperature, work.tops[_PIXEL])
        length = (levels + 2) * plane
        begin = max(left - 1, 1)
        end = min(left + columns + 1, width - 1)
        for values in (work.found, work.grad, work.d_dog, work.d_xx, work.d_yy, work.d_xy):
            clear(values[: length + plane])
        for level in range(levels):
            for y in range(max(top - 1, 1), min(top + rows + 1, height - 1)):
                given = grad[image, level, y, begin:]
                row = work.grad[(level + 1) * plane + (y - top + _HALO) * _PITCH + begin - left + _HALO :]
                for x in range(end - begin):
                    row[x] = given[x]
        _test_edges(work, plane, levels * plane, settings.edge_factor)
        for _ in range(2):  # The maxima, and then the minima as maxima of the negated differences.
            _sum_neighbours(work, plane, length)
            _add_peaks(work, plane, levels * plane, settings.floor)
            _pull_peaks(work, length)
            _pull_neighbours(work, plane, length)
            _scale(work.tops[_PIXEL], -1.0, length)
            _scale(work.d_dog, -1.0, length)
            if settings.floor:
                for level in range(levels):
                    for y in range(rows):
                        d_floors = work.d_floor[(level + 1) * plane + (y + _HALO) * _PITCH + _HALO :]
                        for x in range(columns):
                            d_logs[job, x] -= d_floors[x] * like(settings.floor, d_floors[x])
        if settings.edge_factor:
            _pull_edges(work, plane, levels * plane, settings.edge_factor)
        inverse = like(1 / settings.temperature, work.found[0])
        d_log = d_logs[job]
        for level in range(levels + 3):
            for y in range(rows):
                at = level * plane + (y + _HALO) * _PITCH + _HALO
                row = d_octave[image, level, top + y, left:]
                # The plane after the last is zero, and stands for the one before the first too.
                own = work.d_dog[at:]
                finer = work.d_dog[at - plane if level else at + length :]
                for x in range(columns):
                    row[x] = (finer[x] - own[x]) * inverse
                dog = work.tops[_PIXEL, at:]
                if level < levels + 2:
                    for x in range(columns):
                        d_log[x] -= own[x] * dog[x]


def _plan(octave: Array, temperature: Array, tests: PeakTests) -> tuple[_Settings, int, int]:
    """The settings, the number of tiles, and the length of a row of the scratch array."""
    images, depth, height, width = octave.shape
    factor = 0.0 if tests.edge_threshold is None else edge_margin(0.0, 1.0, tests.edge_threshold)
    settings = _Settings(float(temperature), CANDIDATE_SHARE * tests.peak_threshold / float(temperature), factor)
    tiles = images * -(-height // _ROWS) * -(-width // _COLUMNS)
    return settings, tiles, depth * (_ROWS + 2 * _HALO) * _PITCH + 3 * _LANES


def _scratch(length: int, like: Array) -> _Planes:
    rows = {"tops": (len(_NEIGHBOURHOODS),), "sums": (len(_NEIGHBOURHOODS),), "d_sums": (2,)}
    work = _Planes(*[np.zeros((*rows.get(name, ()), length), like.dtype) for name in _Planes._fields])
    work.sums[_PIXEL] = 1
    return work


@BACKEND.forward(soft_peak_map)
def forward(octave: Array, temperature: Array, tests: PeakTests) -> Array:
    settings, tiles, length = _plan(octave, temperature, tests)
    images, depth, height, width = octave.shape
    out = reused_empty((images, depth - 3, height, width), octave.dtype)
    in_parallel(lambda *jobs: _forward(octave, settings, _scratch(length, octave), out, *jobs), tiles, length)
    return out


@BACKEND.backward(soft_peak_map)
def backward(grad: Array, octave: Array, temperature: Array, tests: PeakTests) -> dict[str, Array]:
    settings, tiles, length = _plan(octave, temperature, tests)
    d_octave = reused_empty(octave.shape, octave.dtype)
    d_logs = np.zeros((tiles, _COLUMNS), octave.dtype)

    def work(first: int, stop: int) -> None:
        _backward(grad, octave, settings, _scratch(length, octave), d_octave, d_logs, first, stop)

    in_parallel(work, tiles, length)
    return {"octave": d_octave, "temperature": np.array(d_logs.sum(dtype=np.float64) / temperature, octave.dtype)}
