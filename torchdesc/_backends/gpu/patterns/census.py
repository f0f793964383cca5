"""The census distance. A thread takes one pixel, and goes through the square around it.

Backward, a pixel gathers from all pairs that it is in, so nothing is atomic.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import INF
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Float, Int, Pointer, Tile
from torchdesc._primitives.patterns import census as definition

_BLOCK = fixed(256)
_SATURATION = fixed(definition.SATURATION)
_LARGEST_DIFFERENCE = fixed(definition.LARGEST_DIFFERENCE)


@helper
def _is_inside(y: Tile, x: Tile, height: Int, width: Int, margin: Int) -> Tile:
    return (y >= margin) & (y < height - margin) & (x >= margin) & (x < width - margin)


@helper
def _read(ptr: Pointer, mask_ptr: Pointer, live: Tile, hides_all: Int, MASKED: tl.constexpr) -> Tile:
    """Zero for the hidden pixels that must not count."""
    value = tl.load(ptr, mask=live, other=0.0)
    if MASKED:
        is_visible = tl.load(mask_ptr, mask=live, other=0.0) != 0
        value = tl.where(is_visible | ((hides_all == 0) & (tl.abs(value) < INF)), value, 0.0)
    return value


@helper
def _sign(difference: Tile, softness: Float) -> tuple[Tile, Tile]:
    """The soft sign, and its derivative. Adding zero times the difference makes both NaN if that is not finite."""
    difference = difference * 0 + tl.minimum(tl.maximum(difference, -_LARGEST_DIFFERENCE), _LARGEST_DIFFERENCE)
    inverse = tl.rsqrt(tl.fma(difference, difference, softness))
    return difference * inverse, softness * inverse * inverse * inverse


@kernel
def _forward(
    images_ptr: Pointer,  # (B,channels,height,width)
    targets_ptr: Pointer,  # (B,channels,height,width)
    mask_ptr: Pointer,  # (B,height,width) if MASKED
    distances_ptr: Pointer,  # (B,height,width)
    channels: Int,
    height: Int,
    width: Int,
    radius: Int,
    softness: Float,  # the temperature's square
    hides_all: Int,
    MASKED: tl.constexpr,
) -> None:
    """The mean of ``gap² / (SATURATION + gap²)`` over the square and the channels."""
    image, pixel = own_block(height * width, _BLOCK)
    live = _is_inside(pixel // width, pixel % width, height, width, radius)
    mask_ptr += image * height * width + pixel
    total = tl.full((_BLOCK,), 0, tl.float32)
    for channel in range(channels):
        at = (image * channels + channel) * height * width + pixel
        ours = _read(images_ptr + at, mask_ptr, live, hides_all, MASKED)
        theirs = _read(targets_ptr + at, mask_ptr, live, hides_all, MASKED)
        for dy in range(-radius, radius + 1):
            for step in range(dy * width - radius, dy * width + radius + 1):
                our_next = _read(images_ptr + at + step, mask_ptr + step, live, hides_all, MASKED)
                their_next = _read(targets_ptr + at + step, mask_ptr + step, live, hides_all, MASKED)
                gap = _sign(our_next - ours, softness)[0] - _sign(their_next - theirs, softness)[0]
                total += gap * gap / tl.fma(gap, gap, _SATURATION)
    terms = channels * (2 * radius + 1) * (2 * radius + 1)
    tl.store(distances_ptr + image * height * width + pixel, total / terms, mask=pixel < height * width)


@helper
def _if_hidden(d_value: Tile, ptr: Pointer, mask_ptr: Pointer, live: Tile, hides_all: Int) -> Tile:
    """Under ``hides_all`` a hidden pixel's gradient is zero. Otherwise it is NaN if the pixel is not finite."""
    shown = d_value + tl.load(ptr, mask=live, other=0.0) * 0
    return tl.where(tl.load(mask_ptr, mask=live, other=0.0) != 0, d_value, tl.where(hides_all > 0, 0.0, shown))


@kernel
def _backward(
    images_ptr: Pointer,  # (B,channels,height,width)
    targets_ptr: Pointer,  # (B,channels,height,width)
    mask_ptr: Pointer,  # (B,height,width) if MASKED
    grad_ptr: Pointer,  # (B,height,width)
    d_images_ptr: Pointer,  # (B,channels,height,width)
    d_targets_ptr: Pointer,  # (B,channels,height,width)
    channels: Int,
    height: Int,
    width: Int,
    radius: Int,
    softness: Float,  # the temperature's square
    hides_all: Int,
    MASKED: tl.constexpr,
) -> None:
    """A pair has the same term from either end, so it has the gradients of both of its pixels."""
    plane, pixel = own_block(height * width, _BLOCK)
    y, x = pixel // width, pixel % width
    live = y < height
    at = plane * height * width + pixel
    mask_ptr += plane // channels * height * width + pixel
    grad_ptr += plane // channels * height * width + pixel
    ours = _read(images_ptr + at, mask_ptr, live, hides_all, MASKED)
    theirs = _read(targets_ptr + at, mask_ptr, live, hides_all, MASKED)
    given = tl.load(grad_ptr, mask=_is_inside(y, x, height, width, radius), other=0.0)
    d_ours, d_theirs = tl.full((_BLOCK,), 0, tl.float32), tl.full((_BLOCK,), 0, tl.float32)
    for dy in range(-radius, radius + 1):
        for dx in range(-radius, radius + 1):
            step = dy * width + dx
            exists = _is_inside(y + dy, x + dx, height, width, 0)
            our_next = _read(images_ptr + at + step, mask_ptr + step, exists, hides_all, MASKED)
            their_next = _read(targets_ptr + at + step, mask_ptr + step, exists, hides_all, MASKED)
            given_next = tl.load(grad_ptr + step, mask=_is_inside(y + dy, x + dx, height, width, radius), other=0.0)
            our_sign, our_slope = _sign(our_next - ours, softness)
            their_sign, their_slope = _sign(their_next - theirs, softness)
            gap = our_sign - their_sign
            divisor = tl.fma(gap, gap, _SATURATION)
            # Beyond the image lies no neighbour of a pixel that counts, so both gradients are zero there.
            d_gap = (given + given_next) * gap / (divisor * divisor)
            d_ours -= d_gap * our_slope
            d_theirs += d_gap * their_slope
    if MASKED:
        d_ours = _if_hidden(d_ours, images_ptr + at, mask_ptr, live, hides_all)
        d_theirs = _if_hidden(d_theirs, targets_ptr + at, mask_ptr, live, hides_all)
    factor = 2 * _SATURATION / (channels * (2 * radius + 1) * (2 * radius + 1)).to(tl.float32)
    tl.store(d_images_ptr + at, d_ours * factor, mask=live)
    tl.store(d_targets_ptr + at, d_theirs * factor, mask=live)


def _shared(images: Tensor, targets: Tensor, mask: Tensor | None, census: definition.Census) -> dict[str, Any]:
    return dict(
        images_ptr=images,
        targets_ptr=targets,
        mask_ptr=images if mask is None else mask,
        channels=images.shape[1],
        height=images.shape[2],
        width=images.shape[3],
        radius=census.radius,
        softness=census.temperature**2,
        hides_all=int(census.hides_all),
        MASKED=mask is not None,
    )


@BACKEND.forward(
    definition.census_distances,
    accepts=definition.have_one_size,
    variant=lambda mask, **_: {"weighted": mask is not None},
)
def forward(images: Tensor, targets: Tensor, mask: Tensor | None, census: definition.Census) -> Tensor:
    distances = definition.census_distances.like(images)
    programs = len(images) * blocks(images.shape[2:].numel(), _BLOCK)
    _forward[programs](distances_ptr=distances, **_shared(images, targets, mask, census))
    return distances


@BACKEND.backward(definition.census_distances)
def backward(
    grad: Tensor, images: Tensor, targets: Tensor, mask: Tensor | None, census: definition.Census
) -> dict[str, Tensor]:
    d_images, d_targets = torch.empty_like(images), torch.empty_like(targets)
    _backward[images.shape[:2].numel() * blocks(images.shape[2:].numel(), _BLOCK)](
        grad_ptr=grad, d_images_ptr=d_images, d_targets_ptr=d_targets, **_shared(images, targets, mask, census)
    )
    return {"images": d_images, "targets": d_targets}
