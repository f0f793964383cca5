"""Checks of settings. Each error names the argument, what came and what is accepted."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

MAX_KEYPOINTS = 2**22
MAX_DESCRIPTOR_LENGTH = 2**22

_Option = TypeVar("_Option")


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    accepted = f"an integer of at least {low}" if high is None else f"an integer from {low} to {high}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be {accepted}, got {value!r}")
    whole = int(value)
    if whole < low or (high is not None and whole > high):
        raise ValueError(f"{name} must be {accepted}, got {value!r}")
    return whole


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, positive: bool = False) -> float:
    accepted = "a finite number" + (" above 0" if positive else f" of at least {low:g}" if low > -math.inf else "")
    if high != math.inf:
        accepted += f" and at most {high:g}"
    if isinstance(value, bool) or not isinstance(value, (int, float, np.integer, np.floating)):
        raise TypeError(f"{name} must be {accepted}, got {value!r}")
    real = float(value)
    if not (low <= real <= high and abs(real) < math.inf) or (positive and real == 0):
        raise ValueError(f"{name} must be {accepted}, got {value!r}")
    return real


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: _Option, options: Sequence[Any]) -> _Option:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(repr(option) for option in options)}, got {value!r}")
    return value


def height_and_width(name: str, value: Any) -> tuple[int, int]:
    if not isinstance(value, (Sequence, np.ndarray)) or len(value) != 2:
        raise ValueError(f"{name} must be (height, width), as in images.shape[-2:], got {value!r}")
    return integer(name, value[0], 1), integer(name, value[1], 1)


def descriptor_length(length: int, settings: str) -> int:
    if length > MAX_DESCRIPTOR_LENGTH:
        raise ValueError(
            f"{settings} give a descriptor of {length:,} values, above the limit of {MAX_DESCRIPTOR_LENGTH:,}; "
            "choose fewer bins"
        )
    return length
