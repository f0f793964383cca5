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
    centres: Array,  # (B,K,2); backward, this and the next two are the given gradients
    steps: Array,  # (B,K) offsets in levels
    scores: Array,  # (B,K)
    d_data: Array,  # (B,1,N); empty in the forward pass
    first: int,  # of the B·K peaks
    stop: int,
) -> None:
    """With slopes ``g`` and Hessian ``H``, the peak has the offset ``o = -H⁻¹ g`` and the value ``d + g·o / 2``.

    Backward, the adjoint is added to the 27 differences around the peak.
    """
    for job in range(first, stop):
        image, slot = divmod(job, scores.shape[1])
        _fetch_ahead(data, table, peaks, image, slot)
        level = peaks.levels[image, slot]
        y = peaks.rows[image, slot]
        x = peaks.columns[image, slot]
        dx = dy = ds = value = 0.0
        if level >= 0:
            width = table[level, 2]
            at, area = table[level, 0] + y * width + x, table[level, 1] * width
            read_cube(data[image, 0], at, area, width, cube)
            fit = fit_cube(cube)
            dx, dy, ds, value = fit.dx, fit.dy, fit.ds, fit.value
            if len(d_data):
                _fetch_ahead(d_data, table, peaks, image, slot)
                d_x, d_y = np.float64(centres[image, slot, 0]), np.float64(centres[image, slot, 1])
                unfit_cube(cube, fit, d_x, d_y, steps[image, slot], scores[image, slot] * np.sign(value))
                add_cube(d_data[image, 0], at, area, width, cube)
        if not len(d_data):
            centres[image, slot, 0] = x + dx
            centres[image, slot, 1] = y + dy
            steps[image, slot] = ds
            scores[image, slot] = abs(value)


@BACKEND.forward(fit_peaks)
def forward(data: Array, peaks: Any, layout: Layout) -> tuple[Array, Array, Array]:
    slots = peaks.levels.shape
    centres = np.empty((*slots, 2), data.dtype)
    steps = np.empty(slots)
    scores = np.empty(slots, data.dtype)

    def work(first: int, stop: int) -> None:
        _fit(data, address_array(layout), peaks, np.empty((3, 3, 3)), centres, steps, scores, data[:0], first, stop)

    in_parallel(work, scores.size, _COST)
    index = np.maximum(peaks.levels, 0) % layout.depth()
    sigmas = layout.base_sigma * np.exp2((index + steps) / layout.levels_per_octave)
    return centres, sigmas.astype(data.dtype), scores


def add_gradient(
    d_data: Array, d_centres: Array, d_log_sigmas: Array, d_scores: Array, data: Array, peaks: Any, layout: Layout
) -> None:
    d_steps = d_log_sigmas.astype(np.float64) * (math.log(2) / layout.levels_per_octave)
    slots = d_scores.shape[1]

    def work(first: int, stop: int) -> None:
        """On whole images, because the peaks of one may share pixels."""
        cube, table = np.empty((3, 3, 3)), address_array(layout)
        _fit(data, table, peaks, cube, d_centres, d_steps, d_scores, d_data, first * slots, stop * slots)

    in_parallel(work, len(data), 2 * _COST * slots)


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
