"""Affine adaptation by the second-moment matrix (Lindeberg and Gårding, 1997; Baumberg, 2000)."""

import math

import torch
from torch import Tensor

from torchdesc._primitives.scale_space.sampling import cut_patches
from torchdesc._primitives.shared.slots import open_slots
from torchdesc._settings.help import documented
from torchdesc._settings.module import Configured
from torchdesc._types import checks
from torchdesc._types.frames import mean_scale, shortest_axis, to_affine
from torchdesc._types.layout import Layout
from torchdesc._types.numerics import largest, peak, safe_divide
from torchdesc._types.results import Keypoints, check_keypoints
from torchdesc._types.tables import constant

# A patch's side, and the samples that one standard deviation of the window spans.
_SIDE, _SAMPLES_PER_WINDOW = 21, 3.75
# A step that would make one axis more than this many times the other is not taken.
_MAX_STRETCH = 5.0
# The share of its trace that is added to the matrix's diagonal, which keeps it regular on a straight edge.
_RIDGE = 1e-3


def _second_moments(patches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """xx, xy and yy of the weighted gradients of ``(B,K,P,P)``, in the unit of their trace; round where it is flat."""
    offsets = [(index - (_SIDE - 3) / 2) / _SAMPLES_PER_WINDOW for index in range(_SIDE - 2)]
    roots = constant(tuple([math.exp(-(u * u + v * v) / 4) for v in offsets for u in offsets]), patches)
    across, down = patches[..., 1:-1, 2:] - patches[..., 1:-1, :-2], patches[..., 2:, 1:-1] - patches[..., :-2, 1:-1]
    gradients = torch.stack([across, down], 2).flatten(3)
    gradients = torch.where(gradients.detach().abs() < largest(patches.dtype), gradients, 0)
    size = peak(gradients.flatten(2), 2)
    # Differences that rounding alone could make have no direction.
    size = size * (size > 16 * torch.finfo(size.dtype).eps * patches.detach()[..., _SIDE // 2, _SIDE // 2, None].abs())
    gx, gy = (safe_divide(gradients, size[..., None]) * roots).unbind(2)
    xx, xy, yy = (gx * gx).sum(-1), (gx * gy).sum(-1), (gy * gy).sum(-1)
    trace = xx + yy
    return safe_divide(xx, trace) + _RIDGE, safe_divide(xy, trace), safe_divide(yy, trace) + _RIDGE


def _upright(xx: Tensor, xy: Tensor, yy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``[[a, 0], [c, d]]`` of determinant one, whose ellipse has the shape of this symmetric matrix."""
    area = (xx * yy - xy * xy).sqrt()
    a = (xx / area).sqrt()
    return a, xy / area / a, 1 / a


def adapt_shapes(data: Tensor, layout: Layout, affine: Tensor, valid: Tensor, iterations: int, window: float) -> Tensor:
    """Upright frames ``(B,K,2,3)`` with the centres and areas of ``affine``, which is also where the search starts."""
    scale, (p, q, x, r, s, y) = mean_scale(affine), affine.flatten(-2).unbind(-1)
    p, q, r, s = p / scale, q / scale, r / scale, s / scale
    a = (p * p + q * q).sqrt()
    c, d = (p * r + q * s) / a, 1 / a

    def frames(a: Tensor, c: Tensor, d: Tensor) -> Tensor:
        return torch.stack([a * scale, torch.zeros_like(a), x, c * scale, d * scale, y], -1).unflatten(-1, (2, 3))

    for _ in range(iterations):
        present = frames(a, c, d)
        blurs = shortest_axis(present.detach())
        patches = cut_patches(data, layout, present, valid, blurs, _SIDE, window / _SAMPLES_PER_WINDOW)
        xx, xy, yy = _second_moments(patches[:, :, 0])
        # In the frame's coordinates the new ellipse is the inverse matrix. Triangular factors keep it upright.
        step_a, step_c, step_d = _upright(yy, -xy, xx)
        new = a * step_a, c * step_a + d * step_c, d * step_d
        is_mild = torch.stack(new).detach().square().sum(0) <= _MAX_STRETCH + 1 / _MAX_STRETCH
        a, c, d = [torch.where(is_mild, after, before) for after, before in zip(new, (a, c, d))]
    return frames(a, c, d)


@documented()
class AffineShape(Configured):
    """:class:`Keypoints` in a grey image to those with upright affine frames ``(B,K,2,3)`` of the same areas.

    Each ellipse is reshaped until the gradients within it have no preferred direction, so that it covers the same
    piece of a surface from another viewpoint. The frames are differentiable in the image and in the given frames.
    Follow it with :class:`OrientationEstimator`.

    Args:
        iterations: how many rounds of adaptation to run.
        window: the standard deviation of the gradients' weights, in sigmas of the frame. VLFeat's is 3 along the short
            axis, which the default comes nearest to.

    >>> import torch, torchdesc as td
    >>> chain = torch.nn.Sequential(td.GaussianPyramid(), td.DoGDetector(20, upright=True), td.AffineShape())
    >>> chain(torch.rand(2, 1, 64, 64)).frames.shape
    torch.Size([2, 20, 2, 3])
    """

    def __init__(self, iterations: int = 3, *, window: float = 4.0) -> None:
        super().__init__()
        self.iterations = checks.integer("iterations", iterations, 1, 100)
        self.window = checks.number("window", window, 0.5, 16)

    def forward(self, keypoints: Keypoints) -> Keypoints:
        check_keypoints(keypoints, grey=True)
        slots = open_slots(keypoints)
        start = to_affine(slots.frames)
        frames = adapt_shapes(slots.data, slots.layout, start, slots.valid, self.iterations, self.window)
        return slots.with_frames(keypoints, frames)
