"""The pipeline that the options ask for, and the way from a smaller image back."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdesc._cli.options import UsageError, present_device
from torchdesc._description.lbp_histogram import LBPHistogram
from torchdesc._description.patches import PatchExtractor
from torchdesc._detection.detector import DoGDetector
from torchdesc._detection.pyramid import GaussianPyramid
from torchdesc._extractors.dsp_sift import DSPSIFT
from torchdesc._extractors.local_features import LocalFeatures
from torchdesc._extractors.ready_made import ReadyMade
from torchdesc._extractors.sift_and_liop import LIOP, SIFT
from torchdesc._types.frames import to_affine
from torchdesc._types.results import Features
from torchdesc.io._formats.samples import MIRRORED_ACROSS, MIRRORED_DOWN, TRANSPOSED

WHOLE_IMAGE = "lbp-histogram"
_DETECTOR_SWITCHES = "affine", "spread", "upright"
HISTOGRAM_DEFAULTS = {"points": 8, "radius": 1.0, "mapping": "u2", "grid": [1, 1]}


def _lbp(max_keypoints: int) -> LocalFeatures:
    descriptor = torch.nn.Sequential(PatchExtractor(42, 9.0), LBPHistogram(4, 3.0, grid=4, normalize="l2"))
    return LocalFeatures(GaussianPyramid(nominal_sigma=0.0), DoGDetector(max_keypoints), descriptor)


DESCRIPTORS: dict[str, Callable[[int], LocalFeatures]] = {"sift": SIFT, "dsp-sift": DSPSIFT, "liop": LIOP, "lbp": _lbp}


def enlarge(features: Features, small: tuple[int, ...], full: tuple[int, ...]) -> Features:
    """Features of a shrunk image in the coordinates of the full one. Resizing keeps the images' outer edges."""
    down, across = full[0] / small[0], full[1] / small[1]
    if features.frames.ndim == 3:
        shift = features.frames.new_tensor([[0.0, 0.0, (across - 1) / 2], [0.0, 0.0, (down - 1) / 2]])
        return features._replace(frames=features.frames * features.frames.new_tensor([[across], [down]]) + shift)
    scale = features.frames.new_tensor([across, down, math.sqrt(across * down), 1.0])
    shift = features.frames.new_tensor([(across - 1) / 2, (down - 1) / 2, 0.0, 0.0])
    return features._replace(frames=features.frames * scale + shift)


def in_stored_pixels(features: Features, size: tuple[int, ...], orientation: Any) -> Features:
    """Features of an image of this ``size`` that EXIF has turned, as they lie in the image before that."""
    if orientation not in range(2, 9):
        return features
    across, down = to_affine(features.frames).unbind(1)
    if orientation in MIRRORED_ACROSS:
        across = across.new_tensor([0, 0, size[1] - 1]) - across
    if orientation in MIRRORED_DOWN:
        down = down.new_tensor([0, 0, size[0] - 1]) - down
    return features._replace(frames=torch.stack([down, across] if orientation in TRANSPOSED else [across, down], 1))


class _WholeImage(LBPHistogram):
    """One feature for each image: its histogram, with a frame in its centre whose sigma is half its shorter side."""

    def features(self, images: Tensor, mask: Tensor | None) -> Features:
        (count, _, height, width), ones = images.shape, images.new_ones(len(images), 1)
        frames = images.new_tensor([(width - 1) / 2, (height - 1) / 2, min(height, width) / 2, 0]).expand(count, 1, 4)
        return Features(frames, ones, ones.bool(), self(images, mask)[:, None])


def recorded_settings(options: argparse.Namespace) -> dict[str, Any]:
    """Switches appear only where they are on, so that outputs made before a switch existed stay current."""
    switches = {name: True for name in (*_DETECTOR_SWITCHES, "mask_transparent") if getattr(options, name)}
    if options.descriptor == WHOLE_IMAGE:
        return {"descriptor": WHOLE_IMAGE, "max_size": options.max_size} | _histogram_settings(options) | switches
    return {name: getattr(options, name) for name in ("descriptor", "max_keypoints", "max_size")} | switches


def _histogram_settings(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name, None) for name in HISTOGRAM_DEFAULTS}
    return {name: HISTOGRAM_DEFAULTS[name] if value is None else value for name, value in given.items()}


def _model(options: argparse.Namespace) -> Callable[[Tensor, Tensor | None], Features]:
    if options.descriptor == WHOLE_IMAGE:
        for name in _DETECTOR_SWITCHES:
            if getattr(options, name):
                raise UsageError(f"--{name} must go with a descriptor of keypoints, got {WHOLE_IMAGE}")
        try:
            return _WholeImage(**_histogram_settings(options)).features
        except ValueError as error:
            raise UsageError(f"--{error}") from None
    for name in HISTOGRAM_DEFAULTS:
        if getattr(options, name, None) is not None:
            raise UsageError(f"--{name} must go with --descriptor {WHOLE_IMAGE}, got {options.descriptor}")
    model = DESCRIPTORS[options.descriptor](options.max_keypoints)
    owner: Any = model if isinstance(model, ReadyMade) else model.detector
    owner.configure(**{name: True for name in _DETECTOR_SWITCHES if getattr(options, name)})
    return model


class Extractor:
    def __init__(self, options: argparse.Namespace) -> None:
        self._device, self._model = present_device(options.device), _model(options)

    def __call__(self, images: list[Tensor], masks: Sequence[Tensor | None] = ()) -> list[Features]:
        """For images of one size, each one's features on the CPU."""
        mask = None
        if any(given is not None for given in masks):
            filled = [torch.ones_like(images[0], dtype=torch.bool) if given is None else given for given in masks]
            mask = torch.stack(filled).to(self._device)
        with torch.inference_mode():
            features = self._model(torch.stack(images).to(self._device), mask)
        return Features(*(field.cpu() for field in features)).unbind()
