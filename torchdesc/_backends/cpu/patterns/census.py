"""The census distance. A pair of pixels has the same term from either end, so each pair is visited once.

An image is flat here, so a neighbour lies a fixed step further on. A pair that wraps round a row's end joins two pixels
of the border, which never count. A job is a span of one image's pixels, and also reads what lies within reach of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdesc._backends.cpu.shared.lanes import fma, like
from torchdesc._backends.cpu.shared.memory import reused_empty
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns import census as definition

# A span and its scratch stay in the second cache. It is longer where the reach would be too much of it.
_SPAN = 2**14
_SPANS_PER_REACH = 4


class _Problem(NamedTuple):
    images: Array  # (B,C,H·W)
    targets: Array
    mask: Array  # (B or 0,H·W)
    steps: Array  # From a pixel to each of its later neighbours, rising.
    span: int
    census: definition.Census


class _Span(NamedTuple):
    """An image, the first pixel that is read, and from there: the own pixels' start and stop, and the end."""

    image: int
    origin: int
    start: int
    stop: int
    end: int


class _Scratch(NamedTuple):
    """Each holds a value for every pixel that a job reads. ``ours`` and ``theirs`` are one channel of the two sides."""

    ours: Array
    theirs: Array
    given: Array
    our_pairs: Array
    their_pairs: Array
    our_sums: Array
    their_sums: Array


@helper
def _locate(problem: _Problem, job: int) -> _Span:
    area = problem.images.shape[2]
    per_image = (area + problem.span - 1) // problem.span
    start = job % per_image * problem.span
    stop = min(start + problem.span, area)
    origin = max(start - problem.steps[-1], 0)
    return _Span(job // per_image, origin, start - origin, stop - origin, min(stop + problem.steps[-1], area) - origin)


@kernel
def _read(
    problem: _Problem,
    span: _Span,
    plane: Array,  # (H·W,)
    values: Array,  # scratch
) -> None:
    """Copies what a job reads of one channel, with zeros for the hidden pixels that must not count."""
    given = plane[span.origin :]
    for i in range(span.end):
        values[i] = given[i]
    if len(problem.mask):
        mask = problem.mask[span.image, span.origin :]
        for i in range(span.end):
            is_kept = (mask[i] != 0) | ((not problem.census.hides_all) & (abs(values[i]) < math.inf))
            values[i] = values[i] if is_kept else like(0, values[i])


@helper
def _sign(difference: float, squared_temperature: float) -> tuple[float, float]:
    """The soft sign, and its derivative. Adding zero times the difference makes both NaN if that is not finite."""
    limit = like(definition.LARGEST_DIFFERENCE, difference)
    difference = fma(difference, like(0, limit), min(max(difference, -limit), limit))
    inverse = like(1, difference) / math.sqrt(fma(difference, difference, squared_temperature))
    return difference * inverse, squared_temperature * inverse * inverse * inverse


@helper
def _add(sums: Array, values: Array, factor: float, count: int) -> None:
    for i in range(count):
        sums[i] += values[i] * like(factor, values[i])


@kernel
def _forward(
    problem: _Problem,
    out: Array,  # (B,H·W)
    scratch: _Scratch,
    first: int,
    stop: int,
) -> None:
    """Each pair's term is added to both of its pixels."""
    terms, sums = scratch.our_pairs, scratch.our_sums
    softness = like(problem.census.temperature**2, sums[0])
    share = like(1 / (problem.images.shape[1] * (2 * len(problem.steps) + 1)), softness)
    for job in range(first, stop):
        span = _locate(problem, job)
        clear(sums)
        for channel in range(problem.images.shape[1]):
            _read(problem, span, problem.images[span.image, channel], scratch.ours)
            _read(problem, span, problem.targets[span.image, channel], scratch.theirs)
            for step in problem.steps:
                start = max(span.start - step, 0)
                count = min(span.stop, span.end - step) - start
                ours, theirs = scratch.ours[start:], scratch.theirs[start:]
                our_next, their_next = ours[step:], theirs[step:]
                for i in range(count):
                    gap = _sign(our_next[i] - ours[i], softness)[0] - _sign(their_next[i] - theirs[i], softness)[0]
                    terms[i] = gap * gap / fma(gap, gap, like(definition.SATURATION, gap))
                _add(sums[start:], terms, 1.0, count)
                _add(sums[start + step :], terms, 1.0, count)
        own = sums[span.start :]
        result = out[span.image, span.origin + span.start :]
        for i in range(span.stop - span.start):
            result[i] = own[i] * share


@kernel
def _write_gradient(
    problem: _Problem,
    span: _Span,
    plane: Array,  # (H·W,)
    sums: Array,  # scratch
    d_plane: Array,  # (H·W,)
) -> None:
    """Under ``hides_all`` a hidden pixel's gradient is zero. Otherwise it is NaN if the pixel is not finite."""
    first = span.origin + span.start
    own = sums[span.start :]
    result = d_plane[first:]
    for i in range(span.stop - span.start):
        result[i] = own[i]
    if len(problem.mask):
        mask = problem.mask[span.image, first:]
        values = plane[first:]
        for i in range(span.stop - span.start):
            if_hidden = like(0, own[i]) if problem.census.hides_all else fma(values[i], like(0, own[i]), own[i])
            result[i] = own[i] if mask[i] != 0 else if_hidden


@kernel
def _backward(
    problem: _Problem,
    grad: Array,  # (B,H,W)
    d_images: Array,  # (B,C,H·W)
    d_targets: Array,  # (B,C,H·W)
    scratch: _Scratch,
    first: int,
    stop: int,
) -> None:
    """A pair's term has the gradients of both of its pixels. It pulls the neighbour and the centre apart."""
    _, height, width = grad.shape
    radius = problem.census.radius
    d_ours, d_theirs = scratch.our_pairs, scratch.their_pairs
    softness = like(problem.census.temperature**2, d_ours[0])
    factor = like(2 * definition.SATURATION / (problem.images.shape[1] * (2 * len(problem.steps) + 1)), softness)
    for job in range(first, stop):
        span = _locate(problem, job)
        clear(scratch.given)
        for y in range(
            max(span.origin // width, radius), min((span.origin + span.end - 1) // width + 1, height - radius)
        ):
            row_start = y * width - span.origin
            for x in range(max(radius, -row_start), min(width - radius, span.end - row_start)):
                scratch.given[np.uintp(row_start + x)] = grad[span.image, y, np.uintp(x)] * factor
        for channel in range(problem.images.shape[1]):
            image, target = problem.images[span.image, channel], problem.targets[span.image, channel]
            _read(problem, span, image, scratch.ours)
            _read(problem, span, target, scratch.theirs)
            clear(scratch.our_sums)
            clear(scratch.their_sums)
            for step in problem.steps:
                start = max(span.start - step, 0)
                count = min(span.stop, span.end - step) - start
                ours, theirs = scratch.ours[start:], scratch.theirs[start:]
                our_next, their_next = ours[step:], theirs[step:]
                given = scratch.given[start:]
                given_next = scratch.given[start + step :]
                for i in range(count):
                    our_sign, our_slope = _sign(our_next[i] - ours[i], softness)
                    their_sign, their_slope = _sign(their_next[i] - theirs[i], softness)
                    gap = our_sign - their_sign
                    divisor = fma(gap, gap, like(definition.SATURATION, gap))
                    d_gap = (given[i] + given_next[i]) * gap / (divisor * divisor)
                    d_ours[i], d_theirs[i] = d_gap * our_slope, d_gap * their_slope
                _add(scratch.our_sums[start:], d_ours, -1.0, count)
                _add(scratch.our_sums[start + step :], d_ours, 1.0, count)
                _add(scratch.their_sums[start:], d_theirs, 1.0, count)
                _add(scratch.their_sums[start + step :], d_theirs, -1.0, count)
            _write_gradient(problem, span, image, scratch.our_sums, d_images[span.image, channel])
            _write_gradient(problem, span, target, scratch.their_sums, d_targets[span.image, channel])


def _run(
    function: Callable[..., None],
    *others: Array,
    images: Array,
    targets: Array,
    mask: Array | None,
    census: definition.Census,
) -> None:
    count, channels, height, width = images.shape
    offsets = np.arange(-census.radius, census.radius + 1)
    steps = (offsets[:, None] * width + offsets).ravel()
    span = max(_SPAN, _SPANS_PER_REACH * int(steps[-1]))
    sides = [side.reshape(count, channels, -1) for side in (images, targets)]
    flat_mask = np.empty((0, 0), images.dtype) if mask is None else mask.reshape(count, -1)
    problem = _Problem(sides[0], sides[1], flat_mask, steps[steps > 0], span, census)

    def work(first: int, stop: int) -> None:
        length = min(span + 2 * steps[-1], height * width)
        function(problem, *others, _Scratch(*np.empty((len(_Scratch._fields), length), images.dtype)), first, stop)

    in_parallel(work, count * -(-height * width // span), channels * min(span, height * width) * len(steps))


@BACKEND.forward(definition.census_distances, accepts=definition.have_one_size)
def forward(images: Array, targets: Array, mask: Array | None, census: definition.Census) -> Array:
    out = reused_empty((len(images), *images.shape[2:]), images.dtype)
    _run(_forward, out.reshape(len(out), -1), images=images, targets=targets, mask=mask, census=census)
    radius = census.radius
    out[:, :radius] = out[:, -radius:] = out[..., :radius] = out[..., -radius:] = 0
    return out


@BACKEND.backward(definition.census_distances)
def backward(
    grad: Array, images: Array, targets: Array, mask: Array | None, census: definition.Census
) -> dict[str, Array]:
    found = {name: reused_empty(images.shape, images.dtype) for name in ("images", "targets")}
    flat = [values.reshape(*images.shape[:2], -1) for values in found.values()]
    _run(_backward, grad, *flat, images=images, targets=targets, mask=mask, census=census)
    return found
