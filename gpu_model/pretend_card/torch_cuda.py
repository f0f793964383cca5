"""The functions of ``torch.cuda`` that a CPU build lacks, for one device with one stream."""

import ctypes
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch

from gpu_model.pretend_card.graphs import Graph, Recorder


class _Stream(torch.Stream):
    cuda_stream = 0


_CUDA_TYPE = 1
_ANSWERS = {
    "is_available": True,
    "is_bf16_supported": True,
    "device_count": 1,
    "current_device": 0,
    "_exchange_device": 0,
    "_maybe_exchange_device": 0,
    "get_device_capability": (9, 0),
    "get_device_properties": SimpleNamespace(
        name="pretend H100", major=9, minor=0, total_memory=85e9, multi_processor_count=132
    ),
    "get_rng_state": torch.zeros(16, dtype=torch.uint8),
    "max_memory_allocated": 0,
}
_IDLE = "_lazy_init", "set_stream", "manual_seed", "manual_seed_all", "set_rng_state", "reset_peak_memory_stats"
# Its registrations last as long as it does.
_operators = torch.library.Library("aten", "IMPL")


def _giving(answer: Any) -> Callable[..., Any]:
    return lambda *_, **__: answer


def _set_device(device: Any) -> None:
    if torch.cuda._get_device_index(device, optional=True) > 0:
        raise RuntimeError("CUDA error: invalid device ordinal")


def install(device: ctypes.CDLL, recorder: Recorder) -> None:
    def synchronize(*_: Any, **__: Any) -> None:
        if recorder.is_capturing():
            raise RuntimeError("a captured graph cannot wait for the device, as synchronize does")

    device.register_operators()
    vars(torch.cuda).update(
        {name: _giving(answer) for name, answer in (_ANSWERS | dict.fromkeys(_IDLE)).items()},
        current_stream=_giving(_Stream(stream_id=0, device_index=0, device_type=_CUDA_TYPE)),
        set_device=_set_device,
        synchronize=synchronize,
        CUDAGraph=Graph,
        graph=recorder.capture,
        is_current_stream_capturing=recorder.is_capturing,
    )
    vars(torch.accelerator).update(synchronize=synchronize)
    vars(torch._C).update(_cuda_getCurrentRawStream=_giving(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch warns that this replaces the kernel from device.cpp.
        # Autograd's lazy zeros have no memory that device.cpp could lend to the CPU.
        _operators.impl("_efficientzerotensor", lambda size, **options: torch.zeros(size, **options), "CUDA")
