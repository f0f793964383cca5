"""``to`` for the results, which hold tensors of several types."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Move(NamedTuple):
    """The arguments of ``Tensor.to``, sorted out. None leaves the device or the type as it is."""

    device: torch.device | None
    dtype: torch.dtype | None
    options: dict[str, Any]

    @staticmethod
    def parse(*args: Any, **options: Any) -> "Move":
        device, dtype = options.pop("device", None), options.pop("dtype", None)
        flags = iter(("non_blocking", "copy"))
        for value in args:
            if isinstance(value, Tensor):
                device, dtype = value.device, value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, bool):
                options[next(flags)] = value
            elif value is not None:
                device = value
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a float type, since only the float fields change theirs, got {dtype}")
        return Move(None if device is None else torch.device(device), dtype, options)

    def apply(self, field: Tensor) -> Tensor:
        return field.to(self.device, self.dtype if field.is_floating_point() else None, **self.options)
