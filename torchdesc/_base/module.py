"""The base of every module."""

import inspect

from torch import Tensor, nn


def _text(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    return f"{value.item():.4g}" if type(value) is Tensor and not value.is_meta else "..."


class Configured(nn.Module):
    """A module that keeps each constructor argument in an attribute of the same name, and prints them."""

    def extra_repr(self) -> str:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        shown = [name for name in names if hasattr(self, name) and name not in self._modules]
        return ", ".join(f"{name}={_text(getattr(self, name))}" for name in shown)
