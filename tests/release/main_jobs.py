"""The main jobs on photographs, with their gradients. ``python -m tests.release.main_jobs`` stores their results."""

import numpy as np
import torch

import torchdesc as td
from tests.common import ROOT, photo, weighted_sum

STORED = ROOT / "tests/release/main-jobs.npz"


def _with_gradient(describe):
    image = photo("astronaut", 72, 96, top=60, left=180).requires_grad_()
    values = describe(image)
    return {"values": values.detach(), "gradient": torch.autograd.grad(weighted_sum(values), image)[0]}


def _features(extractor):
    def describe(image):
        features = extractor(image)
        return torch.cat([features.points / 100, features.descriptors], -1)

    return _with_gradient(describe)


def _guided_matches():
    images = [photo("astronaut").requires_grad_(), photo("astronaut").rot90(1, (2, 3))[..., 5:, 9:] ** 1.3]
    first, second = map(td.SIFT(300), images)
    matches = td.match_guided(first, second)
    # Slots may change places where scores nearly tie, so each match is stored in a coarse map of the image.
    column, row = (first.points[matches.valid].detach() / 32).long().T
    counts = torch.bincount(16 * row + column, minlength=256).float()
    (gradient,) = torch.autograd.grad(matches.distances.square().sum(), images[0])
    return {"values": counts, "gradient": torch.nn.functional.avg_pool2d(gradient.abs(), 32)}


JOBS = {
    "SIFT": lambda: _features(td.SIFT(20)),
    "LIOP": lambda: _features(td.LIOP(20, binning="soft")),
    "LBP": lambda: _with_gradient(td.LBPHistogram(grid=2, binning="straight_through")),
    "loss": lambda: _with_gradient(
        lambda image: td.DescriptorLoss(td.DenseSIFT(stride=2, norm_floor=0.01), reduction="none")(
            image, photo("astronaut", 72, 96, top=61, left=182)
        )
    ),
    "guided matching": _guided_matches,
}

if __name__ == "__main__":
    np.savez_compressed(
        STORED, **{f"{name} {key}": value for name, job in JOBS.items() for key, value in job().items()}
    )
