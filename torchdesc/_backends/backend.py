"""A back end: the kernels that it has registered, and how they are called."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from torchdesc._primitives.primitive import Primitive, as_tuple
from torchdesc._primitives.signature import Arguments

_Function = TypeVar("_Function", bound=Callable[..., Any])
AnyPrimitive = Primitive[..., Any]


@dataclass
class Kernel:
    """What a back end has for one primitive. Each function takes the definition's arguments by name.

    Attributes:
        forward: gives the result.
        accepts: whether the kernel serves these arguments.
        backward: takes the result's gradient first, and gives a gradient for each differentiable argument's name.
    """

    forward: Callable[..., Any]
    accepts: Callable[..., bool] | None
    backward: Callable[..., Arguments] | None = None


class Backend:
    """Whatever it lacks or declines falls to the definition.

    Args:
        name: as :func:`torchdesc.use_kernels` knows it.
        unwrap: turns a contiguous tensor into what the kernels take.
        wrap: turns what they return into a tensor.
    """

    def __init__(self, name: str, unwrap: Callable[[Tensor], Any], wrap: Callable[[Any], Tensor]) -> None:
        self.name, self._unwrap, self._wrap = name, unwrap, wrap
        self.kernels: dict[str, Kernel] = {}

    def forward(
        self, primitive: AnyPrimitive, accepts: Callable[..., bool] | None = None
    ) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            self.kernels[primitive.name] = Kernel(function, accepts)
            return function

        return register

    def backward(self, primitive: AnyPrimitive) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            self.kernels[primitive.name].backward = function
            return function

        return register

    def serves(self, primitive: AnyPrimitive, arguments: Arguments) -> bool:
        accepts = self.kernels[primitive.name].accepts
        return accepts is None or accepts(**arguments)

    def run_forward(self, primitive: AnyPrimitive, arguments: Arguments) -> list[Tensor]:
        if self.serves(primitive, arguments):
            return self.call_forward(primitive, arguments)
        return [result.contiguous() for result in as_tuple(primitive.define(arguments))]

    def run_backward(self, primitive: AnyPrimitive, grads: Sequence[Tensor], arguments: Arguments) -> Arguments:
        if self.kernels[primitive.name].backward is not None and self.serves(primitive, arguments):
            return self.call_backward(primitive, grads, arguments)
        return {name: value.contiguous() for name, value in primitive.gradients(grads, arguments).items()}

    def call_forward(self, primitive: AnyPrimitive, arguments: Arguments) -> list[Tensor]:
        results = self.kernels[primitive.name].forward(**primitive.signature.map(self._prepare, arguments))
        return [self._wrap(result).contiguous() for result in as_tuple(results)]

    def call_backward(self, primitive: AnyPrimitive, grads: Sequence[Tensor], arguments: Arguments) -> Arguments:
        backward: Any = self.kernels[primitive.name].backward
        found = backward(*map(self._prepare, grads), **primitive.signature.map(self._prepare, arguments))
        return {name: self._wrap(value).contiguous() for name, value in found.items()}

    def _prepare(self, value: Tensor) -> Any:
        return self._unwrap(value.detach().contiguous())
