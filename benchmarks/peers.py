"""The other libraries, set up as the comparisons use them."""

from typing import Any

import cv2
import kornia
import numpy as np
import torch
from torch import Tensor


def kornia_sift(backend: str, device: str = "cpu", count: int = 2048) -> Any:
    return kornia.feature.SIFTFeatureScaleSpace(count, rootsift=True, descriptor_backend=backend).to(device)


def kornia_features(image: Tensor) -> tuple[Tensor, Tensor]:
    """Positions and RootSIFT descriptors from the pyramid back end."""
    with torch.no_grad():
        frames, responses, descriptors = kornia_sift("pyramid", str(image.device))(image)
    used = responses.flatten() != 0
    return frames[0, used, :, 2], descriptors[0, used]


def opencv_features(image: Tensor) -> tuple[Tensor, Tensor]:
    """Positions and RootSIFT descriptors, with the settings under which OpenCV matches best."""
    sift = cv2.SIFT_create(2048, contrastThreshold=0.005, enable_precise_upscale=True)
    keypoints, descriptors = sift.detectAndCompute((255 * image[0, 0]).round().byte().cpu().numpy(), None)
    root = np.sqrt(descriptors / np.maximum(descriptors.sum(1, keepdims=True), 1))
    return torch.tensor([keypoint.pt for keypoint in keypoints[:2048]]), torch.from_numpy(root[:2048])
