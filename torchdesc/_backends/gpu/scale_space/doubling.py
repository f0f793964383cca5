"""Doubling an image by linear interpolation, and the adjoint. A thread owns one pixel of the small image."""

import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.runtime import fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Long, Pointer, Tile

_BLOCK = fixed(256)


@kernel
def _double(
    images_ptr: Pointer,  # (N,height,width)
    doubled_ptr: Pointer,  # (N,2·height,2·width)
    height: Int,
    width: Int,
) -> None:
    """A pixel becomes four: itself, and its means with the pixels to its right and below it."""
    image, pixel = own_block(height * width, _BLOCK)
    live = pixel < height * width
    y, x = pixel // width, pixel % width
    ptr = images_ptr + image * height * width + pixel
    right = (x < width - 1).to(tl.int32)
    below = tl.where(y < height - 1, width, 0)
    own = tl.load(ptr, mask=live)
    under = tl.load(ptr + below, mask=live)
    upper = tl.join(own, (own + tl.load(ptr + right, mask=live)) * 0.5)
    lower = tl.join(under, (under + tl.load(ptr + below + right, mask=live)) * 0.5)
    pair = (4 * y * width + 2 * x)[:, None] + tl.arange(0, 2)[None, :]
    target_ptr = doubled_ptr + image * height * width * 4 + pair
    tl.store(target_ptr, upper, mask=live[:, None])
    tl.store(target_ptr + 2 * width, (upper + lower) * 0.5, mask=live[:, None])


@helper
def _share(position: Tile, STEP: tl.constexpr, length: Int) -> Tile:
    """What a pixel gives to the doubled pixel that lies ``STEP`` from its own."""
    return tl.where((STEP == 0) | ((position == length - 1) & (STEP == 1)), 1.0, 0.5)


@kernel
def _undouble(
    grad_ptr: Pointer,  # (N,grad_length), of which the first 2·height × 2·width count
    d_images_ptr: Pointer,  # (N,height,width)
    grad_length: Long,
    height: Int,
    width: Int,
) -> None:
    """A pixel collects its shares of the three by three doubled pixels around it."""
    image, pixel = own_block(height * width, _BLOCK)
    live = pixel < height * width
    y, x = pixel // width, pixel % width
    ptr = grad_ptr + image * grad_length + (4 * y * width + 2 * x)
    total = tl.full((_BLOCK,), 0, tl.float32)
    for down in tl.static_range(-1, 2):
        for right in tl.static_range(-1, 2):
            value = tl.load(ptr + (down * 2 * width + right), mask=live & (y + down >= 0) & (x + right >= 0), other=0.0)
            total += value * _share(y, down, height) * _share(x, right, width)
    tl.store(d_images_ptr + image * height * width + pixel, total, mask=live)


def double(images: Tensor) -> Tensor:
    """``(N,2H,2W)`` from contiguous ``(N,H,W)``."""
    count, height, width = images.shape
    doubled = images.new_empty(count, 2 * height, 2 * width)
    programs = count * blocks(height * width, _BLOCK)
    _double[programs](images_ptr=images, doubled_ptr=doubled, height=height, width=width)
    return doubled


def undouble(grad: Tensor) -> Tensor:
    """``(N,H,W)`` from ``(N,2H,2W)``, in which each image is contiguous."""
    count = len(grad)
    height = grad.shape[1] // 2
    width = grad.shape[2] // 2
    d_images = grad.new_empty(count, height, width)
    _undouble[count * blocks(height * width, _BLOCK)](
        grad_ptr=grad, d_images_ptr=d_images, grad_length=grad.stride(0), height=height, width=width
    )
    return d_images
