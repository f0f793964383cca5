"""Every pixel's votes for the directions, ``(N, directions, H, W)``, and the way back. A thread owns one pixel."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import turns_of
from torchdesc._backends.gpu.shared.runtime import fixed, helper, kernel
from torchdesc._backends.gpu.shared.tiling import blocks, own_block
from torchdesc._backends.gpu.shared.types import Int, Pointer, Tile
from torchdesc._backends.gpu.shared.windows import direction, read_gradient, split_on_circle, stencil, undirect

_BLOCK = fixed(256)


@kernel
def _vote(
    images_ptr: Pointer,  # (N,height,width)
    votes_ptr: Pointer,  # (N,directions,height,width)
    height: Int,
    width: Int,
    directions: Int,
) -> None:
    """The gradient's norm is shared between the two directions next to it. The others get zero."""
    image, pixel = own_block(height * width, _BLOCK)
    live = pixel < height * width
    area = height.to(tl.int64) * width
    gx, gy = read_gradient(images_ptr + image * area, height, width, pixel // width, pixel % width, live)
    x, y, norm = direction(gx, gy)
    below, above, share = split_on_circle(turns_of(x, y) * directions, directions)
    for heading in range(directions):
        vote = tl.where(below == heading, norm - norm * share, 0.0) + tl.where(above == heading, norm * share, 0.0)
        tl.store(votes_ptr + (image * directions + heading) * area + pixel, vote, mask=live)


@kernel
def _unvote(
    images_ptr: Pointer,  # (N,height,width)
    d_votes_ptr: Pointer,  # (N,directions,height,width)
    d_gx_ptr: Pointer,  # (N,height,width)
    d_gy_ptr: Pointer,  # (N,height,width)
    height: Int,
    width: Int,
    directions: Int,
) -> None:
    """The mix of the two directions' gradients acts on the norm, and their difference on the angle."""
    image, pixel = own_block(height * width, _BLOCK)
    live = pixel < height * width
    area = height.to(tl.int64) * width
    gx, gy = read_gradient(images_ptr + image * area, height, width, pixel // width, pixel % width, live)
    x, y, norm = direction(gx, gy)
    below, above, share = split_on_circle(turns_of(x, y) * directions, directions)
    d_below = tl.load(d_votes_ptr + (image * directions + below) * area + pixel, mask=norm > 0, other=0.0)
    d_share = tl.load(d_votes_ptr + (image * directions + above) * area + pixel, mask=norm > 0, other=0.0) - d_below
    d_x, d_y = undirect(x, y, d_below + d_share * share, d_share * directions)
    tl.store(d_gx_ptr + image * area + pixel, d_x, mask=live)
    tl.store(d_gy_ptr + image * area + pixel, d_y, mask=live)


@helper
def _undo_difference(ptr: Pointer, step: Int, position: Tile, length: Int, live: Tile) -> Tile:
    """What a pixel gets along one axis from the differences before it, after it, and at a border from its own."""
    back, forth, factor = stencil(position, length)
    before = tl.load(ptr - step, mask=live & (back > 0), other=0.0) * tl.where(position == 1, 1.0, 0.5)
    after = tl.load(ptr + step, mask=live & (forth > 0), other=0.0) * tl.where(position == length - 2, 1.0, 0.5)
    return before - after + tl.load(ptr, mask=live, other=0.0) * factor * (back - forth)


@kernel
def _undo_gradients(
    d_gx_ptr: Pointer,  # (N,height,width)
    d_gy_ptr: Pointer,  # (N,height,width)
    d_images_ptr: Pointer,  # (N,height,width)
    height: Int,
    width: Int,
) -> None:
    """The adjoint of the central differences. Each pixel gathers, so nothing is atomic."""
    image, pixel = own_block(height * width, _BLOCK)
    live = pixel < height * width
    at = image * height * width + pixel
    along_x = _undo_difference(d_gx_ptr + at, 1, pixel % width, width, live)
    along_y = _undo_difference(d_gy_ptr + at, width, pixel // width, height, live)
    tl.store(d_images_ptr + at, along_x + along_y, mask=live)


def direction_votes(images: Tensor, directions: int) -> Tensor:
    count, height, width = images.shape
    votes = images.new_empty(count, directions, height, width)
    _vote[count * blocks(height * width, _BLOCK)](
        images_ptr=images, votes_ptr=votes, height=height, width=width, directions=directions
    )
    return votes


def image_gradient(d_votes: Tensor, images: Tensor) -> Tensor:
    count, directions, height, width = d_votes.shape
    d_gx, d_gy, d_images = [torch.empty_like(images) for _ in range(3)]
    programs = count * blocks(height * width, _BLOCK)
    sizes = {"height": height, "width": width}
    _unvote[programs](
        images_ptr=images, d_votes_ptr=d_votes, d_gx_ptr=d_gx, d_gy_ptr=d_gy, **sizes, directions=directions
    )
    _undo_gradients[programs](d_gx_ptr=d_gx, d_gy_ptr=d_gy, d_images_ptr=d_images, **sizes)
    return d_images
