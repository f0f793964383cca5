"""Trilinear histograms of gradients, on frames and on patches.

A pixel votes for the eight corners of the box of bins that it falls in. They lie side by side here, so a vote is one
vector addition; the corners are added into their bins once for each keypoint.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.gradients.patch_grid import pool_patches
from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared import windows
from torchdesc._backends.cpu.shared.elementary import atan2, bin_tolerance, decay, split_at_bins
from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import (
    fma,
    if_greater,
    interleave,
    lane_sum,
    like,
    load,
    store,
    twice,
    unzip,
    zeros,
)
from torchdesc._backends.cpu.shared.memory import aligned_zeros, reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, clear, helper, kernel, with_divergence_shown
from torchdesc._backends.cpu.shared.windows import LANES, VOTING_PARTS, Square
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.sift_histograms import Bins, frame_histograms, patch_histograms
from torchdesc._types.layout import Layout
from torchdesc._types.numerics import TAU

_COST = 4000
# The last column of the table from `_places`.
_BEFORE = 4
_CORNER_LANES = 8 * LANES


class _Frames(NamedTuple):
    """The definition's arguments of these names with a row for each job, or their gradients."""

    centres: Array
    to_cells: Array
    turns: Array


class _Boxes(NamedTuple):
    """A thread's scratch."""

    corners: Array  # Eight for each box: for each of four cells, a pair for two directions.
    of_pixels: Array  # For each pixel of a batch, where its box starts.
    pairs: Array  # For each bin: the votes that stay in it, and those for the next direction; or their gradients.


@helper
def _entries(matrix: Array) -> tuple[float, float, float, float]:
    return matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]


@helper
def _square(frames: _Frames, job: int, cells: int) -> Square:
    scale = 2 / (cells + 1)
    ux, uy, vx, vy = _entries(frames.to_cells[job])
    x, y = np.float64(frames.centres[job, 0]), np.float64(frames.centres[job, 1])
    return Square(x, y, ux * scale, uy * scale, vx * scale, vy * scale)


@helper
def _place(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int) -> None:
    """Fills ``WINDOW``, ``RIGHT`` and ``DOWN``, and ``BIN`` with the cell, which is negative outside the grid."""
    x, y = frames.centres[job, 0], frames.centres[job, 1]
    ux, uy, vx, vy = _entries(frames.to_cells[job])
    rate = like(0.5 / shape.window**2, x)
    side = like(shape.cells + 1, x)
    reach = like((shape.cells + 1) / 2, x)
    zero = like(0, x)
    limit = reach - like(2, x) * bin_tolerance(x)
    for i in range(count):
        dx = scratch[rows.X + i] - x
        dy = scratch[rows.Y + i] - y
        u, v = fma(ux, dx, uy * dy), fma(vx, dx, vy * dy)
        inside = (abs(u) < limit) & (abs(v) < limit)
        column, right = split_at_bins(u + reach if inside else zero)
        row, down = split_at_bins(v + reach if inside else zero)
        scratch[rows.RIGHT + i] = right
        scratch[rows.DOWN + i] = down
        scratch[rows.BIN + i] = fma(row, side, column) if inside else -side
        scratch[rows.WINDOW + i] = decay(fma(u, u, v * v) * rate)


@helper
def _weigh(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, boxes: _Boxes) -> None:
    """Fills the rows of the votes, and finds each pixel's box. Three short loops overlap better than a long one."""
    count = -(-count // LANES) * LANES  # Whole vectors are quicker, and the pixels past the end are not used.
    _place(frames, job, shape, scratch, count)
    a, b, c, d = _entries(frames.turns[job])
    bins, zero = like(shape.directions, a), like(0, a)
    for i in range(count):
        gx, gy = scratch[rows.GX + i], scratch[rows.GY + i]
        scratch[rows.TURN + i] = atan2(fma(c, gx, d * gy), fma(a, gx, b * gy))
    for i in range(count):
        gx, gy = scratch[rows.GX + i], scratch[rows.GY + i]
        angle, cell = scratch[rows.TURN + i], scratch[rows.BIN + i]
        counts = (cell >= zero) & windows.is_finite(gx, gy)
        norm, lower, turn = windows.polar(fma(a, gx, b * gy), fma(c, gx, d * gy), angle, counts, bins, zero)
        scratch[rows.NORM + i] = norm
        scratch[rows.WEIGHT + i] = norm * scratch[rows.WINDOW + i]
        scratch[rows.TURN + i] = turn
        boxes.of_pixels[i] = 8 * np.int32(fma(cell if cell > zero else zero, bins, lower if lower < bins else zero))


@helper
def _vote(boxes: _Boxes, scratch: Array, count: int) -> None:
    """A pixel's eight votes are its shares of four cells, times its weight's parts for two directions."""
    step = -(-count // VOTING_PARTS)
    for i in range(0, step * VOTING_PARTS, LANES):
        down = load(scratch, rows.DOWN + i, LANES)
        right = load(scratch, rows.RIGHT + i, LANES)
        weight = load(scratch, rows.WEIGHT + i, LANES)
        after = weight * load(scratch, rows.TURN + i, LANES)
        up, left = like(1, down) - down, like(1, down) - right
        shares = interleave(interleave(up * left, down * left), interleave(up * right, down * right))
        store(scratch, rows.SHARES + 4 * i, shares)
        store(scratch, rows.PAIRS + 2 * i, interleave(weight - after, after))
    for first in range(step):
        for part in range(VOTING_PARTS):
            i = first + part * step
            cells, pair = load(scratch, rows.SHARES + 4 * i, 4), load(scratch, rows.PAIRS + 2 * i, 2)
            box = boxes.of_pixels[np.uintp(i)]
            store(boxes.corners, box, fma(interleave(cells, cells), twice(twice(pair)), load(boxes.corners, box, 8)))


@kernel
def _forward(
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    frames: _Frames,
    shape: Bins,
    margin: int,
    places: Array,  # (length,5), from _places
    out: Array,  # (jobs,length)
    boxes: _Boxes,
    scratch: Array,  # see scratch_rows.py
    chosen: Array,  # (some jobs,)
) -> None:
    """A pixel at ``(u, v)`` cells from the centre votes ``|gradient| exp(-(u² + v²) / 2 window²)`` into its box."""
    for position, job in enumerate(chosen):
        level = level_of(jobs, job)
        square = _square(frames, job, shape.cells)
        following = chosen[min(position + 1, len(chosen) - 1)]
        windows.fetch_window(data, level_of(jobs, following), _square(frames, following, shape.cells))
        y, end = windows.window_rows(level, square, margin)
        x = ZERO
        clear(boxes.corners)
        while y < end:
            y, x, count = windows.read_window(data, level, square, margin, y, x, end, scratch)
            _weigh(frames, job, shape, scratch, count, boxes)
            windows.pad_rows(scratch, count)
            _vote(boxes, scratch, count)
        for index in range(len(places)):
            pair = load(boxes.corners, places[index, 0], 2)
            for cell in range(1, 4):
                pair = pair + load(boxes.corners, places[index, cell], 2)
            store(boxes.pairs, 2 * index, pair)
        for index in range(len(places)):
            out[job, index] = boxes.pairs[2 * index] + boxes.pairs[2 * places[index, _BEFORE] + 1]


@helper
def _by_cell(values: Any) -> tuple[Any, Any, Any, Any]:
    """From four values for each pixel to a vector for each of its cells, in reading order."""
    left, right = unzip(values)
    upper_left, lower_left = unzip(left)
    upper_right, lower_right = unzip(right)
    return upper_left, upper_right, lower_left, lower_right


@helper
def _gather_slopes(boxes: _Boxes, scratch: Array, count: int) -> None:
    """For each pixel, the trilinear value of its box's eight corners, and the derivatives in the three fractions."""
    for i in range(count):
        store(scratch, rows.CORNERS + 8 * i, load(boxes.corners, boxes.of_pixels[i], 8))
    for i in range(0, count, LANES):
        down = load(scratch, rows.DOWN + i, LANES)
        right = load(scratch, rows.RIGHT + i, LANES)
        turn = load(scratch, rows.TURN + i, LANES)
        before, after = unzip(load(scratch, rows.CORNERS + 8 * i, _CORNER_LANES))
        # The four cells' slopes along the direction, and their values at the pixel's own.
        t0, t1, t2, t3 = _by_cell(after - before)
        b0, b1, b2, b3 = _by_cell(before)
        c0 = fma(t0, turn, b0)
        c1 = fma(t1, turn, b1)
        c2 = fma(t2, turn, b2)
        c3 = fma(t3, turn, b3)
        upper, lower = fma(c1 - c0, right, c0), fma(c3 - c2, right, c2)
        t_upper, t_lower = fma(t1 - t0, right, t0), fma(t3 - t2, right, t2)
        store(scratch, rows.VALUE + i, fma(lower - upper, down, upper))
        store(scratch, rows.BY_DOWN + i, lower - upper)
        store(scratch, rows.BY_RIGHT + i, fma((c3 - c2) - (c1 - c0), down, c1 - c0))
        store(scratch, rows.BY_TURN + i, fma(t_lower - t_upper, down, t_upper))


@helper
def _if_voting(scratch: Array, row: int, i: int) -> Any:
    """A vector of a row, with zeros for the pixels that do not vote. Those may hold anything."""
    norm = load(scratch, rows.NORM + i, LANES)
    return if_greater(norm, like(0, norm), load(scratch, row + i, LANES), like(0, norm))


@helper
def _pull_on_places(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, d_frames: _Frames) -> None:
    """Through the pixels' places in cells, ``(u, v) = to_cells @ (pixel - centre)``."""
    ux, uy, vx, vy = _entries(frames.to_cells[job])
    zero = zeros(scratch, LANES)
    rate = like(1 / shape.window**2, zero)
    all_du = all_dv = d_ux = d_uy = d_vx = d_vy = zero
    for i in range(0, count, LANES):
        dx = _if_voting(scratch, rows.X, i) - like(frames.centres[job, 0], zero)
        dy = _if_voting(scratch, rows.Y, i) - like(frames.centres[job, 1], zero)
        weight = load(scratch, rows.WEIGHT + i, LANES)
        fading = rate * _if_voting(scratch, rows.VALUE, i)
        du = weight * (_if_voting(scratch, rows.BY_RIGHT, i) - fading * fma(like(ux, zero), dx, like(uy, zero) * dy))
        dv = weight * (_if_voting(scratch, rows.BY_DOWN, i) - fading * fma(like(vx, zero), dx, like(vy, zero) * dy))
        all_du = all_du + du
        d_ux = fma(du, dx, d_ux)
        d_uy = fma(du, dy, d_uy)
        all_dv = all_dv + dv
        d_vx = fma(dv, dx, d_vx)
        d_vy = fma(dv, dy, d_vy)
    total_du, total_dv = lane_sum(all_du), lane_sum(all_dv)
    d_frames.centres[job, 0] -= ux * total_du + vx * total_dv
    d_frames.centres[job, 1] -= uy * total_du + vy * total_dv
    for index, total in enumerate((d_ux, d_uy, d_vx, d_vy)):
        d_frames.to_cells[job, index // 2, index % 2] += lane_sum(total)


@helper
def _pull_on_gradients(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, d_frames: _Frames) -> None:
    """Through the norm and the direction of ``turns @ (gx, gy)``. Fills the rows ``D_GX`` and ``D_GY``."""
    xx, xy, yx, yy = _entries(frames.turns[job])
    zero = zeros(scratch, LANES)
    d_xx = d_xy = d_yx = d_yy = zero
    for i in range(0, count, LANES):
        gx = _if_voting(scratch, rows.GX, i)
        gy = _if_voting(scratch, rows.GY, i)
        norm = load(scratch, rows.NORM + i, LANES)
        turned_x, turned_y = fma(like(xx, zero), gx, like(xy, zero) * gy), fma(like(yx, zero), gx, like(yy, zero) * gy)
        scale = if_greater(norm, zero, load(scratch, rows.WINDOW + i, LANES) / norm, zero)
        d_norm = _if_voting(scratch, rows.VALUE, i)
        d_angle = _if_voting(scratch, rows.BY_TURN, i) * like(shape.directions / TAU, zero)
        d_x = scale * (d_norm * turned_x - d_angle * turned_y)
        d_y = scale * fma(d_norm, turned_y, d_angle * turned_x)
        store(scratch, rows.D_GX + i, fma(like(xx, zero), d_x, like(yx, zero) * d_y))
        store(scratch, rows.D_GY + i, fma(like(xy, zero), d_x, like(yy, zero) * d_y))
        d_xx = fma(d_x, gx, d_xx)
        d_xy = fma(d_x, gy, d_xy)
        d_yx = fma(d_y, gx, d_yx)
        d_yy = fma(d_y, gy, d_yy)
    for index, total in enumerate((d_xx, d_xy, d_yx, d_yy)):
        d_frames.turns[job, index // 2, index % 2] += lane_sum(total)


@kernel
def _backward(
    grad: Array,  # (jobs,length)
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    frames: _Frames,
    shape: Bins,
    margin: int,
    places: Array,  # (length,5), from _places
    d_data: Array,  # (B·C·N,)
    cleared: int,  # from where `d_data` is yet to be cleared
    d_frames: _Frames,
    boxes: _Boxes,
    scratch: Array,  # see scratch_rows.py
    chosen: Array,  # (some jobs,)
) -> int:
    """A pixel reads its box's gradient. Its value acts on the pixel's weight, and its slopes on place and angle.

    Returns how far it has cleared ``d_data``.
    """
    for position, job in enumerate(chosen):
        level = level_of(jobs, job)
        square = _square(frames, job, shape.cells)
        following = chosen[min(position + 1, len(chosen) - 1)]
        # A level that is cleared just before its first job is still in the cache for all of them.
        stale = d_data[cleared : level.start + level.height * level.width]
        clear(stale)
        cleared += len(stale)
        windows.fetch_window(data, level_of(jobs, following), _square(frames, following, shape.cells))
        y, end = windows.window_rows(level, square, margin)
        x = ZERO
        for index in range(len(places)):
            boxes.pairs[2 * index] = boxes.pairs[2 * places[index, _BEFORE] + 1] = grad[job, index]
        for index in range(len(places)):
            pair = load(boxes.pairs, 2 * index, 2)
            for cell in range(4):
                store(boxes.corners, places[index, cell], pair)
        while y < end:
            y, x, count = windows.read_window(data, level, square, margin, y, x, end, scratch)
            _weigh(frames, job, shape, scratch, count, boxes)
            windows.pad_rows(scratch, count)
            _gather_slopes(boxes, scratch, count)
            _pull_on_gradients(frames, job, shape, scratch, count, d_frames)
            _pull_on_places(frames, job, shape, scratch, count, d_frames)
            windows.add_gradients(d_data, level, scratch, count)
    return cleared


@functools.lru_cache
def _places(shape: Bins) -> Array:
    """``(length,5)``, a row for each bin of the descriptor.

    Four boxes touch the bin's cell and begin at its direction. The first four columns say where in ``corners`` each
    keeps its pair of votes for that cell. The last column is the bin of the previous direction in the same cell.
    """
    cells, bins = shape.cells, shape.directions
    row, column, direction, down, right = np.indices((cells, cells, bins, 2, 2))
    box = ((row + 1 - down) * (cells + 1) + column + 1 - right) * bins + direction
    before = np.roll(np.arange(shape.length()).reshape(-1, bins), 1, axis=1)
    return np.column_stack([(box * 8 + down * 4 + right * 2).reshape(-1, 4), before.ravel()]).astype(np.uint32)


def _scratch(data: Array, bins: Bins) -> tuple[_Boxes, Array]:
    corners = aligned_zeros((bins.cells + 1) ** 2 * bins.directions * 8, data.dtype)
    boxes = _Boxes(corners, aligned_zeros(rows.BATCH, np.int32), np.empty(2 * bins.length(), data.dtype))
    return boxes, rows.new_scratch(data)


def _gradients(grad: Array, data: Array, jobs: Jobs, frames: _Frames, bins: Bins, margin: int) -> tuple[Array, _Frames]:
    d_data = reused_empty((data.size,), data.dtype)
    d_frames = _Frames(*map(np.zeros_like, frames))
    inputs = grad.reshape(-1, bins.length()), data.reshape(-1), jobs, frames, bins, margin, _places(bins)

    def work(chosen: Array, part: slice) -> None:
        cleared = _backward(*inputs, d_data, part.start, d_frames, *_scratch(data, bins), chosen)
        d_data[cleared : part.stop] = 0  # The levels after the last job's.

    level_by_level(work, jobs, _COST)
    return d_data.reshape(data.shape), d_frames


def _for_each_channel(data: Array, *fields: Array) -> _Frames:
    return _Frames(*(values.reshape(-1, *values.shape[2:]).repeat(data.shape[1], axis=0) for values in fields))


@BACKEND.forward(frame_histograms)
def forward(
    data: Array, levels: Array, centres: Array, to_cells: Array, turns: Array, layout: Layout, bins: Bins, **_: Any
) -> Array:
    jobs = list_jobs(data, levels, centres, layout)
    frames = _for_each_channel(data, centres, to_cells, turns)
    out = np.zeros((len(jobs.starts), bins.length()), data.dtype)
    order = memory_order(jobs)
    inputs = data.reshape(-1), jobs, frames, bins, 1, _places(bins), out
    in_parallel(lambda first, stop: _forward(*inputs, *_scratch(data, bins), order[first:stop]), len(order), _COST)
    return out.reshape(*levels.shape, data.shape[1], bins.length())


@BACKEND.backward(frame_histograms)
def backward(
    grad: Array,
    data: Array,
    levels: Array,
    centres: Array,
    to_cells: Array,
    turns: Array,
    layout: Layout,
    bins: Bins,
    **_: Any,
) -> dict[str, Array]:
    jobs = list_jobs(data, levels, centres, layout)
    frames = _for_each_channel(data, centres, to_cells, turns)
    d_data, d_frames = _gradients(grad, data, jobs, frames, bins, margin=1)
    slots = (*levels.shape, data.shape[1])
    sums = {name: values.reshape(*slots, *values.shape[1:]).sum(2) for name, values in d_frames._asdict().items()}
    return {"data": d_data} | sums


BACKEND.forward(patch_histograms)(pool_patches)


@BACKEND.backward(patch_histograms)
def patches_backward(grad: Array, patches: Array, bins: Bins) -> dict[str, Array]:
    count, side, _ = patches.shape
    centres = np.full((count, 2), (side - 1) / 2, patches.dtype)
    sides = np.full(count, side)
    turns = np.tile(np.eye(2, dtype=patches.dtype), (count, 1, 1))
    jobs = Jobs(np.arange(count) * side * side, sides, sides, *centres.T.copy())
    frames = _Frames(centres, turns * (bins.cells / side), turns)
    d_patches, _ = _gradients(grad, patches, jobs, frames, bins, margin=0)
    return {"patches": with_divergence_shown(d_patches, patches)}
