"""One gradient of a scale space for all kernels that read it.

Otherwise each would clear a gradient of its own, and autograd would add them up. Instead each returns None to autograd
and stores its gradient, to which the next kernel adds. One autograd node stands between the pyramid and all these
kernels. Its backward pass runs after theirs, and returns the stored sum.
"""

from typing import Any

import torch
from torch import Tensor

from torchdesc._compat.modes import is_recording, needs_gradient
from torchdesc._compat.torch_internals import backward_pass_number
from torchdesc._dispatch.choice import backend_for

# The sum so far, for each backward pass. One that was broken off must not leak into the next.
Sums = dict[int | None, Tensor]


class _TorchdescSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, data: Tensor) -> Tensor:
        ctx.gradient_sums = {}
        ctx.set_materialize_grads(False)
        return data.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Tensor | None:
        """``grad`` comes from those readers that went through autograd, such as definitions."""
        total = ctx.gradient_sums.pop(backward_pass_number(), None) if ctx.gradient_sums else None
        return total if grad is None else grad if total is None else grad + total


def may_share_gradient(data: Tensor) -> bool:
    is_plain = needs_gradient(data) and not is_recording() and type(data) is Tensor
    return is_plain and backward_pass_number() is not None and backend_for("measure_peaks", data) is not None


def with_shared_gradient(data: Tensor) -> Tensor:
    """``data`` again. Never show the result to users: a hook on it would miss the kernels' gradients."""
    return _TorchdescSum.apply(data)


def sums_of(data: Tensor) -> Sums | None:
    """Where the kernels that read ``data`` leave their gradients, if they share one."""
    return getattr(data.grad_fn, "gradient_sums", None)
