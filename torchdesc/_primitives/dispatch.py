"""The one place that chooses between a primitive's PyTorch definition and its CPU kernel."""

import contextlib
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.modes import is_transformed, needs_gradient


class _Choice(threading.local):
    def __init__(self) -> None:
        self.kernels = True


IMPORTING_PROCESS = os.getpid()

_choice = _Choice()
_library = torch.library.Library("torchdesc", "DEF")
_numba_imports: bool | None = None


@contextlib.contextmanager
def use_kernels(enabled: bool = True) -> Iterator[None]:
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


def _has_numba() -> bool:
    global _numba_imports
    if _numba_imports is None:
        try:
            importlib.import_module("numba")
            _numba_imports = True
        except (ImportError, OSError) as error:
            _numba_imports = False
            warnings.warn(f"Numba cannot be imported ({error}); torchdesc runs its slower tensor path", stacklevel=2)
    return _numba_imports


# What torch.compiler.assume_constant_result sets; calling that would import the whole compiler.
_has_numba._dynamo_marked_constant = True  # type: ignore[attr-defined]


def kernels_serve(data: Tensor) -> bool:
    """Exported programs and ``torch.func`` get plain operations, which every runtime and transform knows."""
    if data.device.type != "cpu" or not _choice.kernels or is_transformed():
        return False
    return not (torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()) and _has_numba()


def slots_in_use(valid: Tensor) -> int:
    """How many leading slots of ``(B,K)`` need work. Only eager CPU kernels may look at the data to tell."""
    if torch.compiler.is_compiling() or type(valid) is not Tensor or not kernels_serve(valid):
        return valid.shape[1]
    used = valid.any(0).nonzero()
    return int(used[-1]) + 1 if len(used) else min(valid.shape[1], 1)


class Primitive:
    """A definition in PyTorch, and a ``torch.library`` operator that runs its kernel.

    The kernel has the definition's name and arguments, with arrays for tensors, in the file of the same name under
    ``kernels``. If ``differentiable`` lists argument positions, ``<name>_backward(grad, *arguments)`` there returns
    their gradients. Every other derivative comes from the definition.

    Args:
        definition: annotated, so that the operator's schema can be inferred.
        like: gives an empty tensor like the result, from the same arguments.
    """

    def __init__(
        self, definition: Callable[..., Tensor], like: Callable[..., Tensor], differentiable: tuple[int, ...] = ()
    ) -> None:
        self.definition = definition
        self.differentiable = differentiable
        self._name = definition.__name__.lstrip("_")
        arguments = torch.library.infer_schema(definition, mutates_args=()).rsplit(" -> ", 1)[0][1:-1]
        self.operator = self._register(self._name, f"({arguments}) -> Tensor", like)
        if differentiable:
            results = ", ".join(["Tensor"] * len(differentiable))
            schema = f"(Tensor grad, {arguments}) -> ({results})"
            self._backward_operator = self._register(f"{self._name}_backward", schema, self._gradients_like)
            torch.library.register_autograd(self.operator, self._backward, setup_context=self._save, lib=_library)

    def __call__(self, *arguments: Any) -> Tensor:
        others = [value for position, value in enumerate(arguments) if position not in self.differentiable]
        if kernels_serve(arguments[0]) and not needs_gradient(*others):
            return self.operator(*arguments)
        return self.definition(*arguments)

    def _register(self, name: str, schema: str, like: Callable[..., Any]) -> Any:
        module = self.definition.__module__.replace("._primitives.", "._backends.cpu.")

        def run(*arguments: Any) -> Any:
            kernel = getattr(importlib.import_module(module), name)
            result = kernel(*[v.detach().contiguous().numpy() if isinstance(v, Tensor) else v for v in arguments])
            return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)

        _library.define(name + schema)
        _library.impl(name, run, "CPU")
        torch.library.register_fake(f"torchdesc::{name}", like, lib=_library)
        return getattr(torch.ops.torchdesc, name).default

    def _gradients_like(self, grad: Tensor, *arguments: Any) -> Tensor | tuple[Tensor, ...]:
        gradients = tuple(grad.new_empty(arguments[position].shape) for position in self.differentiable)
        return gradients if len(gradients) > 1 else gradients[0]

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*[value if isinstance(value, Tensor) else None for value in inputs])
        ctx.settings = [None if isinstance(value, Tensor) else value for value in inputs]

    def _backward(self, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        arguments = [setting if saved is None else saved for saved, setting in zip(ctx.saved_tensors, ctx.settings)]
        if torch.is_grad_enabled():  # create_graph=True: the gradient must be differentiable in turn.
            positions = [position for position in self.differentiable if arguments[position].requires_grad]
            for position in positions:
                # An alias keeps each derivative partial when one argument was computed from another.
                arguments[position] = arguments[position].view_as(arguments[position])
            inputs = [arguments[position] for position in positions]
            gradients = torch.autograd.grad(self.definition(*arguments), inputs, grad, create_graph=True)
        else:
            positions = list(self.differentiable)
            result = self._backward_operator(grad, *arguments)
            gradients = result if len(positions) > 1 else (result,)
        found = dict(zip(positions, gradients))
        return tuple(found.get(position) for position in range(len(arguments)))
