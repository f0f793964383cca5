"""The other libraries, set up as the comparisons use them."""

from typing import Any

import cv2
import kornia
import numpy as np
import torch

import torchdesc as td
from benchmarks.common import to_tensor
from benchmarks.scenes import Extractor

COUNT = 2048


def _features(frames: Any, descriptors: Any) -> td.Features:
    frames = torch.as_tensor(frames, dtype=torch.float32)
    used = torch.ones(len(frames), dtype=torch.bool)
    return td.Features(frames, used.float(), used, torch.as_tensor(descriptors))


def adalam(first: td.Features, second: td.Features) -> td.Matches:
    """kornia's ``match_adalam`` with its defaults. It takes the images' sizes from the keypoints, as we do."""
    frames = [td.convert.to_kornia(features.frames[None]) for features in (first, second)]
    _, pairs = kornia.feature.match_adalam(first.descriptors, second.descriptors, *frames)
    indices = torch.full(first.valid.shape, -1).index_put((pairs[:, 0],), pairs[:, 1])
    return td.Matches(indices, torch.zeros(indices.shape), indices >= 0)


def kornia_sift(backend: str, device: str = "cpu", count: int = COUNT) -> Any:
    return kornia.feature.SIFTFeatureScaleSpace(count, rootsift=True, descriptor_backend=backend).to(device)


def _blurred(picture: np.ndarray, sigma: float) -> np.ndarray:
    """Floats from 0 to 255."""
    return cv2.GaussianBlur(picture.astype(np.float32), (0, 0), sigma) if sigma else picture.astype(np.float32)


def kornia_features(blur: float, device: str = "cpu") -> Extractor:
    """RootSIFT from the pyramid back end."""
    model = kornia_sift("pyramid", device)

    @torch.no_grad()
    def extract(picture: np.ndarray) -> td.Features:
        frames, responses, descriptors = (part.cpu() for part in model(to_tensor(_blurred(picture, blur), device)))
        used = responses.flatten() != 0
        return _features(td.convert.from_kornia(frames)[0, used], descriptors[0, used])

    return extract


def opencv_features(blur: float, count: int = COUNT) -> Extractor:
    """RootSIFT, with the settings under which OpenCV matches best."""
    sift = cv2.SIFT_create(count, contrastThreshold=0.005, enable_precise_upscale=True)

    def extract(picture: np.ndarray) -> td.Features:
        keypoints, descriptors = sift.detectAndCompute(_blurred(picture, blur).round().astype(np.uint8), None)
        root = np.sqrt(descriptors / np.maximum(descriptors.sum(1, keepdims=True), 1))
        return _features(td.convert.from_opencv(keypoints[:count]).frames, root[:count])

    return extract


def colmap_features(improved: bool) -> Extractor:
    """Plain, or with affine shape and domain-size pooling. It returns more than it is asked for; the coarsest stay."""
    import pycolmap  # The other peers do without it.

    pycolmap.logging.minloglevel = 2
    options = pycolmap.FeatureExtractionOptions(num_threads=torch.get_num_threads())
    options.sift.max_num_features = COUNT
    options.sift.estimate_affine_shape = options.sift.domain_size_pooling = improved
    sift = pycolmap.FeatureExtractor.create(options, pycolmap.Device.cpu)

    def extract(picture: np.ndarray) -> td.Features:
        keypoints, descriptors = sift.extract_from_uint8_array(picture)
        kept = np.argsort([-keypoint.compute_scale() for keypoint in keypoints], kind="stable")[:COUNT]
        frames = np.array([[(key.a11, key.a12, key.x - 0.5), (key.a21, key.a22, key.y - 0.5)] for key in keypoints])
        return _features(frames[kept], np.asarray(descriptors.data)[kept] / np.float32(512))

    return extract
