"""All that the dispatch knows of a back end."""

from collections.abc import Container, Sequence
from typing import Any, Protocol

from torch import Tensor

from torchdesc._dispatch.signature import Arguments


class Backend(Protocol):
    """``insist`` asks for an error where a kernel fails; otherwise the primitive's definition takes over."""

    devices: tuple[str, ...]

    @property
    def kernels(self) -> Container[str]:
        """The names of the primitives that it has a kernel for."""

    def serves(self, primitive: Any, arguments: Arguments) -> bool:
        """Whether its kernel takes these types and sizes."""

    def run_forward(self, primitive: Any, arguments: Arguments, insist: bool) -> list[Tensor]:
        """The primitive's results."""

    def run_backward(self, primitive: Any, grads: Sequence[Tensor], arguments: Arguments, insist: bool) -> Arguments:
        """The gradient of each differentiable argument, by name."""
