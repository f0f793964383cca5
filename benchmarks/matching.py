"""Matching quality on the Oxford sequences: image 1 against 2 to 6, mutual at ratio 0.8, correct within 3 pixels."""

import itertools
from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor, nn

import torchdesc as td
from benchmarks import peers
from benchmarks.common import Options, print_table, read_grey, to_tensor
from tests.common import picture
from torchdesc._cli.extractor import DESCRIPTORS

Extractor = Callable[[Tensor], tuple[Tensor, Tensor]]


def extractor(model: nn.Module) -> Extractor:
    def extract(image: Tensor) -> tuple[Tensor, Tensor]:
        features = model.to(image.device)(image).unbind()[0]
        return features.frames[:, :2], features.descriptors

    return extract


def count_correct(
    first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], homography: np.ndarray
) -> tuple[int, int]:
    """Correct matches, and all."""
    matches = td.match(first[1].cpu(), second[1].cpu())
    start, end = first[0].cpu()[matches.valid].double(), second[0].cpu()[matches.indices[matches.valid]]
    mapped = torch.cat([start, torch.ones_like(start[:, :1])], 1) @ torch.from_numpy(homography).T
    return int(((mapped[:, :2] / mapped[:, 2:] - end).norm(dim=1) <= 3).sum()), len(start)


def score(extract: Extractor, options: Options) -> list[str]:
    """Correct matches in each sequence and in all; precision over all matches, and as a mean over the pairs."""
    counts = []
    for folder in sorted(options.folder("oxford").iterdir()):
        features = [extract(to_tensor(read_grey(folder / f"img{index}.png"), options.device)) for index in range(1, 7)]
        truths = [np.loadtxt(folder / f"H1to{index}p") for index in range(2, 7)]
        counts.append([count_correct(features[0], other, truth) for other, truth in zip(features[1:], truths)])
    correct, found = np.moveaxis(np.array(counts), -1, 0)
    precisions = correct.sum() / found.sum(), (correct / np.maximum(found, 1)).mean()
    return [f"{count:,}" for count in (*correct.sum(1), correct.sum())] + [f"{share:.1%}" for share in precisions]


def _report(methods: dict[str, Extractor], options: Options) -> None:
    sequences = sorted(folder.name for folder in options.folder("oxford").iterdir())
    header = ["Method", *sequences, "Correct", "Precision", "Mean precision of a pair"]
    print_table(header, ([name, *score(extract, options)] for name, extract in methods.items()))


def _methods() -> dict[str, Extractor]:
    vlfeat = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(), td.SIFTDescriptor(root=True))
    return {
        "`SIFT()`": extractor(td.SIFT()),
        "The stages' defaults (VLFeat's), RootSIFT": extractor(vlfeat),
        "`LIOP()`": extractor(td.LIOP()),
        "The command line's `lbp`": extractor(DESCRIPTORS["lbp"](2048)),
        "OpenCV": peers.opencv_features,
        "kornia, pyramid back end": peers.kornia_features,
    }


def run(options: Options) -> None:
    _report(_methods(), options)


def run_liop(options: Options) -> None:
    """LIOP's patch and patterns, one setting changed at a time."""
    changes: list[dict] = [{}, *({"patch_radius": radius} for radius in (6, 9, 15, 18))]
    changes += [{"smoothing": smoothing} for smoothing in (0.5, 1.5, 2.0)] + [{"upright": False}, {"patterns": "runs2"}]
    changes += [{"neighbors": count, "patterns": patterns} for count in (5, 6) for patterns in ("all", "runs2")]
    changes += [{"neighbors": 8, "patterns": "runs2"}]
    models = {", ".join(f"{key}={value!r}" for key, value in change.items()): td.LIOP(**change) for change in changes}
    _report(
        {f"`LIOP({name})`, {model.descriptor.length} values": extractor(model) for name, model in models.items()},
        options,
    )


def _warped_matches(extract: Extractor, options: Options) -> tuple[int, int]:
    """scikit-image's photographs against copies that are turned, scaled, tilted, relit and noisy."""
    random, totals = np.random.default_rng(0), np.zeros(2, int)
    for name in ("astronaut", "camera", "coffee", "chelsea", "coins", "brick"):
        pixels = picture(name)
        (height, width), first = pixels.shape, extract(to_tensor(pixels, options.device))
        for angle, scale, tilt in ((20, 0.9, 3e-4), (70, 0.6, 0), (140, 1.3, 8e-4)):
            homography = np.vstack([cv2.getRotationMatrix2D((width / 2, height / 2), angle, scale), [tilt, 0, 1]])
            warped = 255 * (cv2.warpPerspective(pixels, homography, (width, height)) / 255) ** 1.3
            warped = (warped + random.normal(0, 3, warped.shape)).clip(0, 255).astype(np.uint8)
            totals += count_correct(first, extract(to_tensor(warped, options.device)), homography)
    return totals[0], totals[1]


def _epipolar_matches(extract: Extractor, options: Options) -> tuple[int, int]:
    """All pairs of the Sacré-Cœur photographs. There is no truth, so RANSAC's inliers stand in for it."""
    paths, totals = sorted(options.folder("sacre-coeur").glob("*.jpg")), np.zeros(2, int)
    features = [[part.cpu() for part in extract(to_tensor(read_grey(path), options.device))] for path in paths]
    for first, second in itertools.combinations(features, 2):
        matches = td.match(first[1], second[1])
        start, end = first[0][matches.valid].numpy(), second[0][matches.indices[matches.valid]].numpy()
        inliers = cv2.findFundamentalMat(start, end, cv2.USAC_MAGSAC, 1.0, 0.999)[1] if len(start) >= 15 else None
        totals += 0 if inliers is None else int(inliers.sum()), len(start)
    return totals[0], totals[1]


def run_other_images(options: Options) -> None:
    """Whether the defaults chosen on the Oxford sequences hold elsewhere."""

    def row(name: str, extract: Extractor) -> list[str]:
        counts = _warped_matches(extract, options), _epipolar_matches(extract, options)
        return [name, *(f"{correct:,} ({correct / found:.1%})" for correct, found in counts)]

    print_table(["Method", "Warped photographs", "Sacré-Cœur"], (row(*method) for method in _methods().items()))
