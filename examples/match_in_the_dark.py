"""Learn a small front end through SIFT, for matching views that are dark, noisy and unevenly lit.

Training, choosing each method's blur, and testing each have photographs of their own.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from common import photograph, random_crops, save, start, uniform
from matplotlib.figure import Figure
from skimage import exposure
from torch import Tensor, nn
from torchvision.transforms import v2

import torchdesc as td

TRAINING, CHOOSING = ("astronaut", "gravel", "rocket", "immunohistochemistry"), ("brick", "page", "grass")
TESTING = "camera", "coffee", "chelsea", "coins"
BLURS = 0.0, 0.7, 1.0, 1.4, 2.0
# Photons in a white pixel under the brightest lamp, and the sensor's own noise in photons.
PHOTONS, READ_NOISE, LAMP_SPACING = 1000, 1.0, 48
Transform = Callable[[Tensor], Tensor]


def in_the_dark(images: Tensor) -> Tensor:
    """Under lamps that differ by a factor of a hundred."""
    lamps = uniform(-2, 0, len(images), 1, *(side // LAMP_SPACING + 2 for side in images.shape[2:]))
    light = PHOTONS * 10 ** F.interpolate(lamps, images.shape[2:], mode="bicubic", align_corners=True).clamp(max=0)
    return (torch.poisson(light * images) + READ_NOISE * torch.randn_like(images)) / PHOTONS


def blurred(images: Tensor, sigma: Tensor | float, radius: int) -> Tensor:
    taps = (-0.5 * (torch.arange(-radius, radius + 1) / sigma).square()).softmax(0)
    rows = F.conv2d(F.pad(images, (radius,) * 4, "replicate"), taps.view(1, 1, 1, -1))
    return F.conv2d(rows, taps.view(1, 1, -1, 1))


class FrontEnd(nn.Module):
    """A blur, a tone curve, and a share of the surroundings taken away. It starts close to doing nothing."""

    def __init__(self) -> None:
        super().__init__()
        starts = {"blur": 0.5, "knee": 1.0, "surroundings": 6.0, "odds_taken": 0.1}
        self.logs = nn.ParameterDict({name: torch.tensor(value).log() for name, value in starts.items()})

    def forward(self, images: Tensor) -> Tensor:
        toned = (blurred(images, self.logs["blur"].exp(), 4) / self.logs["knee"].exp()).asinh()
        return toned - self.logs["odds_taken"].sigmoid() * blurred(toned, self.logs["surroundings"].exp(), 24)


def pixel_loss(model: nn.Module, clean: Tensor) -> Tensor:
    """Up to gain and offset, which SIFT ignores too."""
    return F.mse_loss(F.instance_norm(model(in_the_dark(clean))), F.instance_norm(clean))


def sift_loss(model: nn.Module, clean: Tensor) -> Tensor:
    """Each keypoint of one dark view must find its own place in another. The loss itself sees no clean image."""
    first, second = (td.GaussianPyramid()(model(in_the_dark(clean))) for _ in range(2))
    found, describe = td.DoGDetector(48)(first), td.SIFTDescriptor()
    # Gradients through the frames are large and erratic, and this loss does without them.
    found = found._replace(frames=found.frames.detach())
    ours, theirs = describe(found)[found.valid], describe(found._replace(space=second))[found.valid]
    return F.cross_entropy(ours @ theirs.T / 0.05, torch.arange(len(ours)))


def train(loss: Callable[[nn.Module, Tensor], Tensor], steps: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model, images = FrontEnd(), [photograph(name) for name in TRAINING]
    optimizer = torch.optim.Adam(model.parameters(), 0.2, (0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model, torch.cat([random_crops(image, 1, 96) for image in images])).backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


class Tally(NamedTuple):
    correct: int
    matches: int


def count_matches(front_end: Transform, blur: float, names: tuple[str, ...], seed: int) -> Tally:
    """Between two dark views of each photograph, one of them turned by 30°."""
    torch.manual_seed(1000 + seed)
    sift, correct, total = td.SIFT(512, blur=blur), 0, 0
    for image in map(photograph, names):
        turned = v2.functional.rotate(image, 30, v2.InterpolationMode.BILINEAR)
        first, second = (sift(front_end(in_the_dark(view))) for view in (image, turned))
        matches, centre = td.match(first, second), (torch.tensor(image.shape[:1:-1]) - 1) / 2
        here, there = (torch.view_as_complex(features.frames[0, :, :2] - centre) for features in (first, second))
        errors = (here * torch.exp(-1j * torch.tensor(30.0).deg2rad()) - there[matches.indices[0]]).abs()
        correct, total = correct + int((matches.valid & (errors <= 3)).sum()), total + int(matches.valid.sum())
    return Tally(correct, total)


def equalized(images: Tensor) -> Tensor:
    return torch.from_numpy(exposure.equalize_adapthist(images[0, 0].clamp(0, 1).numpy(), clip_limit=0.05))[None, None]


def main() -> None:
    options = start(__doc__)
    steps, seeds, blurs = (50, [0], [1.0]) if options.quick else (100, [0, 1, 2], BLURS)
    methods: dict[str, Callable[[int], Transform]] = {
        "No front end": lambda _: nn.Identity(),
        "Square root": lambda _: lambda images: images.clamp(min=0).sqrt(),
        "CLAHE": lambda _: equalized,
        "Divided by its blur": lambda _: lambda images: images / (blurred(images, 6.0, 24) + 0.01),
        "Learned, pixel loss": lambda seed: train(pixel_loss, steps, seed),
        "Learned, SIFT loss": lambda seed: train(sift_loss, steps, seed),
    }
    figure, sample = Figure(figsize=(18, 3.6), layout="constrained"), in_the_dark(photograph("camera"))
    for ax, (name, make) in zip(figure.subplots(1, len(methods)), methods.items()):
        front_ends = [make(seed) for seed in seeds]
        blur = max(blurs, key=lambda blur, first=front_ends[0]: count_matches(first, blur, CHOOSING, 0).correct)
        tallies = [count_matches(front_end, blur, TESTING, seed) for front_end, seed in zip(front_ends, seeds)]
        counts, shares = (
            [tally.correct for tally in tallies],
            [100 * tally.correct / tally.matches for tally in tallies],
        )
        result = f"{statistics.mean(counts):.0f} ± {statistics.pstdev(counts):.0f} correct"
        print(
            f"{name}: {result}, precision {statistics.mean(shares):.1f} ± {statistics.pstdev(shares):.1f}%, blur {blur}"
        )
        ax.imshow(front_ends[0](sample)[0, 0], cmap="gray")
        ax.set_title(f"{name}: {result}", fontsize=10)
        ax.set_axis_off()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
