"""The pipeline that the options ask for, and the way to a smaller image and back."""

import argparse
import math
import os
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base.results import Features
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._description.patches import PatchExtractor
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._pipelines.extractors import LIOP, SIFT
from torchdesc._pipelines.local_features import LocalFeatures


class UsageError(ValueError):
    """The command cannot start."""


def _lbp(max_keypoints: int) -> LocalFeatures:
    descriptor = torch.nn.Sequential(PatchExtractor(42, 9.0), LBPHistogram(4, 3.0, grid=4, normalize="l2"))
    return LocalFeatures(GaussianPyramid(nominal_sigma=0.0), DoGDetector(max_keypoints), descriptor)


DESCRIPTORS: dict[str, Callable[[int], LocalFeatures]] = {"sift": SIFT, "liop": LIOP, "lbp": _lbp}


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(torch.cuda.device_count(), 1))
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise UsageError(f"--device must be one that is present, such as cpu, got {name!r}: {cause}") from None
    return device


def shrink(image: Tensor, max_size: int | None) -> Tensor:
    longest = max(image.shape[1:])
    if max_size is None or longest <= max_size:
        return image
    size = [max(round(side * max_size / longest), 1) for side in image.shape[1:]]
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


def enlarge(features: Features, small: tuple[int, ...], full: tuple[int, ...]) -> Features:
    """Features of a shrunk image in the coordinates of the full one. Resizing keeps the images' outer edges."""
    down, across = full[0] / small[0], full[1] / small[1]
    scale = torch.tensor([across, down, math.sqrt(across * down), 1.0])
    shift = torch.tensor([(across - 1) / 2, (down - 1) / 2, 0.0, 0.0])
    return features._replace(frames=features.frames * scale + shift)


class Extractor:
    def __init__(self, options: argparse.Namespace) -> None:
        self._device = _device(options.device)
        self._model = DESCRIPTORS[options.descriptor](options.max_keypoints)

    def __call__(self, images: list[Tensor]) -> list[Features]:
        """For images of one size, each one's features on the CPU."""
        with torch.inference_mode():
            features = self._model(torch.stack(images).to(self._device))
        return Features(*(field.cpu() for field in features)).unbind()
