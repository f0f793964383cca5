"""The pipeline that the options ask for, and the way to a smaller image and back."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base.results import Features
from torchdesc._cli.options import present_device
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._description.patches import PatchExtractor
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._pipelines.dsp_sift import DSPSIFT
from torchdesc._pipelines.extractors import LIOP, SIFT
from torchdesc._pipelines.local_features import LocalFeatures
from torchdesc._pipelines.ready_made import ReadyMade


def _lbp(max_keypoints: int) -> LocalFeatures:
    descriptor = torch.nn.Sequential(PatchExtractor(42, 9.0), LBPHistogram(4, 3.0, grid=4, normalize="l2"))
    return LocalFeatures(GaussianPyramid(nominal_sigma=0.0), DoGDetector(max_keypoints), descriptor)


DESCRIPTORS: dict[str, Callable[[int], LocalFeatures]] = {"sift": SIFT, "dsp-sift": DSPSIFT, "liop": LIOP, "lbp": _lbp}


def shrink(image: Tensor, max_size: int | None) -> Tensor:
    longest = max(image.shape[1:])
    if max_size is None or longest <= max_size:
        return image
    size = [max(round(side * max_size / longest), 1) for side in image.shape[1:]]
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


def enlarge(features: Features, small: tuple[int, ...], full: tuple[int, ...]) -> Features:
    """Features of a shrunk image in the coordinates of the full one. Resizing keeps the images' outer edges."""
    down, across = full[0] / small[0], full[1] / small[1]
    if features.frames.ndim == 3:
        shift = torch.tensor([[0.0, 0.0, (across - 1) / 2], [0.0, 0.0, (down - 1) / 2]])
        return features._replace(frames=features.frames * torch.tensor([[across], [down]]) + shift)
    scale = torch.tensor([across, down, math.sqrt(across * down), 1.0])
    shift = torch.tensor([(across - 1) / 2, (down - 1) / 2, 0.0, 0.0])
    return features._replace(frames=features.frames * scale + shift)


class Extractor:
    def __init__(self, options: argparse.Namespace) -> None:
        self._device = present_device(options.device)
        self._model = DESCRIPTORS[options.descriptor](options.max_keypoints)
        if options.affine:
            owner: Any = self._model if isinstance(self._model, ReadyMade) else self._model.detector
            owner.affine = True

    def __call__(self, images: list[Tensor]) -> list[Features]:
        """For images of one size, each one's features on the CPU."""
        with torch.inference_mode():
            features = self._model(torch.stack(images).to(self._device))
        return Features(*(field.cpu() for field in features)).unbind()
