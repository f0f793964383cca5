"""Timing work on a device, for ``torchdesc doctor``."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

_TURNS = 3


class Timing(NamedTuple):
    """Seconds until the device had finished, and until the call returned to the host."""

    total: float
    host: float


def time_once(work: Callable[[], Any], device: torch.device) -> Timing:
    start = time.perf_counter()
    work()
    returned = time.perf_counter()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return Timing(time.perf_counter() - start, returned - start)


def best_time(work: Callable[[], Any], device: torch.device, turns: int | None = None) -> Timing:
    """The best of a few turns, the first of which may compile."""
    return min(time_once(work, device) for _ in range(turns or _TURNS))
