"""Matching with the help of the frames' geometry.

1. Seeds are mutual nearest neighbours at a loose ratio. A seed stays if enough nearby seeds agree with its local map.
2. For every keypoint, a robust affine fit to the nearest matches predicts its place and its frame in the other image.
   Its partner is the nearest descriptor among the keypoints at that place.
3. The second step runs again from the matches that it found.

If that gives nothing and the keypoints are few, the plain matches stand in.

Lengths are in the units of :func:`comparable_frames`: about pixels of an image that is 1,000 across.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.chunks import chunk_length, join
from torchdesc._matching.nearest import as_matches, paired_sets
from torchdesc._primitives.matching.bare_frames import corrected_frames, seed_corrections
from torchdesc._primitives.matching.frame_units import Comparable, comparable_frames
from torchdesc._primitives.matching.local_maps import fit_local_maps
from torchdesc._primitives.matching.matches import DescriptorSet, find_seeds, usable_slots
from torchdesc._primitives.matching.nearest_points import distinct_matches, nearest_points
from torchdesc._primitives.matching.partners import Guidance, best_partners
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.frames import check_frames, pad_slots
from torchdesc._types.results import Features, Matches

# A keypoint may be its own nearest match, so one more is asked for than is used.
_SEED_NEIGHBOURS, _GUIDES = 24 + 1, 12 + 1
# So many keypoints around a predicted place are looked at.
_CANDIDATES = 8
_LEAST_SUPPORT = 4
_LEAST_SEEDS = 8
_ROUNDS = 2
# About the most temporary values that the geometry takes for a slot.
_VALUES_PER_SLOT = 128


class _Side(NamedTuple):
    """One image's keypoints: ``(B,K,4)`` or ``(B,K,2,3)`` frames, ``(B,K,D)`` descriptors, and ``(B,K)``."""

    frames: Tensor
    descriptors: Tensor
    valid: Tensor


def _as_side(name: str, features: Features, own: DescriptorSet) -> _Side:
    """A slot whose descriptor cannot be used is unused."""
    descriptors = own.descriptors.detach()
    is_affine = check_frames(f"{name}.frames", features.frames)
    if features.frames.shape[: -2 if is_affine else -1] != features.valid.shape:
        raise ValueError(
            f"{name}.frames must have the slots {tuple(features.valid.shape)} of {name}.valid, "
            f"got {tuple(features.frames.shape)}"
        )
    tensors.on_device(f"{name}.frames", features.frames, descriptors.device, "descriptors'")
    frames = features.frames.detach().to(descriptors.dtype)
    frames = frames.reshape(descriptors.shape[0], features.valid.shape[-1], *frames.shape[features.valid.ndim :])
    return _Side(pad_slots(frames, descriptors.shape[1]), descriptors, usable_slots(descriptors, own.valid))


def _supported(ours: Tensor, theirs: Tensor, seeds: Tensor, neighbours: Tensor) -> Tensor:
    """The seeds that their neighbours bear out; or none, if those are too few to tell from chance."""
    stays = fit_local_maps(ours, theirs, seeds, neighbours, from_own_match=True).support >= _LEAST_SUPPORT
    return torch.where(stays & (stays.sum(1, keepdim=True) >= _LEAST_SEEDS), seeds, -1)


def _first_partners(frames: Comparable, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """The seeds that stay, and our frames. If those lack a scale or an angle, the nearest such seed supplies it."""
    ours, theirs = frames.ours, frames.theirs
    neighbours = nearest_points(ours, seeds >= 0, ours, distinct_matches(ours, seeds), _SEED_NEIGHBOURS)
    if may_inspect(ours) and not frames.lacking.any():
        return _supported(ours, theirs, seeds, neighbours), ours
    corrections = seed_corrections(ours, theirs, seeds, neighbours, frames.lacking)
    partners = _supported(corrected_frames(ours, corrections, None), theirs, seeds, neighbours)
    nearest_seed = nearest_points(ours, frames.our_valid, ours, partners >= 0, 1)[..., 0]
    return partners, corrected_frames(ours, corrections, nearest_seed)


def _match_images(first: _Side, second: _Side, ratio: float, tolerance: float) -> Tensor:
    """``(B,K)``, by the three steps above. Either side may have a batch of one."""
    frames = comparable_frames(first.frames, first.valid, second.frames, second.valid)
    own_valid = frames.our_valid[: first.valid.shape[0]], frames.their_valid[: second.valid.shape[0]]
    seeds = find_seeds(first.descriptors, second.descriptors, *own_valid, ratio)
    partners, ours = _first_partners(frames, seeds.partners)
    for _ in range(_ROUNDS):
        guides = nearest_points(ours, frames.our_valid, ours, distinct_matches(ours, partners), _GUIDES)
        maps, support = fit_local_maps(ours, frames.theirs, partners, guides, from_own_match=False)
        nearby = nearest_points(maps, support >= _LEAST_SUPPORT, frames.theirs, frames.their_valid, _CANDIDATES)
        guidance = Guidance(ours, frames.theirs, maps, nearby, tolerance)
        partners = best_partners(first.descriptors, second.descriptors, guidance, seeds)
    has_found_some = partners.amax(1, keepdim=True) >= 0
    return torch.where(has_found_some, partners, seeds.fallback)


def _match_in_groups(first: _Side, second: _Side, ratio: float, tolerance: float) -> Tensor:
    """A single set meets a few images at a time, so that it is never held once for each image of a gallery."""
    counts = first.valid.shape[0], second.valid.shape[0]
    if not is_symbolic(*counts) and 0 in counts:
        return first.valid.new_empty(0, first.valid.shape[1], dtype=torch.int64)
    if counts[0] == counts[1] or is_symbolic(*counts):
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
    ratio = checks.number("ratio", ratio, high=1, positive=True)
    return ratio, checks.number("tolerance", tolerance, high=100, positive=True)


@documented()
def match_guided(first: Features, second: Features, ratio: float = 0.9, tolerance: float = 4.0) -> Matches:
    """Matches two :class:`Features` with the help of their frames, as :class:`Matches` ``(B,K)``.

    It finds the matches that :func:`match` loses to the ratio test on repeated structure, and drops those that their
    neighbours contradict. It suits any descriptor and either kind of frame, but needs scenes that are rigid or smooth
    in patches. Where all frames have one scale or one angle, neighbouring seeds supply the zoom or the turn.

    Where fewer than eight seeds agree with their neighbours, as between unrelated images, there is no match at all.
    But if either image has fewer than 100 keypoints, that proves nothing, and the result is then that of :func:`match`.
    Distances are differentiable, and memory is bounded.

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
