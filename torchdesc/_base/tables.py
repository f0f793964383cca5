"""Constant tables on a tensor's device. Modules keep them off their buffers, where ``half()`` would round them."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdesc._base.modes import is_recording
from torchdesc._base.torch_internals import UNKNOWN_MODE, fake_mode, is_transformed

_MAX_TABLES = 1024

# Each entry holds its values too, so that an array's id is not used again.
_Tables = dict[Any, tuple[Any, Tensor]]
_real: _Tables = {}
_fake: "weakref.WeakKeyDictionary[Any, _Tables]" = weakref.WeakKeyDictionary()
# A captured CUDA graph holds only the addresses of these.
_captured: dict[int, Tensor] = {}


def constant(values: np.ndarray | tuple[Any, ...], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Copied to the device once, and then shared: nobody may change the table or the array."""
    dtype = dtype or like.dtype
    if is_recording() or is_transformed() or (mode := fake_mode()) is UNKNOWN_MODE:
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(like.device, non_blocking=True)
    tables = _real if mode is None else _fake.setdefault(mode, {})
    key = values if isinstance(values, tuple) else id(values), like.device, dtype
    entry = tables.get(key)
    if entry is None:
        if len(tables) >= _MAX_TABLES:
            tables.clear()
        # The copy blocks, so every stream may read it.
        with torch.inference_mode(False):
            entry = tables[key] = values, torch.as_tensor(values, dtype=dtype, device="cpu").to(like.device)
    table = entry[1]
    if mode is None and table.is_cuda and torch.cuda.is_current_stream_capturing():
        _captured[id(table)] = table
    return table
