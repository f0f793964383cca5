"""Soft labels whose chances are products of factors: the bits of a code, or the draws of an order.

Each leaf is a path of factors, and leaves that begin alike share the beginning of their product. They are visited in
order with a stack of partial products, for ``LANES`` pixels at a time, so a leaf costs about two multiplications.

The results go into a map ``(N, labels, pixels)``, or are summed over the pixels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchdesc._backends.cpu.patterns import pieces
from torchdesc._backends.cpu.patterns.pieces import LANES, PIECE, PITCH, Pixels, locate, new_rows
from torchdesc._backends.cpu.patterns.rings import sum_bands
from torchdesc._backends.cpu.shared.lanes import like, load, store, where
from torchdesc._backends.cpu.shared.memory import aligned_zeros, reused_empty
from torchdesc._backends.cpu.shared.runtime import Array, clear, helper, kernel
from torchdesc._dispatch.threads import in_parallel
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.shared.circle import Ring


class Tree(NamedTuple):
    """The leaves, sorted by their paths.

    Attributes:
        paths: ``(leaves, depth)``, where each factor's row starts in the flat array of factors.
        shared: ``(leaves + 1,)``, how many factors each leaf has in common with the one before it; zero at both ends.
        labels: ``(leaves,)``.
        bins: the number of labels.
        has_rest: whether the last label has no leaves, and gets what the others leave of one.
    """

    paths: Array
    shared: Array
    labels: Array
    bins: int
    has_rest: bool


class Work(NamedTuple):
    """A thread's scratch.

    Attributes:
        samples: a row for each sample, or backward for its gradient.
        votes: a row of what each pixel counts for.
        factors, d_logs: a row for each factor, and for the gradient of its logarithm. One more is for the votes'.
        products, pending: ``LANES`` values for each depth, of the partial products and of their gradients.
        by_label: ``LANES`` values for each label, of its chances or its gradient.
    """

    samples: Array
    votes: Array
    factors: Array
    d_logs: Array
    products: Array
    pending: Array
    by_label: Array


def grow_tree(paths: Array, labels: Array, bins: int, has_rest: bool) -> Tree:
    """``paths`` holds the index of each leaf's factors."""
    order = np.lexsort(paths.T[::-1])
    paths = paths[order]
    shared = np.concatenate([[0], (paths[1:] == paths[:-1]).cumprod(1).sum(1), [0]])
    starts = (paths * PITCH).astype(np.int64)
    return Tree(starts, shared.astype(np.int64), labels[order].astype(np.int64), bins, has_rest)


def _new_work(tree: Tree, points: int, factors: int, like: Array) -> Work:
    depth = tree.paths.shape[1]
    return Work(
        samples=new_rows(points, like),
        votes=new_rows(1, like)[0],
        factors=new_rows(factors, like),
        d_logs=new_rows(factors + 1, like),
        products=aligned_zeros((depth + 1) * LANES, like.dtype),
        pending=aligned_zeros((depth + 1) * LANES, like.dtype),
        by_label=aligned_zeros(tree.bins * LANES, like.dtype),
    )


@helper
def _chance(tree: Tree, leaf: int, factors: Array, x: int, products: Array) -> Any:
    """Extends the products that the last leaf left."""
    chance = load(products, tree.shared[leaf] * LANES, LANES)
    last = np.uintp(tree.paths.shape[1] - 1)
    for depth in range(np.uintp(tree.shared[leaf]), last):
        chance = chance * load(factors, tree.paths[leaf, depth] + x, LANES)
        store(products, (np.intp(depth) + 1) * LANES, chance)
    return chance * load(factors, tree.paths[leaf, last] + x, LANES)


@helper
def _add(values: Array, at: int, lanes: Any) -> None:
    store(values, at, load(values, at, LANES) + lanes)


@kernel
def add_labels(
    tree: Tree,
    work: Work,
    count: int,
    is_map: bool,
    out: Array,  # (labels,pixels)
    start: int,
) -> None:
    """A piece's labels go to ``out[label, start:]`` of a map. Otherwise they add up in ``by_label``."""
    by_label = work.by_label
    for x in range(0, count, LANES):
        votes = load(work.votes, x, LANES)
        store(work.products, 0, votes)
        rest = like(1, votes)
        for leaf in range(np.uintp(len(tree.paths))):
            chance = _chance(tree, leaf, work.factors, x, work.products)
            _add(by_label, tree.labels[leaf] * LANES, chance)
            rest = rest - chance if tree.has_rest else rest
        if tree.has_rest:
            store(by_label, (tree.bins - 1) * LANES, where(like(0, rest) > rest, like(0, rest), rest))
        if is_map:
            for label in range(tree.bins):
                if x + LANES <= count:
                    store(out[label], start + x, load(by_label, label * LANES, LANES))
                else:
                    for i in range(count - x):
                        out[label, start + x + i] = by_label[label * LANES + i]
                store(by_label, label * LANES, like(0, votes))


@kernel
def pull_back(
    tree: Tree,
    work: Work,
    count: int,
    grad: Array,  # (labels,pixels or 1)
    start: int,
) -> None:
    """Fills ``d_logs``. ``grad`` is an image's ``(labels, pixels)``, or ``(labels, 1)`` for a histogram.

    A factor's logarithm gets the sum of chance times gradient over the leaves that have it. These sums are passed down
    the stack as the leaves leave their common beginnings.
    """
    by_label = work.by_label
    depth = tree.paths.shape[1]
    votes_row = len(work.factors) * PITCH
    for row in range(len(work.d_logs)):
        clear(work.d_logs[row])
    for x in range(0, count, LANES):
        votes = load(work.votes, x, LANES)
        if x == 0 or grad.shape[1] > 1:
            for label in range(tree.bins):  # A histogram's gradient is the same for all pixels.
                if grad.shape[1] == 1:
                    store(by_label, label * LANES, like(grad[label, 0], votes))
                elif x + LANES <= count:
                    store(by_label, label * LANES, load(grad[label], start + x, LANES))
                else:
                    for i in range(LANES):
                        by_label[label * LANES + i] = grad[label, start + x + i] if x + i < count else 0
        d_rest = load(by_label, (tree.bins - 1) * LANES, LANES) if tree.has_rest else like(0, votes)
        store(work.products, 0, votes)
        for leaf in range(np.uintp(len(tree.paths))):
            given = load(by_label, tree.labels[leaf] * LANES, LANES) - d_rest
            total = _chance(tree, leaf, work.factors, x, work.products) * given
            kept = tree.shared[leaf + np.uintp(1)]
            _add(work.d_logs, tree.paths[leaf, np.uintp(depth - 1)] + x, total)
            for level in range(depth - 1, kept, -1):
                total = total + load(work.pending, level * LANES, LANES)
                store(work.pending, level * LANES, like(0, total))
                _add(work.d_logs, tree.paths[leaf, np.uintp(level - 1)] + x, total)
            _add(work.pending, kept * LANES, total)
        store(work.d_logs, votes_row + x, load(work.pending, 0, LANES))
        store(work.pending, 0, like(0, votes))


class Patterns(NamedTuple):
    """A kind of soft pattern.

    Attributes:
        forward, backward: its kernels, which make the factors from the samples and take their gradients back.
        settings: makes what those take first, anew for each thread.
    """

    forward: Callable[..., None]
    backward: Callable[..., None]
    settings: Callable[[], Any]
    tree: Tree
    factors: int

    def _arguments(self, pixels: Pixels, weights: Array) -> tuple[Any, ...]:
        work = _new_work(self.tree, len(pixels.ring.offsets), self.factors, pixels.data)
        return self.settings(), self.tree, pixels, weights, work

    def label_map(self, images: Array, ring: Ring) -> Array:
        pixels = pieces.pixels_of(images, ring)
        out = reused_empty((len(images), self.tree.bins, pieces.interior_area(pixels)), images.dtype)

        def work(first: int, stop: int) -> None:
            self.forward(*self._arguments(pixels, pixels.data[:0]), out, np.empty((0, 0)), first, stop)

        in_parallel(work, len(images) * pixels.pieces_per_cell, PIECE * len(self.tree.paths))
        return out.reshape(len(images), self.tree.bins, pixels.height - 2 * ring.margin, -1)

    def histograms(self, images: Array, weights: Array | None, ring: Ring, grid: Grid) -> Array:
        pixels, votes = pieces.pixels_of(images, ring, grid), pieces.flat_weights(weights, images)
        no_map = np.empty((1, 0, 0), images.dtype)

        def work(sums: Array, first: int, stop: int) -> None:
            self.forward(*self._arguments(pixels, votes), no_map, sums, first, stop)

        cost = PIECE * len(self.tree.paths)
        sums = sum_bands(work, len(images) * grid.cells(), pixels.pieces_per_cell, self.tree.bins, cost)
        return sums.astype(images.dtype).reshape(len(images), grid.cells(), self.tree.bins)

    def gradient(self, grad: Array, images: Array, weights: Array | None, ring: Ring, grid: Grid | None) -> Array:
        """Of the histograms; or without a grid, of the map."""
        grid = grid or pieces.WHOLE
        pixels, votes = pieces.pixels_of(images, ring, grid), pieces.flat_weights(weights, images)
        by_image = grad.reshape(len(images) * grid.cells(), self.tree.bins, -1)

        def work(d_data: Array, origin: int, first: int, stop: int) -> None:
            self.backward(*self._arguments(pixels, votes), by_image, d_data, origin, first, stop)

        return pieces.gather_gradients(work, pixels, len(self.tree.paths)).reshape(images.shape)


@helper
def emit(tree: Tree, pixels: Pixels, job: int, first: int, stop: int, work: Work, out: Array, sums: Array) -> None:
    """The labels of one of the jobs from ``first`` to ``stop``, into the map ``out`` or into the ``sums``."""
    image, start, count = locate(pixels, job)
    is_map = len(sums) == 0
    add_labels(tree, work, count, is_map, out[image if is_map else 0], start)
    if not is_map:
        pieces.flush_sums(pixels, job, first, stop, work.by_label, sums)
