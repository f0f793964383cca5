"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.matching.bare_frames import VOTERS
from torchdesc._primitives.matching.matches import Seeds
from torchdesc._primitives.matching.partners import Guidance
from torchdesc._primitives.shared.examples import Examples

_LENGTH = 136
# More than the kernels that sum over a set take at once.
_MANY = 2200


def _two_sets(given: Examples, rows: int, columns: int) -> Arguments:
    first, second = [given.random(given.batch, given.slots(least), _LENGTH) for least in (rows, columns)]
    first = first * torch.linspace(0.8, 1.2, first.shape[1], dtype=torch.float32)[:, None]
    return dict(first=first, second=second, first_valid=first[..., 0] > 0.2, second_valid=second[..., 0] > 0.2)


def _indices(given: Examples, count: int) -> Tensor:
    return torch.arange(count).repeat(given.batch, 1)


def for_nearest_neighbours(given: Examples) -> Arguments:
    return _two_sets(given, 20, _MANY)


def for_find_matches(given: Examples) -> Arguments:
    return dict(_two_sets(given, 20, _MANY), ratio=0.99, mutual=True)


def for_pair_distances(given: Examples) -> Arguments:
    sets = _two_sets(given, 6, 8)
    return dict(first=sets["first"], second=sets["second"], indices=_indices(given, given.slots(6)) - 1)


def for_usable_slots(given: Examples) -> Arguments:
    descriptors = given.random(given.batch, given.slots(6), _LENGTH)
    descriptors[:, 1] = 0
    descriptors[:, 2, :-1] = 0
    return dict(descriptors=descriptors, valid=descriptors[..., 0] < 0.8)


def for_find_seeds(given: Examples) -> Arguments:
    return dict(_two_sets(given, _MANY, 20), ratio=0.99)


def _frames(given: Examples, least: int) -> Tensor:
    spread = torch.tensor([0.1, 0.1, 100.0], dtype=torch.float32)
    return torch.eye(2, 3, dtype=torch.float32) + given.random(given.batch, given.slots(least), 2, 3) * spread


def for_nearest_points(given: Examples) -> Arguments:
    queries, points = _frames(given, 6), _frames(given, 400)
    return dict(queries=queries, asks=queries[..., 0, 2] > 10, points=points, valid=points[..., 0, 2] > 20, count=4)


def for_distinct_matches(given: Examples) -> Arguments:
    frames = _frames(given, 200).repeat(1, 3, 1, 1)
    return dict(frames=frames, partners=_indices(given, frames.shape[1]) - 1)


def for_comparable_frames(given: Examples) -> Arguments:
    """One side is affine, and the other has circles of one angle."""
    ours, theirs = 10 * _frames(given, 600), 1000 * given.random(given.batch, given.slots(600) + 3, 4)
    theirs[..., 3] = 0.5
    return dict(ours=ours, our_valid=ours[..., 0, 2] > 100, theirs=theirs, their_valid=theirs[..., 0] > 100)


def for_fit_local_maps(given: Examples, neighbours: int = 8) -> Arguments:
    frames = _frames(given, 8)
    slots = _indices(given, frames.shape[1])
    return dict(
        ours=frames,
        theirs=frames + 0.1 * given.random(*frames.shape),
        partners=slots,
        neighbours=(slots[..., None] + torch.arange(neighbours)) % slots.shape[1],
        from_own_match=given.from_own_match,
    )


def for_seed_corrections(given: Examples) -> Arguments:
    pairs = for_fit_local_maps(given, neighbours=VOTERS)
    zoomed = pairs["theirs"] * torch.tensor([1.0, 1.0, 2.0], dtype=torch.float32)
    lacking = torch.ones(given.batch, 2, dtype=torch.bool)
    return dict(
        ours=pairs["ours"], theirs=zoomed, seeds=pairs["partners"], neighbours=pairs["neighbours"], lacking=lacking
    )


def for_corrected_frames(given: Examples) -> Arguments:
    frames = _frames(given, 140)
    sources = _indices(given, frames.shape[1]).flip(1) - 1
    return dict(frames=frames, corrections=1 + given.random(*sources.shape, 2), sources=sources)


def for_best_partners(given: Examples) -> Arguments:
    """Keypoints come in twos that share a place, and so compete for their candidates."""
    frames = _frames(given, 70).repeat_interleave(2, 1)
    slots = _indices(given, frames.shape[1])
    first, second = given.random(2, *slots.shape, _LENGTH)
    maps = torch.cat([torch.eye(2, dtype=torch.float32).expand(*slots.shape, 2, 2), frames[..., 2:] + 1], -1)
    guidance = Guidance(frames, frames, maps, nearby=torch.stack([slots, slots ^ 1], -1), tolerance=4.0)
    typical = first.new_full((given.batch, 1), _LENGTH**0.5)
    seeds = Seeds(slots, slots.flip(1), typical_distance=typical, fallback=slots)
    return dict(first=first, second=second, guidance=guidance, seeds=seeds)
