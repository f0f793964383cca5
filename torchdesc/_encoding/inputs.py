"""Checks of the descriptors that an encoder gets: their shape, and their unit beside that of the centres."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._types import tensors
from torchdesc._types.results import Features

# Byte descriptors are 255 (LIOP) or 512 (SIFT) long, and no mean of them comes near this.
_SHORTEST_BYTE_CENTRE = 64


class Descriptors(NamedTuple):
    """``(...,K,D)`` values, and the ``(...,K)`` slots that are used, or None for all."""

    values: Tensor
    valid: Tensor | None


def checked_descriptors(given: Any, length: int) -> Descriptors:
    if isinstance(given, (list, tuple)) and not isinstance(given, Features):
        raise TypeError(
            f"descriptors must be Features or a tensor, got a {type(given).__name__}; "
            "join the features of several images with Features.stack"
        )
    values = tensors.tensor("descriptors", given.descriptors if isinstance(given, Features) else given)
    # A map (B,D,H,W) that happens to be as wide as a descriptor is long would have its rows taken for descriptors.
    channels = values.shape[-3] if values.ndim >= 4 and not isinstance(given, Features) else 0
    could_be_map = channels > 0 and channels % length == 0
    if values.ndim < 2 or values.shape[-1] != length or could_be_map:
        advice = "; if that is a dense map (B, D, H, W), pass maps.flatten(2).mT" if values.ndim >= 3 else ""
        raise ValueError(
            f"descriptors must have shape (B, K, {length}) or (K, {length}) for length={length}, "
            f"got {tuple(values.shape)}{advice}"
        )
    if not isinstance(given, Features):
        return Descriptors(values, None)
    valid = tensors.validity("descriptors.valid", given.valid, values.shape[:-1], values.device, "descriptors'")
    return Descriptors(values, valid)


def training_sets(given: Any, length: int) -> Iterator[Descriptors]:
    """What ``fit`` was given, as flat sets. It may be a generator, so each is checked as it comes.

    As in ``match``, bytes may meet floats that hold byte values, but not floats of unit length.
    """
    is_one = isinstance(given, Features) or hasattr(given, "shape") or not isinstance(given, Iterable)
    integers = unit_floats = None
    for part in [given] if is_one else given:
        values, valid = checked_descriptors(part, length)
        if not values.is_floating_point():
            integers = values.dtype
        elif unit_floats is None and tensors.are_unit_floats(values):
            unit_floats = values.dtype
        if integers and unit_floats:
            raise TypeError(
                f"descriptors must all be bytes or all be floats, got {integers} and {unit_floats}; "
                f"{tensors.UNIT_ADVICE}"
            )
        yield Descriptors(values.detach().flatten(0, -2), None if valid is None else valid.flatten())


def unit_of_centres(centres: Tensor) -> str:
    """``"unit floats"``, ``"bytes"`` or ``"other"``.

    It is judged from the values, so that a ``state_dict`` needs no entry for it. This waits for the device.
    """
    centres = tensors.to_float(centres.detach())
    if tensors.are_unit_floats(centres):
        return "unit floats"
    is_in_range = (centres.amin() > -1) & (centres.amax() < 257)
    return "bytes" if is_in_range & (centres.norm(dim=1).amin() >= _SHORTEST_BYTE_CENTRE) else "other"


def is_in_other_unit(values: Tensor, centres_unit: str) -> bool:
    """Whether these are bytes and the centres floats of unit length, or the reverse.

    Only floats that meet centres of byte values have to be read, which waits for the device.
    """
    if not values.is_floating_point():
        return centres_unit == "unit floats"
    if centres_unit != "bytes" or (values.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    return tensors.are_unit_floats(values)
