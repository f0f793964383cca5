"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.matching.bare_frames import VOTERS
from torchdesc._primitives.matching.matches import Seeds
from torchdesc._primitives.matching.partners import Guidance
from torchdesc._primitives.shared.examples import Examples


def _two_sets(given: Examples) -> tuple[Tensor, Tensor]:
    return given.random(1, given.count + 2, given.length), given.random(1, given.count + 5, given.length)


def for_nearest_neighbours(given: Examples) -> Arguments:
    first, second = _two_sets(given)
    return dict(first=first, second=second, first_valid=first[..., 0] > 0.2, second_valid=second[..., 0] > 0.2)


def for_find_matches(given: Examples) -> Arguments:
    return dict(for_nearest_neighbours(given), ratio=0.99, mutual=True)


def for_pair_distances(given: Examples) -> Arguments:
    first, second = _two_sets(given)
    return dict(first=first, second=second, indices=torch.arange(given.count + 2)[None] - 1)


def for_usable_slots(given: Examples) -> Arguments:
    descriptors, _ = _two_sets(given)
    descriptors[0, 1] = 0
    return dict(descriptors=descriptors, valid=descriptors[..., 0] < 0.8)


def for_find_seeds(given: Examples) -> Arguments:
    return dict(for_nearest_neighbours(given), ratio=0.99)


def _frames(given: Examples, count: int) -> Tensor:
    spread = torch.tensor([0.1, 0.1, 100.0], dtype=torch.float32)
    return torch.eye(2, 3, dtype=torch.float32) + given.random(1, count, 2, 3) * spread


def for_nearest_points(given: Examples) -> Arguments:
    queries, points = _frames(given, given.count), _frames(given, given.count + 5)
    return dict(queries=queries, asks=queries[..., 0, 2] > 10, points=points, valid=points[..., 0, 2] > 20, count=4)


def for_distinct_matches(given: Examples) -> Arguments:
    return dict(frames=_frames(given, given.count).repeat(1, 4, 1, 1), partners=torch.arange(4 * given.count)[None] - 1)


def for_comparable_frames(given: Examples) -> Arguments:
    """One side is affine, and the other has circles of one angle."""
    ours, theirs = _frames(given, given.count + 2), 100 * given.random(1, given.count + 5, 4)
    theirs[..., 3] = 0.5
    return dict(ours=ours, our_valid=ours[..., 0, 2] > 10, theirs=theirs, their_valid=theirs[..., 0] > 10)


def for_fit_local_maps(given: Examples, neighbours: int = 8) -> Arguments:
    slots = torch.arange(given.count + 5)[None]
    frames = _frames(given, given.count + 5)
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
    lacking = torch.tensor([[True, True]])
    return dict(
        ours=pairs["ours"], theirs=zoomed, seeds=pairs["partners"], neighbours=pairs["neighbours"], lacking=lacking
    )


def for_corrected_frames(given: Examples) -> Arguments:
    sources = torch.arange(given.count).flip(0)[None] - 1
    return dict(frames=_frames(given, given.count), corrections=1 + given.random(1, given.count, 2), sources=sources)


def for_best_partners(given: Examples) -> Arguments:
    """Keypoints come in twos that share a place, and so compete for their candidates."""
    frames = _frames(given, given.count).repeat_interleave(2, 1)
    slots = torch.arange(2 * given.count)[None]
    first, second = given.random(2, *slots.shape, given.length)
    maps = torch.cat([torch.eye(2, dtype=torch.float32).expand(*slots.shape, 2, 2), frames[..., 2:] + 1], -1)
    guidance = Guidance(frames, frames, maps, nearby=torch.stack([slots, slots ^ 1], -1), tolerance=4.0)
    seeds = Seeds(slots, slots.flip(1), typical_distance=first.new_full((1, 1), given.length**0.5), fallback=slots)
    return dict(first=first, second=second, guidance=guidance, seeds=seeds)
