"""Matching with the help of the frames' geometry.

1. Seeds are mutual nearest neighbours at a loose ratio. A seed stays if enough nearby seeds agree with its local map.
2. For every keypoint, a robust affine fit to the nearest matches predicts its place and its frame in the other image.
   Its partner is the nearest descriptor among the keypoints at that place.
3. The second step runs again from the matches that it found.

Lengths are in the units of :func:`_unit`, which make them about pixels of an image that is 1,000 across.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.frames import check_frames, is_usable, pad_slots, take_slots, to_affine
from torchdesc._base.help import documented
from torchdesc._base.module import Configured
from torchdesc._base.results import Features, Matches
from torchdesc._pipelines.matching import as_matches, paired_sets
from torchdesc._primitives.local_maps import fit_local_maps
from torchdesc._primitives.matches import common_unit, pair_distances, usable
from torchdesc._primitives.nearest_points import nearest_points
from torchdesc._primitives.neighbours import nearest_neighbours
from torchdesc._primitives.shared.plane import place_of, shape_of

# The root mean square distance of an image's keypoints from their mean.
_SPREAD = 320.0
_SEED_NEIGHBOURS, _GUIDES, _CANDIDATES = 24, 12, 2
_LEAST_SUPPORT = 4
_LEAST_SEEDS = 8
# How far a seed may lie from where its neighbours put it.
_SEED_RESIDUAL = 6.0
# How far a partner's map may differ from the fitted one, as a share of its norm.
_LIKENESS = 1.0
# How far a partner's descriptor may be, in multiples of the mean distance to a second nearest neighbour: exactly at
# the predicted place, and at the edge of the tolerance.
_FURTHEST_AT_PLACE, _FURTHEST_AT_EDGE = 2.1, 1.1
_ROUNDS = 2


class _Side(NamedTuple):
    """One image's keypoints: ``(B,K,2,3)`` frames in units of length, ``(B,K,D)`` descriptors, and ``(B,K)``."""

    frames: Tensor
    descriptors: Tensor
    valid: Tensor


def _unit(points: Tensor, valid: Tensor) -> Tensor:
    """``(B,1,1)``: the pixels in a unit of length. Features do not know their image's size, but they fill it."""
    shares = valid[..., None] / valid.sum(1).clamp(min=1)[:, None, None]
    deviations = points - (shares * points).sum(1, keepdim=True)
    return (shares * deviations.square()).sum((1, 2), keepdim=True).sqrt().clamp(min=1e-3) / _SPREAD


def _frames_in_units(name: str, features: Features, valid: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """``(B,K,2,3)``, with a harmless frame in unused slots; and the slots whose frames can be used."""
    is_affine = check_frames(f"{name}.frames", features.frames)
    if features.frames.shape[: -2 if is_affine else -1] != features.valid.shape:
        raise ValueError(
            f"{name}.frames must have the slots {tuple(features.valid.shape)} of {name}.valid, "
            f"got {tuple(features.frames.shape)}"
        )
    frames = features.frames.detach().to(like.dtype)
    frames = frames.reshape(valid.shape[0], features.valid.shape[-1], *frames.shape[features.valid.ndim :])
    frames = pad_slots(frames, valid.shape[1])
    valid = valid & is_usable(frames)
    frames = torch.where(
        valid[..., None, None], to_affine(frames), torch.eye(2, 3, dtype=like.dtype, device=like.device)
    )
    return frames / _unit(frames[..., 2], valid)[..., None], valid


def _seeds(ours: _Side, theirs: _Side, ratio: float) -> tuple[Tensor, Tensor]:
    """Each slot's partner or -1; and ``(B,1)``, the mean distance to a second nearest neighbour."""
    found = nearest_neighbours(ours.descriptors, theirs.descriptors, ours.valid, theirs.valid)
    nearest = pair_distances(ours.descriptors, theirs.descriptors, found.nearest)
    runner_up = pair_distances(ours.descriptors, theirs.descriptors, found.runner_up)
    own_slots = torch.arange(nearest.shape[1], device=nearest.device)
    is_mutual = found.backward.gather(1, found.nearest.clamp(min=0)) == own_slots
    typical = runner_up.sum(1, keepdim=True) / (found.runner_up >= 0).sum(1, keepdim=True).clamp(min=1)
    return torch.where(is_mutual & (nearest < ratio * runner_up), found.nearest, -1), typical


def _nearest(places: Tensor, asks: Tensor, side: _Side, offers: Tensor, count: int) -> Tensor:
    """The slots of a side that lie nearest to ``(B,K,2)`` places. Where ``asks`` is false there are none."""
    return nearest_points(torch.where(asks[..., None], places, math.nan), side.frames[..., 2], offers, count)


def _supported(ours: _Side, theirs: _Side, seeds: Tensor) -> Tensor:
    """The seeds that their neighbours bear out; or none, if those are too few to tell from chance."""
    # A seed is its own nearest neighbour, so one more is asked for.
    neighbours = _nearest(ours.frames[..., 2], seeds >= 0, ours, seeds >= 0, _SEED_NEIGHBOURS + 1)
    fitted = fit_local_maps(ours.frames, theirs.frames, seeds, neighbours, from_own_match=True)
    misses = place_of(fitted.maps).minus(place_of(take_slots(theirs.frames, seeds.clamp(min=0))))
    stays = (fitted.support >= _LEAST_SUPPORT) & (misses.squared() < _SEED_RESIDUAL**2)
    return torch.where(stays & (stays.sum(1, keepdim=True) >= _LEAST_SEEDS), seeds, -1)


def _guided(ours: _Side, theirs: _Side, partners: Tensor, radius: float, typical: Tensor) -> Tensor:
    """New partners for all keypoints, from the places that the present ones predict."""
    neighbours = _nearest(ours.frames[..., 2], ours.valid, ours, partners >= 0, _GUIDES + 1)
    fitted = fit_local_maps(ours.frames, theirs.frames, partners, neighbours, from_own_match=False)
    candidates = _nearest(fitted.maps[..., 2], fitted.support >= _LEAST_SUPPORT, theirs, theirs.valid, _CANDIDATES)
    by_candidate = []
    for slots in candidates.unbind(-1):
        others = take_slots(theirs.frames, slots.clamp(min=0))
        miss = place_of(others).minus(place_of(fitted.maps)).squared().sqrt() / radius
        is_placed = (slots >= 0) & (miss < 1)
        furthest = typical * (_FURTHEST_AT_PLACE + (_FURTHEST_AT_EDGE - _FURTHEST_AT_PLACE) * miss)
        is_like = shape_of(fitted.maps).is_like(shape_of(others).times(shape_of(ours.frames).inverse()), _LIKENESS)
        distances = pair_distances(ours.descriptors, theirs.descriptors, torch.where(is_placed, slots, -1))
        by_candidate.append(torch.where(is_placed & is_like & (distances < furthest), distances, math.inf))
    distances = torch.stack(by_candidate, -1)
    best = distances.argmin(-1, keepdim=True)
    return _one_to_one(
        candidates.gather(-1, best)[..., 0].clamp(min=0), distances.gather(-1, best)[..., 0], theirs.valid
    )


def _one_to_one(partners: Tensor, distances: Tensor, their_slots: Tensor) -> Tensor:
    """Of the keypoints that want one partner, the nearest gets it, and of equally near ones the first."""

    def is_least(values: Tensor) -> Tensor:
        least = torch.full_like(their_slots, math.inf, dtype=values.dtype).scatter_reduce(1, partners, values, "amin")
        return (values == least.gather(1, partners)) & (values < math.inf)

    slots = torch.arange(partners.shape[1], device=partners.device, dtype=distances.dtype)
    return torch.where(is_least(torch.where(is_least(distances), slots, math.inf)), partners, -1)


def _checked_settings(ratio: Any, tolerance: Any) -> tuple[float, float]:
    return checks.number("ratio", ratio, high=1, positive=True), checks.number(
        "tolerance", tolerance, high=100, positive=True
    )


@documented()
def match_guided(first: Features, second: Features, ratio: float = 0.9, tolerance: float = 4.0) -> Matches:
    """Matches two :class:`Features` with the help of their frames, as :class:`Matches` ``(B,K)``.

    It finds the matches that :func:`match` loses to the ratio test on repeated structure, and drops those that their
    neighbours contradict. It suits any descriptor and either kind of frame, but needs scenes that are rigid or smooth
    in patches. Upright frames allow a turn of about 30°.

    Where fewer than eight seeds agree with their neighbours, as between unrelated images, there is no match at all.
    Use :func:`match` for a few dozen features. Distances are differentiable, and memory is bounded.

    Args:
        first: the features of one image or a batch, with frames ``(B,K,4)`` or ``(B,K,2,3)``.
        second: the same, with any number of slots. If either is a single set, it meets each image of the other's batch.
        ratio: a seed must be nearer than this share of the second nearest descriptor.
        tolerance: how far a partner may lie from its predicted place, in thousandths of the image's side. That side is
            estimated from the spread of the keypoints, so the same value serves images of any size.

    >>> import torch, torchdesc as td
    >>> image = torch.rand(1, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> first, second = td.SIFT(200)(image), td.SIFT(200)(image.rot90(1, (2, 3)))
    >>> bool(td.match_guided(first, second).valid.sum() > 100)
    True
    """
    ratio, tolerance = _checked_settings(ratio, tolerance)
    for name, features in (("first", first), ("second", second)):
        if not isinstance(features, Features):
            raise TypeError(f"{name} must be Features, whose frames guide the search, got {type(features).__name__}")
    our_set, their_set, shape, dtype = paired_sets(first, second, None, None)
    sets = [usable(own.descriptors.detach(), own.valid) for own in (our_set, their_set)]
    unit, images, sides = common_unit(sets[0], sets[1]), math.prod(shape[:-1]), []
    for name, features, own in zip(("first", "second"), (first, second), sets):
        frames, valid = _frames_in_units(name, features, own.valid, unit)
        sides.append(_Side(frames.expand(images, -1, -1, -1), own.descriptors / unit, valid.expand(images, -1)))
    ours, theirs = sides

    seeds, typical_distance = _seeds(ours, theirs, ratio)
    partners = _supported(ours, theirs, seeds)
    for _ in range(_ROUNDS):
        partners = _guided(ours, theirs, partners, tolerance, typical_distance)
    return as_matches(partners, our_set, their_set, shape, dtype)


@documented(match_guided)
class GuidedMatcher(Configured):
    """:func:`match_guided` as a module: two :class:`Features` ``(B,K,...)`` to :class:`Matches` ``(B,K)``."""

    def __init__(self, ratio: float = 0.9, tolerance: float = 4.0) -> None:
        super().__init__()
        self.ratio, self.tolerance = _checked_settings(ratio, tolerance)

    def forward(self, first: Features, second: Features) -> Matches:
        """Matches each slot of ``first`` to one of ``second``, or to none."""
        return match_guided(first, second, self.ratio, self.tolerance)
