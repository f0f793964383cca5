"""The one place that asks about devices: which back end serves a tensor, if any."""

import contextlib
import importlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.modes import constant_when_compiled, is_exporting, is_recording, is_transformed

if TYPE_CHECKING:
    from torchdesc._backends.backend import Backend

IMPORTING_PROCESS = os.getpid()

_PACKAGES = {"numba": "torchdesc._backends.cpu"}
_loaded: dict[str, "Backend | None"] = {}


class _Choice(threading.local):
    def __init__(self) -> None:
        self.kernels: bool | str = True


_choice = _Choice()


@contextlib.contextmanager
def use_kernels(enabled: bool | str = True) -> Iterator[None]:
    """Within this block and thread, use the fused CPU kernels (the default) or the tensor path.

    >>> import torch, torchdesc as td
    >>> with td.use_kernels(False):
    ...     features = td.SIFT(max_keypoints=16)(torch.rand(1, 1, 32, 32))
    """
    before, _choice.kernels = _choice.kernels, checks.flag("enabled", enabled)
    try:
        yield
    finally:
        _choice.kernels = before


def present_choice() -> bool | str:
    return _choice.kernels


def load_backend(name: str) -> "Backend | None":
    if name not in _loaded:
        try:
            _loaded[name] = importlib.import_module(_PACKAGES[name]).BACKEND
        except (ImportError, OSError) as error:
            _loaded[name] = None
            warnings.warn(f"Numba cannot be imported ({error}); torchdesc runs its slower tensor path", stacklevel=2)
    return _loaded[name]


@constant_when_compiled
def _has_kernel(backend: str, primitive: str) -> bool:
    loaded = load_backend(backend)
    return loaded is not None and primitive in loaded.kernels


def backend_for(primitive: str, data: Tensor) -> str | None:
    """Exported programs and ``torch.func`` get plain operations, which every runtime and transform knows."""
    if not data.is_cpu or not _choice.kernels or is_transformed() or is_exporting():
        return None
    return "numba" if _has_kernel("numba", primitive) else None


def is_on_host(data: Tensor) -> bool:
    """Whether work on ``data`` runs now and on a CPU, where small pieces are fastest."""
    return data.is_cpu and not is_recording()


def may_inspect(data: Tensor) -> bool:
    """Whether values may steer the work: nobody waits for a device, and no graph would keep the decision."""
    return is_on_host(data) and type(data) is Tensor and not is_transformed()


def slots_in_use(valid: Tensor) -> int:
    """How many leading slots of ``(B,K)`` need work. The tensor path keeps its shapes static."""
    if not _choice.kernels or not may_inspect(valid):
        return valid.shape[1]
    used = valid.any(0).nonzero()
    return int(used[-1]) + 1 if len(used) else min(valid.shape[1], 1)
