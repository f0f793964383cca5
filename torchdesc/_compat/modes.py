"""What PyTorch is doing around a call."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.torch_internals import (
    constant_when_compiled,
    fake_mode,
    has_dispatch_mode,
    is_dynamo_exporting,
    is_transformed,
)


def needs_gradient(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


def is_intercepted(value: Tensor) -> bool:
    """Whether a mode of this thread sees or reroutes the operations on a plain tensor."""
    return has_dispatch_mode() or torch.overrides.has_torch_function((value,))


def is_compiling() -> bool:
    """Whether ``torch.compile`` or ``torch.export`` is tracing this very call.

    In most releases PyTorch's flags belong to the process, so they are set while any thread compiles. The thread that
    does is either read by Dynamo, or runs on fake tensors.
    """
    return torch.compiler.is_dynamo_compiling() or (torch.compiler.is_compiling() and fake_mode() is not None)


def is_exporting_onnx() -> bool:
    return (is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export()


@constant_when_compiled
def _is_export_under_way(is_read_by_dynamo: bool) -> bool:
    """Run, and not traced: before PyTorch 2.12, Dynamo reads ``is_exporting()`` as True in every compilation."""
    # PyTorch 2.6 has no such function, and in 2.7 it does not know of a strict export.
    if is_read_by_dynamo and is_dynamo_exporting():
        return True
    return torch.compiler.is_exporting() if hasattr(torch.compiler, "is_exporting") else not is_read_by_dynamo


def is_exporting() -> bool:
    if not is_compiling():
        return is_exporting_onnx()
    return _is_export_under_way(torch.compiler.is_dynamo_compiling()) or is_exporting_onnx()


def is_recording() -> bool:
    """Whether the operations go into a graph that will run on other data."""
    if is_compiling() or torch.jit.is_tracing():
        return True
    # Nothing can be tracing with proxies before their module is loaded, and loading it takes a second.
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and has_dispatch_mode() and proxies.get_proxy_mode() is not None


def is_symbolic(*sizes: int) -> bool:
    """Whether any of these stands for every size that a graph will meet."""
    if not is_recording():
        return False
    from torch.fx.experimental import symbolic_shapes  # Loads SymPy.

    if hasattr(symbolic_shapes, "has_static_value"):
        return not all([not isinstance(size, Tensor) and symbolic_shapes.has_static_value(size) for size in sizes])
    # Without that function, Dynamo shows every size as an int, so all count as symbolic.
    # The only harm is that the work is then done in one piece, and not in chunks.
    return torch.compiler.is_dynamo_compiling() or not all([isinstance(size, int) for size in sizes])


def may_need_gradient(*values: Any) -> bool:
    """A trace keeps the branch that its example took, so it takes the one with gradients."""
    return needs_gradient(*values) or is_transformed() or torch.jit.is_tracing()


def is_unobserved(values: Sequence[Any]) -> bool:
    """Whether the tensors among these are plain ones, and no compiler, tracer or mode follows what is done to them."""
    if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing() or has_dispatch_mode():
        return False
    tensors = [value for value in values if isinstance(value, Tensor)]
    return all([type(tensor) is Tensor for tensor in tensors]) and not torch.overrides.has_torch_function(tensors)
