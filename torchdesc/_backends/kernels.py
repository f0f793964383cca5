"""The kernels that a back end has registered, and calling one of them."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import Primitive, as_tuple
from torchdesc._dispatch.signature import Arguments

_Function = TypeVar("_Function", bound=Callable[..., Any])
AnyPrimitive = Primitive[..., Any]


def import_families(package: str) -> None:
    """Import every file in a back end's folders, which registers its kernels."""
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        importlib.import_module(module.name)


@dataclass
class Kernel:
    """What a back end has for one primitive. Each function takes the definition's arguments by name.

    Attributes:
        forward: gives the result.
        accepts: whether the kernel serves these arguments.
        variant: the settings among the arguments that choose the compiled code, as keywords of ``Examples``.
        backward: takes the result's gradient first, and gives a gradient for each differentiable argument's name.
        deterministic: whether the backward adds in a fixed order.
        adds: whether the backward takes ``d_data``, a gradient of the scale space to which it then adds its own.
    """

    forward: Callable[..., Any]
    accepts: Callable[..., bool] | None
    variant: Callable[..., dict[str, Any]] | None
    backward: Callable[..., Arguments] | None = None
    deterministic: bool = True
    adds: bool = False


def _unchanged(value: Tensor) -> Tensor:
    return value


def _never(error: Exception) -> bool:
    return False


@dataclass
class Kernels:
    """A back end's kernels, without any check or fallback.

    Attributes:
        name: as :func:`torchdesc.use_kernels` knows it.
        devices: the types of device that it serves.
        dtypes: the float types that it serves.
        is_lasting: whether trying again cannot mend an error, such as a failure to compile.
        unwrap: turns a contiguous tensor into what the kernels take.
        wrap: turns what they return into a tensor.
        kernels: by the names of their primitives.
    """

    name: str
    devices: tuple[str, ...]
    dtypes: tuple[torch.dtype, ...]
    is_lasting: Callable[[Exception], bool] = _never
    unwrap: Callable[[Tensor], Any] = _unchanged
    wrap: Callable[[Any], Tensor] = _unchanged
    kernels: dict[str, Kernel] = field(default_factory=dict)

    def forward(
        self,
        primitive: AnyPrimitive,
        accepts: Callable[..., bool] | None = None,
        variant: Callable[..., dict[str, Any]] | None = None,
    ) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            self.kernels[primitive.name] = Kernel(function, accepts, variant)
            return function

        return register

    def backward(self, primitive: AnyPrimitive, deterministic: bool = True) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            kernel = self.kernels[primitive.name]
            kernel.backward, kernel.deterministic = function, deterministic
            kernel.adds = "d_data" in inspect.signature(function).parameters
            return function

        return register

    def serves(self, primitive: AnyPrimitive, arguments: Arguments) -> bool:
        accepts = self.kernels[primitive.name].accepts
        data = primitive.first_tensor(arguments)
        return data.dtype in self.dtypes and data.shape[0] > 0 and (accepts is None or accepts(**arguments))

    def call_forward(self, primitive: AnyPrimitive, arguments: Arguments) -> list[Tensor]:
        results = self.kernels[primitive.name].forward(**primitive.signature.map(self._prepare, arguments))
        return [self.wrap(result).contiguous() for result in as_tuple(results)]

    def call_backward(
        self, primitive: AnyPrimitive, grads: Sequence[Tensor], arguments: Arguments, d_data: Tensor | None = None
    ) -> Arguments:
        backward: Any = self.kernels[primitive.name].backward
        start = {} if d_data is None else {"d_data": self._prepare(d_data)}
        found = backward(*map(self._prepare, grads), **primitive.signature.map(self._prepare, arguments), **start)
        return {name: self.wrap(value).contiguous() for name, value in found.items()}

    def _prepare(self, value: Tensor) -> Any:
        plain = value.detach() if value.requires_grad else value
        return self.unwrap(plain.contiguous())
