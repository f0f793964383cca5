"""The soft map of peaks and its adjoint, a tile at a time.

A softmax over 27 neighbours separates by axes. Each partial sum of exponentials is kept as its largest exponent and
the sum relative to that. A tile is flat, so that one loop serves every axis; what it makes of the rim is never used.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, if_greater, like, load, magnitude, store
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._base.numerics import TINY
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints.peak_maps import PeakTests, soft_peak_map
from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE, edge_margin

_ROWS, _COLUMNS, _HALO = 32, 124, 2
_PITCH = _COLUMNS + 2 * _HALO
# Rows of the scratch array. _TOPS and _SUMS each start four: for single pixels, and summed along x, y and the levels.
_TOPS, _SUMS, _FOUND, _EDGE, _GRAD, _D_DOG, _PULL, _SPARE, _D_XX, _D_YY, _D_XY, _END = 0, 4, *range(8, 18)
_FAINTEST = 80.0
# Two registers at a time hide the latency of an exponential.
_LANES = 2 * REGISTER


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
    small, one = decay(abs(value), _FAINTEST), like(1, value)
    return (one if value >= like(0, value) else small) / (one + small)


@kernel
def _load(octave: Array, job: int, temperature: float, dog: Array) -> _Tile:
    """The differences of Gaussians of a tile and its halo, zero beyond the image."""
    _, depth, height, width = octave.shape
    across, down = (width + _COLUMNS - 1) // _COLUMNS, (height + _ROWS - 1) // _ROWS
    image, top, left = job // (across * down), job // across % down * _ROWS, job % across * _COLUMNS
    rows, first, stop = min(_ROWS, height - top), max(left - _HALO, 0), min(left + _COLUMNS + _HALO, width)
    plane, unit = (rows + 2 * _HALO) * _PITCH, like(temperature, dog[0])
    for i in range((depth - 1) * plane):
        dog[i] = 0
    for level in range(depth - 1):
        for y in range(max(top - _HALO, 0), min(top + rows + _HALO, height)):
            finer, coarser = octave[image, level, y, first:], octave[image, level + 1, y, first:]
            row = dog[level * plane + (y - top + _HALO) * _PITCH + first - left + _HALO :]
            for x in range(stop - first):
                row[x] = (coarser[x] - finer[x]) / unit
    return _Tile(image, top, left, rows, min(_COLUMNS, width - left), plane)


@kernel
def _sum_neighbours(work: Array, plane: int, length: int) -> None:
    """A value that is not finite makes the sums around it NaN."""
    for axis, step in enumerate((1, _PITCH, plane)):
        tops, sums, new_tops, new_sums = (
            work[_TOPS + axis],
            work[_SUMS + axis],
            work[_TOPS + axis + 1],
            work[_SUMS + axis + 1],
        )
        for i in range(step, length - step, _LANES):
            a, b, c = load(tops, i - step, _LANES), load(tops, i, _LANES), load(tops, i + step, _LANES)
            p, q, r = load(sums, i - step, _LANES), load(sums, i, _LANES), load(sums, i + step, _LANES)
            # Of the three, the highest needs no exponential.
            high, high_sum = if_greater(a, b, a, b), if_greater(a, b, p, q)
            top, other = if_greater(high, c, high, c), if_greater(high, c, c, high)
            total = fma(if_greater(a, b, q, p), decay(top - if_greater(a, b, b, a)), if_greater(high, c, high_sum, r))
            total = fma(if_greater(high, c, r, high_sum), decay(top - other), total)
            store(new_tops, i, top)
            store(new_sums, i, fma(a + b + c, like(0, top), total))


@helper
def _hessian(dog: Array, at: int) -> tuple[float, float, float]:
    """At the pixel one row and one column after ``at``."""
    above, row, below = np.uintp(at), np.uintp(at + _PITCH), np.uintp(at + 2 * _PITCH)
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
def _test_edges(work: Array, plane: int, count: int, edge_factor: float) -> None:
    dog, edges, factor = work[_TOPS, plane - _PITCH - 1 :], work[_EDGE, plane:], like(edge_factor, work[0, 0])
    for i in range(count):
        xx, yy, xy = _hessian(dog, i)
        edges[i] = _sigmoid(_margin(xx, yy, xy, factor)[0]) if edge_factor else like(1, factor)


@kernel
def _add_peaks(work: Array, plane: int, count: int, floor: float) -> None:
    """Adds each pixel's share of its softmax, times the peak test, and keeps both for the adjoint."""
    dog, tops, sums = work[_TOPS, plane:], work[_TOPS + 3, plane:], work[_SUMS + 3, plane:]
    found, peaks, tests, least = work[_FOUND, plane:], work[_PULL, plane:], work[_SPARE, plane:], like(floor, dog[0])
    for i in range(count):
        tests[i] = test = _sigmoid(dog[i] - least)
        peaks[i] = peak = decay(tops[i] - dog[i], _FAINTEST) / sums[i] * test
        found[i] += peak


@helper
def _scale(values: Array, factor: float, length: int) -> None:
    for i in range(length):
        values[i] *= like(factor, values[0])


@helper
def _clear(values: Array, length: int) -> None:
    for i in range(length):
        values[i] = 0


@kernel
def _forward(octave: Array, settings: _Settings, work: Array, out: Array, first: int, stop: int) -> None:
    _, levels, height, width = out.shape
    for job in range(first, stop):
        image, top, left, rows, columns, plane = _load(octave, job, settings.temperature, work[_TOPS])
        _test_edges(work, plane, levels * plane, settings.edge_factor)
        _clear(work[_FOUND], (levels + 2) * plane)
        for _ in range(2):
            _sum_neighbours(work, plane, (levels + 2) * plane)
            _add_peaks(work, plane, levels * plane, settings.floor)
            _scale(work[_TOPS], -1.0, (levels + 2) * plane)
        for level in range(levels):
            for y in range(rows):
                at, row = (level + 1) * plane + (y + _HALO) * _PITCH + _HALO, out[image, level, top + y]
                found, edges, own = work[_FOUND, at:], work[_EDGE, at:], row[left:]
                for x in range(columns):
                    own[x] = found[x] * edges[x]
                if not 0 < top + y < height - 1:
                    _clear(own, columns)
                if left == 0:
                    row[0] = 0
                if left + columns == width:
                    row[width - 1] = 0


@kernel
def _pull_peaks(work: Array, plane: int, length: int) -> None:
    """The adjoint of :func:`_add_peaks` and :func:`_sum_neighbours`. Leaves the floor's gradient in ``_SUMS + 3``."""
    grad, edges, sums, d_dog = work[_GRAD], work[_EDGE], work[_SUMS + 3], work[_D_DOG]
    pull, spare, zero, one = work[_PULL], work[_SPARE], like(0, grad[0]), like(1, grad[0])
    for i in range(length):
        d_log, d_test, total = grad[i] * edges[i] * pull[i], one - spare[i], sums[i]
        is_live = grad[i] != zero
        d_log, d_test, total = d_log if is_live else zero, d_test if is_live else zero, total if is_live else one
        pull[i], sums[i] = -d_log / total, -d_log * d_test
        d_dog[i] += d_log + d_log * d_test
    for axis, step in ((2, plane), (1, _PITCH), (0, 1)):
        tops, own = work[_TOPS + axis + 1], work[_TOPS + axis]
        _clear(spare, length + _LANES)
        for shift in (-step, 0, step):
            for i in range(step, length - step, _LANES):
                share = decay(magnitude(load(tops, i, _LANES) - load(own, i + shift, _LANES)))
                store(spare, i + shift, fma(load(pull, i, _LANES), share, load(spare, i + shift, _LANES)))
        pull, spare = spare, pull
    for i in range(length):
        d_dog[i] += pull[i]


@kernel
def _pull_edges(work: Array, plane: int, count: int, edge_factor: float) -> None:
    dog, factor = work[_TOPS, plane - _PITCH - 1 :], like(edge_factor, work[0, 0])
    grad, found, edges, zero = work[_GRAD, plane:], work[_FOUND, plane:], work[_EDGE, plane:], like(0, factor)
    d_xx, d_yy, d_xy = work[_D_XX, plane:], work[_D_YY, plane:], work[_D_XY, plane:]
    for i in range(count):
        slope = grad[i] * found[i] * edges[i] * (like(1, zero) - edges[i])
        d_xy[i] = slope if grad[i] != zero else zero
    for i in range(count):
        xx, yy, xy = _hessian(dog, i)
        margin, inverse = _margin(xx, yy, xy, factor)
        slope, shrink, trace = d_xy[i] * inverse, margin * inverse, (xx + yy) + (xx + yy)
        d_xx[i], d_yy[i] = slope * (factor * yy - trace - shrink * xx), slope * (factor * xx - trace - shrink * yy)
        d_xy[i] = slope * like(-0.5, zero) * (factor + shrink) * xy
    # With these starts, the stencils of a Hessian find each pixel's neighbours. They are their own adjoints.
    start, d_dog = plane - _PITCH - 1, work[_D_DOG, plane:]
    of_xx, of_yy, of_xy = work[_D_XX, start:], work[_D_YY, start:], work[_D_XY, start:]
    for i in range(count):
        d_dog[i] += _hessian(of_xx, i)[0] + _hessian(of_yy, i)[1] + like(4, zero) * _hessian(of_xy, i)[2]


@kernel
def _backward(
    grad: Array, octave: Array, settings: _Settings, work: Array, d_octave: Array, d_logs: Array, first: int, stop: int
) -> None:
    """``d_logs`` gets each tile's part of the gradient in the temperature's logarithm."""
    _, levels, height, width = grad.shape
    for job in range(first, stop):
        image, top, left, rows, columns, plane = _load(octave, job, settings.temperature, work[_TOPS])
        length, begin, end = (levels + 2) * plane, max(left - 1, 1), min(left + columns + 1, width - 1)
        for index in (_FOUND, _GRAD, _D_DOG, _D_XX, _D_YY, _D_XY):
            _clear(work[index], length + plane)
        for level in range(levels):
            for y in range(max(top - 1, 1), min(top + rows + 1, height - 1)):
                given = grad[image, level, y, begin:]
                row = work[_GRAD, (level + 1) * plane + (y - top + _HALO) * _PITCH + begin - left + _HALO :]
                for x in range(end - begin):
                    row[x] = given[x]
        _test_edges(work, plane, levels * plane, settings.edge_factor)
        for _ in range(2):
            _sum_neighbours(work, plane, length)
            _add_peaks(work, plane, levels * plane, settings.floor)
            _pull_peaks(work, plane, length)
            _scale(work[_TOPS], -1.0, length)
            _scale(work[_D_DOG], -1.0, length)
            for level in range(1, levels + 1 if settings.floor else 0):
                for y in range(rows):
                    d_floors = work[_SUMS + 3, level * plane + (y + _HALO) * _PITCH + _HALO :]
                    for x in range(columns):
                        d_logs[job, x] -= d_floors[x] * like(settings.floor, d_floors[x])
        if settings.edge_factor:
            _pull_edges(work, plane, levels * plane, settings.edge_factor)
        inverse, d_log = like(1 / settings.temperature, work[0, 0]), d_logs[job]
        for level in range(levels + 3):
            for y in range(rows):
                at, row = level * plane + (y + _HALO) * _PITCH + _HALO, d_octave[image, level, top + y, left:]
                # The plane after the last is zero, and stands for the one before the first too.
                own, finer = work[_D_DOG, at:], work[_D_DOG, at - plane if level else at + length :]
                for x in range(columns):
                    row[x] = (finer[x] - own[x]) * inverse
                dog = work[_TOPS, at:]
                for x in range(columns if level < levels + 2 else 0):
                    d_log[x] -= own[x] * dog[x]


def _plan(octave: Array, temperature: Array, tests: PeakTests) -> tuple[_Settings, int, int]:
    """The settings, the number of tiles, and the length of a row of the scratch array."""
    images, depth, height, width = octave.shape
    factor = 0.0 if tests.edge_threshold is None else edge_margin(0.0, 1.0, tests.edge_threshold)
    settings = _Settings(float(temperature), CANDIDATE_SHARE * tests.peak_threshold / float(temperature), factor)
    return (
        settings,
        images * -(-height // _ROWS) * -(-width // _COLUMNS),
        depth * (_ROWS + 2 * _HALO) * _PITCH + 3 * _LANES,
    )


def _scratch(length: int, like: Array) -> Array:
    work = np.zeros((_END, length), like.dtype)
    work[_SUMS] = 1
    return work


@BACKEND.forward(soft_peak_map)
def forward(octave: Array, temperature: Array, tests: PeakTests) -> Array:
    (settings, tiles, length), (images, depth, height, width) = _plan(octave, temperature, tests), octave.shape
    out = reused_empty((images, depth - 3, height, width), octave.dtype)
    in_parallel(lambda *jobs: _forward(octave, settings, _scratch(length, octave), out, *jobs), tiles, length)
    return out


@BACKEND.backward(soft_peak_map)
def backward(grad: Array, octave: Array, temperature: Array, tests: PeakTests) -> dict[str, Array]:
    settings, tiles, length = _plan(octave, temperature, tests)
    d_octave, d_logs = reused_empty(octave.shape, octave.dtype), np.zeros((tiles, _COLUMNS), octave.dtype)

    def work(first: int, stop: int) -> None:
        _backward(grad, octave, settings, _scratch(length, octave), d_octave, d_logs, first, stop)

    in_parallel(work, tiles, length)
    return {"octave": d_octave, "temperature": np.array(d_logs.sum(dtype=np.float64) / temperature, octave.dtype)}
