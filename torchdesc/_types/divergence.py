"""Making a diverged model show.

The descriptors have finite values at pixels that are not finite, which people with missing data rely on. A trunk that
gives NaN would therefore train on in silence. So the gradient at such a value is NaN, which a ``GradScaler`` and any
check of the gradients can see.
"""

from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording, may_need_gradient
from torchdesc._compat.torch_internals import is_transformed


class _ShowDivergence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        # Through `data`, so that a caller who later changes the values in place gets no error from this step.
        ctx.save_for_backward(values.data)
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (values,) = ctx.saved_tensors
        return grad.add(values, alpha=0)  # Zero times a value is NaN exactly where that is not finite.


def showing_divergence(values: Tensor) -> Tensor:
    """The same values, whose gradient is NaN wherever they are not finite. Nothing waits for the device."""
    if not may_need_gradient(values):
        return values
    if not (is_recording() or is_transformed()):
        return _ShowDivergence.apply(values)
    # In plain operations: a term that is dropped still sends back zero times its factor.
    is_bad = ~values.detach().isfinite()
    factor = torch.zeros_like(values).masked_fill(is_bad, torch.nan)
    return values + (values * factor).masked_fill(is_bad, 0)
