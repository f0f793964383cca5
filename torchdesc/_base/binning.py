"""Hard, soft and straight-through binning, which mean the same in every module."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdesc._base import checks, tensors
from torchdesc._base.modes import is_transformed, needs_gradient
from torchdesc._base.module import Configured

BINNINGS = ("hard", "soft", "straight_through")
_COLDEST, _HOTTEST = 1e-12, 1e12


class Binned(Configured):
    """A module with discrete steps that a temperature relaxes.

    ``binning`` and ``temperature`` may be assigned at any time, to anneal or to evaluate the hard form.
    """

    log_temperature: nn.Parameter

    def __init__(self, binning: str, temperature: float, learn_temperature: bool) -> None:
        super().__init__()
        self.binning = checks.choice("binning", binning, BINNINGS)
        self.learn_temperature = checks.flag("learn_temperature", learn_temperature)
        if self.learn_temperature:
            self.log_temperature = nn.Parameter(torch.zeros(()))
        self.temperature = temperature
        self._warned = False

    @property
    def temperature(self) -> float | Tensor:
        """A number, or a positive tensor if it is learned."""
        if not self.learn_temperature:
            return self._fixed_temperature
        return tensors.to_float(self.log_temperature).clamp(math.log(_COLDEST), math.log(_HOTTEST)).exp()

    @temperature.setter
    def temperature(self, value: float) -> None:
        value = checks.number("temperature", value, _COLDEST, _HOTTEST)
        if self.learn_temperature:
            nn.init.constant_(self.log_temperature, math.log(value))
        else:
            self._fixed_temperature = value

    def _bin(self, values: Tensor, hard: Callable[[Tensor], Tensor], soft: Callable[[Tensor], Tensor]) -> Tensor:
        """The chosen form's result for ``values``."""
        if checks.choice("binning", self.binning, BINNINGS) == "soft":
            return soft(values)
        exact = hard(values.detach())
        if self.binning == "hard":
            self._warn_of_lost_gradient(values)
            return exact
        if not (needs_gradient(values, self.temperature) or is_transformed()):
            return exact
        relaxed = soft(values)
        return exact.detach() + (relaxed - relaxed.detach())

    def _warn_of_lost_gradient(self, values: Tensor) -> None:
        if not torch.compiler.is_compiling() and needs_gradient(values) and not self._warned:
            self._warned = True
            warnings.warn(
                f'the input of {type(self).__name__} requires a gradient, but binning="hard" gives none; '
                'use binning="soft" or "straight_through", or detach the input',
                stacklevel=2,
            )
