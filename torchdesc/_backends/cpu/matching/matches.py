"""The distances between pairs of descriptors, in one pass over each."""

import numpy as np

from torchdesc._backends.cpu.matching.distances import distance_between
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, kernel
from torchdesc._primitives.matching.matches import pair_distances


@kernel
def _measure(
    first: Array,  # (B or 1,K,D)
    second: Array,  # (B or 1,L,D)
    indices: Array,  # (B,K)
    distances: Array,  # (B,K)
) -> None:
    """``|first[slot] - second[partner]|``, or zero where there is no partner."""
    for image in range(len(indices)):
        ours = first[image % len(first)]
        theirs = second[image % len(second)]
        for slot in range(indices.shape[1]):
            partner = indices[image, slot]
            distances[image, slot] = distance_between(ours[slot], theirs[partner]) if partner >= 0 else 0.0


@BACKEND.forward(pair_distances)
def forward(first: Array, second: Array, indices: Array) -> Array:
    distances = np.empty(indices.shape, first.dtype)
    _measure(first, second, indices, distances)
    return distances
