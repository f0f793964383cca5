"""A back end: its kernels where they work, and the definitions where they do not."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from torchdesc._backends import self_check
from torchdesc._backends.kernels import AnyPrimitive, Kernels
from torchdesc._compat.failures import describe, reraise_callers_exception
from torchdesc._dispatch.choice import warn_once
from torchdesc._dispatch.compile_notice import NOTICE
from torchdesc._dispatch.primitive import as_tuple
from torchdesc._dispatch.signature import Arguments

_Result = TypeVar("_Result")


def _nothing() -> None:
    return None


@dataclass
class Backend(Kernels):
    """Whatever it lacks or declines falls to the definition. ``insist`` asks for an error where a kernel fails.

    Attributes:
        checks_itself: whether each variant of a kernel must equal its definition before its first use on a device.
        missing_tools: says what the system lacks for compiling any kernel, if anything.
        faults: for each variant that has been checked, why it is not used; or None.
        unequipped: for each device on which a kernel failed for want of tools, what is missing.
        cache_faults: why compiled kernels could not be stored for later processes.
    """

    checks_itself: bool = False
    missing_tools: Callable[[], str | None] = _nothing
    faults: dict[self_check.Variant, str | None] = field(default_factory=dict)
    unequipped: dict[torch.device, str] = field(default_factory=dict)
    cache_faults: set[str] = field(default_factory=set)

    def run_forward(self, primitive: AnyPrimitive, arguments: Arguments, insist: bool) -> list[Tensor]:
        call = functools.partial(self.call_forward, primitive, arguments)
        results = self._attempt(primitive, "forward", arguments, insist, call)
        return results or [result.contiguous() for result in as_tuple(primitive.define(arguments))]

    def run_backward(
        self,
        primitive: AnyPrimitive,
        grads: Sequence[Tensor],
        arguments: Arguments,
        insist: bool,
        d_data: Tensor | None = None,
    ) -> Arguments:
        """The gradient of the argument ``data`` includes ``d_data``, whose memory it may take over."""
        kernel = self.kernels[primitive.name]
        found = None
        if kernel.backward and (kernel.deterministic or not torch.are_deterministic_algorithms_enabled()):
            call = functools.partial(self.call_backward, primitive, grads, arguments, d_data if kernel.adds else None)
            found = self._attempt(primitive, "backward", arguments, insist, call)
        is_included = d_data is None or (found and kernel.adds)
        found = found or {name: value.contiguous() for name, value in primitive.gradients(grads, arguments).items()}
        return found if is_included else found | {"data": found["data"].add_(d_data)}

    def _attempt(
        self, primitive: AnyPrimitive, direction: str, arguments: Arguments, insist: bool, call: Callable[[], _Result]
    ) -> _Result | None:
        """The kernel's result, or None if the definition must serve."""
        if not self.serves(primitive, arguments):
            return None
        device = primitive.first_tensor(arguments).device
        try:
            fault = self.unequipped.get(device) or self._known_fault(primitive, direction, arguments)
            if fault is None:
                return call()
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # A compiler or a driver may raise anything. The next call tries again.
            reraise_callers_exception(error)
            missing = self._note_missing_tools(device)
            if insist and not missing:
                raise
            fault = missing or describe(error)
        message = f"{self.name.title()} cannot run {primitive.name} {direction} on {device}: {fault}"
        if insist:
            raise RuntimeError(message)
        advice = "The slower definition serves every kernel that fails so; `torchdesc doctor` gives a report."
        warn_once(f"{self.name} on {device}: {fault.partition(':')[0]}", f"{message}\n{advice}")
        return None

    def _note_missing_tools(self, device: torch.device) -> str | None:
        """Returns what the system lacks for compiling, and then stops all kernels from being tried on this device.

        Call it only after a failure: kernels that are already in Triton's cache run without a compiler.
        """
        if missing := self.missing_tools():
            self.unequipped[device] = missing
        return missing

    def _known_fault(self, primitive: AnyPrimitive, direction: str, arguments: Arguments) -> str | None:
        """Why the variant that these arguments need failed its check, which runs before its first use on a device."""
        if not self.checks_itself:
            return None
        variant = self.variant_for(primitive, direction, arguments)
        if variant not in self.faults:
            with NOTICE.compiling():
                self.faults[variant] = self_check.find_fault(self, variant)
        return self.faults[variant]

    def variant_for(self, primitive: AnyPrimitive, direction: str, arguments: Arguments) -> self_check.Variant:
        choose = self.kernels[primitive.name].variant
        settings = tuple(choose(**arguments).items()) if choose else ()
        return self_check.Variant(primitive.name, direction, primitive.first_tensor(arguments).device, settings)
