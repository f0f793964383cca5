"""Every pixel's votes for the directions, ``(N, directions, H, W)``, and the way back. A thread owns one pixel."""

import torch
import triton.language as tl
from torch import Tensor

from torchdesc._backends.gpu.shared.elementary import turns_of
from torchdesc._backends.gpu.shared.runtime import (
    Int,
    Pointer,
    Tile,
    blocks,
    helper,
    kernel,
    launch,
    own_block,
    widened,
)
from torchdesc._backends.gpu.shared.windows import direction, read_gradient, split_on_circle, stencil, undirect

_BLOCK = widened(256)


@kernel
def _vote(images: Pointer, votes: Pointer, height: Int, width: Int, directions: Int, BLOCK: tl.constexpr) -> None:
    """The gradient's norm is shared between the two directions next to it. The others get zero."""
    image, pixel = own_block(height * width, BLOCK)
    live, area = pixel < height * width, height.to(tl.int64) * width
    gx, gy = read_gradient(images + image * area, height, width, pixel // width, pixel % width, live)
    x, y, norm = direction(gx, gy)
    below, above, share = split_on_circle(turns_of(x, y) * directions, directions)
    for heading in range(directions):
        vote = tl.where(below == heading, norm - norm * share, 0.0) + tl.where(above == heading, norm * share, 0.0)
        tl.store(votes + (image * directions + heading) * area + pixel, vote, live)


@kernel
def _unvote(
    images: Pointer,
    d_votes: Pointer,
    d_gx: Pointer,
    d_gy: Pointer,
    height: Int,
    width: Int,
    directions: Int,
    BLOCK: tl.constexpr,
) -> None:
    """The mix of the two directions' gradients acts on the norm, and their difference on the angle."""
    image, pixel = own_block(height * width, BLOCK)
    live, area = pixel < height * width, height.to(tl.int64) * width
    gx, gy = read_gradient(images + image * area, height, width, pixel // width, pixel % width, live)
    x, y, norm = direction(gx, gy)
    below, above, share = split_on_circle(turns_of(x, y) * directions, directions)
    d_below = tl.load(d_votes + (image * directions + below) * area + pixel, norm > 0, 0.0)
    d_share = tl.load(d_votes + (image * directions + above) * area + pixel, norm > 0, 0.0) - d_below
    d_x, d_y = undirect(x, y, d_below + d_share * share, d_share * directions)
    tl.store(d_gx + image * area + pixel, d_x, live)
    tl.store(d_gy + image * area + pixel, d_y, live)


@helper
def _undo_difference(at: Pointer, step: Int, position: Tile, length: Int, live: Tile) -> Tile:
    """What a pixel gets along one axis from the differences before it, after it, and at a border from its own."""
    back, forth, factor = stencil(position, length)
    before = tl.load(at - step, live & (back > 0), 0.0) * tl.where(position == 1, 1.0, 0.5)
    after = tl.load(at + step, live & (forth > 0), 0.0) * tl.where(position == length - 2, 1.0, 0.5)
    return before - after + tl.load(at, live, 0.0) * factor * (back - forth)


@kernel
def _undo_gradients(
    d_gx: Pointer, d_gy: Pointer, d_images: Pointer, height: Int, width: Int, BLOCK: tl.constexpr
) -> None:
    """The adjoint of the central differences. Each pixel gathers, so nothing is atomic."""
    image, pixel = own_block(height * width, BLOCK)
    live, at = pixel < height * width, image * height * width + pixel
    along_x = _undo_difference(d_gx + at, 1, pixel % width, width, live)
    tl.store(d_images + at, along_x + _undo_difference(d_gy + at, width, pixel // width, height, live), live)


def direction_votes(images: Tensor, directions: int) -> Tensor:
    count, height, width = images.shape
    votes = images.new_empty(count, directions, height, width)
    sizes = {"height": height, "width": width, "directions": directions}
    launch(_vote, count * blocks(height * width, _BLOCK), images, votes, **sizes, BLOCK=_BLOCK)
    return votes


def image_gradient(d_votes: Tensor, images: Tensor) -> Tensor:
    count, directions, height, width = d_votes.shape
    d_gx, d_gy, d_images = [torch.empty_like(images) for _ in range(3)]
    programs, sizes = count * blocks(height * width, _BLOCK), {"height": height, "width": width, "BLOCK": _BLOCK}
    launch(_unvote, programs, images, d_votes, d_gx, d_gy, **sizes, directions=directions)
    launch(_undo_gradients, programs, d_gx, d_gy, d_images, **sizes)
    return d_images
