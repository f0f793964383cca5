"""Histograms of gradient direction around keypoints."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.lanes import fma, if_greater, like, load
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, helper, kernel
from torchdesc._backends.cpu.shared.windows import (
    BIN,
    BY_TURN,
    D_GX,
    D_GY,
    GX,
    GY,
    LANES,
    NORM,
    TURN,
    VALUE,
    WINDOW,
    Jobs,
    Square,
    X,
    Y,
)
from torchdesc._base.layout import Layout
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints.orientation_histograms import (
    BINS,
    CUBIC,
    LINEAR,
    REACH,
    WINDOW_SIGMAS,
    orientation_histograms,
)

_COST = 2000


@helper
def _radius(sigma: float) -> float:
    return max(np.floor(like(REACH, sigma) * sigma), like(1, sigma))


@helper
def _square(x: float, y: float, sigma: float) -> Square:
    scale = 1 / (_radius(sigma) + 0.5)
    return Square(np.float64(x), np.float64(y), scale, 0.0, 0.0, scale)


@helper
def _cubic_atan2(y: float, x: float) -> tuple[float, float]:
    """The angle, and its derivative in the exact one."""
    ratio = (abs(x) - abs(y)) / (abs(x) + abs(y))
    angle = like(np.pi / 4, x) + (like(CUBIC, x) * ratio * ratio - like(LINEAR, x)) * ratio
    angle = like(np.pi, x) - angle if x < 0 else angle
    return -angle if y < 0 else angle, (like(LINEAR, x) - like(3 * CUBIC, x) * ratio * ratio) * (
        like(1, x) + ratio * ratio
    )


@helper
def _weigh(x: float, y: float, sigma: float, scratch: Array, count: int) -> None:
    limit, rate = _radius(sigma) * _radius(sigma) + like(0.6, x), like(0.5 / (WINDOW_SIGMAS * sigma) ** 2, x)
    for i in range(count):
        dx, dy, gx, gy = scratch[X + i] - x, scratch[Y + i] - y, scratch[GX + i], scratch[GY + i]
        squared = dx * dx + dy * dy
        counts = (squared < limit) & windows.is_finite(gx, gy)
        norm, lower, turn = windows.polar(gx, gy, _cubic_atan2(gy, gx)[0], counts, like(BINS, x), like(-0.5, x))
        scratch[NORM + i], scratch[BIN + i], scratch[TURN + i] = norm, lower, turn
        scratch[WINDOW + i] = decay(squared * rate)


@helper
def _fetch_next(data: Array, jobs: Jobs, sigmas: Array, chosen: Array, position: int) -> None:
    job = chosen[min(position + 1, len(chosen) - 1)]
    windows.fetch_window(data, windows.level_of(jobs, job), _square(jobs.x[job], jobs.y[job], sigmas[job]))


@kernel
def _forward(data: Array, jobs: Jobs, sigmas: Array, out: Array, scratch: Array, chosen: Array) -> None:
    """``out`` is ``(jobs, BINS, 2)``: the votes for each bin, and from it for the next."""
    for position, job in enumerate(chosen):
        _fetch_next(data, jobs, sigmas, chosen, position)
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level, square, votes = windows.level_of(jobs, job), _square(*circle), out[job]
        (y, end), x = windows.window_rows(level, square, ZERO), ZERO
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            windows.pad_rows(scratch, count)
            # Neighbours often vote for the same bin, and would wait for each other. So four distant pixels take turns.
            quarter = (count + 3) // 4
            for first in range(np.uintp(quarter)):
                for part in range(4):
                    i = np.uintp(first + np.uintp(part * quarter))
                    weight = scratch[np.uintp(NORM) + i] * scratch[np.uintp(WINDOW) + i]
                    lower, upper = np.uintp(np.int32(scratch[np.uintp(BIN) + i])), weight * scratch[np.uintp(TURN) + i]
                    votes[lower, 0] += weight - upper
                    votes[lower, 1] += upper


@helper
def _pull_on_gradients(grad: Array, scratch: Array, count: int) -> None:
    """Fills ``D_GX`` and ``D_GY``, and leaves the gradient of the logarithm of each pixel's weight in ``VALUE``."""
    zero = like(0, grad[0])
    for i in range(count):
        lower = np.int32(scratch[BIN + i])
        scratch[VALUE + i] = grad[np.uintp(lower)]
        scratch[BY_TURN + i] = grad[np.uintp(lower + 1 if lower < BINS - 1 else 0)] - grad[np.uintp(lower)]
    for i in range(count):
        norm, window, gx, gy = scratch[NORM + i], scratch[WINDOW + i], scratch[GX + i], scratch[GY + i]
        d_norm = window * fma(scratch[BY_TURN + i], scratch[TURN + i], scratch[VALUE + i])
        d_angle = window * scratch[BY_TURN + i] * like(BINS / TAU, zero) * _cubic_atan2(gy, gx)[1]
        cos, sin = gx / norm, gy / norm
        scratch[D_GX + i] = d_norm * cos - d_angle * sin if norm > zero else zero
        scratch[D_GY + i] = d_norm * sin + d_angle * cos if norm > zero else zero
        scratch[VALUE + i] = d_norm * norm if norm > zero else zero


@kernel
def _backward(
    grad: Array,
    data: Array,
    jobs: Jobs,
    sigmas: Array,
    d_data: Array,
    d_centres: Array,
    d_sigmas: Array,
    scratch: Array,
    chosen: Array,
) -> None:
    zero = like(0, load(scratch, NORM, LANES))
    for position, job in enumerate(chosen):
        for values in (data, d_data):
            _fetch_next(values, jobs, sigmas, chosen, position)
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level, square = windows.level_of(jobs, job), _square(*circle)
        (y, end), x = windows.window_rows(level, square, ZERO), ZERO
        d_x = d_y = d_log_sigma = zero
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            windows.pad_rows(scratch, count)
            _pull_on_gradients(grad[job], scratch, count)
            # The centre and the scale act only through the window's weight.
            for i in range(0, count, LANES):
                norm = load(scratch, NORM + i, LANES)
                pull = if_greater(norm, zero, load(scratch, VALUE + i, LANES), zero)
                dx = if_greater(norm, zero, load(scratch, X + i, LANES) - like(jobs.x[job], zero), zero)
                dy = if_greater(norm, zero, load(scratch, Y + i, LANES) - like(jobs.y[job], zero), zero)
                d_x, d_y, d_log_sigma = (
                    fma(pull, dx, d_x),
                    fma(pull, dy, d_y),
                    fma(pull, fma(dx, dx, dy * dy), d_log_sigma),
                )
            windows.add_gradients(d_data, level, scratch, count)
        rate = 1 / (WINDOW_SIGMAS * sigmas[job]) ** 2
        d_centres[job, 0], d_centres[job, 1] = windows.sum_of(d_x, scratch) * rate, windows.sum_of(d_y, scratch) * rate
        d_sigmas[job] = windows.sum_of(d_log_sigma, scratch) * rate / sigmas[job]


@BACKEND.forward(orientation_histograms)
def forward(data: Array, levels: Array, centres: Array, sigmas: Array, layout: Layout, **_: Any) -> Array:
    jobs = windows.list_jobs(data, levels, centres, layout)
    votes, order = np.zeros((levels.size, BINS, 2), data.dtype), windows.memory_order(jobs)

    def work(first: int, stop: int) -> None:
        _forward(data.reshape(-1), jobs, sigmas.reshape(-1), votes, windows.new_scratch(data), order[first:stop])

    in_parallel(work, len(order), _COST)
    own, passed_on = votes.transpose(2, 0, 1)
    return (own + np.roll(passed_on, 1, axis=1)).reshape(*levels.shape, BINS)


@BACKEND.backward(orientation_histograms)
def backward(
    grad: Array, data: Array, levels: Array, centres: Array, sigmas: Array, layout: Layout, **_: Any
) -> dict[str, Array]:
    jobs = windows.list_jobs(data, levels, centres, layout)
    d_data, d_centres, d_sigmas = windows.new_gradient(data), np.zeros_like(centres), np.zeros_like(sigmas)
    inputs = grad.reshape(-1, BINS), data.reshape(-1), jobs, sigmas.reshape(-1)
    outputs = d_data.reshape(-1), d_centres.reshape(-1, 2), d_sigmas.reshape(-1)
    windows.level_by_level(lambda chosen: _backward(*inputs, *outputs, windows.new_scratch(data), chosen), jobs, _COST)
    return {"data": d_data, "centres": d_centres, "sigmas": d_sigmas}
