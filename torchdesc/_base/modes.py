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


def is_intercepted() -> bool:
    """Whether a mode of this thread sees or reroutes operations."""
    return bool(torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack())


def is_exporting() -> bool:
    return torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()


def is_recording() -> bool:
    """Whether the operations go into a graph that will run on other data."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def is_symbolic(*sizes: int) -> bool:
    """Whether any of these stands for every size that a graph will meet."""
    if not is_recording():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # Loads SymPy.

    return not all([not isinstance(size, Tensor) and has_static_value(size) for size in sizes])


def may_need_gradient(*values: Any) -> bool:
    """A trace keeps the branch that its example took, so it takes the one with gradients."""
    return needs_gradient(*values) or is_transformed() or torch.jit.is_tracing()


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, which itself would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
