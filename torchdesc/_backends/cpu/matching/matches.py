"""The distances between pairs of descriptors, in one pass over each."""

import math

import numpy as np

from torchdesc._backends.cpu.shared.lanes import REGISTER, fma, like, load, store
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._primitives.matching.matches import pair_distances

# Outside these, squares may have vanished or overflowed in float32.
_LEAST_SQUARE, _MOST_SQUARE = 1e-24, 1e30


@helper
def _squared(ours: Array, theirs: Array, spare: Array) -> float:
    whole, sums = len(ours) - len(ours) % REGISTER, like(0, load(spare, 0, REGISTER))
    for i in range(0, whole, REGISTER):
        gaps = load(ours, i, REGISTER) - load(theirs, i, REGISTER)
        sums = fma(gaps, gaps, sums)
    store(spare, 0, sums)
    total = 0.0
    for i in range(REGISTER):
        total += spare[i]
    for i in range(whole, len(ours)):
        total += (np.float64(ours[i]) - theirs[i]) ** 2
    return total


@kernel
def _measure(first: Array, second: Array, indices: Array, spare: Array, distances: Array) -> None:
    for image in range(len(indices)):
        for slot in range(indices.shape[1]):
            distance = 0.0
            if indices[image, slot] >= 0:
                ours, theirs = first[image % len(first), slot], second[image % len(second), indices[image, slot]]
                squared = _squared(ours, theirs, spare)
                if _LEAST_SQUARE < squared < _MOST_SQUARE:
                    distance = math.sqrt(squared)
                else:
                    for i in range(len(ours)):
                        distance = math.hypot(distance, np.float64(ours[i]) - theirs[i])
            distances[image, slot] = distance


@BACKEND.forward(pair_distances)
def forward(first: Array, second: Array, indices: Array) -> Array:
    distances = np.empty(indices.shape, first.dtype)
    _measure(first, second, indices, np.zeros(REGISTER, first.dtype), distances)
    return distances
