"""Soft local binary patterns. Bit ``p`` has two factors: a zero's chance in row ``2 p``, and a one's in the next."""

import functools
from typing import Any

import numpy as np

from torchdesc._backends.cpu.patterns import uniform_arcs
from torchdesc._backends.cpu.patterns.pieces import Pixels, locate, read_differences, read_votes, spread_differences
from torchdesc._backends.cpu.patterns.product_trees import Patterns, Tree, Work, emit, grow_tree, pull_back
from torchdesc._backends.cpu.shared.elementary import sigmoid
from torchdesc._backends.cpu.shared.lanes import like
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel, with_divergence_shown
from torchdesc._backends.cpu.shared.subnormals import set_mode, start_flushing
from torchdesc._primitives.patterns import codes
from torchdesc._primitives.patterns.binary_patterns import Labelling
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.codes import UNIFORM_MAPPINGS
from torchdesc._primitives.patterns.soft_binary_patterns import soft_binary_histograms, soft_binary_labels
from torchdesc._primitives.shared.circle import Ring

# With more points than this, going through all codes is slower than the definition's matrix product.
_MAX_POINTS = 12


@kernel
def _find_factors(
    pixels: Pixels,
    weights: Array,  # flat, or empty
    job: int,
    work: Work,
) -> None:
    """A bit is one with the chance ``sigmoid(sample - centre)``."""
    _, _, count = locate(pixels, job)
    read_differences(pixels, job, work.samples)
    read_votes(pixels, job, weights, work.votes)
    for point in range(len(work.samples)):
        differences = work.samples[point]
        zeros = work.factors[2 * point]
        ones = work.factors[2 * point + 1]
        for i in range(count):
            ones[i] = sigmoid(differences[i])
        for i in range(count):
            zeros[i] = like(1, ones[i]) - ones[i]


@kernel
def _forward(
    _: None,
    tree: Tree,
    pixels: Pixels,
    weights: Array,  # flat, or empty
    work: Work,
    out: Array,  # (N,labels,pixels), unless there are sums
    sums: Array,  # (images or 0,labels)
    first: int,
    stop: int,
) -> None:
    """A job is a piece of pixels. A code's chance is the product of its bits' chances."""
    mode = start_flushing()
    for job in range(first, stop):
        _find_factors(pixels, weights, job, work)
        emit(tree, pixels, job, first, stop, work, out, sums)
    set_mode(mode)


@kernel
def _backward(
    _: None,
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
    """``d log(one) = zero * d difference``, and ``d log(zero) = -one * d difference``."""
    mode = start_flushing()
    for job in range(first, stop):
        image, start, count = locate(pixels, job)
        _find_factors(pixels, weights, job, work)
        pull_back(tree, work, count, grad[image], start)
        for point in range(len(work.samples)):
            zeros = work.factors[2 * point]
            ones = work.factors[2 * point + 1]
            d_differences = work.samples[point]
            d_log_zeros = work.d_logs[2 * point]
            d_log_ones = work.d_logs[2 * point + 1]
            for i in range(count):
                d_differences[i] = zeros[i] * d_log_ones[i] - ones[i] * d_log_zeros[i]
        spread_differences(pixels, job, work.samples, d_data, origin)
    set_mode(mode)


@functools.lru_cache(16)
def _patterns(points: int, mapping: str) -> Patterns:
    listed, labels = codes.listed_codes(points, mapping)
    paths = 2 * np.arange(points) + (listed[:, None] >> np.arange(points) & 1)
    tree = grow_tree(paths, labels, codes.count_bins(points, mapping), has_rest=mapping in UNIFORM_MAPPINGS)
    return Patterns(_forward, _backward, lambda: None, tree, 2 * points)


def _accepts(ring: Ring, labelling: Labelling, **_: Any) -> bool:
    return labelling.mapping in UNIFORM_MAPPINGS or ring.points() <= _MAX_POINTS


@BACKEND.forward(soft_binary_labels, _accepts)
def labels(images: Array, ring: Ring, labelling: Labelling) -> Array:
    return _patterns(ring.points(), labelling.mapping).label_map(images, ring)


@BACKEND.backward(soft_binary_labels)
def labels_backward(grad: Array, images: Array, ring: Ring, labelling: Labelling) -> dict[str, Array]:
    d_images = _patterns(ring.points(), labelling.mapping).gradient(grad, images, None, ring, None)
    return {"images": with_divergence_shown(d_images, images)}


@BACKEND.forward(soft_binary_histograms, _accepts)
def histograms(images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid) -> Array:
    if labelling.mapping in UNIFORM_MAPPINGS:
        return uniform_arcs.histograms(images, weights, ring, labelling, grid)
    return _patterns(ring.points(), labelling.mapping).histograms(images, weights, ring, grid)


@BACKEND.backward(soft_binary_histograms)
def histograms_backward(
    grad: Array, images: Array, weights: Array | None, ring: Ring, labelling: Labelling, grid: Grid
) -> dict[str, Array]:
    if labelling.mapping in UNIFORM_MAPPINGS:
        d_images = uniform_arcs.gradient(grad, images, weights, ring, labelling, grid)
    else:
        d_images = _patterns(ring.points(), labelling.mapping).gradient(grad, images, weights, ring, grid)
    return {"images": with_divergence_shown(d_images, images)}
