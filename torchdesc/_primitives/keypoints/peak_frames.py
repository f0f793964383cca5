"""The detector's last step: similarity frames in slots."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.keypoints.arrangement import Detected, strongest_first
from torchdesc._primitives.keypoints.peaks import weigh_by_level
from torchdesc._types.layout import Layout


class Filling(NamedTuple):
    """How slots are filled.

    Attributes:
        slots: how many.
        scale_power: a peak's score is its height times its level's blur to this power.
        is_sorted: whether the peaks already come in the order of their scores.
    """

    slots: int
    scale_power: float
    is_sorted: bool


def circles_in_image(centres: Tensor, sigmas: Tensor, levels: Tensor, layout: Layout) -> Tensor:
    """``(B,K,3)``: x, y and sigma in the image's pixels, from those in each level's."""
    return torch.cat([centres, sigmas[..., None]], -1) * layout.pixel_sizes(levels, centres)[..., None]


def _like(centres: Tensor, filling: Filling, **_: Any) -> Detected:
    slots = centres.shape[0], filling.slots
    valid, levels = centres.new_empty(slots, dtype=torch.bool), centres.new_empty(slots, dtype=torch.int64)
    return Detected(centres.new_empty(*slots, 4), centres.new_empty(slots), valid, levels)


@primitive(_like, differentiable=("centres", "sigmas", "heights", "angles"))
def frames_of_peaks(
    centres: Tensor,
    sigmas: Tensor,
    heights: Tensor,
    levels: Tensor,
    angles: Tensor,
    exists: Tensor,
    layout: Layout,
    filling: Filling,
) -> Detected:
    """A frame for each orientation of each peak, strongest first. Earlier peaks have the first claim to a slot.

    Args:
        centres: ``(B,K,2)``, x and y in each level's pixels.
        sigmas: ``(B,K)``, likewise.
        heights: ``(B,K)``, absolute differences of Gaussians.
        levels: ``(B,K)``.
        angles: ``(B,K,O)``.
        exists: ``(B,K,O)``, which of the angles exist.
        layout: of the scale space.
        filling: of the slots.
    """
    scores = weigh_by_level(heights, levels, layout, filling.scale_power)
    circles = circles_in_image(centres, sigmas, levels, layout)
    return strongest_first(circles, scores, levels, angles, exists, filling.slots)
