"""Each keypoint's partner. Only a candidate that passes the geometry's tests has its descriptor read."""

import math

import numpy as np

from torchdesc._backends.cpu.matching.distances import distance_between
from torchdesc._backends.cpu.shared.runtime import BACKEND, Array, helper, kernel
from torchdesc._primitives.matching import partners as definition
from torchdesc._primitives.matching.matches import Seeds


@helper
def _shares_place(frames: Array, slot: int, other: int) -> bool:
    return other >= 0 and frames[slot, 0, 2] == frames[other, 0, 2] and frames[slot, 1, 2] == frames[other, 1, 2]


@helper
def _is_like(fitted: Array, own: Array, other: Array) -> bool:
    """Whether the matrix that two frames imply, ``other @ inverse of own``, is like that of the fitted map."""
    factor = 1 / (own[0, 0] * own[1, 1] - own[0, 1] * own[1, 0])
    gap = 0.0
    norm = 0.0
    for row in range(2):
        left = (other[row, 0] * own[1, 1] - other[row, 1] * own[1, 0]) * factor
        right = (other[row, 1] * own[0, 0] - other[row, 0] * own[0, 1]) * factor
        gap += (fitted[row, 0] - left) ** 2 + (fitted[row, 1] - right) ** 2
        norm += fitted[row, 0] ** 2 + fitted[row, 1] ** 2
    return gap < definition.LIKENESS**2 * norm


@kernel
def _choose(
    first: Array,  # (K,D)
    second: Array,  # (L,D)
    ours: Array,  # (K,2,3)
    theirs: Array,  # (L,2,3)
    maps: Array,  # (K,2,3)
    candidates: Array,  # (K,N), the two nearest to the predicted place first
    tolerance: float,
    typical_distance: float,
    partners: Array,  # (K,) of -1
    distances: Array,  # (K,) of infinity
    owners: Array,  # (L,) of -1, scratch
) -> None:
    """One pair of images. Each keypoint takes its best candidate, unless a nearer keypoint wants that too."""
    for slot in range(len(candidates)):
        fitted = maps[slot]
        nearby = candidates[slot]
        best = -1
        for candidate in nearby:
            if candidate < 0:
                continue
            other = theirs[candidate]
            miss = math.sqrt((other[0, 2] - fitted[0, 2]) ** 2 + (other[1, 2] - fitted[1, 2]) ** 2) / tolerance
            is_there = _shares_place(theirs, candidate, nearby[0]) or _shares_place(theirs, candidate, nearby[1])
            if not (is_there and miss < 1 and _is_like(fitted, ours[slot], other)):
                continue
            # Rounded as it will be stored, so that equal descriptors tie.
            distance = distances.dtype.type(distance_between(first[slot], second[candidate]))
            furthest = typical_distance * (
                definition.FURTHEST_AT_PLACE + (definition.FURTHEST_AT_EDGE - definition.FURTHEST_AT_PLACE) * miss
            )
            if distance < furthest and distance < distances[slot]:
                distances[slot] = distance
                best = candidate
        if best < 0:
            continue
        rival = owners[best]
        if rival < 0 or distances[slot] < distances[rival]:
            if rival >= 0:
                partners[rival] = -1
            partners[slot] = best
            owners[best] = slot


@BACKEND.forward(definition.best_partners)
def forward(first: Array, second: Array, guidance: definition.Guidance, seeds: Seeds) -> Array:
    ours, theirs, maps = map(np.asarray, (guidance.ours, guidance.theirs, guidance.maps))
    candidates = np.concatenate([guidance.nearby, seeds.nearest[..., None]], axis=-1)
    partners = np.full(candidates.shape[:2], -1, np.int64)
    for image in range(len(partners)):
        _choose(
            first=first[image % len(first)],
            second=second[image % len(second)],
            ours=ours[image],
            theirs=theirs[image],
            maps=maps[image],
            candidates=candidates[image],
            tolerance=guidance.tolerance,
            typical_distance=float(seeds.typical_distance[image, 0]),
            partners=partners[image],
            distances=np.full(first.shape[1], np.inf, first.dtype),
            owners=np.full(second.shape[1], -1, np.int64),
        )
    return partners
