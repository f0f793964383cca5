"""The variance of the samples on a ring. A thread takes one pixel."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.patterns import cells
from torchdesc._backends.gpu.patterns.ring_stencils import add_to_pixels, read_differences, stencil_of
from torchdesc._backends.gpu.shared.runtime import BACKEND, fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile, Tiles
from torchdesc._primitives.patterns.variances import ring_variances
from torchdesc._primitives.shared.circle import Ring

_BLOCK = fixed(128)


@helper
def _own_pixels(height: Int, width: Int, margin: Int) -> tuple[Tile, Tile, Tile]:
    """A program's offsets in the images, those in the results, and which exist."""
    image, pixel = own_block(height * width, _BLOCK)
    pitch = width + 2 * margin
    at = image * (height + 2 * margin) * pitch + ((pixel // width + margin) * pitch + pixel % width + margin)
    return at, image * height * width + pixel, pixel < height * width


@helper
def _deviations(samples: Tiles) -> Tiles:
    total = samples[0]
    for point in tl.static_range(1, len(samples)):
        total += samples[point]
    deviations: Tiles = ()
    for point in tl.static_range(len(samples)):
        deviations += (samples[point] - total * (1 / len(samples)),)
    return deviations


@kernel(fuses=True)
def _forward(
    images_ptr: Pointer,  # (N,H,W)
    variances_ptr: Pointer,  # (N,h,w)
    height: Int,  # h, the rows inside the margin
    width: Int,
    margin: Int,
    STENCIL: tl.constexpr,
) -> None:
    """``Σ (sample - mean)² / points``."""
    at, own, live = _own_pixels(height, width, margin)
    deviations = _deviations(read_differences(images_ptr + at, live, width + 2 * margin, STENCIL))
    squares = tl.full((_BLOCK,), 0, tl.float32)
    for point in tl.static_range(len(deviations)):
        squares += deviations[point] * deviations[point]
    tl.store(variances_ptr + own, squares * (1 / len(deviations)), mask=live)


@kernel(fuses=True)
def _backward(
    images_ptr: Pointer,  # (N,H,W)
    grad_ptr: Pointer,  # (N,h,w)
    d_images_ptr: Pointer,  # (N,H,W)
    height: Int,  # h, the rows inside the margin
    width: Int,
    margin: Int,
    STENCIL: tl.constexpr,
) -> None:
    """A sample gets ``2 (sample - mean) / points``. The deviations sum to zero, so the mean passes nothing on."""
    at, own, live = _own_pixels(height, width, margin)
    deviations = _deviations(read_differences(images_ptr + at, live, width + 2 * margin, STENCIL))
    factor = tl.load(grad_ptr + own, mask=live, other=0.0) * (2 / len(deviations))
    d_samples: Tiles = ()
    for point in tl.static_range(len(deviations)):
        d_samples += (factor * deviations[point],)
    add_to_pixels(d_images_ptr + at, live, width + 2 * margin, d_samples, STENCIL)


def _shared(images: Tensor, ring: Ring) -> dict[str, Any]:
    height, width = [side - 2 * ring.margin for side in images.shape[1:]]
    return dict(images_ptr=images, height=height, width=width, margin=ring.margin, STENCIL=stencil_of(ring))


@BACKEND.forward(ring_variances, lambda images, **_: cells.is_small(images), lambda ring, **_: {"ring": ring})
def forward(images: Tensor, ring: Ring) -> Tensor:
    variances = ring_variances.like(images, ring)
    _forward[len(images) * blocks(variances.shape[1:].numel(), _BLOCK)](
        variances_ptr=variances, **_shared(images, ring)
    )
    return variances


@BACKEND.backward(ring_variances, deterministic=False)
def backward(grad: Tensor, images: Tensor, ring: Ring) -> dict[str, Tensor]:
    d_images = torch.zeros_like(images)
    programs = len(images) * blocks(grad.shape[1:].numel(), _BLOCK)
    _backward[programs](grad_ptr=grad, d_images_ptr=d_images, **_shared(images, ring))
    return {"images": d_images}
