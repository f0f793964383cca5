"""Trilinear histograms of gradients, on frames and on patches.

A pixel votes for the eight corners of the box of bins that it falls in. They lie side by side here, so a vote is one
vector addition; the corners are added into their bins once for each keypoint.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.gradients.patch_grid import pool_patches
from torchdesc._backends.cpu.shared import lanes, windows
from torchdesc._backends.cpu.shared import scratch_rows as rows
from torchdesc._backends.cpu.shared.elementary import bin_tolerance, decay, split_at_bins
from torchdesc._backends.cpu.shared.jobs import Jobs, level_by_level, level_of, list_jobs, memory_order
from torchdesc._backends.cpu.shared.lanes import fma, joined, lane_sum, like, load, load_quads, store, where, zeros
from torchdesc._backends.cpu.shared.memory import aligned_zeros, clear_past_the_cache, reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, clear, helper, kernel, with_divergence_shown
from torchdesc._backends.cpu.shared.windows import LANES, VOTING_PARTS, WIDE, Square
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.gradients.sift_histograms import Bins, frame_histograms, patch_histograms
from torchdesc._types.layout import Layout
from torchdesc._types.numerics import TAU

_COST = 4000
_CACHED_PIXELS = 2**19  # A level with fewer pixels is taken to fit the cache.


class _Frames(NamedTuple):
    """The definition's arguments of these names with a row for each job, or their gradients."""

    centres: Array
    to_cells: Array
    turns: Array


class _Boxes(NamedTuple):
    """A thread's scratch."""

    corners: Array  # Eight for each box: its four cells in reading order, for one direction and then for the next.
    of_pixels: Array  # For each pixel of a batch, where its box starts.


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
def _in_lanes(matrix: Array, model: Any) -> tuple[Any, Any, Any, Any]:
    xx, xy, yx, yy = _entries(matrix)
    return like(xx, model), like(xy, model), like(yx, model), like(yy, model)


@helper
def _place(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int) -> None:
    """Fills ``CELL``, ``RIGHT`` and ``DOWN``; and ``WINDOW``, which is zero outside the grid."""
    zero = zeros(scratch, WIDE)
    x, y = like(frames.centres[job, 0], zero), like(frames.centres[job, 1], zero)
    ux, uy, vx, vy = _in_lanes(frames.to_cells[job], zero)
    reach = like((shape.cells + 1) / 2, zero)
    limit = reach - like(2, zero) * bin_tolerance(zero)
    for i in range(0, count, WIDE):
        dx = load(scratch, rows.X + i, WIDE) - x
        dy = load(scratch, rows.Y + i, WIDE) - y
        u, v = fma(ux, dx, uy * dy), fma(vx, dx, vy * dy)
        inside = (abs(u) < limit) & (abs(v) < limit)
        window = decay(fma(u, u, v * v) * like(0.5 / shape.window**2, zero))
        store(scratch, rows.WINDOW + i, where(inside, window, zero))
        column, right = split_at_bins(where(inside, u + reach, zero))
        row, down = split_at_bins(where(inside, v + reach, zero))
        store(scratch, rows.RIGHT + i, right)
        store(scratch, rows.DOWN + i, down)
        store(scratch, rows.CELL + i, fma(row, reach + reach, column))


@helper
def _orient(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, boxes: _Boxes) -> None:
    """Fills ``NORM`` and ``TURN``, and finds each pixel's box."""
    bins = like(shape.directions, zeros(scratch, WIDE))
    xx, xy, yx, yy = _in_lanes(frames.turns[job], bins)
    for i in range(0, count, WIDE):
        gx, gy = load(scratch, rows.GX + i, WIDE), load(scratch, rows.GY + i, WIDE)
        norm, lower, turn = windows.direction(fma(xx, gx, xy * gy), fma(yx, gx, yy * gy), bins)
        store(scratch, rows.NORM + i, norm)
        store(scratch, rows.TURN + i, turn)
        lanes.store_whole(boxes.of_pixels, i, fma(load(scratch, rows.CELL + i, WIDE), bins, lower) * like(8, bins))


@helper
def _vote(boxes: _Boxes, scratch: Array, count: int) -> None:
    """A pixel's eight votes are its weight's parts for four cells, times its shares of two directions."""
    for i in range(0, count, LANES):
        weight = load(scratch, rows.NORM + i, LANES) * load(scratch, rows.WINDOW + i, LANES)
        lower = weight * load(scratch, rows.DOWN + i, LANES)
        upper, right = weight - lower, load(scratch, rows.RIGHT + i, LANES)
        left = like(1, right) - right
        lanes.store_quads(scratch, rows.VOTES + 4 * i, (upper * left, upper * right, lower * left, lower * right))
    none, whole = zeros(scratch, 4), like(1, zeros(scratch, 4))
    starts, slopes = joined(whole, none), joined(none - whole, whole)
    step = -(-count // VOTING_PARTS)
    for first in range(step):
        for part in range(VOTING_PARTS):
            i = first + part * step
            cells = load(scratch, rows.VOTES + 4 * i, 4)
            shares = fma(slopes, like(scratch[np.uintp(rows.TURN + i)], slopes), starts)
            box = boxes.of_pixels[np.uintp(i)]
            store(boxes.corners, box, fma(joined(cells, cells), shares, load(boxes.corners, box, 8)))


@kernel
def _forward(
    data: Array,  # (B·C·N,)
    jobs: Jobs,
    frames: _Frames,
    shape: Bins,
    margin: int,
    places: Array,  # (length,8), from _places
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
            _place(frames, job, shape, scratch, count)
            _orient(frames, job, shape, scratch, count, boxes)
            _vote(boxes, scratch, count)
        for index in range(len(places)):
            total = boxes.corners[places[index, 0]]
            for corner in range(1, 8):
                total += boxes.corners[places[index, corner]]
            out[job, index] = total


@helper
def _gather_slopes(boxes: _Boxes, scratch: Array, count: int) -> None:
    """For each pixel, the trilinear value of its box's eight corners, and the derivatives in the three fractions."""
    for i in range(0, count, LANES):
        down = load(scratch, rows.DOWN + i, LANES)
        right = load(scratch, rows.RIGHT + i, LANES)
        turn = load(scratch, rows.TURN + i, LANES)
        b0, b1, b2, b3 = load_quads(boxes.corners, 0, boxes.of_pixels, i)
        a0, a1, a2, a3 = load_quads(boxes.corners, 4, boxes.of_pixels, i)
        # The four cells' slopes along the direction, and their values at the pixel's own.
        t0, t1, t2, t3 = a0 - b0, a1 - b1, a2 - b2, a3 - b3
        c0, c1, c2, c3 = fma(t0, turn, b0), fma(t1, turn, b1), fma(t2, turn, b2), fma(t3, turn, b3)
        upper, lower = fma(c1 - c0, right, c0), fma(c3 - c2, right, c2)
        t_upper, t_lower = fma(t1 - t0, right, t0), fma(t3 - t2, right, t2)
        store(scratch, rows.VALUE + i, fma(lower - upper, down, upper))
        store(scratch, rows.BY_DOWN + i, lower - upper)
        store(scratch, rows.BY_RIGHT + i, fma((c3 - c2) - (c1 - c0), down, c1 - c0))
        store(scratch, rows.BY_TURN + i, fma(t_lower - t_upper, down, t_upper))


@helper
def _pull_on_places(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, d_frames: _Frames) -> None:
    """Through the pixels' places in cells, ``(u, v) = to_cells @ (pixel - centre)``."""
    all_du = all_dv = d_ux = d_uy = d_vx = d_vy = zero = zeros(scratch, LANES)
    ux, uy, vx, vy = _in_lanes(frames.to_cells[job], zero)
    x, y = like(frames.centres[job, 0], zero), like(frames.centres[job, 1], zero)
    for i in range(0, count, LANES):
        dx = load(scratch, rows.X + i, LANES) - x
        dy = load(scratch, rows.Y + i, LANES) - y
        weight = load(scratch, rows.NORM + i, LANES) * load(scratch, rows.WINDOW + i, LANES)
        fading = weight * load(scratch, rows.VALUE + i, LANES) * like(-1 / shape.window**2, zero)
        du = fma(fading, fma(ux, dx, uy * dy), weight * load(scratch, rows.BY_RIGHT + i, LANES))
        dv = fma(fading, fma(vx, dx, vy * dy), weight * load(scratch, rows.BY_DOWN + i, LANES))
        all_du = all_du + du
        d_ux = fma(du, dx, d_ux)
        d_uy = fma(du, dy, d_uy)
        all_dv = all_dv + dv
        d_vx = fma(dv, dx, d_vx)
        d_vy = fma(dv, dy, d_vy)
    d_frames.centres[job, 0] -= lane_sum(fma(ux, all_du, vx * all_dv))
    d_frames.centres[job, 1] -= lane_sum(fma(uy, all_du, vy * all_dv))
    for index, total in enumerate((d_ux, d_uy, d_vx, d_vy)):
        d_frames.to_cells[job, index // 2, index % 2] += lane_sum(total)


@helper
def _pull_on_gradients(frames: _Frames, job: int, shape: Bins, scratch: Array, count: int, d_frames: _Frames) -> None:
    """Through the norm and the direction of ``turns @ (gx, gy)``. Fills the rows ``D_GX`` and ``D_GY``."""
    d_xx = d_xy = d_yx = d_yy = zero = zeros(scratch, LANES)
    xx, xy, yx, yy = _in_lanes(frames.turns[job], zero)
    for i in range(0, count, LANES):
        norm = load(scratch, rows.NORM + i, LANES)
        # A pixel without a norm may not be finite.
        gx = where(norm > zero, load(scratch, rows.GX + i, LANES), zero)
        gy = where(norm > zero, load(scratch, rows.GY + i, LANES), zero)
        turned_x, turned_y = fma(xx, gx, xy * gy), fma(yx, gx, yy * gy)
        scale = where(norm > zero, load(scratch, rows.WINDOW + i, LANES) / norm, zero)
        d_norm = load(scratch, rows.VALUE + i, LANES)
        d_angle = load(scratch, rows.BY_TURN + i, LANES) * like(shape.directions / TAU, zero)
        d_x = scale * (d_norm * turned_x - d_angle * turned_y)
        d_y = scale * fma(d_norm, turned_y, d_angle * turned_x)
        store(scratch, rows.D_GX + i, fma(xx, d_x, yx * d_y))
        store(scratch, rows.D_GY + i, fma(xy, d_x, yy * d_y))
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
    places: Array,  # (length,8), from _places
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
        # A small level that is cleared just before its first job is still in the cache for all of them.
        area = level.height * level.width
        if cleared <= level.start:
            cached = level.start if area < _CACHED_PIXELS else level.start + area
            clear_past_the_cache(d_data[cleared:cached])
            cleared = level.start + area
            clear(d_data[cached:cleared])
        windows.fetch_window(data, level_of(jobs, following), _square(frames, following, shape.cells))
        y, end = windows.window_rows(level, square, margin)
        x = ZERO
        for index in range(len(places)):
            given = grad[job, index]
            for corner in range(8):
                boxes.corners[places[index, corner]] = given
        while y < end:
            y, x, count = windows.read_window(data, level, square, margin, y, x, end, scratch)
            _place(frames, job, shape, scratch, count)
            _orient(frames, job, shape, scratch, count, boxes)
            _gather_slopes(boxes, scratch, count)
            _pull_on_gradients(frames, job, shape, scratch, count, d_frames)
            _pull_on_places(frames, job, shape, scratch, count, d_frames)
            windows.add_gradients(d_data, level, scratch, count)
    return cleared


@functools.lru_cache
def _places(shape: Bins) -> Array:
    """``(length,8)``: for each bin, where in ``corners`` the eight boxes around it keep their part."""
    cells, bins = shape.cells, shape.directions
    row, column, direction, turn, down, right = np.indices((cells, cells, bins, 2, 2, 2))
    box = ((row + 1 - down) * (cells + 1) + column + 1 - right) * bins + (direction - turn) % bins
    return (box * 8 + turn * 4 + down * 2 + right).reshape(-1, 8).astype(np.uint32)


def _scratch(data: Array, bins: Bins) -> tuple[_Boxes, Array]:
    corners = aligned_zeros((bins.cells + 1) ** 2 * bins.directions * 8, data.dtype)
    scratch, of_pixels = rows.new_scratch(data)
    return _Boxes(corners, of_pixels), scratch


def _gradients(grad: Array, data: Array, jobs: Jobs, frames: _Frames, bins: Bins, margin: int) -> tuple[Array, _Frames]:
    d_data = reused_empty((data.size,), data.dtype)
    d_frames = _Frames(*map(np.zeros_like, frames))
    inputs = grad.reshape(-1, bins.length()), data.reshape(-1), jobs, frames, bins, margin, _places(bins)

    def work(chosen: Array, part: slice) -> None:
        cleared = _backward(*inputs, d_data, part.start, d_frames, *_scratch(data, bins), chosen)
        clear_past_the_cache(d_data[cleared : part.stop])  # The levels after the last job's.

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
    out = np.empty((len(jobs.starts), bins.length()), data.dtype)
    out[jobs.heights == 0] = 0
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
