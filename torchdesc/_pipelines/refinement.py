"""Placing each match precisely, by aligning its two patches.

The first patch stays. Gauss-Newton steps move the six affine parameters of the second, in the inverse compositional
form of Baker and Matthews, "Lucas-Kanade 20 Years On" (IJCV 2004). All that depends on the first patch is then
computed once, and a step is one sampling and one product. Changes of brightness, contrast and focus are projected
out.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base import tensors
from torchdesc._base.divergence import showing_divergence
from torchdesc._base.frames import mean_scale, pad_slots, rescaled, take_slots, to_affine
from torchdesc._base.help import documented
from torchdesc._base.layout import UNUSED, Layout
from torchdesc._base.numerics import safe_divide, stable_argsort
from torchdesc._base.results import Features, Matches
from torchdesc._dispatch.choice import may_inspect
from torchdesc._pipelines.local_features import as_grey, check_images
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.scale_space.sampling import sample_patches
from torchdesc._primitives.shared.given_frames import made_harmless
from torchdesc._primitives.shared.products import matrix_product

_BLUR = 0.8
# A patch has this many samples a side. Its radius is `_SIGMAS` times the first frame's scale, held between two
# bounds in pixels.
_SIDE = 15
_SIGMAS, _LEAST_RADIUS, _MOST_RADIUS = 3.0, 8.0, 16.0
# The deviation of the samples' Gaussian weights, in radii.
_WINDOW = 0.5
_STEPS = 5
# This share of the patch's squared gradients is added to the system's diagonal, so that an edge does not slide.
_DAMPING = 1e-3
_LEAST_CORRELATION, _MOST_PIXELS = 0.6, 5.0


class _Blurred(NamedTuple):
    """``(B or 1,1,H·W)`` grey images, as a scale space of one level."""

    data: Tensor
    layout: Layout

    def patches(self, affine: Tensor, valid: Tensor, side: int) -> Tensor:
        """``(B,K,side,side)``. A single image serves the whole batch."""
        images = self.data.shape[0]
        levels = torch.where(valid, 0, UNUSED).reshape(images, -1)
        patches = sample_patches(self.data, levels, affine.reshape(images, -1, 2, 3), self.layout, side)
        return patches.reshape(*valid.shape, side, side)


def _blurred_grey(name: str, images: Any, dtype: torch.dtype) -> Tensor:
    """``(B,H,W)``."""
    check_images(name, images)
    values = showing_divergence(tensors.to_float(images))
    grey = as_grey(values).flatten(0, -3)
    grey, height, width = tensors.with_fixed_size(grey.to(dtype))
    return gaussian_pyramid(grey, Layout.of_image(height, width), _BLUR).unflatten(1, (height, width))


def _blurred(name: str, images: Any, features: Features, dtype: torch.dtype) -> _Blurred:
    if isinstance(images, (list, tuple)) and images:
        each = [_blurred_grey(f"{name}[{index}]", image, dtype) for index, image in enumerate(images)]
        height, width = [max([image.shape[axis] for image in each]) for axis in (1, 2)]
        # Sampling repeats the edge pixels too, so padding after the blur changes no result.
        grey = torch.cat([F.pad(own, (0, width - own.shape[2], 0, height - own.shape[1]), "replicate") for own in each])
    else:
        grey = _blurred_grey(name, images, dtype)
    count = math.prod(features.valid.shape[:-1])
    if grey.shape[0] != count or grey.device != features.frames.device:
        raise ValueError(
            f"{name} must be the images of its features, {count} on {features.frames.device}, "
            f"got {grey.shape[0]} on {grey.device}"
        )
    return _Blurred(grey.flatten(1)[:, None], Layout.of_image(*grey.shape[1:]))


def _warn_if_outside(name: str, points: Tensor, layout: Layout) -> None:
    """``points`` are the ``(N,2)`` matched ones. In a shrunk or cropped image, nothing would align."""
    outside = int((points > points.new_tensor([layout.width, layout.height])).any(-1).sum())
    if 4 * outside > len(points):
        warnings.warn(
            f"{name} must be the images that the features came from, got {layout.height}×{layout.width} pixels, "
            f"beyond which {outside} of the {len(points)} matches lie",
            stacklevel=3,
        )


def _centred(patches: Tensor, weights: Tensor) -> Tensor:
    return patches - (patches * weights).sum(-1, keepdim=True)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for each of ``(B,K)`` matches."""
    return matrix_product(left.flatten(0, 1), right.flatten(0, 1)).unflatten(0, left.shape[:2])


def _solver(padded: Tensor, u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """``(B,K,7,N)``: for each match, a matrix that turns the ``N`` samples of its second patch into a step.

    ``padded`` holds the first patches, with a border of one sample. In the product of a matrix and a second patch, the
    last value is that patch's contrast. Dividing the other six by it gives the step of the affine parameters.
    """
    own = _centred(padded[..., 1:-1, 1:-1].flatten(-2), weights)
    contrast = torch.linalg.vector_norm(own * weights.sqrt(), dim=-1, keepdim=True)
    own = safe_divide(own, contrast)
    gx = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]).flatten(-2)
    gy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]).flatten(-2)
    gradients = safe_divide(torch.stack([gx, gy], -2), 2 * contrast[..., None])
    # A change of focus adds a multiple of the Laplacian. Unless that is allowed for, it shifts the result.
    around = padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2] + padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]
    focus = _centred((around - 4 * padded[..., 1:-1, 1:-1]).flatten(-2), weights)
    focus = focus - own * (focus * own * weights).sum(-1, keepdim=True)
    focus = safe_divide(focus, torch.linalg.vector_norm(focus * weights.sqrt(), dim=-1, keepdim=True))
    # How the patch changes with each parameter, less what brightness, contrast and focus could do as well.
    slopes = (gradients[..., None, :] * torch.stack([u, v, torch.ones_like(u)])).flatten(2, 3)
    ignored = torch.stack([torch.ones_like(own), own, focus], -2)
    slopes = slopes - _product(_product(slopes, (ignored * weights).mT), ignored)
    weighted = slopes * weights
    system = _product(weighted, slopes.mT)
    # A change of the shape moves a typical sample this many times as far as an equal change of the place.
    lever = _WINDOW * _SIDE / 2
    units = torch.diag(torch.ones_like(u[:6]).masked_fill(torch.arange(6, device=u.device) % 3 < 2, lever**2))
    size = (system[..., 2, 2] + system[..., 5, 5]).clamp(min=1e-6)[..., None, None]
    inverse = torch.linalg.inv_ex(system + _DAMPING * size * units).inverse
    return torch.cat([_product(inverse, weighted), (own * weights)[..., None, :]], -2)


def _shifts(first: _Blurred, second: _Blurred, ours: Tensor, theirs: Tensor, valid: Tensor) -> Tensor:
    """``(B,K,2)``: how far each of ``theirs`` moves. Both frames map a patch's samples to pixels."""
    steps = torch.arange(_SIDE, dtype=ours.dtype, device=ours.device) - _SIDE // 2
    v, u = [axis.flatten() for axis in torch.meshgrid(steps, steps, indexing="ij")]
    weights = (-0.5 * (u * u + v * v) / (_WINDOW * (_SIDE // 2)) ** 2).softmax(0)
    solver = _solver(first.patches(ours, valid, _SIDE + 2), u, v, weights)
    moved = theirs
    for _ in range(_STEPS):
        patches = second.patches(moved, valid, _SIDE).flatten(-2)
        # The solver ignores brightness, but a large one would cost precision. So the middle sample is subtracted.
        patches = patches - patches[..., _SIDE**2 // 2, None].detach()
        scaled_step, contrast = (solver * patches[..., None, :]).sum(-1).split([6, 1], -1)
        step = safe_divide(scaled_step, contrast).unflatten(-1, (2, 3)).clamp(-_SIDE, _SIDE)
        moved = moved - (moved[..., :2, None] * step[..., None, :, :]).sum(-2)
    whole = torch.linalg.vector_norm(_centred(patches.detach(), weights) * weights.sqrt(), dim=-1, keepdim=True)
    shifts = (moved - theirs)[..., 2]
    is_aligned = (contrast > _LEAST_CORRELATION * whole) & (shifts.square().sum(-1, keepdim=True) < _MOST_PIXELS**2)
    return torch.where(is_aligned, shifts, 0)


def _frames(features: Features, images: int, dtype: torch.dtype) -> Tensor:
    """``(B,K,4)`` or ``(B,K,2,3)``, with at least one slot."""
    frames = features.frames[None] if features.valid.ndim == 1 else features.frames.flatten(0, features.valid.ndim - 2)
    frames = pad_slots(frames.to(dtype), max(frames.shape[1], 1))
    return frames.expand(images, *frames.shape[1:])


@documented()
def refine_matches(
    matches: Matches,
    first: Features,
    second: Features,
    first_images: Tensor | Sequence[Tensor],
    second_images: Tensor | Sequence[Tensor],
) -> tuple[Tensor, Tensor]:
    """The two tensors ``(B,K,2)`` of ``matches.points(first, second)``, with the second moved to where patches align.

    Two detections of one point lie a little apart, which limits a pose or a homography. A match whose patches do not
    align, or that would move by five pixels or more, keeps its place. The points have gradients in the images.

    Args:
        matches: from :func:`match` or :func:`match_guided`.
        first: the features that were matched, with frames ``(B,K,4)`` or ``(B,K,2,3)``.
        second: the features among which their partners were found.
        first_images: as they were given to the extractor: grey or RGB, ``(B,C,H,W)``, ``(C,H,W)`` or a list.
        second_images: those of ``second``, in the same forms.

    >>> import torch, torchdesc as td
    >>> image = torch.rand(1, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    >>> first, second = td.SIFT(50)(image), td.SIFT(50)(image.roll(3, -1))
    >>> here, there = td.refine_matches(td.match(first, second), first, second, image, image.roll(3, -1))
    >>> there.shape
    torch.Size([1, 50, 2])
    """
    for name, value, kind in (("matches", matches, Matches), ("first", first, Features), ("second", second, Features)):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {kind.__name__}, got {type(value).__name__}")
    here, there = matches.points(first, second)
    dtype = torch.promote_types(there.dtype, torch.float32)
    sides = (
        _blurred("first_images", first_images, first, dtype),
        _blurred("second_images", second_images, second, dtype),
    )
    if matches.valid.numel() == 0:
        return here, there
    if may_inspect(here) and may_inspect(there):
        _warn_if_outside("first_images", here[matches.valid], sides[0].layout)
        _warn_if_outside("second_images", there[matches.valid], sides[1].layout)
    valid = matches.valid.reshape(-1, matches.valid.shape[-1])
    # The matches come first. Where they can be counted without waiting, the other slots get no work.
    slots = stable_argsort(valid.int(), descending=True)
    slots = slots[:, : max(int(valid.sum(1).max()), 1)] if may_inspect(valid) else slots
    partners = matches.indices.reshape(valid.shape).gather(1, slots).clamp(min=0)
    ours, usable = made_harmless(take_slots(_frames(first, valid.shape[0], dtype), slots), valid.gather(1, slots))
    theirs, usable = made_harmless(take_slots(_frames(second, valid.shape[0], dtype), partners), usable)
    ours, theirs = to_affine(ours), to_affine(theirs)

    sigmas = mean_scale(ours)[..., None, None]
    # The distance between a patch's samples, in sigmas. Both patches of a match get that of the first.
    spacing = (_SIGMAS * sigmas).clamp(_LEAST_RADIUS, _MOST_RADIUS) / (sigmas * (_SIDE // 2))
    shifts = _shifts(*sides, rescaled(ours, spacing), rescaled(theirs, spacing), usable)
    shifts = shifts.new_zeros(*valid.shape, 2).scatter(1, slots[..., None].expand_as(shifts), shifts)
    return here, there + shifts.reshape(there.shape).to(there.dtype)
