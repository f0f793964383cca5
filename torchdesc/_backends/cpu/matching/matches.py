"""The distances between pairs of descriptors, in one pass over each."""

import math

import numpy as np

from torchdesc._backends.cpu.matching.distances import squared_in_vectors
from torchdesc._backends.cpu.shared.lanes import REGISTER
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._primitives.matching.matches import pair_distances

# Outside these, squares may have vanished or overflowed in float32.
_LEAST_SQUARE, _MOST_SQUARE = 1e-24, 1e30


@helper
def _squared(ours: Array, theirs: Array) -> float:
    total = squared_in_vectors(ours, theirs, len(ours))
    for i in range(len(ours) - len(ours) % REGISTER, len(ours)):
        total += (np.float64(ours[i]) - theirs[i]) ** 2
    return total


@kernel
def _measure(
    first: Array,  # (B or 1,K,D)
    second: Array,  # (B or 1,L,D)
    indices: Array,  # (B,K)
    distances: Array,  # (B,K)
) -> None:
    """``|first[slot] - second[partner]|``. Values whose squares leave the range take a slow, safe way."""
    for image in range(len(indices)):
        for slot in range(indices.shape[1]):
            distance = 0.0
            if indices[image, slot] >= 0:
                ours = first[image % len(first), slot]
                theirs = second[image % len(second), indices[image, slot]]
                squared = _squared(ours, theirs)
                if _LEAST_SQUARE < squared < _MOST_SQUARE:
                    distance = math.sqrt(squared)
                else:
                    for i in range(len(ours)):
                        distance = math.hypot(distance, np.float64(ours[i]) - theirs[i])
            distances[image, slot] = distance


@BACKEND.forward(pair_distances)
def forward(first: Array, second: Array, indices: Array) -> Array:
    distances = np.empty(indices.shape, first.dtype)
    _measure(first, second, indices, distances)
    return distances
