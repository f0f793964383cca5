"""The Gaussian scale space and its adjoint, a row at a time.

Taps are added in the definition's order with fused multiply-adds, so both paths round alike and find the same peaks.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.row_sums import PAIR_LANES, weighted_row_pair, weighted_rows
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._base.layout import Address, Layout
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.filters import gaussian_taps


class _Rows(NamedTuple):
    """A level of each image in a flat array: it starts ``offset`` into that image's ``length`` values."""

    values: Array
    length: int
    offset: int


@kernel
def _blur_rows(
    source: _Rows,
    target: _Rows,
    height: int,
    width: int,
    taps: Array,  # (2·radius+1,)
    rows: Array,  # (2·(width+taps),) scratch
    starts: Array,  # (taps+1,) scratch
    shifts: Array,  # (taps+1,) counting from zero
    first: int,
    stop: int,
) -> None:
    """``rows`` has room for two rows with their borders."""
    radius = len(taps) // 2
    pitch = len(rows) // 2
    job = first
    while job < stop:
        image, y = job // height, job % height
        count = 2 if width >= PAIR_LANES and y + 1 < height and job + 1 < stop else 1
        for t in range(len(starts)):
            starts[t] = image * source.length + source.offset + min(max(y + t - radius, 0), height - 1) * width
        if count == 2:
            weighted_row_pair(rows, radius, pitch, source.values, starts, taps, width)
        else:
            weighted_rows(rows, radius, source.values, starts, taps, len(taps), width)
        for index in range(count):
            row = rows[index * pitch :]
            at = image * target.length + target.offset + (y + index) * width
            left = row[radius]
            right = row[radius + width - 1]
            after = row[radius + width :]
            for t in range(radius):
                row[t] = left
                after[t] = right
            weighted_rows(target.values, at, row, shifts, taps, len(taps), width)
        job += count


@kernel
def _double_rows(
    images: Array,  # (N,H,W)
    out: Array,  # (N·length,)
    length: int,
    target: int,  # where the doubled image starts in each
    first: int,
    stop: int,
) -> None:
    """A pixel becomes four: itself, and its means with the pixels to its right and below it."""
    _, height, width = images.shape
    for job in range(first, stop):
        image, y = job // height, job % height
        upper = images[image, y]
        lower = images[image, min(y + 1, height - 1)]
        even = out[image * length + target + 4 * y * width :]
        odd = even[2 * width :]
        half = like(0.5, upper[0])
        for x in range(width - 1):
            between = (upper[x] + upper[x + 1]) * half
            even[2 * x] = upper[x]
            even[2 * x + 1] = between
            odd[2 * x] = (upper[x] + lower[x]) * half
            odd[2 * x + 1] = (between + (lower[x] + lower[x + 1]) * half) * half
        even[2 * width - 2] = even[2 * width - 1] = upper[width - 1]
        odd[2 * width - 2] = odd[2 * width - 1] = (upper[width - 1] + lower[width - 1]) * half


@kernel
def _unblur_rows(
    grad: Array,  # (N·height·width,)
    out: Array,  # (N·height·width,)
    extra: Array,  # (N,length)
    offset: int,
    height: int,
    width: int,
    taps: Array,  # (2·radius+1,)
    tails: Array,  # (radius+1,)
    rows: Array,  # (2·(width+taps),) scratch
    starts: Array,  # (taps+1,) scratch
    weights: Array,  # (taps,) scratch
    first: int,
    stop: int,
) -> None:
    """The blur's adjoint on ``grad``, plus the levels at ``offset`` in ``extra`` unless that is negative.

    An edge pixel also gets the weight of all that was read beyond it, ``tails``.
    """
    radius = len(taps) // 2
    pitch = len(rows) // 2
    job = first
    while job < stop:
        image, y = job // height, job % height
        top = max(y - radius, 0)
        reached = min(y + radius + 1, height) - max(y - radius, 0)
        is_pair = width >= PAIR_LANES and radius < y < height - radius - 2 and job + 1 < stop
        for t in range(reached + 1):
            starts[t] = (image * height + top + t) * width
        if is_pair:
            weighted_row_pair(rows, radius, pitch, grad, starts, taps, width)
        else:
            for t in range(reached):
                weights[t] = taps[top + t - y + radius]
                weights[t] += (tails[t] if y == 0 else 0) + (tails[reached - 1 - t] if y == height - 1 else 0)
            weighted_rows(rows, radius, grad, starts, weights, reached, width)
        for t in range(len(taps)):
            starts[t] = t
        for index in range(2 if is_pair else 1):
            row = rows[index * pitch :]
            result = out[job * width :]
            weighted_rows(out, job * width, row, starts, taps, len(taps), width)
            for x in range(min(radius, width)):
                result[0] += tails[x] * row[radius + x]
                result[width - 1] += tails[x] * row[radius + width - 1 - x]
            if offset >= 0:
                added = extra[image, offset + (y + index) * width :]
                for x in range(width):
                    result[x] += added[x]
            job += 1


@kernel
def _undouble_rows(
    grad: Array,  # (N,2H,2W)
    row: Array,  # (2W+1,) zeros
    out: Array,  # (N,H,W)
    first: int,
    stop: int,
) -> None:
    """A pixel gets its own doubled pixel and half of those beside it. The last one gets all of the one after it."""
    _, height, width = out.shape
    half = like(0.5, row[0])
    for job in range(first, stop):
        image, y = job // height, job % height
        above = grad[image, max(2 * y - 1, 0)]
        own = grad[image, 2 * y]
        below = grad[image, 2 * y + 1]
        result = out[image, y]
        from_above = like(0.5 if y else 0.0, half)
        from_below = like(0.5 if y < height - 1 else 1.0, half)
        for x in range(2 * width):
            row[x + 1] = own[x] + above[x] * from_above + below[x] * from_below
        for x in range(width):
            result[x] = row[2 * x + 1] + (row[2 * x] + row[2 * x + 2]) * half
        result[width - 1] += row[2 * width] * half


@functools.lru_cache(maxsize=256)
def _taps(sigma: float, dtype: Any) -> Array:
    return np.array(gaussian_taps(sigma), dtype)


def _blur(source: _Rows, target: _Rows, images: int, level: Address, sigma: float) -> None:
    taps = _taps(sigma, target.values.dtype)
    shifts = np.arange(len(taps) + 1)

    def work(first: int, stop: int) -> None:
        rows = np.empty(2 * (level.width + len(taps)), taps.dtype)
        _blur_rows(source, target, level.height, level.width, taps, rows, np.empty_like(shifts), shifts, first, stop)

    in_parallel(work, images * level.height, 2 * level.width)


def _unblur(grad: Array, extra: Array, offset: int, sigma: float) -> Array:
    images, height, width = grad.shape
    taps = _taps(sigma, grad.dtype)
    tails = np.append(np.cumsum(taps[: len(taps) // 2])[::-1], 0).astype(grad.dtype)
    out = reused_empty(grad.shape, grad.dtype)

    def work(first: int, stop: int) -> None:
        scratch = np.zeros(2 * (width + len(taps)), grad.dtype), np.empty(len(taps) + 1, np.int64), np.empty_like(taps)
        _unblur_rows(
            grad.reshape(-1), out.reshape(-1), extra, offset, height, width, taps, tails, *scratch, first, stop
        )

    in_parallel(work, images * height, 2 * width)
    return out


def _double(images: Array, out: Array, target: int) -> None:
    flat = out.reshape(-1)
    count, height, width = images.shape
    in_parallel(lambda *rows: _double_rows(images, flat, out.shape[1], target, *rows), count * height, 4 * width)


def _undouble(grad: Array) -> Array:
    count, height, width = grad.shape
    out = np.empty((count, height // 2, width // 2), grad.dtype)
    in_parallel(
        lambda *rows: _undouble_rows(grad, np.zeros(width + 1, grad.dtype), out, *rows), count * height // 2, 2 * width
    )
    return out


def _level(data: Array, address: Address) -> Array:
    return data[:, address.start : address.start + address.area()].reshape(len(data), address.height, address.width)


def _every(step: int, images: Array, address: Address) -> Array:
    return images[:, ::step, ::step][:, : address.height, : address.width]


@BACKEND.forward(gaussian_pyramid)
def forward(images: Array, layout: Layout, first_blur: float) -> Array:
    levels = layout.levels()
    data = reused_empty((len(images), layout.length()), images.dtype)

    def rows(level: Address) -> _Rows:
        return _Rows(data.reshape(-1), data.shape[1], level.start)

    for _ in range(-layout.first_octave - 1):
        doubled = np.empty((len(images), 4 * images.shape[1] * images.shape[2]), images.dtype)
        _double(images, doubled, 0)
        images = doubled.reshape(len(images), 2 * images.shape[1], 2 * images.shape[2])
    if layout.first_octave < 0:  # The doubled image waits in the second level until the first is made from it.
        _double(images, data, levels[1].start)
        resampled = rows(levels[1])
    else:
        resampled = _Rows(
            np.ascontiguousarray(_every(2**layout.first_octave, images, levels[0])).ravel(), levels[0].area(), 0
        )

    for step in layout.steps(first_blur):
        target = levels[step.target]
        if step.source is not None and step.sigma is None:
            _level(data, target)[...] = _every(2, _level(data, levels[step.source]), target)
        elif step.sigma is not None:
            _blur(
                resampled if step.source is None else rows(levels[step.source]),
                rows(target),
                len(data),
                target,
                step.sigma,
            )
    return data


@BACKEND.backward(gaussian_pyramid)
def backward(grad: Array, images: Array, layout: Layout, first_blur: float) -> dict[str, Array]:
    levels = layout.levels()
    # The whole gradient of the level that is next in turn, and what the coarser octave sends to a later one.
    total = _level(grad, levels[-1]).copy()
    halved = {}
    for step in reversed(layout.steps(first_blur)):
        if step.sigma is None:
            halved[step.source] = total, levels[step.target]
            total = _level(grad, levels[step.target - 1]).copy()
            continue
        total = _unblur(total, grad, -1 if step.source is None else levels[step.source].start, step.sigma)
        if step.source in halved:
            coarser, address = halved.pop(step.source)
            _every(2, total, address)[...] += coarser
    for _ in range(-layout.first_octave):
        total = _undouble(total)
    if layout.first_octave < 0:
        return {"images": total}
    result = np.zeros_like(images)
    _every(2**layout.first_octave, result, levels[0])[...] = total
    return {"images": result}
