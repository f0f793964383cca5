"""Every private name of PyTorch that the package uses, because no public one does its job.

A later PyTorch may lack any of them. Each function then gives the answer that is safe, if slower.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Stands for a fake tensor mode where it cannot be told whether one is active.
UNKNOWN_MODE = object()


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work. A wrong yes only costs the kernels."""
    try:
        return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    except (AttributeError, TypeError):
        return True


def is_batched(grad: torch.Tensor) -> bool:
    """Whether a gradient may stand for a batch of them, in either kind of ``vmap``. A wrong yes only costs time."""
    try:
        return is_transformed() or torch._C._functorch.is_legacy_batchedtensor(grad)
    except (AttributeError, TypeError):
        return True


def outside_transforms() -> contextlib.AbstractContextManager[Any]:
    """A block that ``torch.func`` does not see. Without it, ``vmap`` of a backward pass that recomputes may raise."""
    try:
        return torch._functorch.pyfunctorch.temporarily_clear_interpreter_stack()
    except (AttributeError, TypeError):
        return contextlib.nullcontext()


def has_dispatch_mode() -> bool:
    """Whether a ``TorchDispatchMode`` sees this thread's operations. A wrong yes only keeps work on this thread."""
    try:
        return torch._C._len_torch_dispatch_stack() > 0
    except (AttributeError, TypeError):
        return True


def fake_mode() -> Any:
    """The active ``FakeTensorMode``, None if there is none, or ``UNKNOWN_MODE``."""
    try:
        return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE)
    except (AttributeError, TypeError):
        return UNKNOWN_MODE if has_dispatch_mode() else None


def has_forward_hooks(module: nn.Module) -> bool:
    """A wrong yes only keeps a batch in one piece."""
    try:
        everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
        return bool(everywhere or module._forward_hooks or module._forward_pre_hooks)
    except AttributeError:
        return True


def backward_pass_number() -> int | None:
    """Differs between any two backward passes. Without it, each kernel keeps a gradient of its own."""
    try:
        return torch._C._current_graph_task_id()
    except AttributeError:
        return None


def tracking_views() -> contextlib.AbstractContextManager[Any]:
    """Inside an operator, autograd does not track views. This block turns that back on.

    Without it the definitions' gradients are the same, since none of them writes into a view that needs one.
    """
    try:
        return torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.ADInplaceOrView, False)
    except (AttributeError, TypeError):
        return contextlib.nullcontext()


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, which would import the whole compiler along with this package.

    A compiler that ignores the mark traces into the function, which at worst breaks the graph there.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_dynamo_exporting() -> bool:
    """Whether Dynamo reads this thread's code for an export. Only old releases, which have these names, need it."""
    try:
        from torch._dynamo.symbolic_convert import InstructionTranslator

        return bool(InstructionTranslator.current_tx().export)
    except (AttributeError, ImportError):
        return False


def openmp_library() -> str | None:
    """A file through which PyTorch's OpenMP runtime can be reached. Without it, a plain pool of threads serves."""
    return getattr(torch._C, "__file__", None)


def register_named_tuple(kind: type) -> None:
    """Lets an exported program that returns one be saved. Without it, only that saving raises."""
    with contextlib.suppress(AttributeError, ImportError, TypeError):
        from torch.utils._pytree import _register_namedtuple

        _register_namedtuple(kind, serialized_type_name=f"torchdesc.{kind.__name__}")


def register_container(kind: type, field: str, settings: Callable[[Any], Any], rebuild: Callable[..., Any]) -> None:
    """Lets ``torch.func`` and export see the one tensor in ``field``. Without it, they refuse to take or give one."""
    with contextlib.suppress(AttributeError, ImportError, TypeError):
        from torch.utils._pytree import GetAttrKey, register_pytree_node

        register_pytree_node(
            kind,
            lambda value: ([getattr(value, field)], settings(value)),
            rebuild,
            serialized_type_name=f"torchdesc.{kind.__name__}",
            flatten_with_keys_fn=lambda value: ([(GetAttrKey(field), getattr(value, field))], settings(value)),
        )
