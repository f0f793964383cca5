"""The one place that asks about devices: which back end serves a tensor, if any."""

import contextlib
import importlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

from torch import Tensor

from torchdesc._compat.failures import reraise_callers_exception
from torchdesc._compat.modes import is_exporting, is_recording
from torchdesc._compat.torch_internals import constant_when_compiled, is_transformed
from torchdesc._settings.help import documented
from torchdesc._types import checks

# The class lies above this layer, in `_backends/backend.py`.
Backend: TypeAlias = Any

IMPORTING_PROCESS = os.getpid()

_PACKAGES = {"numba": "torchdesc._backends.cpu", "triton": "torchdesc._backends.gpu"}
BY_DEVICE = {"cpu": "numba", "cuda": "triton"}
# A back end, or why it cannot be imported.
_loaded: dict[str, Backend | str] = {}
_warned: set[str] = set()


class _Choice(threading.local):
    def __init__(self) -> None:
        self.kernels: bool | str = True


_choice = _Choice()


@documented()
@contextlib.contextmanager
def use_kernels(enabled: bool | str = True) -> Iterator[None]:
    """Within this block and thread, choose between the fused kernels and the tensor path.

    Args:
        enabled: True, the default, takes each device's kernels where they work. False takes the tensor path.
            ``"numba"`` or ``"triton"`` insists on one back end: a call raises if that cannot serve its device or if
            a kernel fails. With ``TRITON_INTERPRET=1``, ``"triton"`` serves CPU tensors.

    >>> import torch, torchdesc as td
    >>> with td.use_kernels(False):
    ...     features = td.SIFT(max_keypoints=16)(torch.rand(1, 1, 32, 32))
    """
    if isinstance(enabled, str) and enabled not in _PACKAGES:
        raise ValueError(f"enabled must be True, False, 'numba' or 'triton', got {enabled!r}")
    before = _choice.kernels
    _choice.kernels = enabled if isinstance(enabled, str) else checks.flag("enabled", enabled)
    try:
        yield
    finally:
        _choice.kernels = before


def present_choice() -> bool | str:
    return _choice.kernels


def warn_once(cause: str, message: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        warnings.warn(message, stacklevel=2)


def _import_backend(backend: str) -> Backend | str:
    if backend not in _loaded:
        try:
            _loaded[backend] = importlib.import_module(_PACKAGES[backend]).BACKEND
        except Exception as error:  # A broken or unsuitable installation may raise anything.
            reraise_callers_exception(error)
            _loaded[backend] = f"{backend.title()} cannot be imported ({error})"
    return _loaded[backend]


def obstacle(backend: str, device: str) -> str | None:
    """Why a back end cannot serve a type of device, if so."""
    loaded = _import_backend(backend)
    if isinstance(loaded, str) or device in loaded.devices:
        return loaded if isinstance(loaded, str) else None
    hint = "; set TRITON_INTERPRET=1 before Python starts to interpret it" if device == "cpu" else ""
    return f"{backend.title()} serves {' and '.join(loaded.devices)} tensors, got {device}{hint}"


def load_backend(name: str) -> Backend:
    loaded = _import_backend(name)
    if isinstance(loaded, str):
        raise RuntimeError(loaded)
    return loaded


@constant_when_compiled
def _has_kernel(backend: str, primitive: str, device: str, insist: bool) -> bool:
    cause = obstacle(backend, device)
    if cause is None:
        return primitive in load_backend(backend).kernels
    if insist:
        raise RuntimeError(f"use_kernels({backend!r}) cannot be met: {cause}")
    warn_once(cause, f"{cause}; torchdesc runs its slower tensor path")
    return False


def insists() -> bool:
    return isinstance(_choice.kernels, str)


def backend_for(primitive: str, data: Tensor) -> str | None:
    """Exported programs and ``torch.func`` get plain operations, which every runtime and transform knows."""
    kernels = _choice.kernels
    device = data.device.type
    if not kernels or is_transformed() or is_exporting():
        return None
    backend = kernels if isinstance(kernels, str) else BY_DEVICE.get(device)
    return backend if backend is not None and _has_kernel(backend, primitive, device, insists()) else None


def is_on_host(data: Tensor) -> bool:
    """Whether work on ``data`` runs now and on a CPU, where small pieces are fastest. Triton acts as on a GPU."""
    return data.is_cpu and not is_recording() and _choice.kernels != "triton"


def may_inspect(data: Tensor) -> bool:
    """Whether values may steer the work: nobody waits for a device, and no graph would keep the decision."""
    return is_on_host(data) and type(data) is Tensor and not is_transformed()


def slots_in_use(valid: Tensor) -> int:
    """How many leading slots of ``(B,K)`` need work. The tensor path keeps its shapes static."""
    if not _choice.kernels or not may_inspect(valid):
        return valid.shape[1]
    used = valid.any(0).nonzero()
    return int(used[-1]) + 1 if len(used) else min(valid.shape[1], 1)
