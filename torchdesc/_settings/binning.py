"""Hard, soft and straight-through binning, which mean the same in every module."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdesc._compat.modes import is_compiling, is_recording, may_need_gradient, needs_gradient
from torchdesc._compat.torch_internals import is_transformed
from torchdesc._settings.module import Configured, Settings
from torchdesc._types import checks, tensors

BINNINGS = ("hard", "soft", "straight_through")
BINNING_ARGUMENTS = {
    "binning": '``"hard"`` is the published algorithm and has no gradient. ``"soft"`` is smooth, and tends to hard as '
    'the temperature falls. ``"straight_through"`` has the hard value and the soft gradient.',
    "learn_temperature": "whether the temperature is a parameter, ``log_temperature``.",
}
_COLDEST, _HOTTEST = 1e-12, 1e12


def _stored_temperature(log_temperature: Tensor) -> float:
    """What a learned parameter stands for. Reading it waits for its device."""
    return log_temperature.detach().cpu().double().exp().nan_to_num(1.0).clamp(_COLDEST, _HOTTEST).item()


def _checked_temperature(value: Any, is_learned: bool) -> float:
    """A tensor of one value stands for that value, so that what ``temperature`` returns can be assigned."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_meta:
        if isinstance(value, nn.Parameter) or (value.requires_grad and not is_learned):
            raise TypeError(
                "temperature must be a number or a tensor of one value, got one that would lose its gradient; "
                "set learn_temperature=True and train log_temperature, or detach it"
            )
        value = value.item()
        # A learned value at its limit may lie beyond it by a rounding.
        value = next((limit for limit in (_COLDEST, _HOTTEST) if math.isclose(value, limit, rel_tol=1e-5)), value)
    return checks.number("temperature", value, _COLDEST, _HOTTEST)


class _StraightThrough(torch.autograd.Function):
    """``exact`` comes in a list. A tensor that is returned as it came could not be changed in place later."""

    @staticmethod
    def forward(ctx: Any, relaxed: Tensor, exact: list[Tensor]) -> Tensor:
        return exact[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad, None


def _straight_through(exact: Tensor, relaxed: Tensor) -> Tensor:
    """The value of ``exact`` with the gradient of ``relaxed``. Run eagerly, it makes no pass over either."""
    if is_recording() or is_transformed():
        return exact + (relaxed - relaxed.detach())
    return _StraightThrough.apply(relaxed, [exact])


class Binned(Configured):
    """A module with discrete steps that a temperature relaxes."""

    log_temperature: nn.Parameter

    def __init__(self, binning: str, temperature: float, learn_temperature: bool) -> None:
        super().__init__()
        self.binning = checks.choice("binning", binning, BINNINGS)
        self.learn_temperature = checks.flag("learn_temperature", learn_temperature)
        self._fixed_temperature = _checked_temperature(temperature, self.learn_temperature)
        if self.learn_temperature:
            self.log_temperature = nn.Parameter(torch.full((), math.log(self._fixed_temperature)))
        self._warned = False

    @property
    def temperature(self) -> float | Tensor:
        """A number, or a positive tensor if it is learned."""
        if not self.learn_temperature:
            return self._fixed_temperature
        return tensors.to_float(self.log_temperature).clamp(math.log(_COLDEST), math.log(_HOTTEST)).exp()

    def _temperature_like(self, values: Tensor) -> Tensor:
        """As a scalar tensor in the type and on the device of ``values``, even if the module was left elsewhere."""
        temperature = self.temperature
        return temperature.to(values) if isinstance(temperature, Tensor) else values.new_full((), temperature)

    def reset_parameters(self) -> None:
        """Set a learned temperature to the one that was last given or assigned, as is needed after ``to_empty``."""
        self._reset_temperature()

    def _reset_temperature(self) -> None:
        if self.learn_temperature:
            nn.init.constant_(self.log_temperature, math.log(self._fixed_temperature))

    def __setstate__(self, state: Settings) -> None:
        """Supplies the value to which ``reset_parameters`` returns, if the pickle has none.

        The oldest pickles hold only the learned temperature, so that becomes the value to return to.
        """
        if "_fixed_temperature" not in state:
            learned = state["_parameters"]["log_temperature"]
            state["_fixed_temperature"] = 1.0 if learned.is_meta else _stored_temperature(learned)
        super().__setstate__(state)

    def _settings(self, changes: Settings) -> Settings:
        if "temperature" in changes or not hasattr(self, "log_temperature"):
            return super()._settings({"temperature": vars(self).get("_fixed_temperature"), **changes})
        # A temperature that goes on being learned is not read, which would wait for its device.
        if changes.get("learn_temperature", self.learn_temperature):
            return super()._settings({"temperature": self._fixed_temperature, **changes})
        return super()._settings({"temperature": _stored_temperature(self.log_temperature), **changes})

    def _adopt(self, twin: Any, changes: Settings) -> None:
        """The parameter stays the same object, which an optimiser may hold."""
        warned = self._warned
        super()._adopt(twin, changes)
        self._warned = warned
        if not self.learn_temperature:
            if hasattr(self, "log_temperature"):
                del self.log_temperature
        elif not hasattr(self, "log_temperature"):
            self.log_temperature = twin.log_temperature
        elif "temperature" in changes:
            self._reset_temperature()

    def _bin(
        self, values: Tensor, hard: Callable[[Tensor], Tensor], soft: Callable[[Tensor], Tensor], *others: Tensor
    ) -> Tensor:
        """The chosen form's result for ``values``. The soft form gives ``others`` a gradient too."""
        if self.binning == "soft":
            return soft(values)
        exact = hard(values.detach())
        if self.binning == "hard":
            self._warn_of_lost_gradient(values, *others)
            return exact
        if not may_need_gradient(values, self.temperature, *others):
            return exact
        return _straight_through(exact.detach(), soft(values))

    def _warn_of_lost_gradient(self, *values: Tensor) -> None:
        if not is_compiling() and needs_gradient(*values) and not self._warned:
            self._warned = True
            warnings.warn(
                f'the input of {type(self).__name__} requires a gradient, but binning="hard" gives none; '
                'use binning="soft" or "straight_through", or detach the input',
                stacklevel=2,
            )
