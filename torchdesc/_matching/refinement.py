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
from torch import Tensor

from torchdesc._dispatch.choice import may_inspect
from torchdesc._dispatch.chunks import join
from torchdesc._extractors.local_features import as_grey, check_images
from torchdesc._primitives.matching.bare_frames import VOTERS, corrected_frames, seed_corrections
from torchdesc._primitives.matching.frame_units import comparable_frames
from torchdesc._primitives.matching.nearest_points import distinct_matches, nearest_points
from torchdesc._primitives.scale_space.pyramid import gaussian_pyramid
from torchdesc._primitives.scale_space.sampling import sample_patches
from torchdesc._primitives.shared.given_frames import made_harmless
from torchdesc._primitives.shared.products import matrix_product
from torchdesc._settings.help import documented
from torchdesc._types import tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.frames import (
    determinant,
    mean_scale,
    pad_slots,
    rescaled,
    take_slots,
    to_affine,
    to_similarity,
    turned,
)
from torchdesc._types.layout import UNUSED, Layout
from torchdesc._types.numerics import safe_divide, stable_argsort
from torchdesc._types.results import Features, Matches
from torchdesc._types.tables import constant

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
# Samples that lie nearer to an image's border, in pixels, get no weight. The others must keep this share of it.
_RIM, _LEAST_WEIGHT = 2.0, 0.75
# A guessed scale or angle may be wrong. It counts as right if the last step moves the point by fewer pixels than this.
_MOST_LAST_STEP = 0.05


class _Batch(NamedTuple):
    """``(B,1,H·W)`` blurred grey images of one size, as a scale space of one level."""

    data: Tensor
    layout: Layout


class _Blurred(NamedTuple):
    """One batch, or one for each image of a list. ``last`` is ``(B or 1,1,2)``, each image's last column and row."""

    batches: list[_Batch]
    last: Tensor

    def patches(self, affine: Tensor, valid: Tensor, side: int) -> Tensor:
        """``(B,K,side,side)``. A single image serves the whole batch."""
        counts = [batch.data.shape[0] for batch in self.batches]
        levels = torch.where(valid, 0, UNUSED).reshape(sum(counts), -1).split(counts)
        frames = affine.reshape(sum(counts), -1, 2, 3).split(counts)
        patches = [
            sample_patches(batch.data, own_levels, own_frames, batch.layout, side)
            for batch, own_levels, own_frames in zip(self.batches, levels, frames)
        ]
        return join(patches).reshape(*valid.shape, side, side)

    def holds(self, affine: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """``(B,K,N)``: which samples lie so far inside their image that its border has not tinted them."""
        x, y = [row[..., :1] * u + row[..., 1:2] * v + row[..., 2:] for row in affine.detach().unbind(2)]
        return torch.minimum(torch.minimum(x, self.last[..., :1] - x), torch.minimum(y, self.last[..., 1:] - y)) >= _RIM


def _blurred_grey(name: str, images: Any, dtype: torch.dtype) -> _Batch:
    check_images(name, images)
    grey = as_grey(showing_divergence(tensors.to_float(images))).flatten(0, -3)
    grey, height, width = tensors.with_fixed_size(grey.to(dtype))
    layout = Layout.of_image(height, width)
    return _Batch(gaussian_pyramid(grey, layout, _BLUR)[:, None], layout)


def _blurred(name: str, images: Any, features: Features, dtype: torch.dtype) -> _Blurred:
    is_list = isinstance(images, (list, tuple)) and len(images) > 0
    named = {f"{name}[{index}]": image for index, image in enumerate(images)} if is_list else {name: images}
    batches = [_blurred_grey(own_name, own, dtype) for own_name, own in named.items()]
    wanted, given = math.prod(features.valid.shape[:-1]), sum([batch.data.shape[0] for batch in batches])
    for batch in batches:
        if given != wanted or batch.data.device != features.frames.device:
            raise ValueError(
                f"{name} must be the images of its features, {wanted} on {features.frames.device}, "
                f"got {given} on {batch.data.device}"
            )
    last = [constant((layout.width - 1, layout.height - 1), data).expand(len(data), 1, 2) for data, layout in batches]
    return _Blurred(batches, join(last))


def _warn_if_outside(name: str, points: Tensor, valid: Tensor, images: _Blurred) -> None:
    """In a shrunk or cropped image, nothing would align."""
    is_outside = (points.reshape(*valid.shape, 2) > images.last + 1).any(-1) & valid
    if 4 * is_outside.sum() > valid.sum():
        width, height = images.last.expand(len(valid), 1, 2)[is_outside.sum(1).argmax(), 0].add(1).long().tolist()
        warnings.warn(
            f"{name} must be the images that the features came from, got {height}×{width} pixels, "
            f"beyond which {int(is_outside.sum())} of the {int(valid.sum())} matches lie",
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
    slopes = slopes - _product(_product(slopes, (ignored * weights[..., None, :]).mT), ignored)
    weighted = slopes * weights[..., None, :]
    system = _product(weighted, slopes.mT)
    # A change of the shape moves a typical sample this many times as far as an equal change of the place.
    lever = _WINDOW * _SIDE / 2
    units = torch.diag(torch.ones_like(u[:6]).masked_fill(torch.arange(6, device=u.device) % 3 < 2, lever**2))
    size = (system[..., 2, 2] + system[..., 5, 5]).clamp(min=1e-6)[..., None, None]
    inverse = torch.linalg.inv_ex(system + _DAMPING * size * units).inverse
    return torch.cat([_product(inverse, weighted), (own * weights)[..., None, :]], -2)


def _shifts(
    first: _Blurred, second: _Blurred, ours: Tensor, theirs: Tensor, valid: Tensor, is_guessed: Tensor
) -> Tensor:
    """``(B,K,2)``: how far each of ``theirs`` moves. Both frames map a patch's samples to pixels."""
    steps = torch.arange(_SIDE, dtype=ours.dtype, device=ours.device) - _SIDE // 2
    v, u = [axis.flatten() for axis in torch.meshgrid(steps, steps, indexing="ij")]
    window = (-0.5 * (u * u + v * v) / (_WINDOW * (_SIDE // 2)) ** 2).softmax(0)
    weights = window * (first.holds(ours, u, v) & second.holds(theirs, u, v))
    share_inside = weights.sum(-1, keepdim=True)
    weights = safe_divide(weights, share_inside)
    solver = _solver(first.patches(ours, valid, _SIDE + 2), u, v, weights)
    moved = theirs
    for _ in range(_STEPS):
        patches = second.patches(moved, valid, _SIDE).flatten(-2)
        # The solver ignores brightness, but a large one would cost precision. So the middle sample is subtracted.
        patches = patches - patches[..., _SIDE**2 // 2, None].detach()
        scaled_step, contrast = (solver * patches[..., None, :]).sum(-1).split([6, 1], -1)
        step = safe_divide(scaled_step, contrast).unflatten(-1, (2, 3)).clamp(-_SIDE, _SIDE)
        change = (moved[..., :2, None] * step[..., None, :, :]).sum(-2)
        moved = moved - change
    whole = torch.linalg.vector_norm(_centred(patches.detach(), weights) * weights.sqrt(), dim=-1, keepdim=True)
    shifts = (moved - theirs)[..., 2]
    is_aligned = (contrast > _LEAST_CORRELATION * whole) & (shifts.square().sum(-1, keepdim=True) < _MOST_PIXELS**2)
    is_trusted = ~is_guessed | (change[..., 2].square().sum(-1, keepdim=True) < _MOST_LAST_STEP**2)
    is_inside = (share_inside > _LEAST_WEIGHT) & ((moved[..., 2] >= 0) & (moved[..., 2] <= second.last)).all(-1, True)
    return torch.where(is_aligned & is_trusted & is_inside, shifts, 0)


def _circles(affine: Tensor) -> Tensor:
    """Upright frames of the same areas."""
    unit = torch.eye(2, dtype=affine.dtype, device=affine.device)
    return torch.cat([mean_scale(affine)[..., None, None] * unit, affine[..., 2:]], -1)


def _completed(ours: Tensor, theirs: Tensor, valid: Tensor, lacking: Tensor) -> tuple[Tensor, Tensor]:
    """Both affine frames. Where either side says nothing of the scale or the angle, neighbouring matches supply it."""
    if may_inspect(lacking) and not lacking.any():
        return ours, theirs
    fixed_ours, fixed_theirs = ours.detach(), theirs.detach()
    own = torch.where(valid, torch.arange(valid.shape[1], device=valid.device), -1)
    neighbours = nearest_points(fixed_ours, valid, fixed_ours, distinct_matches(fixed_ours, own), VOTERS)
    corrections = seed_corrections(_circles(fixed_ours), _circles(fixed_theirs), own, neighbours, lacking)
    # With the turn between the images undone, what is left between two frames is a turn within the frame.
    a, b, c, d = corrected_frames(fixed_theirs, corrections, None)[..., :2].flatten(-2).unbind(-1)
    p, q, r, s = fixed_ours[..., :2].flatten(-2).unbind(-1)
    angles = torch.atan2((a * r - c * p) - (d * q - b * s), (d * p - b * r) + (a * s - c * q))
    zooms = torch.linalg.vector_norm(corrections, dim=-1)[..., None, None]
    return rescaled(ours, 1 / zooms), turned(theirs, angles * lacking[:, 1:])


def _made_round(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
    """Frames with the same map between them, of which ours are circles. A long patch lies along an edge and slides."""
    circles = to_affine(to_similarity(ours))
    a, b, c, d = ours[..., :2].flatten(-2).unbind(-1)
    inverse = torch.stack([d, -b, -c, a], -1).unflatten(-1, (2, 2)) / determinant(ours)[..., None, None]
    axes = _product(theirs[..., :2], _product(inverse, circles[..., :2]))
    return circles, torch.cat([axes, theirs[..., 2:]], -1)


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
    align or lie largely off an image, or that would move by five pixels or more, keeps its place. The points have
    gradients in the images.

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
    if matches.valid.numel() == 0:  # The empty sum keeps the images in the graph.
        nothing = torch.cat([batch.data.flatten()[:0] for side in sides for batch in side.batches])
        return here, there + nothing.sum().to(there.dtype)
    valid = matches.valid.reshape(-1, matches.valid.shape[-1])
    if may_inspect(here) and may_inspect(there):
        _warn_if_outside("first_images", here, valid, sides[0])
        _warn_if_outside("second_images", there, valid, sides[1])
    # The matches come first. Where they can be counted without waiting, the other slots get no work.
    slots = stable_argsort(valid.int(), descending=True)
    slots = slots[:, : max(int(valid.sum(1).max()), 1)] if may_inspect(valid) else slots
    partners = matches.indices.reshape(valid.shape).gather(1, slots).clamp(0, max(second.valid.shape[-1] - 1, 0))
    ours, usable = made_harmless(take_slots(_frames(first, valid.shape[0], dtype), slots), valid.gather(1, slots))
    theirs, usable = made_harmless(take_slots(_frames(second, valid.shape[0], dtype), partners), usable)
    ours, theirs = to_affine(ours), to_affine(theirs)
    lacking = comparable_frames(ours.detach(), usable, theirs.detach(), usable).lacking
    ours, theirs = _completed(ours, theirs, usable, lacking)
    if first.frames.ndim > first.valid.ndim + 1:
        ours, theirs = _made_round(ours, theirs)

    sigmas = mean_scale(ours)[..., None, None]
    # The distance between a patch's samples, in sigmas. Both patches of a match get that of the first.
    spacing = (_SIGMAS * sigmas).clamp(_LEAST_RADIUS, _MOST_RADIUS) / (sigmas * (_SIDE // 2))
    shifts = _shifts(*sides, rescaled(ours, spacing), rescaled(theirs, spacing), usable, lacking.any(1)[:, None, None])
    shifts = shifts.new_zeros(*valid.shape, 2).scatter(1, slots[..., None].expand_as(shifts), shifts)
    return here, there + shifts.reshape(there.shape).to(there.dtype)
