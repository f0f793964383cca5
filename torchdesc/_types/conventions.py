"""SIFT descriptors as Lowe's program, OpenCV and COLMAP lay them out: orientations run the other way."""

import torch
from torch import Tensor

from torchdesc._types import checks, tensors
from torchdesc._types.numerics import l1_normalize, l2_normalize, safe_sqrt

BYTE_SCALE = 512


def in_lowe_order(descriptors: Tensor, root: bool, *, as_root: bool) -> Tensor:
    """Mirror the orientations, which is its own inverse, and take or undo the square root."""
    if descriptors.shape[-1] != 128:
        raise ValueError(f"descriptors must be SIFT's, of length 128, got length {descriptors.shape[-1]}")
    values = tensors.to_float(descriptors) if descriptors.is_floating_point() else descriptors / BYTE_SCALE
    values = values.unflatten(-1, (16, 8)).flip(-1).roll(1, -1).flatten(-2)
    if checks.flag("root", root) == checks.flag("root", as_root):
        return values
    return safe_sqrt(l1_normalize(values)) if as_root else l2_normalize(values * values)


def to_lowe_bytes(descriptors: Tensor, root: bool, *, as_root: bool = False) -> Tensor:
    if (descriptors < 0).any():
        raise ValueError("descriptors must be SIFT's, which are never negative, got some that are; are they whitened?")
    return (BYTE_SCALE * in_lowe_order(descriptors, root, as_root=as_root)).round().clamp(0, 255).to(torch.uint8)


def from_lowe_bytes(values: Tensor, root: bool) -> Tensor:
    return in_lowe_order(values.float() / BYTE_SCALE, False, as_root=root)
