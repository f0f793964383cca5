"""Histograms of gradient direction around keypoints."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import fma, if_greater, interleave, lane_sum, like, load, store, unzip, zeros
from torchdesc._backends.cpu.shared.memory import aligned_empty, new_gradient
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, clear, helper, kernel
from torchdesc._backends.cpu.shared.windows import LANES, VOTING_PARTS, Square
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints import orientation_histograms as definition
from torchdesc._primitives.keypoints.orientation_histograms import BINS, CUBIC, LINEAR, REACH, WINDOW_SIGMAS
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.numerics import TAU

_COST = 2000
_COPIES = 4
_ALL_PAIRS = 2 * BINS
_PAIR_LANES = 2 * LANES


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
    for i in range(-(-count // LANES) * LANES):  # Whole vectors are quicker, and the pixels past the end are not used.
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


@helper
def _lower_bin(scratch: Array, i: int) -> Any:
    return np.int32(scratch[np.uintp(rows.BIN + i)])


@helper
def _vote(votes: Array, scratch: Array, count: int) -> None:
    step = -(-count // VOTING_PARTS)
    for i in range(0, step * VOTING_PARTS, LANES):
        weight = load(scratch, rows.WEIGHT + i, LANES)
        upper = weight * load(scratch, rows.TURN + i, LANES)
        store(scratch, rows.PAIRS + 2 * i, interleave(weight - upper, upper))
    # Even distant pixels often share a bin, so the parts vote into several copies of the histogram.
    for first in range(step):
        for part in range(VOTING_PARTS):
            i = first + part * step
            pair = 2 * _lower_bin(scratch, i) + part % _COPIES * _ALL_PAIRS
            store(votes, pair, load(votes, pair, 2) + load(scratch, rows.PAIRS + 2 * i, 2))


@kernel
def _forward(
    data: Array,  # (B·N,)
    jobs: Jobs,
    sigmas: Array,  # (jobs,)
    out: Array,  # (jobs,BINS)
    votes: Array,  # (_COPIES·2·BINS,) scratch: for each bin, the votes for it and those for the next
    scratch: Array,  # see scratch_rows.py
    chosen: Array,  # (some jobs,)
) -> None:
    """A pixel at the distance ``r`` shares ``|gradient| exp(-r² / 2 (WINDOW_SIGMAS sigma)²)`` between two bins."""
    for position, job in enumerate(chosen):
        _fetch_next(data, jobs, sigmas, chosen, position)
        circle = jobs.x[job], jobs.y[job], sigmas[job]
        level = level_of(jobs, job)
        square = _square(*circle)
        clear(votes)
        y, end = windows.window_rows(level, square, ZERO)
        x = ZERO
        while y < end:
            y, x, count = windows.read_window(data, level, square, ZERO, y, x, end, scratch)
            _weigh(*circle, scratch, count)
            windows.pad_rows(scratch, count)
            _vote(votes, scratch, count)
        for index in range(_ALL_PAIRS):
            for copy in range(1, _COPIES):
                votes[index] += votes[copy * _ALL_PAIRS + index]
        for index in range(BINS):
            out[job, index] = votes[2 * index] + votes[2 * ((index - 1) % BINS) + 1]


@helper
def _pull_on_gradients(grad: Array, scratch: Array, count: int) -> None:
    """Fills ``D_GX`` and ``D_GY``, and leaves the gradient of the logarithm of each pixel's weight in ``VALUE``."""
    zero = like(0, grad[0])
    for i in range(count):
        store(scratch, rows.PAIRS + 2 * i, load(grad, _lower_bin(scratch, i), 2))
    for i in range(0, count, LANES):
        own, following = unzip(load(scratch, rows.PAIRS + 2 * i, _PAIR_LANES))
        store(scratch, rows.VALUE + i, own)
        store(scratch, rows.BY_TURN + i, following - own)
    for i in range(-(-count // LANES) * LANES):
        lower, slope = scratch[rows.VALUE + i], scratch[rows.BY_TURN + i]
        norm = scratch[rows.NORM + i]
        window = scratch[rows.WINDOW + i]
        gx = scratch[rows.GX + i]
        gy = scratch[rows.GY + i]
        d_norm = window * fma(slope, scratch[rows.TURN + i], lower)
        d_angle = window * slope * like(BINS / TAU, zero) * _cubic_atan2(gy, gx)[1]
        cos, sin = gx / norm, gy / norm
        scratch[rows.D_GX + i] = d_norm * cos - d_angle * sin if norm > zero else zero
        scratch[rows.D_GY + i] = d_norm * sin + d_angle * cos if norm > zero else zero
        scratch[rows.VALUE + i] = d_norm * norm if norm > zero else zero


@kernel
def _backward(
    grad: Array,  # (jobs,BINS+1), with the first bin again at the end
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
        votes = aligned_empty(_COPIES * _ALL_PAIRS, data.dtype)
        _forward(data.reshape(-1), jobs, sigmas.reshape(-1), out, votes, rows.new_scratch(data), order[first:stop])

    in_parallel(work, len(order), _COST)
    return out.reshape(*levels.shape, BINS)


@BACKEND.backward(definition.orientation_histograms)
def backward(
    grad: Array,
    data: Array,
    levels: Array,
    centres: Array,
    sigmas: Array,
    layout: Layout,
    d_data: Array | None = None,
    **_: Any,
) -> dict[str, Array]:
    # A peak that got no slot has no gradient, and needs no work.
    jobs = list_jobs(data, np.where(grad.any(-1), levels, UNUSED), centres, layout)
    grad = grad.reshape(-1, BINS)
    d_data = new_gradient(data) if d_data is None else d_data
    d_centres = np.zeros_like(centres)
    d_sigmas = np.zeros_like(sigmas)
    inputs = np.concatenate([grad, grad[:, :1]], 1), data.reshape(-1), jobs, sigmas.reshape(-1)
    outputs = d_data.reshape(-1), d_centres.reshape(-1, 2), d_sigmas.reshape(-1)
    level_by_level(lambda chosen, _: _backward(*inputs, *outputs, rows.new_scratch(data), chosen), jobs, _COST)
    return {"data": d_data, "centres": d_centres, "sigmas": d_sigmas}
