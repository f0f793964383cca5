"""Histograms of gradient direction around keypoints."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, helper, kernel
from torchdesc._backends.cpu.shared.windows import BIN, GX, GY, NORM, TURN, WINDOW, Jobs, Square, X, Y
from torchdesc._base.layout import Layout
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.orientation_histograms import (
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
    return -angle if y < 0 else angle, (LINEAR - 3 * CUBIC * ratio * ratio) * (1 + ratio * ratio)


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


@kernel
def _forward(data: Array, jobs: Jobs, sigmas: Array, out: Array, scratch: Array, chosen: Array) -> None:
    """``out`` is ``(jobs, BINS, 2)``: the votes for each bin, and from it for the next."""
    for job in chosen:
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level, square, votes = windows.level_of(jobs, job), _square(*circle), out[job]
        (y, end), x = windows.window_rows(level, square, ZERO), ZERO
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            for i in range(count):
                weight, lower = scratch[NORM + i] * scratch[WINDOW + i], np.uintp(np.int32(scratch[BIN + i]))
                upper = weight * scratch[TURN + i]
                votes[lower, 0] += weight - upper
                votes[lower, 1] += upper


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
    for job in chosen:
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level, square = windows.level_of(jobs, job), _square(*circle)
        (y, end), x = windows.window_rows(level, square, ZERO), ZERO
        sigma, d_x, d_y, d_sigma = sigmas[job], 0.0, 0.0, 0.0
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            for i in range(count):
                norm, lower = scratch[NORM + i], int(scratch[BIN + i])
                if norm > 0:
                    slope = grad[job, lower + 1 if lower < BINS - 1 else 0] - grad[job, lower]
                    d_norm = scratch[WINDOW + i] * (grad[job, lower] + slope * scratch[TURN + i])
                    gx, gy = scratch[GX + i], scratch[GY + i]
                    d_angle = scratch[WINDOW + i] * slope * (BINS / TAU) * _cubic_atan2(gy, gx)[1]
                    cos, sin = gx / norm, gy / norm
                    d_gx, d_gy = d_norm * cos - d_angle * sin, d_norm * sin + d_angle * cos
                    windows.add_gradient(d_data, level, scratch, i, d_gx, d_gy)
                    dx, dy, pull = scratch[X + i] - square.x, scratch[Y + i] - square.y, d_norm * norm
                    d_x, d_y, d_sigma = d_x + pull * dx, d_y + pull * dy, d_sigma + pull * (dx * dx + dy * dy)
        rate = 1 / (WINDOW_SIGMAS * sigma) ** 2
        d_centres[job, 0], d_centres[job, 1], d_sigmas[job] = d_x * rate, d_y * rate, d_sigma * rate / sigma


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
