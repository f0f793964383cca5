"""Each keypoint's partner, among the keypoints at the place that its neighbours' matches predict."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.matching.matches import Seeds, pair_distances
from torchdesc._primitives.shared.plane import place_of, shape_of
from torchdesc._types.frames import take_slots

# How far a partner's map may differ from the fitted one, as a share of its norm.
LIKENESS = 1.0
# How far a partner's descriptor may be, in multiples of the mean distance to a second nearest neighbour: exactly at
# the predicted place, and at the edge of the tolerance.
FURTHEST_AT_PLACE, FURTHEST_AT_EDGE = 2.1, 1.1


class Guidance(NamedTuple):
    """What the geometry says.

    Attributes:
        ours: ``(B,K,2,3)`` frames.
        theirs: ``(B,L,2,3)`` frames.
        maps: ``(B,K,2,3)``, as ``[matrix | where the keypoint goes]``.
        nearby: ``(B,K,N)``, the slots of ``theirs`` that lie nearest to there, or -1. There are at least two.
        tolerance: how far from there a partner may lie.
    """

    ours: Tensor
    theirs: Tensor
    maps: Tensor
    nearby: Tensor
    tolerance: float


def _one_to_one(partners: Tensor, distances: Tensor, their_slots: Tensor) -> Tensor:
    """Of the keypoints that want one partner, the nearest gets it, and of equally near ones the first."""

    def is_least(values: Tensor) -> Tensor:
        least = torch.full_like(their_slots, math.inf, dtype=values.dtype).scatter_reduce(1, partners, values, "amin")
        return (values == least.gather(1, partners)) & (values < math.inf)

    slots = torch.arange(partners.shape[1], device=partners.device, dtype=distances.dtype)
    return torch.where(is_least(torch.where(is_least(distances), slots, math.inf)), partners, -1)


def _like(guidance: Guidance, **_: Any) -> Tensor:
    return guidance.nearby.new_empty(guidance.nearby.shape[:2])


@primitive(_like)
def best_partners(first: Tensor, second: Tensor, guidance: Guidance, seeds: Seeds) -> Tensor:
    """``(B,K)``: slots of ``second``, each at most once, or -1.

    A candidate shares its place with one of the two nearest keypoints, and has a frame like the predicted one. The
    further it lies from the predicted place, the nearer its descriptor must be. The nearest descriptor wins.

    Args:
        first: ``(B or 1,K,D)`` descriptors.
        second: ``(B or 1,L,D)``.
        guidance: the candidates.
        seeds: the nearest descriptor is a candidate too, however many keypoints share its place.
    """
    slots = torch.cat([guidance.nearby, seeds.nearest[..., None]], -1)
    others = take_slots(guidance.theirs, slots.clamp(min=0).flatten(1)).unflatten(1, slots.shape[1:])
    place = place_of(others)
    at_first, at_second = [
        (place.x == place.x[..., rank, None]) & (place.y == place.y[..., rank, None]) & (slots[..., rank, None] >= 0)
        for rank in (0, 1)
    ]
    maps = guidance.maps[:, :, None]
    miss = place.minus(place_of(maps)).squared().sqrt() / guidance.tolerance
    implied = shape_of(others).times(shape_of(guidance.ours[:, :, None]).inverse())
    slots = torch.where((at_first | at_second) & (miss < 1) & shape_of(maps).is_like(implied, LIKENESS), slots, -1)

    distances = torch.stack([pair_distances(first, second, own) for own in slots.unbind(-1)], -1)
    furthest = seeds.typical_distance[..., None] * (FURTHEST_AT_PLACE + (FURTHEST_AT_EDGE - FURTHEST_AT_PLACE) * miss)
    distances = torch.where((slots >= 0) & (distances < furthest), distances, math.inf)
    best = distances.argmin(-1, keepdim=True)
    wanted = slots.gather(-1, best)[..., 0].clamp(min=0)
    return _one_to_one(wanted, distances.gather(-1, best)[..., 0], guidance.theirs[..., 0, 0])
