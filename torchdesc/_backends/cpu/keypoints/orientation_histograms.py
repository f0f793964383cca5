"""Histograms of gradient direction around keypoints."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import fma, if_greater, lane_sum, like, load, zeros
from torchdesc._backends.cpu.shared.memory import new_gradient
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, helper, kernel
from torchdesc._backends.cpu.shared.windows import LANES, Square
from torchdesc._base.layout import Layout
from torchdesc._base.numerics import TAU
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints import orientation_histograms as definition
from torchdesc._primitives.keypoints.orientation_histograms import BINS, CUBIC, LINEAR, REACH, WINDOW_SIGMAS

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
    slope = (like(LINEAR, x) - like(3 * CUBIC, x) * ratio * ratio) * (like(1, x) + ratio * ratio)
    return -angle if y < 0 else angle, slope


@helper
def _weigh(x: float, y: float, sigma: float, scratch: Array, count: int) -> None:
    limit = _radius(sigma) * _radius(sigma) + like(0.6, x)
    rate = like(0.5 / (WINDOW_SIGMAS * sigma) ** 2, x)
    for i in range(count):
        dx = scratch[rows.X + i] - x
        dy = scratch[rows.Y + i] - y
        gx = scratch[rows.GX + i]
        gy = scratch[rows.GY + i]
        squared = dx * dx + dy * dy
        counts = (squared < limit) & windows.is_finite(gx, gy)
        norm, lower, turn = windows.polar(gx, gy, _cubic_atan2(gy, gx)[0], counts, like(BINS, x), like(-0.5, x))
        scratch[rows.NORM + i] = norm
        scratch[rows.BIN + i] = lower
        scratch[rows.TURN + i] = turn
        scratch[rows.WINDOW + i] = decay(squared * rate)
        scratch[rows.WEIGHT + i] = norm * scratch[rows.WINDOW + i]


@helper
def _fetch_next(data: Array, jobs: Jobs, sigmas: Array, chosen: Array, position: int) -> None:
    job = chosen[min(position + 1, len(chosen) - 1)]
    windows.fetch_window(data, level_of(jobs, job), _square(jobs.x[job], jobs.y[job], sigmas[job]))


@kernel
def _forward(
    data: Array,  # (B·N,)
    jobs: Jobs,
    sigmas: Array,  # (jobs,)
    out: Array,  # (jobs,BINS)
    votes: Array,  # (2·BINS,) scratch: the votes for each bin, and then those from each for the next
    scratch: Array,  # see scratch_rows.py
    chosen: Array,  # (some jobs,)
) -> None:
    """A pixel at the distance ``r`` shares ``|gradient| exp(-r² / 2 (WINDOW_SIGMAS sigma)²)`` between two bins."""
    for position, job in enumerate(chosen):
        _fetch_next(data, jobs, sigmas, chosen, position)
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level = level_of(jobs, job)
        square = _square(*circle)
        for index in range(2 * BINS):
            votes[index] = 0
        y, end = windows.window_rows(level, square, ZERO)
        x = ZERO
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            windows.pad_rows(scratch, count)
            # Neighbours often vote for the same bin, and would wait for each other. So four distant pixels take turns.
            quarter = (count + 3) // 4
            for first in range(np.uintp(quarter)):
                for part in range(4):
                    i = np.uintp(first + np.uintp(part * quarter))
                    weight = scratch[np.uintp(rows.WEIGHT) + i]
                    lower = np.uintp(np.int32(scratch[np.uintp(rows.BIN) + i]))
                    upper = weight * scratch[np.uintp(rows.TURN) + i]
                    votes[lower] += weight - upper
                    votes[lower + np.uintp(BINS)] += upper
        for index in range(BINS):
            out[job, index] = votes[index] + votes[BINS + (index - 1) % BINS]


@helper
def _pull_on_gradients(grad: Array, scratch: Array, count: int) -> None:
    """Fills ``D_GX`` and ``D_GY``, and leaves the gradient of the logarithm of each pixel's weight in ``VALUE``."""
    zero = like(0, grad[0])
    for i in range(count):
        lower = np.int32(scratch[rows.BIN + i])
        scratch[rows.VALUE + i] = grad[np.uintp(lower)]
        scratch[rows.BY_TURN + i] = grad[np.uintp(lower + 1 if lower < BINS - 1 else 0)] - grad[np.uintp(lower)]
    for i in range(count):
        norm = scratch[rows.NORM + i]
        window = scratch[rows.WINDOW + i]
        gx = scratch[rows.GX + i]
        gy = scratch[rows.GY + i]
        d_norm = window * fma(scratch[rows.BY_TURN + i], scratch[rows.TURN + i], scratch[rows.VALUE + i])
        d_angle = window * scratch[rows.BY_TURN + i] * like(BINS / TAU, zero) * _cubic_atan2(gy, gx)[1]
        cos, sin = gx / norm, gy / norm
        scratch[rows.D_GX + i] = d_norm * cos - d_angle * sin if norm > zero else zero
        scratch[rows.D_GY + i] = d_norm * sin + d_angle * cos if norm > zero else zero
        scratch[rows.VALUE + i] = d_norm * norm if norm > zero else zero


@kernel
def _backward(
    grad: Array,  # (jobs,BINS)
    data: Array,  # (B·N,)
    jobs: Jobs,
    sigmas: Array,  # (jobs,)
    d_data: Array,  # (B·N,)
    d_centres: Array,  # (jobs,2)
    d_sigmas: Array,  # (jobs,)
    scratch: Array,  # see scratch_rows.py
    chosen: Array,  # (some jobs,)
) -> None:
    """A pixel reads its two bins' gradients. Their mix acts on its weight, and their difference on its angle."""
    zero = zeros(scratch, LANES)
    for position, job in enumerate(chosen):
        for values in (data, d_data):
            _fetch_next(values, jobs, sigmas, chosen, position)
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level = level_of(jobs, job)
        square = _square(*circle)
        y, end = windows.window_rows(level, square, ZERO)
        x = ZERO
        d_x = d_y = d_log_sigma = zero
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            windows.pad_rows(scratch, count)
            _pull_on_gradients(grad[job], scratch, count)
            # The centre and the scale act only through the window's weight.
            for i in range(0, count, LANES):
                norm = load(scratch, rows.NORM + i, LANES)
                pull = if_greater(norm, zero, load(scratch, rows.VALUE + i, LANES), zero)
                dx = if_greater(norm, zero, load(scratch, rows.X + i, LANES) - like(jobs.x[job], zero), zero)
                dy = if_greater(norm, zero, load(scratch, rows.Y + i, LANES) - like(jobs.y[job], zero), zero)
                d_x = fma(pull, dx, d_x)
                d_y = fma(pull, dy, d_y)
                d_log_sigma = fma(pull, fma(dx, dx, dy * dy), d_log_sigma)
            windows.add_gradients(d_data, level, scratch, count)
        rate = 1 / (WINDOW_SIGMAS * sigmas[job]) ** 2
        d_centres[job, 0], d_centres[job, 1] = lane_sum(d_x) * rate, lane_sum(d_y) * rate
        d_sigmas[job] = lane_sum(d_log_sigma) * rate / sigmas[job]


@BACKEND.forward(definition.orientation_histograms)
def forward(data: Array, levels: Array, centres: Array, sigmas: Array, layout: Layout, **_: Any) -> Array:
    jobs = list_jobs(data, levels, centres, layout)
    out = np.zeros((levels.size, BINS), data.dtype)
    order = memory_order(jobs)

    def work(first: int, stop: int) -> None:
        votes = np.empty(2 * BINS, data.dtype)
        _forward(data.reshape(-1), jobs, sigmas.reshape(-1), out, votes, rows.new_scratch(data), order[first:stop])

    in_parallel(work, len(order), _COST)
    return out.reshape(*levels.shape, BINS)


@BACKEND.backward(definition.orientation_histograms)
def backward(
    grad: Array, data: Array, levels: Array, centres: Array, sigmas: Array, layout: Layout, **_: Any
) -> dict[str, Array]:
    jobs = list_jobs(data, levels, centres, layout)
    d_data = new_gradient(data)
    d_centres = np.zeros_like(centres)
    d_sigmas = np.zeros_like(sigmas)
    inputs = grad.reshape(-1, BINS), data.reshape(-1), jobs, sigmas.reshape(-1)
    outputs = d_data.reshape(-1), d_centres.reshape(-1, 2), d_sigmas.reshape(-1)
    level_by_level(lambda chosen: _backward(*inputs, *outputs, rows.new_scratch(data), chosen), jobs, _COST)
    return {"data": d_data, "centres": d_centres, "sigmas": d_sigmas}
