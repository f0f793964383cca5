"""Trilinear histograms of gradients, on frames and on patches.

A pixel votes for the eight corners of the box of bins that it falls in. They lie side by side here, so a vote is one
vector addition; the corners are added into their bins once for each keypoint.
"""

import numpy as np

from torchdesc._backends.cpu import windows
from torchdesc._backends.cpu.elementary import atan2, decay
from torchdesc._backends.cpu.lanes import fma, like, load, store
from torchdesc._backends.cpu.patch_grid import patch_histograms as patch_histograms
from torchdesc._backends.cpu.runtime import ZERO, Array, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._backends.cpu.windows import BIN, DOWN, GX, GY, NORM, RIGHT, TURN, WINDOW, Square, X, Y
from torchdesc._base.numerics import TAU

# Cells, direction bins, the window's standard deviation, and the border pixels left out.
_Settings = tuple[int, int, float, int]
_COST = 4000


@helper
def _square(frame: Array, cells: int) -> Square:
    scale = 2 / (cells + 1)
    centre_x, centre_y = np.float64(frame[0]), np.float64(frame[1])
    return centre_x, centre_y, frame[2] * scale, frame[3] * scale, frame[4] * scale, frame[5] * scale


@helper
def _weigh(frame: Array, settings: _Settings, scratch: Array, count: int) -> None:
    x, y, ux, uy, vx, vy = frame[0], frame[1], frame[2], frame[3], frame[4], frame[5]
    a, b, c, d = frame[6], frame[7], frame[8], frame[9]
    cells, bins, rate = like(settings[0], x), like(settings[1], x), like(0.5 / settings[2] ** 2, x)
    side, reach, zero = like(settings[0] + 1, x), like((settings[0] + 1) / 2, x), like(0, x)
    for i in range(count):
        dx, dy, gx, gy = scratch[X + i] - x, scratch[Y + i] - y, scratch[GX + i], scratch[GY + i]
        u, v = fma(ux, dx, uy * dy), fma(vx, dx, vy * dy)
        inside = (abs(u) < reach) & (abs(v) < reach)
        counts = inside & windows.is_finite(gx, gy)
        along, across = fma(a, gx, b * gy), fma(c, gx, d * gy)
        norm, lower, turn = windows.polar(along, across, atan2(across, along), counts, bins, zero)
        scratch[NORM + i], scratch[WINDOW + i], scratch[TURN + i] = norm, decay(fma(u, u, v * v) * rate), turn
        u, v = (u + reach if inside else zero), (v + reach if inside else zero)
        column, row = min(np.floor(u), cells), min(np.floor(v), cells)
        scratch[BIN + i] = fma(fma(row, side, column), bins, lower if lower < bins else zero)
        scratch[RIGHT + i], scratch[DOWN + i] = u - column, v - row


@kernel
def _forward(
    data: Array,
    planes: Array,
    frames: Array,
    settings: _Settings,
    places: Array,
    signs: Array,
    out: Array,
    boxes: Array,
    scratch: Array,
    jobs: Array,
) -> None:
    # For each axis a corner's share is the fraction if it is the upper one, and one minus that if not.
    down, right, turn = load(signs, 0, 8), load(signs, 8, 8), load(signs, 16, 8)
    top, left, before = load(signs, 24, 8), load(signs, 32, 8), load(signs, 40, 8)
    for job in jobs:
        plane, square = (planes[job, 0], planes[job, 1], planes[job, 2]), _square(frames[job], settings[0])
        (y, end), x = windows.window_rows(plane, square, settings[3]), ZERO
        for i in range(len(boxes)):
            boxes[i] = 0
        while y < end:
            y, x, count = windows.read_window(data, plane, square, settings[3], y, x, end, scratch)
            _weigh(frames[job], settings, scratch, count)
            for i in range(count):
                shares = fma(down, like(scratch[DOWN + i], top), top) * fma(right, like(scratch[RIGHT + i], top), left)
                shares = shares * fma(turn, like(scratch[TURN + i], top), before)
                box, weight = 8 * np.int32(scratch[BIN + i]), like(scratch[NORM + i] * scratch[WINDOW + i], top)
                store(boxes, box, fma(shares, weight, load(boxes, box, 8)))
        for index in range(len(places)):
            total = boxes[places[index, 0]]
            for corner in range(1, 8):
                total += boxes[places[index, corner]]
            out[job, index] = total


@helper
def _interpolate(box: Array, down: float, right: float, turn: float) -> tuple[float, float, float, float]:
    """The trilinear value of eight corners, and its derivatives in the three fractions."""
    t0, t1, t2, t3 = box[1] - box[0], box[3] - box[2], box[5] - box[4], box[7] - box[6]
    c0, c1, c2, c3 = fma(t0, turn, box[0]), fma(t1, turn, box[2]), fma(t2, turn, box[4]), fma(t3, turn, box[6])
    upper, lower = fma(c1 - c0, right, c0), fma(c3 - c2, right, c2)
    t_upper, t_lower = fma(t1 - t0, right, t0), fma(t3 - t2, right, t2)
    d_right = fma((c3 - c2) - (c1 - c0), down, c1 - c0)
    return fma(lower - upper, down, upper), lower - upper, d_right, fma(t_lower - t_upper, down, t_upper)


@kernel
def _backward(
    grad: Array,
    data: Array,
    planes: Array,
    frames: Array,
    settings: _Settings,
    places: Array,
    d_data: Array,
    d_frames: Array,
    boxes: Array,
    scratch: Array,
    jobs: Array,
) -> None:
    rate, per_radian = like(1 / settings[2] ** 2, boxes[0]), like(settings[1] / TAU, boxes[0])
    for job in jobs:
        frame, zero = frames[job], like(0, rate)
        d_u, d_v, d_abcd = (zero, zero, zero), (zero, zero, zero), (zero, zero, zero, zero)
        plane, square = (planes[job, 0], planes[job, 1], planes[job, 2]), _square(frame, settings[0])
        (y, end), x = windows.window_rows(plane, square, settings[3]), ZERO
        ux, uy, vx, vy, a, b, c, d = frame[2], frame[3], frame[4], frame[5], frame[6], frame[7], frame[8], frame[9]
        for index in range(len(places)):
            for corner in range(8):
                boxes[places[index, corner]] = grad[job, index]
        while y < end:
            y, x, count = windows.read_window(data, plane, square, settings[3], y, x, end, scratch)
            _weigh(frame, settings, scratch, count)
            for i in range(count):
                norm, window = scratch[NORM + i], scratch[WINDOW + i]
                if not norm > 0:
                    continue
                box = boxes[8 * int(scratch[BIN + i]) :]
                value, d_down, d_right, d_turn = _interpolate(
                    box, scratch[DOWN + i], scratch[RIGHT + i], scratch[TURN + i]
                )
                dx, dy, gx, gy = scratch[X + i] - frame[0], scratch[Y + i] - frame[1], scratch[GX + i], scratch[GY + i]
                du = norm * window * (d_right - rate * value * (ux * dx + uy * dy))
                dv = norm * window * (d_down - rate * value * (vx * dx + vy * dy))
                turned_x, turned_y, scale = a * gx + b * gy, c * gx + d * gy, window / norm
                d_x = scale * (value * turned_x - per_radian * d_turn * turned_y)
                d_y = scale * (value * turned_y + per_radian * d_turn * turned_x)
                windows.add_gradient(d_data, plane, scratch, i, a * d_x + c * d_y, b * d_x + d * d_y)
                d_u, d_v = (
                    (d_u[0] + du, d_u[1] + du * dx, d_u[2] + du * dy),
                    (d_v[0] + dv, d_v[1] + dv * dx, d_v[2] + dv * dy),
                )
                d_abcd = d_abcd[0] + d_x * gx, d_abcd[1] + d_x * gy, d_abcd[2] + d_y * gx, d_abcd[3] + d_y * gy
        d_centre = -ux * d_u[0] - vx * d_v[0], -uy * d_u[0] - vy * d_v[0]
        for index, total in enumerate((*d_centre, d_u[1], d_u[2], d_v[1], d_v[2], *d_abcd)):
            d_frames[job, index] = total


def _places(cells: int, bins: int) -> Array:
    """``(cells·cells·bins, 8)``: for each bin, where the eight boxes that meet in it keep their votes for it."""
    row, column, direction, down, right, turn = np.indices((cells, cells, bins, 2, 2, 2))
    box = ((row + 1 - down) * (cells + 1) + column + 1 - right) * bins + (direction - turn) % bins
    return (box * 8 + down * 4 + right * 2 + turn).reshape(-1, 8).astype(np.uint32)


def _scratch(data: Array, settings: _Settings) -> tuple[Array, Array]:
    return np.zeros((settings[0] + 1) ** 2 * settings[1] * 8, data.dtype), windows.new_scratch(data)


def _histograms(data: Array, planes: Array, frames: Array, settings: _Settings) -> Array:
    places, upper = _places(*settings[:2]), np.indices((2, 2, 2)).ravel()
    signs = np.concatenate([2 * upper - 1, 1 - upper]).astype(data.dtype)
    out = np.zeros((len(planes), len(places)), data.dtype)
    inputs, order = (data.reshape(-1), planes, frames, settings, places, signs), windows.memory_order(planes, frames)
    in_parallel(
        lambda first, stop: _forward(*inputs, out, *_scratch(data, settings), order[first:stop]), len(order), _COST
    )
    return out


def _gradients(grad: Array, data: Array, planes: Array, frames: Array, settings: _Settings) -> tuple[Array, Array]:
    places, d_data, d_frames = _places(*settings[:2]), windows.new_gradient(data), np.zeros_like(frames)
    inputs = grad.reshape(len(planes), len(places)), data.reshape(-1), planes, frames, settings, places

    def work(jobs: Array) -> None:
        _backward(*inputs, d_data.reshape(-1), d_frames, *_scratch(data, settings), jobs)

    windows.plane_by_plane(work, planes, frames, _COST)
    return d_data, d_frames


def _frame_jobs(data: Array, planes: Array, geometry: Array) -> tuple[Array, Array]:
    return windows.list_planes(data, planes), np.repeat(geometry.reshape(-1, 10), data.shape[1], axis=0)


def _patch_jobs(patches: Array, cells: int) -> tuple[Array, Array]:
    count, side, _ = patches.shape
    frame = np.array([(side - 1) / 2, (side - 1) / 2, cells / side, 0, 0, cells / side, 1, 0, 0, 1], patches.dtype)
    return np.arange(count)[:, None] * [side * side, 0, 0] + [0, side, side], np.tile(frame, (count, 1))


def frame_histograms(
    data: Array, planes: Array, geometry: Array, size: list[int], cells: int, bins: int, window: float
) -> Array:
    out = _histograms(data, *_frame_jobs(data, planes, geometry), (cells, bins, window, 1))
    return out.reshape(*planes.shape[:2], data.shape[1], cells, cells, bins)


def frame_histograms_backward(
    grad: Array, data: Array, planes: Array, geometry: Array, size: list[int], cells: int, bins: int, window: float
) -> tuple[Array, Array]:
    d_data, d_frames = _gradients(grad, data, *_frame_jobs(data, planes, geometry), (cells, bins, window, 1))
    return d_data, d_frames.reshape(*planes.shape[:2], data.shape[1], 10).sum(2)


def patch_histograms_backward(grad: Array, patches: Array, cells: int, bins: int, window: float) -> Array:
    return _gradients(grad, patches, *_patch_jobs(patches, cells), (cells, bins, window, 0))[0]
