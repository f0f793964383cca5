"""Which descriptors of two sets match, and how far apart they are.

A match must be nearer than ``ratio`` times the second nearest, as in section 7.1 of Lowe (IJCV 2004).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic
from torchdesc._dispatch.chunks import chunk_length, join
from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.matching.neighbours import Neighbours, nearest_neighbours
from torchdesc._types.numerics import peak, safe_sqrt

# Fewer keypoints than this may lie too far apart to bear each other out.
FEW_KEYPOINTS = 100
# The default of `match`.
PLAIN_RATIO = 0.8


class DescriptorSet(NamedTuple):
    """``(B or 1,K,D)`` descriptors, with at least one slot; and ``(B or 1,K)``, which may match, or None for all."""

    descriptors: Tensor
    valid: Tensor | None


class UsableSet(NamedTuple):
    """``(B,K,D)`` descriptors, zero where not ``valid``; and ``(B,K)``, the largest absolute value of each, or one."""

    descriptors: Tensor
    valid: Tensor
    peaks: Tensor


def _takes_part(peaks: Tensor, valid: Tensor | None) -> Tensor:
    is_usable = (peaks > 0) & (peaks < math.inf)
    return is_usable if valid is None else is_usable & valid


@primitive(lambda descriptors, **_: descriptors.new_empty(descriptors.shape[:2], dtype=torch.bool))
def usable_slots(descriptors: Tensor, valid: Tensor | None) -> Tensor:
    """``(B,K)``: which of the ``valid`` ones of ``(B,K,D)`` descriptors are neither zero nor infinite nor NaN."""
    return _takes_part(peak(descriptors, -1)[..., 0], valid)


def usable(descriptors: Tensor, valid: Tensor | None) -> UsableSet:
    peaks = peak(descriptors, -1)[..., 0]
    is_usable = _takes_part(peaks, valid)
    return UsableSet(torch.where(is_usable[..., None], descriptors, 0), is_usable, torch.where(is_usable, peaks, 1))


def common_unit(first: UsableSet, second: UsableSet) -> Tensor:
    """``(B,1,1)``: a power of two near the descriptors' typical size. In that unit, squares stay in range."""
    exponents = first.peaks.log2().sum(1) + second.peaks.log2().sum(1)
    return (exponents / (first.valid.sum(1) + second.valid.sum(1)).clamp(min=1)).floor().exp2()[:, None, None]


def _partners(second: Tensor, indices: Tensor) -> Tensor:
    """``(B,K,D)``: the rows of ``second`` at ``indices``, and the first row for -1."""
    starts = torch.arange(second.shape[0], device=second.device)[:, None] * second.shape[1]
    return second.flatten(0, 1).index_select(0, (indices.clamp(min=0) + starts).flatten()).unflatten(0, indices.shape)


def _is_mutual(found: Neighbours) -> Tensor:
    own_slots = torch.arange(found.nearest.shape[1], device=found.nearest.device)
    return found.backward.gather(1, found.nearest.clamp(min=0)) == own_slots


def _like(first: Tensor, second: Tensor, **_: Any) -> Tensor:
    images = torch.broadcast_shapes(first.shape[:1], second.shape[:1])
    return first.new_empty(*images, first.shape[1], dtype=torch.int64)


@primitive(_like)
def find_matches(
    first: Tensor,
    second: Tensor,
    first_valid: Tensor | None,
    second_valid: Tensor | None,
    ratio: float | None,
    mutual: bool,
) -> Tensor:
    """``(B,K)``: each slot's partner in ``second``, or -1. A set whose batch is one meets every image of the other.

    Args:
        first: ``(B or 1,K,D)``, with ``K`` at least one.
        second: ``(B or 1,L,D)``, likewise.
        first_valid: the slots that may take part, in the shape of their set; None for all.
        second_valid: likewise.
        ratio: a match must be nearer than this share of the second nearest, which must exist; or None.
        mutual: whether it must be the nearest in both directions.
    """
    if first.shape[0] != second.shape[0]:
        return _one_against_many(first, second, (first_valid, second_valid), ratio, mutual)
    ours, theirs = usable(first, first_valid), usable(second, second_valid)
    unit = common_unit(ours, theirs)
    first, second = ours.descriptors / unit, theirs.descriptors / unit
    found = nearest_neighbours(first, second, ours.valid, theirs.valid)
    is_match = found.nearest >= 0
    if ratio is not None:
        nearest, runner_up = [pair_distances(first, second, index) for index in (found.nearest, found.runner_up)]
        is_match = (found.runner_up >= 0) & (nearest < ratio * runner_up)
    if mutual:
        is_match = is_match & _is_mutual(found)
    return torch.where(is_match, found.nearest, -1)


def _one_against_many(first: Tensor, second: Tensor, valid: Any, ratio: float | None, mutual: bool) -> Tensor:
    """A few images at a time, so that the single set is never held once for each image of the batch."""
    images = _like(first, second).shape[0]
    given = first, second, *valid
    sets: list[Any] = [None if value is None else value.expand(images, *value.shape[1:]) for value in given]
    if is_symbolic(images) or images == 0:
        return find_matches(sets[0], sets[1], sets[2], sets[3], ratio, mutual)
    together = chunk_length(max(first.shape[1], second.shape[1]) * max(first.shape[2], 1), first)
    found = []
    for start in range(0, images, together):
        group: list[Any] = [None if value is None else value[start : start + together] for value in sets]
        found.append(find_matches(group[0], group[1], group[2], group[3], ratio, mutual))
    return join(found)


@primitive(lambda first, indices, **_: first.new_empty(indices.shape), differentiable=("first", "second"))
def pair_distances(first: Tensor, second: Tensor, indices: Tensor) -> Tensor:
    """``(B,K)``: the Euclidean distance from each slot to its partner, or zero if it has none.

    Args:
        first: ``(B or 1,K,D)``.
        second: ``(B or 1,L,D)``.
        indices: ``(B,K)``, from :func:`find_matches`.
    """
    is_match = (indices >= 0)[..., None]
    ours = torch.where(is_match, first, 0)
    theirs = torch.where(is_match, _partners(second, indices), 0)
    # Dividing by a power of two rounds nothing, and keeps the squares in range.
    size = torch.maximum(peak(ours, -1), peak(theirs, -1))
    unit = torch.where(size > 0, size.log2() - 1, 0).floor().exp2().clamp(min=torch.finfo(size.dtype).tiny)
    gaps = ours / unit - theirs / unit
    return safe_sqrt((gaps * gaps).sum(-1)) * unit[..., 0]


class Seeds(NamedTuple):
    """What the descriptors alone say.

    Attributes:
        partners: ``(B,K)``, each slot's partner, or -1.
        nearest: ``(B,K)``, its nearest descriptor, whether or not that passes the tests.
        typical_distance: ``(B,1)``, the mean distance to a second nearest descriptor.
        fallback: ``(B,K)``, the partners that also pass ``PLAIN_RATIO``. All are -1 unless one of the two sets has
            fewer than ``FEW_KEYPOINTS``.
    """

    partners: Tensor
    nearest: Tensor
    typical_distance: Tensor
    fallback: Tensor


def _seeds_like(first: Tensor, second: Tensor, **_: Any) -> Seeds:
    partners = _like(first, second)
    typical = first.new_empty(partners.shape[0], 1)
    return Seeds(partners, torch.empty_like(partners), typical, torch.empty_like(partners))


@primitive(_seeds_like)
def find_seeds(first: Tensor, second: Tensor, first_valid: Tensor, second_valid: Tensor, ratio: float) -> Seeds:
    """The mutual matches of :func:`find_matches`, with what guided matching needs to know of the others."""
    ours, theirs = usable(first, first_valid), usable(second, second_valid)
    unit = common_unit(ours, theirs)
    valid = [side.valid.expand(unit.shape[0], -1) for side in (ours, theirs)]
    found = nearest_neighbours(ours.descriptors / unit, theirs.descriptors / unit, valid[0], valid[1])
    nearest, runner_up = [pair_distances(first, second, index) for index in (found.nearest, found.runner_up)]
    partners = torch.where(_is_mutual(found) & (nearest < ratio * runner_up), found.nearest, -1)
    typical_distance = runner_up.sum(1, keepdim=True) / (found.runner_up >= 0).sum(1, keepdim=True).clamp(min=1)
    are_few = torch.minimum(valid[0].sum(1), valid[1].sum(1)) < FEW_KEYPOINTS
    fallback = torch.where(are_few[:, None] & (nearest < PLAIN_RATIO * runner_up), partners, -1)
    return Seeds(partners, found.nearest, typical_distance, fallback)
