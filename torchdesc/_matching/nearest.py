"""Nearest-neighbour matching of descriptors."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording
from torchdesc._dispatch.choice import may_inspect
from torchdesc._primitives.matching.matches import DescriptorSet, find_matches, pair_distances
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.frames import pad_slots
from torchdesc._types.results import Features, Matches

_UNIT_SAMPLE = 16
# In PyTorch 2.6, `torch.fx` fails on a signature with two unions that are equal but not the same object.
_Described = Features | Tensor
_Valid = Tensor | None


@documented()
def match(
    first: Features | Tensor,
    second: Features | Tensor,
    ratio: float | None = 0.8,
    mutual: bool = True,
    *,
    first_valid: Tensor | None = None,
    second_valid: Tensor | None = None,
) -> Matches:
    """Matches each descriptor of ``first`` to its nearest in ``second``, image by image, as :class:`Matches` ``(B,K)``.

    Unused slots, and descriptors that are zero or not finite, never match. Distances are differentiable, and memory is
    bounded.

    Args:
        first: :class:`Features`, or descriptors ``(B,K,D)`` or ``(K,D)``.
        second: the same, with any number of slots. If either is a single set, ``(K,D)`` or a batch of one, it meets
            each image of the other's batch.
        ratio: a match is kept only if it is nearer than this share of the second nearest, which must exist. None keeps
            all.
        mutual: whether a match is kept only if it is the nearest in both directions.
        first_valid: ``(B,K)`` bools that mark the slots of ``first`` to use. None uses all.
        second_valid: the same for ``second``.

    >>> import torch, torchdesc as td
    >>> td.match(torch.eye(3), torch.eye(3).flip(0)).indices
    tensor([2, 1, 0])
    """
    if ratio is not None:
        ratio = checks.number("ratio", ratio, high=1, positive=True)
    checks.flag("mutual", mutual)
    ours, theirs, shape, dtype = paired_sets(first, second, first_valid, second_valid)
    descriptors = ours.descriptors.detach(), theirs.descriptors.detach()
    indices = find_matches(*descriptors, ours.valid, theirs.valid, ratio, mutual)
    return as_matches(indices, ours, theirs, shape, dtype)


def paired_sets(
    first: Features | Tensor, second: Features | Tensor, first_valid: Tensor | None, second_valid: Tensor | None
) -> tuple[DescriptorSet, DescriptorSet, tuple[int, ...], torch.dtype]:
    """The two checked sets, the shape of their matches, and the type of the distances."""
    ours, theirs = _descriptors("first", first), _descriptors("second", second)
    own_batch, other_batch = ours.shape[:-2], theirs.shape[:-2]
    has_single_set = own_batch in ((), (1,)) or other_batch in ((), (1,))
    if (
        not (own_batch == other_batch or has_single_set)
        or ours.shape[-1] != theirs.shape[-1]
        or ours.device != theirs.device
    ):
        raise ValueError(
            "first and second must agree in batch shape, descriptor length and device, unless one is a single set, "
            f"got {tuple(ours.shape)} on {ours.device} and {tuple(theirs.shape)} on {theirs.device}"
        )
    _check_units(ours, theirs)
    inner = torch.float64 if torch.float64 in (ours.dtype, theirs.dtype) else torch.float32
    return (
        _as_set("first", first, ours.to(inner), first_valid),
        _as_set("second", second, theirs.to(inner), second_valid),
        (*torch.broadcast_shapes(own_batch, other_batch), ours.shape[-2]),
        tensors.precise_dtype(ours),
    )


def as_matches(
    indices: Tensor, ours: DescriptorSet, theirs: DescriptorSet, shape: tuple[int, ...], dtype: torch.dtype
) -> Matches:
    """``(B,K)`` partners with their distances, in the caller's shape."""
    distances = pair_distances(showing_divergence(ours.descriptors), showing_divergence(theirs.descriptors), indices)
    fields = indices, distances.to(dtype), indices >= 0
    return Matches(*[field[:, : shape[-1]].reshape(shape) for field in fields])


def _descriptors(name: str, features: Any) -> Tensor:
    descriptors = tensors.tensor(name, features.descriptors if isinstance(features, Features) else features)
    if descriptors.ndim < 2:
        raise ValueError(f"{name} must have shape (B, K, D) or (K, D), got {tuple(descriptors.shape)}")
    return descriptors


def _check_units(first: Tensor, second: Tensor) -> None:
    """Floats that hold byte values, as OpenCV's do, may meet bytes but not floats of unit length."""
    if first.is_floating_point() == second.is_floating_point():
        if first.is_floating_point() and may_inspect(first) and may_inspect(second):
            _warn_of_byte_values(first.detach(), second.detach())
        return
    floats = (first if first.is_floating_point() else second).detach()
    # This waits for the device, which only a mixed pair has to.
    if is_recording() or floats.is_meta or tensors.are_unit_floats(floats):
        raise TypeError(
            f"first and second must both be bytes or both be floats, got {first.dtype} and {second.dtype}; "
            f"{tensors.UNIT_ADVICE}"
        )


def _warn_of_byte_values(first: Tensor, second: Tensor) -> None:
    """A few descriptors of each set tell their unit."""
    samples = [values.flatten(0, -2)[:_UNIT_SAMPLE].nan_to_num(0, 0, 0) for values in (first, second)]
    highest = [float(sample.abs().max()) if sample.numel() else 0.0 for sample in samples]
    larger = samples[highest[1] > highest[0]]
    if (
        0 < min(highest) <= tensors.LARGEST_UNIT_VALUE
        and 16 <= max(highest) <= 255
        and torch.equal(larger, larger.round())
    ):
        warnings.warn(
            f"first and second seem to differ in unit: their values reach {highest[0]:.3g} and {highest[1]:.3g}. "
            "OpenCV's float descriptors hold byte values; convert them with torchdesc.convert.from_opencv",
            stacklevel=5,
        )


def _as_set(name: str, features: Any, descriptors: Tensor, given_valid: Tensor | None) -> DescriptorSet:
    *batch, slots, length = descriptors.shape
    valid, wanted = None, ((*batch, slots), descriptors.device, "descriptors'")
    if isinstance(features, Features):
        valid = tensors.validity(f"{name}.valid", features.valid, *wanted)
    if given_valid is not None:
        given_valid = tensors.validity(f"{name}_valid", given_valid, *wanted)
        valid = given_valid if valid is None else valid & given_valid
    descriptors = descriptors.reshape(math.prod(batch), slots, length)
    if slots == 0:  # An empty set gets a slot of zeros, so that every index has something to point at.
        return DescriptorSet(pad_slots(descriptors, 1), None)
    return DescriptorSet(descriptors, None if valid is None else valid.reshape(descriptors.shape[:2]))


@documented(match)
class Matcher(Configured):
    """:func:`match` as a module: two :class:`Features` or descriptors ``(B,K,D)`` to :class:`Matches` ``(B,K)``.

    >>> import torch, torchdesc as td
    >>> td.Matcher(ratio=0.9)(torch.eye(3), torch.eye(3)).valid
    tensor([True, True, True])
    """

    def __init__(self, ratio: float | None = 0.8, mutual: bool = True) -> None:
        super().__init__()
        self.ratio = None if ratio is None else checks.number("ratio", ratio, high=1, positive=True)
        self.mutual = checks.flag("mutual", mutual)

    def forward(
        self, first: _Described, second: _Described, first_valid: _Valid = None, second_valid: _Valid = None
    ) -> Matches:
        """Matches ``first`` to ``second``. ``first_valid`` and ``second_valid``, ``(B,K)``, mark the slots to use."""
        return match(first, second, self.ratio, self.mutual, first_valid=first_valid, second_valid=second_valid)
