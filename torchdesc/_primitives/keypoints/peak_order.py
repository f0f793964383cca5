"""Reordering ``(B,P)`` peaks."""

import torch
from torch import Tensor

from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._types.layout import UNUSED
from torchdesc._types.numerics import stable_argsort


def ranks_in_groups(groups: Tensor) -> Tensor:
    """How many earlier slots belong to each one's group."""
    order = stable_argsort(groups)
    ordered = groups.gather(1, order)
    index = torch.arange(groups.shape[1], device=groups.device).expand_as(order)
    starts = (ordered != ordered.roll(1, 1)) | (index == 0)
    runs = starts.long().cumsum(1) - 1
    firsts = torch.zeros_like(order).scatter_add(1, runs, index * starts).gather(1, runs)
    return torch.zeros_like(order).scatter(1, order, index - firsts)


def by_rank(peaks: Peaks, ranks: Tensor) -> Peaks:
    """In the order of their ranks, with ties in their present order and the unused ones last."""
    order = stable_argsort(torch.where(peaks.levels == UNUSED, ranks.shape[1], ranks))
    return Peaks(*[field.gather(1, order) for field in peaks])
