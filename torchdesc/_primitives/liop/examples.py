"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.liop.liop_histograms import Sampling
from torchdesc._primitives.shared.circle import patch_neighbours
from torchdesc._primitives.shared.examples import Examples
from torchdesc._primitives.shared.filters import blur
from torchdesc._primitives.shared.orders import DeviceOrders


def _sampled_patches(given: Examples) -> tuple[Tensor, Sampling]:
    side = 41 if given.pooled <= 673 else 91
    patches = blur(given.random(given.count, side, side), 1.0)
    tables = patch_neighbours(side, given.neighbours, 6.0)
    pixels, corners, right, down = [torch.tensor(values[..., : given.pooled]) for values in tables]
    return patches, Sampling(pixels, corners, right.float(), down.float())


def _orders(given: Examples) -> DeviceOrders:
    return DeviceOrders(given.neighbours, "all" if given.neighbours <= 5 else "runs2", by_argsort=True)


def for_pixels_at_ranks(given: Examples) -> Arguments:
    patches, sampling = _sampled_patches(given)
    return dict(patches=patches, pixels=sampling.pixels, ranks=(0, given.pooled // 3, given.pooled - 1))


def for_liop_histograms(given: Examples) -> Arguments:
    patches, sampling = _sampled_patches(given)
    orders = _orders(given)
    return dict(
        patches=patches,
        sampling=sampling,
        labels=orders.labels(patches),
        bins=orders.bins,
        regions=min(6, given.pooled),
        threshold=0.02,
        relative=True,
    )


def for_soft_liop_histograms(given: Examples) -> Arguments:
    patches, sampling = _sampled_patches(given)
    return dict(
        patches=patches,
        borders=(0.4 + 0.2 * given.random(len(patches), 5)).sort().values,
        units=0.01 + 0.01 * given.random(len(patches)),
        thresholds=1 + given.random(len(patches)),
        sampling=sampling,
        draws=_orders(given).draws(patches),
    )


def for_liop_scales(given: Examples) -> Arguments:
    patches, _ = _sampled_patches(given)
    # The first patch has contrast only below its first rows.
    patches[0, :13] = patches[0, 24:] = 0.5
    ranked = patches.flatten(1).argsort()[:, [0, -1, 500, 501, 1000, 1001]]
    temperature = torch.tensor(0.02, dtype=torch.float32)
    return dict(patches=patches, temperature=temperature, ranked=ranked, threshold=0.03, relative=True)
