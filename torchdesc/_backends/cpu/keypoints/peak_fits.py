"""The fit around each chosen peak."""

import math
from typing import Any

import numpy as np

from torchdesc._backends.cpu.keypoints.quadratic import add_cube, fit_cube, read_cube, unfit_cube
from torchdesc._backends.cpu.shared.lanes import prefetch
from torchdesc._backends.cpu.shared.memory import new_gradient
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.keypoints.peak_fits import fit_peaks
from torchdesc._types.layout import Layout, address_array

_COST = 120
_AHEAD = 2


@helper
def _fetch_ahead(data: Array, table: Array, peaks: Any, image: int, slot: int) -> None:
    """Peaks lie far apart, so waiting for the twelve rows around one would take longer than its fit."""
    slot = min(slot + _AHEAD, peaks.levels.shape[1] - 1)
    level = max(peaks.levels[image, slot], 0)
    height, width = table[level, 1], table[level, 2]
    at = table[level, 0] + peaks.rows[image, slot] * width + peaks.columns[image, slot]
    for s in range(-1, 3):
        for v in range(-1, 2):
            prefetch(data[image, 0], at + (s * height + v) * width)


@kernel
def _fit(
    data: Array,  # (B,1,N)
    table: Array,  # (levels,3) addresses
    peaks: Any,  # Peaks of (B,K)
    cube: Array,  # (3,3,3) scratch
    centres: Array,  # (B,K,2)
    steps: Array,  # (B,K) offsets in levels
    scores: Array,  # (B,K)
    first: int,  # of the K slots
    stop: int,
) -> None:
    """With slopes ``g`` and Hessian ``H``, the peak has the offset ``o = -H⁻¹ g`` and the value ``d + g·o / 2``."""
    for image in range(len(data)):
        for slot in range(first, stop):
            _fetch_ahead(data, table, peaks, image, slot)
            level = peaks.levels[image, slot]
            y = peaks.rows[image, slot]
            x = peaks.columns[image, slot]
            dx = dy = ds = value = 0.0
            if level >= 0:
                start = table[level, 0]
                height = table[level, 1]
                width = table[level, 2]
                read_cube(data[image, 0], start + y * width + x, height * width, width, cube)
                fit = fit_cube(cube)
                dx = fit.dx
                dy = fit.dy
                ds = fit.ds
                value = fit.value
            centres[image, slot, 0] = x + dx
            centres[image, slot, 1] = y + dy
            steps[image, slot] = ds
            scores[image, slot] = abs(value)


@kernel
def _unfit(
    data: Array,  # (B,1,N)
    table: Array,  # (levels,3) addresses
    peaks: Any,  # Peaks of (B,K)
    cube: Array,  # (3,3,3) scratch
    d_centres: Array,  # (B,K,2)
    d_steps: Array,  # (B,K) offsets in levels
    d_scores: Array,  # (B,K)
    d_data: Array,  # (B,1,N)
    first: int,  # of the B images
    stop: int,
) -> None:
    """Adds the adjoint of :func:`_fit` to the 27 differences around each peak."""
    for image in range(first, stop):
        for slot in range(d_scores.shape[1]):
            _fetch_ahead(data, table, peaks, image, slot)
            _fetch_ahead(d_data, table, peaks, image, slot)
            level = peaks.levels[image, slot]
            y = peaks.rows[image, slot]
            x = peaks.columns[image, slot]
            if level >= 0:
                start = table[level, 0]
                height = table[level, 1]
                width = table[level, 2]
                read_cube(data[image, 0], start + y * width + x, height * width, width, cube)
                fit = fit_cube(cube)
                d_x, d_y = np.float64(d_centres[image, slot, 0]), np.float64(d_centres[image, slot, 1])
                d_value = d_scores[image, slot] * np.sign(fit.value)
                unfit_cube(cube, fit, d_x, d_y, np.float64(d_steps[image, slot]), d_value)
                add_cube(d_data[image, 0], start + y * width + x, height * width, width, cube)


@BACKEND.forward(fit_peaks)
def forward(data: Array, peaks: Any, layout: Layout) -> tuple[Array, Array, Array]:
    slots = peaks.levels.shape
    centres = np.empty((*slots, 2), data.dtype)
    steps = np.empty(slots)
    scores = np.empty(slots, data.dtype)

    def work(first: int, stop: int) -> None:
        _fit(data, address_array(layout), peaks, np.empty((3, 3, 3)), centres, steps, scores, first, stop)

    in_parallel(work, slots[1], _COST * len(data))
    index = np.maximum(peaks.levels, 0) % layout.depth()
    sigmas = layout.base_sigma * np.exp2((index + steps) / layout.levels_per_octave)
    return centres, sigmas.astype(data.dtype), scores


def add_gradient(
    d_data: Array, d_centres: Array, d_log_sigmas: Array, d_scores: Array, data: Array, peaks: Any, layout: Layout
) -> None:
    d_steps = d_log_sigmas * (math.log(2) / layout.levels_per_octave)

    def work(first: int, stop: int) -> None:
        _unfit(
            data, address_array(layout), peaks, np.empty((3, 3, 3)), d_centres, d_steps, d_scores, d_data, first, stop
        )

    in_parallel(work, len(data), 2 * _COST * d_scores.shape[1])


@BACKEND.backward(fit_peaks)
def backward(
    d_centres: Array,
    d_sigmas: Array,
    d_scores: Array,
    data: Array,
    peaks: Any,
    layout: Layout,
    d_data: Array | None = None,
) -> dict[str, Array]:
    _, sigmas, _ = forward(data, peaks, layout)
    d_data = new_gradient(data) if d_data is None else d_data
    add_gradient(d_data, d_centres, d_sigmas * sigmas, d_scores, data, peaks, layout)
    return {"data": d_data}
