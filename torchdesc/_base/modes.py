"""What PyTorch is doing around a call."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdesc._base.torch_internals import has_dispatch_mode, is_transformed


def needs_gradient(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


def is_intercepted(value: Tensor) -> bool:
    """Whether a mode of this thread sees or reroutes the operations on a plain tensor."""
    return has_dispatch_mode() or torch.overrides.has_torch_function((value,))


def is_exporting() -> bool:
    return torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()


def is_recording() -> bool:
    """Whether the operations go into a graph that will run on other data."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    # Nothing can be tracing with proxies before their module is loaded, and loading it takes a second.
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and has_dispatch_mode() and proxies.get_proxy_mode() is not None


def is_symbolic(*sizes: int) -> bool:
    """Whether any of these stands for every size that a graph will meet."""
    if not is_recording():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # Loads SymPy.

    return not all([not isinstance(size, Tensor) and has_static_value(size) for size in sizes])


def may_need_gradient(*values: Any) -> bool:
    """A trace keeps the branch that its example took, so it takes the one with gradients."""
    return needs_gradient(*values) or is_transformed() or torch.jit.is_tracing()


def is_unobserved(values: Sequence[Any]) -> bool:
    """Whether the tensors among these are plain ones, and no graph, mode or autograd follows what is done to them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or has_dispatch_mode():
        return False
    tensors = [value for value in values if isinstance(value, Tensor)]
    is_plain = all([type(tensor) is Tensor for tensor in tensors]) and not torch.overrides.has_torch_function(tensors)
    return is_plain and not needs_gradient(*tensors)
