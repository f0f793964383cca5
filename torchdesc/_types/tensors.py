"""Checks and conversions of the tensors that users pass."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdesc._compat.modes import is_symbolic

MAX_PIXELS = 2**27
MAX_ELEMENTS = 2**33
# No value of a descriptor of unit length is above this, even after rounding.
LARGEST_UNIT_VALUE = 1.001
UNIT_ADVICE = "extract both with the same as_bytes, or divide SIFT's bytes by 512 and LIOP's by 255"

_INTEGER_RANGES = {torch.uint8: 255.0, torch.uint16: 65535.0}
_FLOAT_TYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor) and value.is_nested:
        raise TypeError(
            f"{name} must be a plain tensor, got a nested one; for images of mixed sizes, "
            f"give a pipeline such as SIFT a list of them, as in list({name}.unbind())"
        )
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray):
        raise TypeError(f"{name} must be a torch.Tensor, got a NumPy array; convert it with torch.from_numpy({name})")
    raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")


def images(name: str, value: Any, *, any_leading: bool = False) -> None:
    """Accept ``(B,C,H,W)`` and ``(C,H,W)``, or with ``any_leading`` every ``(...,C,H,W)``."""
    shape = tuple(tensor(name, value).shape)
    if len(shape) < 3 or (len(shape) > 4 and not any_leading):
        accepted = "(..., C, H, W)" if any_leading else "(B, C, H, W) or (C, H, W)"
        fix = f"add the missing axes, as in {name}[None, None]" if len(shape) < 3 else "flatten the leading axes"
        raise ValueError(f"{name} must have shape {accepted}, got {shape}; {fix}")
    if value.dtype not in _FLOAT_TYPES and value.dtype not in _INTEGER_RANGES:
        raise TypeError(
            f"{name} must have a float dtype, uint8 or uint16, got {value.dtype}; "
            f"convert it with {name}.float() and scale it to [0, 1]"
        )
    channels, height, width = shape[-3:]
    if channels == 0 or height == 0 or width == 0:
        raise ValueError(f"{name} must have at least one channel, row and column, got shape {shape}")
    if channels >= 16 and height >= 16 and width <= 4 and width != 2:
        raise ValueError(f"{name} must have shape (..., C, H, W), got {shape}{channels_last_hint(width)}")
    if height * width > MAX_PIXELS:
        raise ValueError(f"{name} may have at most {MAX_PIXELS:,} pixels each, got {height}×{width}; resize or tile")
    elements(name, math.prod(shape))


def channels_last_hint(width: int) -> str:
    return "; if that is channels last, use .movedim(-1, -3) or .permute(0, 3, 1, 2)" if width <= 4 else ""


def sides_at_least(least: int, height: int, width: int, settings: str) -> None:
    """Refuses a smaller image. ``settings`` names those that need this size, as in ``"radius=3"``."""
    if height < least or width < least:
        raise ValueError(
            f"images must be at least {least}×{least} for {settings}, got {height}×{width}{channels_last_hint(width)}"
        )


def elements(what: str, count: int) -> None:
    # In a graph that serves every batch size, the comparison would become a limit on that size.
    if not is_symbolic(count) and count > MAX_ELEMENTS:
        raise ValueError(
            f"{what} would hold {count:,} values, above the limit of {MAX_ELEMENTS:,}; use a smaller batch or size"
        )


def mask(name: str, value: Any, shape: Sequence[int], device: torch.device) -> Tensor:
    """A per-pixel mask for images of ``shape``, as a view of shape ``(..., 1 or C, H, W)``."""
    given = tuple(tensor(name, value).shape)
    *leading, channels, height, width = shape
    on_device(name, value, device, "images'")
    if leading and given == (*leading, height, width):
        value = value.unsqueeze(-3)
    wanted = (*leading, channels if value.ndim >= 3 and value.shape[-3] == channels else 1, height, width)
    fits = given[-2:] == (height, width) and value.ndim <= len(wanted)
    if not fits or any(size not in (1, full) for size, full in zip(value.shape[::-1], wanted[::-1])):
        raise ValueError(f"{name} must have shape {(*leading, 1, height, width)} or {(height, width)}, got {given}")
    return value.expand(wanted)


def image_size(value: Tensor) -> tuple[int, int]:
    return value.shape[-2], value.shape[-1]


def with_fixed_size(value: Tensor) -> tuple[Tensor, int, int]:
    """The images, and their height and width as plain integers.

    ``torch.compile`` then compiles for each size, and a trace raises on any other size than its example's.
    """
    height, width = operator.index(value.shape[-2]), operator.index(value.shape[-1])
    if torch.jit.is_tracing():
        value = value.unflatten(-2, (height,)).unflatten(-1, (width,))
    return value, height, width


def output_dtype(value: Tensor) -> torch.dtype:
    return value.dtype if value.is_floating_point() else torch.float32


def integer_range(value: Tensor) -> float:
    """What :func:`to_float` divides integers by, or zero for floats."""
    return _INTEGER_RANGES.get(value.dtype, 0.0)


def to_float(value: Tensor) -> Tensor:
    """The values to compute with: float32 or float64, ``uint8`` and ``uint16`` scaled to [0, 1]."""
    if white := integer_range(value):
        # CUDA and compilers turn a division into a product with the reciprocal, which rounds otherwise and so breaks
        # ties otherwise. This sum rounds as the quotient does, for every value and whether or not it is fused.
        floats = value.to(torch.float32)
        return floats.add_(floats, alpha=1 / white).mul_(1 / (white + 1))
    return value if value.dtype in (torch.float32, torch.float64) else value.to(torch.float32)


def on_device(name: str, value: Tensor, device: torch.device, whose: str) -> Tensor:
    """A kernel would take the address of a tensor on another device for one of its own."""
    if value.device != device:
        raise ValueError(f"{name} must be on the {whose} device, {device}, got {value.device}; move it with to(device)")
    return value


def validity(name: str, valid: Any, shape: Sequence[int], device: torch.device, whose: str) -> Tensor:
    shape = tuple(shape)
    if tensor(name, valid).dtype != torch.bool or tuple(valid.shape) != shape:
        raise ValueError(f"{name} must be a bool tensor of shape {shape}, got {valid.dtype} {tuple(valid.shape)}")
    return on_device(name, valid, device, whose)


def is_autocast(value: Tensor) -> bool:
    return not value.is_meta and torch.is_autocast_enabled(value.device.type)


def precise_dtype(value: Tensor) -> torch.dtype:
    """The type of losses, counts and coordinates made from ``value``.

    Under autocast the user did not choose the half type, in which sums overflow and positions are pixels off.
    """
    dtype = output_dtype(value)
    return torch.promote_types(dtype, torch.float32) if is_autocast(value) else dtype


def are_unit_floats(descriptors: Tensor) -> bool:
    """Whether float descriptors are too small to hold byte values, as those of unit length are.

    The answer is read on the host, so this waits for the device.
    """
    # In pieces, because a set for fitting may fill most of the memory.
    pieces = descriptors.detach().flatten().split(2**22)
    largest = max([float(piece.nan_to_num(0, 0, 0).abs().max()) for piece in pieces if len(piece)], default=0.0)
    return 0 < largest <= LARGEST_UNIT_VALUE
