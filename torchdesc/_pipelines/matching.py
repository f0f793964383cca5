"""Nearest-neighbour matching of descriptors."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._base import checks, tensors
from torchdesc._base.frames import pad_slots
from torchdesc._base.modes import is_recording
from torchdesc._base.module import Configured
from torchdesc._base.numerics import peak, safe_sqrt
from torchdesc._base.results import Features, Matches
from torchdesc._dispatch.choice import may_inspect
from torchdesc._primitives.neighbours import nearest_neighbours

_UNIT_SAMPLE = 16


def match(
    first: Features | Tensor,
    second: Features | Tensor,
    ratio: float | None = 0.8,
    mutual: bool = True,
    *,
    first_valid: Tensor | None = None,
    second_valid: Tensor | None = None,
) -> Matches:
    """Match each descriptor of ``first`` to its nearest in ``second``, image by image, in bounded memory.

    Unused slots, and descriptors that are zero or not finite, never match. Distances are differentiable.

    Args:
        first: :class:`Features`, or descriptors ``(B,K,D)`` or ``(K,D)``.
        second: the same, with any number of slots.
        ratio: keep a match only if it is nearer than this share of the second nearest, which must exist. None
            keeps all.
        mutual: keep a match only if it is the nearest in both directions.
        first_valid: which slots of ``first`` to use, ``(B,K)``.
        second_valid: the same for ``second``.

    >>> import torch, torchdesc as td
    >>> td.match(torch.eye(3), torch.eye(3).flip(0)).indices
    tensor([2, 1, 0])
    """
    if ratio is not None:
        ratio = checks.number("ratio", ratio, high=1, positive=True)
    checks.flag("mutual", mutual)
    a, b = _descriptors("first", first), _descriptors("second", second)
    if a.shape[:-2] != b.shape[:-2] or a.shape[-1] != b.shape[-1] or a.device != b.device:
        raise ValueError(
            "first and second must agree in batch shape, descriptor length and device, "
            f"got {tuple(a.shape)} on {a.device} and {tuple(b.shape)} on {b.device}"
        )
    _check_units(a, b)
    shape, dtype = a.shape[:-1], tensors.precise_dtype(a)
    inner = torch.float64 if torch.float64 in (a.dtype, b.dtype) else torch.float32
    ours, theirs = (
        _usable("first", first, a.to(inner), first_valid),
        _usable("second", second, b.to(inner), second_valid),
    )
    unit = _common_unit(ours, theirs)
    a, b = ours.descriptors / unit, theirs.descriptors / unit
    found = nearest_neighbours(a.detach(), b.detach(), ours.valid, theirs.valid)

    def distance(partners: Tensor) -> Tensor:
        rows = partners.clamp(min=0) + torch.arange(b.shape[0], device=b.device)[:, None] * b.shape[1]
        gaps = a - b.flatten(0, 1).index_select(0, rows.flatten()).view_as(a)
        return safe_sqrt((gaps * gaps).sum(-1))

    distances, valid = distance(found.nearest), found.nearest >= 0
    if ratio is not None:
        valid = (found.runner_up >= 0) & (distances < ratio * distance(found.runner_up).detach())
    if mutual:
        valid = valid & (
            found.backward.gather(1, found.nearest.clamp(min=0)) == torch.arange(a.shape[1], device=a.device)
        )
    fields = torch.where(valid, found.nearest, -1), torch.where(valid, distances * unit[..., 0], 0).to(dtype), valid
    return Matches(*[field[:, : shape[-1]].reshape(shape) for field in fields])


class _Set(NamedTuple):
    """``(B,K,D)`` descriptors, zero where not ``valid``; and ``(B,K)``, the largest absolute value of each."""

    descriptors: Tensor
    valid: Tensor
    peaks: Tensor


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
    if is_recording() or floats.is_meta or (floats.any() and not (floats.nan_to_num(0, 0, 0).abs() > 1.001).any()):
        raise TypeError(
            f"first and second must both be bytes or both be floats, got {first.dtype} and {second.dtype}; "
            "extract both with the same as_bytes, or divide SIFT's bytes by 512 and LIOP's by 255"
        )


def _warn_of_byte_values(first: Tensor, second: Tensor) -> None:
    """A few descriptors of each set tell their unit."""
    samples = [values.flatten(0, -2)[:_UNIT_SAMPLE].nan_to_num(0, 0, 0) for values in (first, second)]
    highest = [float(sample.abs().max()) if sample.numel() else 0.0 for sample in samples]
    larger = samples[highest[1] > highest[0]]
    if 0 < min(highest) <= 1.001 and 16 <= max(highest) <= 255 and torch.equal(larger, larger.round()):
        warnings.warn(
            f"first and second seem to differ in unit: their values reach {highest[0]:.3g} and {highest[1]:.3g}. "
            "OpenCV's float descriptors hold byte values; convert them with torchdesc.convert.from_opencv",
            stacklevel=4,
        )


def _usable(name: str, features: Any, values: Tensor, valid: Tensor | None) -> _Set:
    peaks, shape = peak(values, -1)[..., 0], tuple(values.shape[:-1])
    usable = (peaks > 0) & (peaks < math.inf)
    if isinstance(features, Features):
        usable = usable & tensors.validity(f"{name}.valid", features.valid, shape)
    if valid is not None:
        usable = usable & tensors.validity(f"{name}_valid", valid, shape)
    fields: tuple[Tensor, ...] = torch.where(usable[..., None], values, 0), usable, torch.where(usable, peaks, 1)
    fields = tuple([field.reshape(math.prod(shape[:-1]), *field.shape[len(shape) - 1 :]) for field in fields])
    # An empty set gets an unused slot, so that every index has something to point at.
    return _Set(*[pad_slots(field, 1) if shape[-1] == 0 else field for field in fields])


def _common_unit(first: _Set, second: _Set) -> Tensor:
    """``(B,1,1)``: a power of two near the descriptors' typical size. In that unit, squares stay in range."""
    peaks, valid = torch.cat([first.peaks, second.peaks], 1), torch.cat([first.valid, second.valid], 1)
    exponents = torch.where(valid, peaks.log2(), 0).sum(1) / valid.sum(1).clamp(min=1)
    return exponents.floor().exp2()[:, None, None]


class Matcher(Configured):
    """:func:`match` as a module: two :class:`Features` or descriptor tensors to :class:`Matches`.

    >>> import torch, torchdesc as td
    >>> td.Matcher(ratio=0.9)(torch.eye(3), torch.eye(3)).valid
    tensor([True, True, True])
    """

    def __init__(self, ratio: float | None = 0.8, mutual: bool = True) -> None:
        super().__init__()
        self.ratio = None if ratio is None else checks.number("ratio", ratio, high=1, positive=True)
        self.mutual = checks.flag("mutual", mutual)

    def forward(
        self,
        first: Features | Tensor,
        second: Features | Tensor,
        first_valid: Tensor | None = None,
        second_valid: Tensor | None = None,
    ) -> Matches:
        return match(first, second, self.ratio, self.mutual, first_valid=first_valid, second_valid=second_valid)
