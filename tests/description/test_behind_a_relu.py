"""The manual's advice for a layer on a backbone's maps, in a real training loop."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchdesc as td
from tests.common import photo


def textures(top):
    crops = [photo(name, 24, top=top, left=left) for name in ("brick", "grass", "gravel") for left in range(0, 480, 24)]
    return torch.cat(crops), torch.arange(3).repeat_interleave(20)


@pytest.mark.parametrize("binning", ["soft", "straight_through"])
def test_only_straight_through_keeps_its_accuracy_when_switched_to_hard(binning, record_property):
    head = td.LBPHistogram(mapping="riu2", binning=binning, temperature=0.2)
    backbone = nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU())
    model = nn.Sequential(backbone, head, nn.BatchNorm1d(4 * head.length), nn.Linear(4 * head.length, 3))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    # At a constant rate the last steps are noisy, and the accuracy depends on rounding.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 100)
    for step in range(100):
        if binning == "soft":
            head.temperature = max(0.2 * 0.95**step, 0.01)
        images, labels = textures(top=24 * (step % 12))
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()
        schedule.step()

    @torch.no_grad()
    def accuracy():
        return (
            torch.cat([model.eval()(images).argmax(1) == labels for images, labels in map(textures, (400, 450))])
            .float()
            .mean()
        )

    trained = accuracy()
    head.binning = "hard"
    record_property("accuracies", (float(trained), float(accuracy())))
    assert trained > 0.85 and (accuracy() == trained if binning == "straight_through" else accuracy() < 0.6)
