"""Histograms of gradient direction around keypoints."""

from typing import Any

import numpy as np

from torchdesc._backends.cpu.shared import lanes, windows
from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared.elementary import decay
from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import fma, lane_sum, like, load, store, where, zeros
from torchdesc._backends.cpu.shared.memory import aligned_empty, new_gradient
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, clear, helper, kernel
from torchdesc._backends.cpu.shared.windows import LANES, VOTING_PARTS, WIDE, Square
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints import orientation_histograms as definition
from torchdesc._primitives.keypoints.orientation_histograms import BINS, CUBIC, LINEAR, REACH, WINDOW_SIGMAS
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.numerics import TAU

_COST = 2000
_COPIES = 4
_ALL_PAIRS = 2 * BINS


@helper
def _radius(sigma: float) -> float:
    return max(np.floor(like(REACH, sigma) * sigma), like(1, sigma))


@helper
def _square(x: float, y: float, sigma: float) -> Square:
    scale = 1 / (_radius(sigma) + 0.5)
    return Square(np.float64(x), np.float64(y), scale, 0.0, 0.0, scale)


@helper
def _cubic_atan(slant: Any) -> tuple[Any, Any]:
    """VLFeat's arctangent, and its derivative in the exact one."""
    square = slant * slant
    slope = (like(LINEAR, slant) - like(3 * CUBIC, slant) * square) * (like(1, slant) + square)
    return (like(LINEAR, slant) - like(CUBIC, slant) * square) * slant, slope


@helper
def _weigh(x: float, y: float, sigma: float, scratch: Array, count: int, upper_bins: Array) -> None:
    """Fills ``WINDOW``, ``NORM`` and ``TURN``, and the upper of each pixel's two bins."""
    bins = like(BINS, zeros(scratch, WIDE))
    limit = like(_radius(sigma) * _radius(sigma) + like(0.6, x), bins)
    for i in range(0, count, WIDE):
        dx = load(scratch, rows.X + i, WIDE) - like(x, bins)
        dy = load(scratch, rows.Y + i, WIDE) - like(y, bins)
        squared = dx * dx + dy * dy
        window = decay(squared * like(0.5 / (WINDOW_SIGMAS * sigma) ** 2, bins))
        store(scratch, rows.WINDOW + i, where(squared < limit, window, like(0, bins)))
    for i in range(0, count, WIDE):
        gx, gy = load(scratch, rows.GX + i, WIDE), load(scratch, rows.GY + i, WIDE)
        norm, upper, turn = windows.polar(gx, gy, _cubic_atan(windows.slant(gx, gy))[0], bins, 0.5)
        store(scratch, rows.NORM + i, norm)
        store(scratch, rows.TURN + i, turn)
        lanes.store_whole(upper_bins, i, upper)


@helper
def _fetch_next(data: Array, jobs: Jobs, sigmas: Array, chosen: Array, position: int) -> None:
    job = chosen[min(position + 1, len(chosen) - 1)]
    windows.fetch_window(data, level_of(jobs, job), _square(jobs.x[job], jobs.y[job], sigmas[job]))


@helper
def _vote(votes: Array, scratch: Array, count: int, upper_bins: Array) -> None:
    for i in range(0, count, LANES):
        weight = load(scratch, rows.NORM + i, LANES) * load(scratch, rows.WINDOW + i, LANES)
        upper = weight * load(scratch, rows.TURN + i, LANES)
        lanes.store_quads(scratch, rows.VOTES + 4 * i, (weight - upper, upper, weight - upper, upper))
    # Even distant pixels often share a bin, so the parts vote into several copies of the histogram.
    step = -(-count // VOTING_PARTS)
    for first in range(step):
        for part in range(VOTING_PARTS):
            i = first + part * step
            pair = 2 * upper_bins[np.uintp(i)] + part % _COPIES * _ALL_PAIRS
            store(votes, pair, load(votes, pair, 2) + load(scratch, rows.VOTES + 4 * i, 2))


@kernel
def _forward(
    data: Array,  # (B·N,)
    jobs: Jobs,
    sigmas: Array,  # (jobs,)
    out: Array,  # (jobs,BINS)
    votes: Array,  # (_COPIES·2·BINS,) scratch: for each bin, the votes for the one before and its own
    scratch: Array,  # see scratch_rows.py
    upper_bins: Array,  # likewise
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
            _weigh(*circle, scratch, count, upper_bins)
            _vote(votes, scratch, count, upper_bins)
        for index in range(_ALL_PAIRS):
            for copy in range(1, _COPIES):
                votes[index] += votes[copy * _ALL_PAIRS + index]
        for index in range(BINS):
            out[job, index] = votes[2 * ((index + 1) % BINS)] + votes[2 * index + 1]


@helper
def _pull_on_gradients(grad: Array, scratch: Array, upper_bins: Array, i: int) -> Any:
    """Fills a vector of ``D_GX`` and ``D_GY``, and gives the gradient of the logarithm of each pixel's weight."""
    lower, upper, _, _ = lanes.load_quads(grad, 0, upper_bins, i)
    slope = upper - lower
    gx, gy = load(scratch, rows.GX + i, LANES), load(scratch, rows.GY + i, LANES)
    norm, window = load(scratch, rows.NORM + i, LANES), load(scratch, rows.WINDOW + i, LANES)
    zero, inverse = like(0, norm), like(1, norm) / norm
    d_norm = window * fma(slope, load(scratch, rows.TURN + i, LANES), lower)
    d_angle = window * slope * like(BINS / TAU, zero) * _cubic_atan(windows.slant(gx, gy))[1]
    cos, sin = gx * inverse, gy * inverse
    store(scratch, rows.D_GX + i, where(norm > zero, d_norm * cos - d_angle * sin, zero))
    store(scratch, rows.D_GY + i, where(norm > zero, fma(d_norm, sin, d_angle * cos), zero))
    return d_norm * norm


@kernel
def _backward(
    grad: Array,  # (jobs,BINS+3), going round the circle from the last bin on
    data: Array,  # (B·N,)
    jobs: Jobs,
    sigmas: Array,  # (jobs,)
    d_data: Array,  # (B·N,)
    d_centres: Array,  # (jobs,2)
    d_sigmas: Array,  # (jobs,)
    scratch: Array,  # see scratch_rows.py
    upper_bins: Array,  # likewise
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
            _weigh(*circle, scratch, count, upper_bins)
            for i in range(0, count, LANES):
                pull = _pull_on_gradients(grad[job], scratch, upper_bins, i)
                # The centre and the scale act only through the window's weight.
                dx = load(scratch, rows.X + i, LANES) - like(jobs.x[job], zero)
                dy = load(scratch, rows.Y + i, LANES) - like(jobs.y[job], zero)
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
        _forward(data.reshape(-1), jobs, sigmas.reshape(-1), out, votes, *rows.new_scratch(data), order[first:stop])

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
    inputs = np.concatenate([grad[:, -1:], grad, grad[:, :2]], 1), data.reshape(-1), jobs, sigmas.reshape(-1)
    outputs = d_data.reshape(-1), d_centres.reshape(-1, 2), d_sigmas.reshape(-1)
    level_by_level(lambda chosen, _: _backward(*inputs, *outputs, *rows.new_scratch(data), chosen), jobs, _COST)
    return {"data": d_data, "centres": d_centres, "sigmas": d_sigmas}
