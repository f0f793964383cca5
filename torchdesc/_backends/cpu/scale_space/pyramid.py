"""The Gaussian scale space and its adjoint. Each is one kernel, in which the threads go through the levels together."""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.scale_space import blur_rows as row_steps
from torchdesc._backends.cpu.scale_space.blur_rows import QUAD, Level, Scratch, double_rows, undouble_rows
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, ZERO, Array, helper, kernel
from torchdesc._backends.cpu.shared.teamwork import Progress, as_a_team, next_jobs
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.filters import gaussian_taps
from torchdesc._types.layout import PLANS, Layout

# A thread claims about so many pixels at a time. At the end of a level, the others wait for no more than that.
_CLAIMED_PIXELS = 16_384
_NONE = -1


class _Plan(NamedTuple):
    """:meth:`Layout.steps` as arrays with a row for each level."""

    starts: Array
    heights: Array
    widths: Array
    sources: Array  # The level that it is made from; _NONE for the resampled image.
    halves: Array  # The level that is made by halving it, or _NONE.
    radii: Array  # Of the blur that makes it; _NONE if halving does.
    taps: Array  # (levels,longest)
    tails: Array  # (levels,longest): for each distance from an edge, the sum of the taps that reach beyond it


@functools.lru_cache(PLANS)
def _plan(layout: Layout, first_blur: float, dtype: Any) -> _Plan:
    steps = layout.steps(first_blur)
    filters = {step.target: np.array(gaussian_taps(step.sigma), dtype) for step in steps if step.sigma is not None}
    sources, halves, radii = np.full((3, len(steps)), _NONE)
    taps, tails = np.zeros((2, len(steps), max(map(len, filters.values()))), dtype)
    for step in steps[1:]:
        sources[step.target] = step.source
        if step.sigma is None:
            halves[step.source] = step.target
    for level, own in filters.items():
        radii[level] = radius = len(own) // 2
        taps[level, : len(own)] = own
        tails[level, :radius] = np.cumsum(own[:radius])[::-1]
    starts, heights, widths = np.array(layout.levels()).T.copy()
    return _Plan(starts, heights, widths, sources, halves, radii, taps, tails)


def _scratch(plan: _Plan) -> Scratch:
    longest = plan.taps.shape[1]
    rows = np.empty(QUAD * (plan.widths[0] + longest), plan.taps.dtype)
    return Scratch(rows, np.empty(longest + QUAD, np.int64), np.arange(longest), np.empty_like(plan.taps[0]))


@helper
def _level(values: Array, length: int, plan: _Plan, index: int) -> Level:
    return Level(values, length, plan.starts[index], plan.heights[index], plan.widths[index])


@helper
def _claimed_rows(width: int) -> int:
    return QUAD * (_CLAIMED_PIXELS // (QUAD * width) + 1)


@kernel
def _build(
    resampled: Level,
    data: Array,  # (images·length,)
    images: int,
    plan: _Plan,
    scratch: Scratch,
    progress: Progress,
) -> None:
    """Makes each level from its source. A job is a row of an image."""
    length = len(data) // images
    for index in range(len(plan.sources)):
        target = _level(data, length, plan, index)
        source = resampled if plan.sources[index] == _NONE else _level(data, length, plan, plan.sources[index])
        jobs, most = images * target.height, _claimed_rows(target.width)
        first, stop = next_jobs(progress, index, jobs, most, ZERO)
        while first < stop:
            if plan.radii[index] == _NONE:
                row_steps.halve_rows(source, target, first, stop)
            else:
                row_steps.blur_rows(source, target, plan.taps[index, : 2 * plan.radii[index] + 1], scratch, first, stop)
            first, stop = next_jobs(progress, index, jobs, most, stop - first)


@helper
def _total(totals: Array, images: int, plan: _Plan, index: int) -> Level:
    """Where a level's whole gradient is kept. That of the resampled image has the index ``_NONE``.

    Two buffers take turns. A level that was made by halving has a third, since it must wait for the finer octave.
    """
    shape = max(index, 0)
    buffer = 2 if plan.radii[shape] == _NONE else index % 2
    height, width = plan.heights[shape], plan.widths[shape]
    return Level(totals, height * width, buffer * images * plan.heights[0] * plan.widths[0], height, width)


@kernel
def _unbuild(
    grad: Array,  # (images·length,)
    totals: Array,  # three buffers, see _total
    images: int,
    plan: _Plan,
    scratch: Scratch,
    progress: Progress,
) -> None:
    """A level's whole gradient is its own, plus the adjoints of the blur and of the halving that read the level."""
    length = len(grad) // images
    last = len(plan.sources) - 1
    for index in range(last, -1, -1):
        if plan.radii[index] == _NONE:
            continue
        # Nothing is made from an octave's top level, so its own gradient is its whole.
        is_top = index == last or plan.radii[index + 1] == _NONE
        given = _level(grad, length, plan, index) if is_top else _total(totals, images, plan, index)
        source = plan.sources[index]
        out = _total(totals, images, plan, source)
        own = out if source == _NONE else _level(grad, length, plan, source)
        taps = plan.taps[index, : 2 * plan.radii[index] + 1]
        jobs, most = images * out.height, _claimed_rows(out.width)
        first, stop = next_jobs(progress, index, jobs, most, ZERO)
        while first < stop:
            job = first
            while job < stop:
                end = job + row_steps.unblur_rows(given, out, own, taps, plan.tails[index], scratch, job, stop)
                if source != _NONE:
                    row_steps.add_rows(own, out, job, end)
                if source != _NONE and plan.halves[source] != _NONE:
                    row_steps.add_unhalved_rows(_total(totals, images, plan, plan.halves[source]), out, job, end)
                job = end
            first, stop = next_jobs(progress, index, jobs, most, stop - first)


def _double(images: Array, out: Array, target: int) -> None:
    flat = out.reshape(-1)
    count, height, width = images.shape
    in_parallel(lambda *rows: double_rows(images, flat, out.shape[1], target, *rows), count * height, 4 * width)


def _undouble(grad: Array) -> Array:
    count, height, width = grad.shape
    out = np.empty((count, height // 2, width // 2), grad.dtype)
    jobs = count * height // 2
    in_parallel(lambda *rows: undouble_rows(grad, np.zeros(width + 1, grad.dtype), out, *rows), jobs, 2 * width)
    return out


def _first_octave_pixels(images: Array, layout: Layout, plan: _Plan) -> Array:
    step = 2**layout.first_octave
    return images[:, ::step, ::step][:, : plan.heights[0], : plan.widths[0]]


@BACKEND.forward(gaussian_pyramid)
def forward(images: Array, layout: Layout, first_blur: float) -> Array:
    plan = _plan(layout, first_blur, images.dtype)
    count, height, width = len(images), int(plan.heights[0]), int(plan.widths[0])
    data = reused_empty((count, layout.length()), images.dtype)
    for _ in range(-layout.first_octave - 1):
        doubled = np.empty((count, 4 * images.shape[1] * images.shape[2]), images.dtype)
        _double(images, doubled, 0)
        images = doubled.reshape(count, 2 * images.shape[1], 2 * images.shape[2])
    if layout.first_octave < 0:  # The doubled image waits in the second level until the first is made from it.
        _double(images, data, height * width)
        resampled = Level(data.reshape(-1), data.shape[1], height * width, height, width)
    else:
        resampled = Level(_first_octave_pixels(images, layout, plan).ravel(), height * width, 0, height, width)

    def work(progress: Progress) -> None:
        _build(resampled, data.reshape(-1), count, plan, _scratch(plan), progress)

    as_a_team(work, len(plan.sources), 2 * data.size)
    return data


@BACKEND.backward(gaussian_pyramid)
def backward(grad: Array, images: Array, layout: Layout, first_blur: float) -> dict[str, Array]:
    plan = _plan(layout, first_blur, images.dtype)
    count, height, width = len(images), int(plan.heights[0]), int(plan.widths[0])
    size = count * height * width
    largest_halved = count * max(height // 2, 1) * max(width // 2, 1)
    totals = reused_empty((2 * size + largest_halved,), grad.dtype)

    def work(progress: Progress) -> None:
        _unbuild(grad.reshape(-1), totals, count, plan, _scratch(plan), progress)

    as_a_team(work, len(plan.sources), 2 * grad.size)
    # The resampled image has the odd index `_NONE`, so `_total` put its gradient into the second buffer.
    total = totals[size : 2 * size].reshape(count, height, width)
    for _ in range(-layout.first_octave):
        total = _undouble(total)
    if layout.first_octave < 0:
        return {"images": total}
    result = np.zeros_like(images)
    _first_octave_pixels(result, layout, plan)[...] = total
    return {"images": result}
