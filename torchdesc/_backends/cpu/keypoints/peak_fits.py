"""The fit around each chosen peak."""

import math
from typing import Any

import numpy as np

from torchdesc._backends.cpu.keypoints.quadratic import add_cube, fit_cube, read_cube, unfit_cube
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._backends.cpu.shared.windows import address_table, new_gradient
from torchdesc._base.layout import Layout
from torchdesc._primitives.keypoints.peak_fits import fit_peaks


@kernel
def _fit(data: Array, table: Array, peaks: Any, cube: Array, centres: Array, steps: Array, scores: Array) -> None:
    for image in range(len(data)):
        for slot in range(scores.shape[1]):
            level, y, x = peaks.levels[image, slot], peaks.rows[image, slot], peaks.columns[image, slot]
            dx = dy = ds = value = 0.0
            if level >= 0:
                start, height, width = table[level, 0], table[level, 1], table[level, 2]
                read_cube(data[image, 0], start + y * width + x, height * width, width, cube)
                fit = fit_cube(cube)
                dx, dy, ds, value = fit.dx, fit.dy, fit.ds, fit.value
            centres[image, slot, 0], centres[image, slot, 1] = x + dx, y + dy
            steps[image, slot], scores[image, slot] = ds, abs(value)


@kernel
def _unfit(
    data: Array, table: Array, peaks: Any, cube: Array, d_centres: Array, d_steps: Array, d_scores: Array, d_data: Array
) -> None:
    for image in range(len(data)):
        for slot in range(d_scores.shape[1]):
            level, y, x = peaks.levels[image, slot], peaks.rows[image, slot], peaks.columns[image, slot]
            if level >= 0:
                start, height, width = table[level, 0], table[level, 1], table[level, 2]
                read_cube(data[image, 0], start + y * width + x, height * width, width, cube)
                fit = fit_cube(cube)
                d_x, d_y = np.float64(d_centres[image, slot, 0]), np.float64(d_centres[image, slot, 1])
                unfit_cube(
                    cube, fit, d_x, d_y, np.float64(d_steps[image, slot]), d_scores[image, slot] * np.sign(fit.value)
                )
                add_cube(d_data[image, 0], start + y * width + x, height * width, width, cube)


@BACKEND.forward(fit_peaks)
def forward(data: Array, peaks: Any, layout: Layout) -> tuple[Array, Array, Array]:
    slots = peaks.levels.shape
    centres, steps, scores = np.empty((*slots, 2), data.dtype), np.empty(slots), np.empty(slots, data.dtype)
    _fit(data, address_table(layout), peaks, np.empty((3, 3, 3)), centres, steps, scores)
    sigmas = layout.base_sigma * np.exp2(
        (np.maximum(peaks.levels, 0) % layout.depth() + steps) / layout.levels_per_octave
    )
    return centres, sigmas.astype(data.dtype), scores


def add_gradient(
    d_data: Array, d_centres: Array, d_log_sigmas: Array, d_scores: Array, data: Array, peaks: Any, layout: Layout
) -> None:
    d_steps = d_log_sigmas * (math.log(2) / layout.levels_per_octave)
    _unfit(data, address_table(layout), peaks, np.empty((3, 3, 3)), d_centres, d_steps, d_scores, d_data)


@BACKEND.backward(fit_peaks)
def backward(
    d_centres: Array, d_sigmas: Array, d_scores: Array, data: Array, peaks: Any, layout: Layout
) -> dict[str, Array]:
    _, sigmas, _ = forward(data, peaks, layout)
    d_data = new_gradient(data)
    add_gradient(d_data, d_centres, d_sigmas * sigmas, d_scores, data, peaks, layout)
    return {"data": d_data}
