"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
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


def for_nearest_points(given: Examples) -> Arguments:
    points = given.random(1, given.count + 5, 2)
    return dict(queries=given.random(1, given.count, 2), points=points, valid=points[..., 0] > 0.2, count=4)


def for_fit_local_maps(given: Examples) -> Arguments:
    slots = torch.arange(given.count + 5)[None]
    spread = torch.tensor([0.1, 0.1, 100.0], dtype=torch.float32)
    frames = torch.eye(2, 3, dtype=torch.float32) + given.random(*slots.shape, 2, 3) * spread
    return dict(
        ours=frames,
        theirs=frames + 0.1 * given.random(*frames.shape),
        partners=slots,
        neighbours=(slots[..., None] + torch.arange(8)) % slots.shape[1],
        from_own_match=given.from_own_match,
    )
