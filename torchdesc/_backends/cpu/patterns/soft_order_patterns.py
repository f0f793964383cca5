"""Soft order patterns. A factor is one draw: the chance that a sample is the lowest of those that remain.

That chance is ``1 / (1 + Σ odds[i, j])`` over the rivals ``j`` of sample ``i``, with
``odds = exp(sample[i] - sample[j])``.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import pieces
from torchdesc._backends.cpu.patterns.pieces import Pixels, locate, read_differences, read_votes, spread_differences
from torchdesc._backends.cpu.patterns.product_trees import Patterns, Tree, Work, emit, grow_tree, pull_back
from torchdesc._backends.cpu.shared.elementary import decay, tanh
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, clear, helper, kernel, with_divergence_shown
from torchdesc._backends.cpu.shared.subnormals import set_mode, start_flushing
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.soft_order_patterns import SoftOrdering, soft_order_histograms, soft_order_labels
from torchdesc._primitives.shared.circle import Ring
from torchdesc._primitives.shared.order_tables import order_table
from torchdesc._primitives.shared.orders import MAX_LOG_ODDS, Draws, patterns_of


class _Drawing(NamedTuple):
    """``chosen`` has each draw's sample, and ``rivals`` a bit for each other sample that remains."""

    chosen: Array
    rivals: Array
    drop_ties: bool


class _Rows(NamedTuple):
    """A thread's scratch: the samples made finite, their gradients, and a row of odds for each ordered pair."""

    samples: Array
    d_samples: Array
    odds: Array


@kernel
def _find_factors(
    drawing: _Drawing,
    rows: _Rows,
    pixels: Pixels,
    weights: Array,  # flat, or empty
    job: int,
    work: Work,
) -> None:
    """Fills the odds of each pair of samples, and from them the chance of each draw."""
    _, _, count = locate(pixels, job)
    points = len(rows.samples)
    votes = work.votes
    one = like(1, votes[0])
    most = np.finfo(votes.dtype).max
    read_differences(pixels, job, work.samples)
    read_votes(pixels, job, weights, votes)
    for point in range(points):
        given, samples = work.samples[point], rows.samples[point]
        for i in range(count):
            samples[i] = min(max(given[i], -most), most) if given[i] == given[i] else like(0, one)
    for first in range(points):
        for second in range(first + 1, points):
            ours, theirs = rows.samples[first], rows.samples[second]
            forth, back = rows.odds[first * points + second], rows.odds[second * points + first]
            for i in range(count):
                small = decay(abs(ours[i] - theirs[i]), MAX_LOG_ODDS)
                forth[i] = one / small if ours[i] > theirs[i] else small
            for i in range(count):
                back[i] = one / forth[i]
            if drawing.drop_ties:
                for i in range(count):
                    votes[i] *= tanh(ours[i] - theirs[i]) * tanh(ours[i] - theirs[i])
    for draw in range(len(drawing.chosen)):
        chances = work.factors[draw]
        for i in range(count):
            chances[i] = 1
        for rival in range(points):
            odds = rows.odds[drawing.chosen[draw] * points + rival]
            if drawing.rivals[draw] >> rival & 1:
                for i in range(count):
                    chances[i] += odds[i]
        for i in range(count):
            chances[i] = one / chances[i]


@kernel
def _forward(
    settings: tuple[_Drawing, _Rows],
    tree: Tree,
    pixels: Pixels,
    weights: Array,  # flat, or empty
    work: Work,
    out: Array,  # (N,labels,pixels), unless there are sums
    sums: Array,  # (images or 0,labels)
    first: int,
    stop: int,
) -> None:
    """A job is a piece of pixels. An order's chance is the product of its draws' chances."""
    mode = start_flushing()
    for job in range(first, stop):
        _find_factors(*settings, pixels, weights, job, work)
        emit(tree, pixels, job, first, stop, work, out, sums)
    set_mode(mode)


@helper
def _pull_on_gaps(drawing: _Drawing, rows: _Rows, work: Work, count: int, d_samples: Array, d_gap: Array) -> None:
    """A draw's logarithm falls by ``chance * odds[i, j]`` with the gap from ``i`` to its rival ``j``."""
    points = len(d_samples)
    d_log_votes = work.d_logs[len(work.factors)]
    zero = like(0, d_gap[0])
    for first in range(points):
        for second in range(points):
            if first == second:
                continue
            ours = rows.samples[first]
            theirs = rows.samples[second]
            odds = rows.odds[first * points + second]
            clear(d_gap[:count])
            for draw in range(len(drawing.chosen)):
                d_logs, chances = work.d_logs[draw], work.factors[draw]
                if drawing.chosen[draw] == first and drawing.rivals[draw] >> second & 1:
                    for i in range(count):
                        d_gap[i] -= d_logs[i] * chances[i]
            for i in range(count):
                d_gap[i] *= odds[i] if abs(ours[i] - theirs[i]) <= like(MAX_LOG_ODDS, zero) else zero
            # The logarithm of tanh² rises by 2 (1 - tanh²) / tanh. Each pair comes twice here, and gets half.
            if drawing.drop_ties:
                for i in range(count):
                    smooth = tanh(ours[i] - theirs[i])
                    d_gap[i] += d_log_votes[i] * (like(1, zero) - smooth * smooth) / smooth if smooth != zero else zero
            d_ours, d_theirs = d_samples[first], d_samples[second]
            for i in range(count):
                d_ours[i] += d_gap[i]
            for i in range(count):
                d_theirs[i] -= d_gap[i]


@kernel
def _backward(
    settings: tuple[_Drawing, _Rows],
    tree: Tree,
    pixels: Pixels,
    weights: Array,  # flat, or empty
    work: Work,
    grad: Array,  # (N,labels,pixels or 1)
    d_data: Array,  # flat, from pixel `origin` on
    origin: int,
    first: int,
    stop: int,
) -> None:
    """From the draws' gradients to the gaps', and so to the samples. One that is not finite gets none."""
    drawing, rows = settings
    mode = start_flushing()
    for job in range(first, stop):
        image, start, count = locate(pixels, job)
        _find_factors(drawing, rows, pixels, weights, job, work)
        pull_back(tree, work, count, grad[image], start)
        for point in range(len(work.samples)):
            for i in range(count):
                rows.d_samples[point, i] = 0
        _pull_on_gaps(drawing, rows, work, count, rows.d_samples, work.votes)
        for point in range(len(work.samples)):
            given, d_samples = work.samples[point], rows.d_samples[point]
            for i in range(count):
                d_samples[i] = d_samples[i] if abs(given[i]) < np.inf else like(0, given[i])
        spread_differences(pixels, job, rows.d_samples, d_data, origin)
    set_mode(mode)


@functools.lru_cache(16)
def _paths(points: int, patterns: str) -> tuple[Array, Array, Array]:
    """The draws of each leaf, and the chosen sample and the rivals of each distinct draw."""
    orders = order_table(points, patterns).ranks.argsort(1)
    remaining = np.cumsum(1 << orders[:, ::-1], axis=1)[:, -2::-1]
    draws, paths = np.unique(remaining * points + orders[:, :-1], return_inverse=True)
    return paths.reshape(len(orders), points - 1), draws % points, draws // points


def _patterns(images: Array, draws: Draws, ordering: SoftOrdering) -> Patterns:
    points, patterns = patterns_of(draws)
    paths, chosen, rivals = _paths(points, patterns)
    leaves: Any = ordering.leaves
    tree = grow_tree(paths, leaves, ordering.bins + ordering.has_rest, ordering.has_rest)

    def settings() -> tuple[_Drawing, _Rows]:
        rows = _Rows(*[pieces.new_rows(count, images) for count in (points, points, points**2)])
        return _Drawing(chosen, rivals, ordering.drop_ties), rows

    return Patterns(_forward, _backward, settings, tree, len(chosen))


@BACKEND.forward(soft_order_labels)
def labels(images: Array, ring: Ring, draws: Draws, ordering: SoftOrdering) -> Array:
    return _patterns(images, draws, ordering).label_map(images, ring)


@BACKEND.forward(soft_order_histograms)
def histograms(
    images: Array, weights: Array | None, ring: Ring, draws: Draws, ordering: SoftOrdering, grid: Grid
) -> Array:
    return _patterns(images, draws, ordering).histograms(images, weights, ring, grid)


@BACKEND.backward(soft_order_labels)
@BACKEND.backward(soft_order_histograms)
def backward(
    grad: Array,
    images: Array,
    ring: Ring,
    draws: Draws,
    ordering: SoftOrdering,
    weights: Array | None = None,
    grid: Grid | None = None,
) -> dict[str, Array]:
    d_images = _patterns(images, draws, ordering).gradient(grad, images, weights, ring, grid)
    return {"images": with_divergence_shown(d_images, images)}
