"""The Gaussian scale space and its adjoint, a row at a time.

Taps are added in the definition's order with fused multiply-adds, so both paths round alike and find the same peaks.
"""

import numpy as np

from torchdesc._backends.cpu.lanes import fma, like, load, store
from torchdesc._backends.cpu.runtime import BACKEND, Array, aligned_empty, helper, kernel
from torchdesc._backends.cpu.threads import in_parallel
from torchdesc._base.layout import Address, Layout
from torchdesc._primitives.filters import gaussian_taps
from torchdesc._primitives.pyramid import gaussian_pyramid

# Four AVX-512 registers of float32: enough independent sums to hide the latency of each.
_WIDE = 64
_NARROW = 8


@helper
def weighted_rows(out: Array, at: int, source: Array, starts: Array, taps: Array, count: int, width: int) -> None:
    """``out[at + x] = sum(taps[t] * source[starts[t] + x] for t in range(count))`` for ``x < width``."""
    if width >= _WIDE:
        for block in range(0, width, _WIDE):
            x = min(block, width - _WIDE)
            wide = load(source, starts[0] + x, _WIDE)
            wide = wide * like(taps[0], wide)
            for t in range(1, count):
                wide = fma(load(source, starts[t] + x, _WIDE), like(taps[t], wide), wide)
            store(out, at + x, wide)
    elif width >= _NARROW:
        for block in range(0, width, _NARROW):
            x = min(block, width - _NARROW)
            narrow = load(source, starts[0] + x, _NARROW)
            narrow = narrow * like(taps[0], narrow)
            for t in range(1, count):
                narrow = fma(load(source, starts[t] + x, _NARROW), like(taps[t], narrow), narrow)
            store(out, at + x, narrow)
    else:
        for x in range(width):
            total = source[starts[0] + x] * taps[0]
            for t in range(1, count):
                total = fma(source[starts[t] + x], taps[t], total)
            out[at + x] = total


@helper
def _weighted_row_pair(out: Array, at: int, pitch: int, source: Array, starts: Array, taps: Array, width: int) -> None:
    """``weighted_rows`` for ``starts`` and, ``pitch`` further in ``out``, for ``starts[1:]``: half the loads."""
    for block in range(0, width, _WIDE):
        x = min(block, width - _WIDE)
        row = load(source, starts[0] + x, _WIDE)
        upper, row = row * like(taps[0], row), load(source, starts[1] + x, _WIDE)
        lower = row * like(taps[0], row)
        for t in range(1, len(taps)):
            upper, row = fma(row, like(taps[t], row), upper), load(source, starts[t + 1] + x, _WIDE)
            lower = fma(row, like(taps[t], row), lower)
        store(out, at + x, upper)
        store(out, at + pitch + x, lower)


@kernel
def _blur_rows(
    data: Array,
    length: int,
    source: int,
    target: int,
    height: int,
    width: int,
    taps: Array,
    rows: Array,
    starts: Array,
    first: int,
    stop: int,
) -> None:
    """Blur the level at offset ``source`` of each image's ``length`` values into the one at ``target``."""
    radius, pitch, job = len(taps) // 2, len(rows) // 2, first
    while job < stop:
        image, y = job // height * length, job % height
        count = 2 if width >= _WIDE and y + 1 < height and job + 1 < stop else 1
        for t in range(len(starts)):
            starts[t] = image + source + min(max(y + t - radius, 0), height - 1) * width
        if count == 2:
            _weighted_row_pair(rows, radius, pitch, data, starts, taps, width)
        else:
            weighted_rows(rows, radius, data, starts, taps, len(taps), width)
        for t in range(len(taps)):
            starts[t] = t
        for index in range(count):
            row = rows[index * pitch :]
            for t in range(radius):
                row[t], row[radius + width + t] = row[radius], row[radius + width - 1]
            weighted_rows(data, image + target + (y + index) * width, row, starts, taps, len(taps), width)
        job += count


@kernel
def _double_rows(images: Array, out: Array, length: int, target: int, first: int, stop: int) -> None:
    _, height, width = images.shape
    for job in range(first, stop):
        image, y = job // height, job % height
        upper, lower = images[image, y], images[image, min(y + 1, height - 1)]
        even = out[image * length + target + 4 * y * width :]
        odd, half = even[2 * width :], like(0.5, upper[0])
        for x in range(width - 1):
            between = (upper[x] + upper[x + 1]) * half
            even[2 * x], even[2 * x + 1] = upper[x], between
            odd[2 * x], odd[2 * x + 1] = (
                (upper[x] + lower[x]) * half,
                (between + (lower[x] + lower[x + 1]) * half) * half,
            )
        even[2 * width - 2] = even[2 * width - 1] = upper[width - 1]
        odd[2 * width - 2] = odd[2 * width - 1] = (upper[width - 1] + lower[width - 1]) * half


@kernel
def _unblur_rows(
    grad: Array,
    out: Array,
    extra: Array,
    offset: int,
    height: int,
    width: int,
    taps: Array,
    tails: Array,
    row: Array,
    starts: Array,
    weights: Array,
    first: int,
    stop: int,
) -> None:
    """The blur's adjoint on ``grad``, plus the levels at ``offset`` in ``extra`` unless that is negative.

    An edge pixel also gets the weight of all that was read beyond it, ``tails``.
    """
    radius = len(taps) // 2
    for job in range(first, stop):
        image, y = job // height, job % height
        top, count = max(y - radius, 0), min(y + radius + 1, height) - max(y - radius, 0)
        for t in range(count):
            starts[t], weights[t] = (image * height + top + t) * width, taps[top + t - y + radius]
            if y == 0:
                weights[t] += tails[t]
            if y == height - 1:
                weights[t] += tails[count - 1 - t]
        weighted_rows(row, radius, grad, starts, weights, count, width)
        for t in range(len(taps)):
            starts[t] = t
        weighted_rows(out, job * width, row, starts, taps, len(taps), width)
        result = out[job * width :]
        for x in range(min(radius, width)):
            result[0] += tails[x] * row[radius + x]
            result[width - 1] += tails[x] * row[radius + width - 1 - x]
        if offset >= 0:
            added = extra[image, offset + y * width :]
            for x in range(width):
                result[x] += added[x]


def _blur(data: Array, source: int, target: int, height: int, width: int, sigma: float) -> None:
    taps, flat = np.array(gaussian_taps(sigma), data.dtype), data.reshape(-1)

    def work(first: int, stop: int) -> None:
        rows, starts = np.empty(2 * (width + len(taps)), data.dtype), np.empty(len(taps) + 1, np.int64)
        _blur_rows(flat, data.shape[1], source, target, height, width, taps, rows, starts, first, stop)

    in_parallel(work, len(data) * height, 2 * width)


def _unblur(grad: Array, extra: Array, offset: int, sigma: float) -> Array:
    (images, height, width), taps = grad.shape, np.array(gaussian_taps(sigma), grad.dtype)
    tails = np.append(np.cumsum(taps[: len(taps) // 2])[::-1], 0).astype(grad.dtype)
    out = np.empty_like(grad)

    def work(first: int, stop: int) -> None:
        scratch = np.zeros(width + len(taps), grad.dtype), np.empty(len(taps), np.int64), np.empty_like(taps)
        _unblur_rows(
            grad.reshape(-1), out.reshape(-1), extra, offset, height, width, taps, tails, *scratch, first, stop
        )

    in_parallel(work, images * height, 2 * width)
    return out


def _double(images: Array, out: Array, target: int) -> None:
    flat, (count, height, width) = out.reshape(-1), images.shape
    in_parallel(lambda *rows: _double_rows(images, flat, out.shape[1], target, *rows), count * height, 4 * width)


def _undouble(grad: Array) -> Array:
    for _ in range(2):
        between = grad[:, 1::2] / 2
        grad = grad[:, 0::2] + between
        grad[:, 1:] += between[:, :-1]
        grad[:, -1] += between[:, -1]
        grad = grad.swapaxes(1, 2)
    return grad


def _level(data: Array, address: Address) -> Array:
    return data[:, address.start : address.start + address.area].reshape(len(data), address.height, address.width)


def _every(step: int, images: Array, address: Address) -> Array:
    return images[:, ::step, ::step][:, : address.height, : address.width]


@BACKEND.forward(gaussian_pyramid)
def forward(images: Array, layout: Layout, first_blur: float) -> Array:
    levels = layout.levels
    data = aligned_empty(len(images) * layout.length, images.dtype).reshape(len(images), layout.length)

    # The resampled image waits in the second level until the first is made from it.
    waiting = levels[1]
    for _ in range(-layout.first_octave - 1):
        doubled = np.empty((len(images), 4 * images.shape[1] * images.shape[2]), images.dtype)
        _double(images, doubled, 0)
        images = doubled.reshape(len(images), 2 * images.shape[1], 2 * images.shape[2])
    if layout.first_octave < 0:
        _double(images, data, waiting.start)
    else:
        _level(data, waiting)[...] = _every(2**layout.first_octave, images, waiting)

    for step in layout.steps(first_blur):
        source, target = waiting if step.source is None else levels[step.source], levels[step.target]
        if step.sigma is None:
            _level(data, target)[...] = _every(2, _level(data, source), target)
        else:
            _blur(data, source.start, target.start, target.height, target.width, step.sigma)
    return data


@BACKEND.backward(gaussian_pyramid)
def backward(grad: Array, images: Array, layout: Layout, first_blur: float) -> dict[str, Array]:
    levels = layout.levels
    # The whole gradient of the level that is next in turn, and what the coarser octave sends to a later one.
    total, halved = _level(grad, levels[-1]).copy(), {}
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
    result = np.zeros_like(images)
    _every(2 ** max(layout.first_octave, 0), result, levels[0])[...] = total
    return {"images": result}
