"""Constant tables on a tensor's device. Modules keep them off their buffers, where ``half()`` would round them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def constant(values: np.ndarray | tuple[Any, ...], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return torch.as_tensor(values, dtype=dtype or like.dtype, device="cpu").to(like.device, non_blocking=True)
