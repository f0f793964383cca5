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
from torchdesc._base.modes import is_symbolic
from torchdesc._base.module import Configured
from torchdesc._base.results import Features, Matches
from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.chunks import chunk_length, join
from torchdesc._pipelines.bare_frames import corrected, lacking_parts
from torchdesc._pipelines.matching import DescriptorSet, as_matches, paired_sets
from torchdesc._primitives.matching.local_maps import fit_local_maps
from torchdesc._primitives.matching.matches import common_unit, is_usable_descriptor, pair_distances, usable
from torchdesc._primitives.matching.nearest_points import nearest_points
from torchdesc._primitives.matching.neighbours import nearest_neighbours
from torchdesc._primitives.shared.plane import place_of, shape_of

# The root mean square distance of an image's keypoints from their mean.
_SPREAD = 320.0
# A keypoint's own error does not shrink with its image, so a unit has at least so many pixels.
_LEAST_UNIT = 0.5
# Keypoints whose spread is below this cannot be in pixels, and get no floor.
_LEAST_PIXEL_SPREAD = 2.0
_SEED_NEIGHBOURS, _GUIDES = 24, 12
# A partner lies at the place of one of the two nearest keypoints. Among so many, others are looked for at those places.
_PLACES, _CANDIDATES = 2, 8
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
# About the most temporary values that the geometry takes for a slot.
_VALUES_PER_SLOT = 128


class _Side(NamedTuple):
    """One image's keypoints: ``(B,K,2,3)`` frames in units of length, ``(B,K,D)`` descriptors, and ``(B,K)``."""

    frames: Tensor
    descriptors: Tensor
    valid: Tensor

    def with_frames(self, frames: Tensor) -> "_Side":
        return _Side(frames, self.descriptors, self.valid)


def _unit(points: Tensor, valid: Tensor) -> Tensor:
    """``(B,1,1)``: the pixels in a unit of length. Features do not know their image's size, but they fill it."""
    shares = valid[..., None] / valid.sum(1).clamp(min=1)[:, None, None]
    deviations = points - (shares * points).sum(1, keepdim=True)
    spread = (shares * deviations.square()).sum((1, 2), keepdim=True).sqrt().clamp(min=1e-3)
    return torch.where(spread > _LEAST_PIXEL_SPREAD, spread.clamp(min=_LEAST_UNIT * _SPREAD), spread) / _SPREAD


def _as_side(name: str, features: Features, own: DescriptorSet) -> _Side:
    """Unused slots get a harmless frame. A slot whose frame or descriptor cannot be used is unused."""
    like = own.descriptors.detach()
    valid = is_usable_descriptor(like, own.valid)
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
    return _Side(frames / _unit(frames[..., 2], valid)[..., None], like, valid)


class _Seeds(NamedTuple):
    """What the descriptors alone say.

    Attributes:
        partners: ``(B,K)``, each slot's partner, or -1.
        nearest: ``(B,K)``, its nearest descriptor, whether or not that passes the tests.
        typical_distance: ``(B,1)``, the mean distance to a second nearest descriptor.
    """

    partners: Tensor
    nearest: Tensor
    typical_distance: Tensor


def _seeds(ours: _Side, theirs: _Side, ratio: float) -> _Seeds:
    found = nearest_neighbours(ours.descriptors, theirs.descriptors, ours.valid, theirs.valid)
    nearest = pair_distances(ours.descriptors, theirs.descriptors, found.nearest)
    runner_up = pair_distances(ours.descriptors, theirs.descriptors, found.runner_up)
    own_slots = torch.arange(nearest.shape[1], device=nearest.device)
    is_mutual = found.backward.gather(1, found.nearest.clamp(min=0)) == own_slots
    typical = runner_up.sum(1, keepdim=True) / (found.runner_up >= 0).sum(1, keepdim=True).clamp(min=1)
    return _Seeds(torch.where(is_mutual & (nearest < ratio * runner_up), found.nearest, -1), found.nearest, typical)


def _nearest(places: Tensor, asks: Tensor, side: _Side, offers: Tensor, count: int) -> Tensor:
    """The slots of a side that lie nearest to ``(B,K,2)`` places. Where ``asks`` is false there are none."""
    return nearest_points(torch.where(asks[..., None], places, math.nan), side.frames[..., 2], offers, count)


def _nearest_matches(ours: _Side, asks: Tensor, partners: Tensor, count: int) -> Tensor:
    """The matched slots around each keypoint. A keypoint may be its own nearest, so one more is asked for.

    A point that is described at several scales or angles counts once, or a few places would fill the list.
    """
    places, is_matched = ours.frames[..., 2], partners >= 0
    first_at_place = _nearest(places, is_matched, ours, is_matched, 1)[..., 0]
    is_first = first_at_place == torch.arange(partners.shape[1], device=partners.device)
    return _nearest(places, asks, ours, is_first, count + 1)


def _supported(ours: _Side, theirs: _Side, seeds: Tensor, neighbours: Tensor) -> Tensor:
    """The seeds that their neighbours bear out; or none, if those are too few to tell from chance."""
    fitted = fit_local_maps(ours.frames, theirs.frames, seeds, neighbours, from_own_match=True)
    misses = place_of(fitted.maps).minus(place_of(take_slots(theirs.frames, seeds.clamp(min=0))))
    stays = (fitted.support >= _LEAST_SUPPORT) & (misses.squared() < _SEED_RESIDUAL**2)
    return torch.where(stays & (stays.sum(1, keepdim=True) >= _LEAST_SEEDS), seeds, -1)


def _candidates(theirs: _Side, places: Tensor, asks: Tensor, nearest_descriptors: Tensor) -> Tensor:
    """``(B,K,N)``: the slots that may be partners, or -1. They share a place with one of the two nearest keypoints."""
    slots = _nearest(places, asks, theirs, theirs.valid, _CANDIDATES)
    # However many keypoints share a place, the one that `match` would take is among them.
    slots = torch.cat([slots, torch.where(asks, nearest_descriptors, -1)[..., None]], -1)
    own_places = take_slots(theirs.frames[..., 2], slots.clamp(min=0).flatten(1)).unflatten(1, slots.shape[1:])
    shares_a_place = (own_places[:, :, :, None] == own_places[:, :, None, :_PLACES]).all(-1).any(-1)
    return torch.where(shares_a_place, slots, -1)


def _guided(ours: _Side, theirs: _Side, partners: Tensor, radius: float, seeds: _Seeds) -> Tensor:
    """New partners for all keypoints, from the places that the present ones predict."""
    neighbours = _nearest_matches(ours, ours.valid, partners, _GUIDES)
    fitted = fit_local_maps(ours.frames, theirs.frames, partners, neighbours, from_own_match=False)
    slots = _candidates(theirs, fitted.maps[..., 2], fitted.support >= _LEAST_SUPPORT, seeds.nearest)
    maps = fitted.maps[:, :, None]
    others = take_slots(theirs.frames, slots.clamp(min=0).flatten(1)).unflatten(1, slots.shape[1:])
    miss = place_of(others).minus(place_of(maps)).squared().sqrt() / radius
    implied = shape_of(others).times(shape_of(ours.frames[:, :, None]).inverse())
    slots = torch.where((miss < 1) & shape_of(maps).is_like(implied, _LIKENESS), slots, -1)

    distances = torch.stack([pair_distances(ours.descriptors, theirs.descriptors, own) for own in slots.unbind(-1)], -1)
    furthest = _FURTHEST_AT_PLACE + (_FURTHEST_AT_EDGE - _FURTHEST_AT_PLACE) * miss
    is_near = distances < seeds.typical_distance[..., None] * furthest
    distances = torch.where((slots >= 0) & is_near, distances, math.inf)
    best = distances.argmin(-1, keepdim=True)
    return _one_to_one(slots.gather(-1, best)[..., 0].clamp(min=0), distances.gather(-1, best)[..., 0], theirs.valid)


def _one_to_one(partners: Tensor, distances: Tensor, their_slots: Tensor) -> Tensor:
    """Of the keypoints that want one partner, the nearest gets it, and of equally near ones the first."""

    def is_least(values: Tensor) -> Tensor:
        least = torch.full_like(their_slots, math.inf, dtype=values.dtype).scatter_reduce(1, partners, values, "amin")
        return (values == least.gather(1, partners)) & (values < math.inf)

    slots = torch.arange(partners.shape[1], device=partners.device, dtype=distances.dtype)
    return torch.where(is_least(torch.where(is_least(distances), slots, math.inf)), partners, -1)


def _partners(ours: _Side, theirs: _Side, ratio: float, tolerance: float) -> Tensor:
    """``(B,K)``, by the three steps above."""
    seeds = _seeds(ours, theirs, ratio)
    neighbours = _nearest_matches(ours, seeds.partners >= 0, seeds.partners, _SEED_NEIGHBOURS)
    lacking = lacking_parts(ours.frames, ours.valid, theirs.frames, theirs.valid)
    if may_inspect(ours.frames) and not (lacking.scale | lacking.angle).any():
        partners = _supported(ours, theirs, seeds.partners, neighbours)
    else:
        ours, theirs = [side.with_frames(lacking.made_alike(side.frames, side.valid)) for side in (ours, theirs)]
        fixes = lacking.corrections(ours.frames, theirs.frames, seeds.partners, neighbours)
        partners = _supported(ours.with_frames(corrected(ours.frames, fixes)), theirs, seeds.partners, neighbours)
        nearest_seed = _nearest(ours.frames[..., 2], ours.valid, ours, partners >= 0, 1)[..., 0].clamp(min=0)
        ours = ours.with_frames(corrected(ours.frames, take_slots(fixes, nearest_seed)))
    for _ in range(_ROUNDS):
        partners = _guided(ours, theirs, partners, tolerance, seeds)
    return partners


def _match_images(first: _Side, second: _Side, ratio: float, tolerance: float) -> Tensor:
    """For descriptors in any unit. Either side may have a batch of one."""
    ours, theirs = usable(first.descriptors, first.valid), usable(second.descriptors, second.valid)
    unit = common_unit(ours, theirs)
    sides = [
        _Side(
            side.frames.expand(unit.shape[0], -1, -1, -1), own.descriptors / unit, own.valid.expand(unit.shape[0], -1)
        )
        for side, own in ((first, ours), (second, theirs))
    ]
    return _partners(sides[0], sides[1], ratio, tolerance)


def _match_in_groups(first: _Side, second: _Side, ratio: float, tolerance: float) -> Tensor:
    """A single set meets a few images at a time, so that it is never held once for each image of a gallery."""
    counts = first.valid.shape[0], second.valid.shape[0]
    if counts[0] == counts[1] or is_symbolic(*counts) or 0 in counts:
        return _match_images(first, second, ratio, tolerance)
    slots, length = max(first.valid.shape[1], second.valid.shape[1]), first.descriptors.shape[2]
    together, found = chunk_length(slots * max(length, _VALUES_PER_SLOT), first.descriptors), []
    for start in range(0, max(counts), together):
        group = [
            side if count == 1 else _Side(*[field[start : start + together] for field in side])
            for side, count in zip((first, second), counts)
        ]
        found.append(_match_images(group[0], group[1], ratio, tolerance))
    return join(found)


def _checked_settings(ratio: Any, tolerance: Any) -> tuple[float, float]:
    return checks.number("ratio", ratio, high=1, positive=True), checks.number(
        "tolerance", tolerance, high=100, positive=True
    )


@documented()
def match_guided(first: Features, second: Features, ratio: float = 0.9, tolerance: float = 4.0) -> Matches:
    """Matches two :class:`Features` with the help of their frames, as :class:`Matches` ``(B,K)``.

    It finds the matches that :func:`match` loses to the ratio test on repeated structure, and drops those that their
    neighbours contradict. It suits any descriptor and either kind of frame, but needs scenes that are rigid or smooth
    in patches. Where all frames have one scale or one angle, neighbouring seeds supply the zoom or the turn.

    Where fewer than eight seeds agree with their neighbours, as between unrelated images, there is no match at all.
    Use :func:`match` for a few dozen features. Distances are differentiable, and memory is bounded.

    Args:
        first: the features of one image or a batch, with frames ``(B,K,4)`` or ``(B,K,2,3)``.
        second: the same, with any number of slots. If either is a single set, it meets each image of the other's batch.
        ratio: a seed must be nearer than this share of the second nearest descriptor.
        tolerance: how far a partner may lie from its predicted place, in thousandths of the image's side. That side is
            estimated from the spread of the keypoints, so the same value serves images of any size. It counts as at
            least 500 pixels, which gives the default a floor of two pixels.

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
    ours, theirs = _as_side("first", first, our_set), _as_side("second", second, their_set)
    partners = _match_in_groups(ours, theirs, ratio, tolerance)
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
