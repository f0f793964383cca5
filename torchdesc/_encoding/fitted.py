"""What the modules that are fitted to descriptors share: knowing whether they have been, and in which unit."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchdesc._compat.modes import is_recording
from torchdesc._compat.torch_internals import fake_mode, is_transformed
from torchdesc._encoding.inputs import is_in_other_unit, unit_of_centres
from torchdesc._settings.module import Configured
from torchdesc._types import tensors

_Self = TypeVar("_Self", bound="Fitted")


class Fitted(Configured):
    """``fit`` sets a tensor of typical descriptors. Until then it is NaN, also in a ``state_dict``."""

    _typical_name: ClassVar[str]
    # What `unit_of_centres` gave, or None if the tensor has not been looked at.
    _known_unit: str | None = None
    # Whether `to_empty` has discarded its values, and nothing has set them since.
    _was_emptied = False

    @property
    def _typical(self) -> Tensor:
        return getattr(self, self._typical_name)

    def _note_new_state(self) -> None:
        self._known_unit, self._was_emptied = None, False

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if prefix + self._typical_name in state_dict:
            self._note_new_state()

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        """``to_empty`` comes through here, also when it is called on a module that holds this one."""
        is_emptying = self._typical.is_meta or "to_empty" in getattr(fn, "__qualname__", "")
        super()._apply(fn, recurse)
        if is_emptying:
            nn.init.constant_(self._typical, math.nan)
            self._known_unit, self._was_emptied = None, True
        return self

    def reset_parameters(self) -> None:
        """What was fitted or loaded stays. What ``to_empty`` left becomes NaN, which stands for "not fitted yet"."""
        if self._was_emptied:
            nn.init.constant_(self._typical, math.nan)
            self._known_unit = None

    def _look_at_state(self) -> str:
        if not self._typical.isfinite().all():
            raise RuntimeError(
                f"this {type(self).__name__} has no finite {self._typical_name} yet; "
                "call fit(descriptors) or load_state_dict first"
            )
        self._known_unit, self._was_emptied = unit_of_centres(torch.atleast_2d(self._typical)), False
        return self._known_unit

    def _check_fits(self, values: Tensor) -> None:
        """Looks at the state only until it has passed once, since that waits for its device."""
        tensors.on_device("descriptors", values, self._typical.device, "module's")
        if is_recording() or is_transformed() or self._typical.is_meta or fake_mode() is not None:
            return
        # The user may have copied other values in, so a second look comes before a refusal.
        unit = self._known_unit or self._look_at_state()
        if is_in_other_unit(values, unit) and is_in_other_unit(values, self._look_at_state()):
            kinds = "bytes" if unit == "bytes" else "floats of unit length"
            raise TypeError(
                f"descriptors must be {kinds}, like those that the module was fitted on, got {values.dtype}; "
                f"{tensors.UNIT_ADVICE}"
            )
