"""What PyTorch is doing around a call."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

_Function = TypeVar("_Function", bound=Callable[..., Any])


def needs_gradient(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def is_exporting() -> bool:
    return torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()


def is_recording() -> bool:
    """Whether the operations go into a graph that will run on other data."""
    return torch.compiler.is_compiling()


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, which itself would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
