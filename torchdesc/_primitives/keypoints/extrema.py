"""Comparing the difference of Gaussians with its 26 neighbours."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdesc._primitives.keypoints.quadratic import CANDIDATE_SHARE


def reduce_neighbours(dog: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``combine`` over the 26 neighbours of each interior element of ``(..., levels, height, width)``."""
    sides = combine(dog[..., :-2], dog[..., 2:])
    rows = combine(sides, dog[..., 1:-1])
    above_below = combine(rows[..., :-2, :], rows[..., 2:, :])
    squares = combine(above_below, rows[..., 1:-1, :])
    ring = combine(above_below[..., 1:-1, :, :], sides[..., 1:-1, 1:-1, :])
    return combine(ring, combine(squares[..., :-2, :, :], squares[..., 2:, :, :]))


def is_candidate(dog: Tensor, peak_threshold: float) -> Tensor:
    """Which interior elements of ``(..., levels, height, width)`` are strict extrema that pass the threshold."""
    centre = dog[..., 1:-1, 1:-1, 1:-1]
    floor = CANDIDATE_SHARE * peak_threshold
    is_maximum = (centre > reduce_neighbours(dog, torch.maximum)) & (centre >= floor)
    return is_maximum | ((centre < reduce_neighbours(dog, torch.minimum)) & (centre <= -floor))
