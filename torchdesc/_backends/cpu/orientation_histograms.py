"""Histograms of gradient direction around keypoints."""

import numpy as np

from torchdesc._backends.cpu import windows
from torchdesc._backends.cpu.elementary import decay
from torchdesc._backends.cpu.lanes import like
from torchdesc._backends.cpu.runtime import ZERO, Array, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._backends.cpu.windows import BIN, GX, GY, NORM, TURN, WINDOW, Square, X, Y
from torchdesc._base.numerics import TAU
from torchdesc._primitives.orientation_histograms import BINS, CUBIC, LINEAR, REACH, WINDOW_SIGMAS

_COST = 2000


@helper
def _radius(circle: Array) -> float:
    return max(np.floor(like(REACH, circle[2]) * circle[2]), like(1, circle[2]))


@helper
def _square(circle: Array) -> Square:
    scale = 1 / (_radius(circle) + 0.5)
    return np.float64(circle[0]), np.float64(circle[1]), scale, 0.0, 0.0, scale


@helper
def _cubic_atan2(y: float, x: float) -> tuple[float, float]:
    """The angle, and its derivative in the exact one."""
    ratio = (abs(x) - abs(y)) / (abs(x) + abs(y))
    angle = like(np.pi / 4, x) + (like(CUBIC, x) * ratio * ratio - like(LINEAR, x)) * ratio
    angle = like(np.pi, x) - angle if x < 0 else angle
    return -angle if y < 0 else angle, (LINEAR - 3 * CUBIC * ratio * ratio) * (1 + ratio * ratio)


@helper
def _weigh(circle: Array, scratch: Array, count: int) -> None:
    x, y, sigma = circle[0], circle[1], circle[2]
    limit, rate = _radius(circle) * _radius(circle) + like(0.6, x), like(0.5 / (WINDOW_SIGMAS * sigma) ** 2, x)
    for i in range(count):
        dx, dy, gx, gy = scratch[X + i] - x, scratch[Y + i] - y, scratch[GX + i], scratch[GY + i]
        squared = dx * dx + dy * dy
        counts = (squared < limit) & windows.is_finite(gx, gy)
        norm, lower, turn = windows.polar(gx, gy, _cubic_atan2(gy, gx)[0], counts, like(BINS, x), like(-0.5, x))
        scratch[NORM + i], scratch[BIN + i], scratch[TURN + i] = norm, lower, turn
        scratch[WINDOW + i] = decay(squared * rate)


@kernel
def _forward(data: Array, planes: Array, circles: Array, out: Array, scratch: Array, jobs: Array) -> None:
    """``out`` is ``(jobs, BINS, 2)``: the votes for each bin, and from it for the next."""
    for job in jobs:
        plane, square, votes = (planes[job, 0], planes[job, 1], planes[job, 2]), _square(circles[job]), out[job]
        (y, end), x = windows.window_rows(plane, square, ZERO), ZERO
        while y < end:
            y, x, count = windows.read_window(data, plane, square, ZERO, y, x, end, scratch)
            _weigh(circles[job], scratch, count)
            for i in range(count):
                weight, lower = scratch[NORM + i] * scratch[WINDOW + i], np.uintp(np.int32(scratch[BIN + i]))
                upper = weight * scratch[TURN + i]
                votes[lower, 0] += weight - upper
                votes[lower, 1] += upper


@kernel
def _backward(
    grad: Array,
    data: Array,
    planes: Array,
    circles: Array,
    d_data: Array,
    d_circles: Array,
    scratch: Array,
    jobs: Array,
) -> None:
    for job in jobs:
        plane, square = (planes[job, 0], planes[job, 1], planes[job, 2]), _square(circles[job])
        (y, end), x = windows.window_rows(plane, square, ZERO), ZERO
        sigma, d_x, d_y, d_sigma = circles[job, 2], 0.0, 0.0, 0.0
        while y < end:
            y, x, count = windows.read_window(data, plane, square, ZERO, y, x, end, scratch)
            _weigh(circles[job], scratch, count)
            for i in range(count):
                norm, lower = scratch[NORM + i], int(scratch[BIN + i])
                if norm > 0:
                    slope = grad[job, lower + 1 if lower < BINS - 1 else 0] - grad[job, lower]
                    d_norm = scratch[WINDOW + i] * (grad[job, lower] + slope * scratch[TURN + i])
                    gx, gy = scratch[GX + i], scratch[GY + i]
                    d_angle = scratch[WINDOW + i] * slope * (BINS / TAU) * _cubic_atan2(gy, gx)[1]
                    radial, turning = d_norm / norm, d_angle / norm
                    windows.add_gradient(
                        d_data, plane, scratch, i, radial * gx - turning * gy, radial * gy + turning * gx
                    )
                    dx, dy, pull = scratch[X + i] - square[0], scratch[Y + i] - square[1], d_norm * norm
                    d_x, d_y, d_sigma = d_x + pull * dx, d_y + pull * dy, d_sigma + pull * (dx * dx + dy * dy)
        rate = 1 / (WINDOW_SIGMAS * sigma) ** 2
        d_circles[job, 0], d_circles[job, 1], d_circles[job, 2] = d_x * rate, d_y * rate, d_sigma * rate / sigma


def orientation_histograms(data: Array, planes: Array, circles: Array, largest_sigma: float) -> Array:
    jobs = windows.list_planes(data, planes)
    out = np.zeros((len(jobs), BINS, 2), data.dtype)
    inputs = data.reshape(-1), jobs, circles.reshape(-1, 3)
    order = windows.memory_order(*inputs[1:])
    in_parallel(
        lambda first, stop: _forward(*inputs, out, windows.new_scratch(data), order[first:stop]), len(order), _COST
    )
    return (out[..., 0] + np.roll(out[..., 1], 1, axis=1)).reshape(*planes.shape[:2], BINS)


def orientation_histograms_backward(
    grad: Array, data: Array, planes: Array, circles: Array, largest_sigma: float
) -> tuple[Array, Array]:
    jobs = windows.list_planes(data, planes)
    d_data, d_circles = windows.new_gradient(data), np.zeros_like(circles)
    inputs = grad.reshape(-1, BINS), data.reshape(-1), jobs, circles.reshape(-1, 3)
    outputs = d_data.reshape(-1), d_circles.reshape(-1, 3)
    windows.plane_by_plane(
        lambda some: _backward(*inputs, *outputs, windows.new_scratch(data), some), *inputs[2:], _COST
    )
    return d_data, d_circles
