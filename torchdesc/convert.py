"""To and from the conventions of OpenCV, kornia, COLMAP and LightGlue.

``root`` says whether the descriptors on this side are RootSIFT. Like that of :class:`torchdesc.SIFT` it is true by
default; pass ``root=False`` for those of a plain :class:`torchdesc.SIFTDescriptor`. Where a tool has no affine
frames, each becomes the circle of the same area, with the angle of its first axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.conventions import from_lowe_bytes, in_lowe_order, to_lowe_bytes
from torchdesc._types.frames import check_frames, rescaled, to_affine, to_similarity
from torchdesc._types.numerics import wrap_angle
from torchdesc._types.results import Features, one_image

__all__ = ["from_kornia", "from_opencv", "to_colmap", "to_kornia", "to_lightglue", "to_opencv"]

_OPENCV_SIGMA, _OPENCV_LAYERS = 1.6, 3
_ARGUMENTS = {
    "features": "the :class:`Features` of one image, or a batch of one.",
    "root": "whether the descriptors on this package's side are RootSIFT, as those of :class:`SIFT` are.",
    "radius": "half the side of the patch that a local affine frame spans, in sigmas. kornia calls it ``mr_size``.",
}


def _opencv_octave(sigma: float) -> int:
    """The packed octave and layer, from which OpenCV's ``compute`` picks the image to describe."""
    step = round(_OPENCV_LAYERS * math.log2(sigma / _OPENCV_SIGMA))
    octave = max((step - 1) // _OPENCV_LAYERS, -1)
    return octave & 255 | max(step - _OPENCV_LAYERS * octave, 0) << 8


@documented(_ARGUMENTS)
def to_opencv(features: Features, *, root: bool = True) -> tuple[list[Any], np.ndarray]:
    """One image's SIFT features as ``cv2.SIFT.detectAndCompute`` returns them: keypoints, and ``(K,128)`` float32."""
    import cv2

    features = one_image("features", features)
    keypoints = [
        cv2.KeyPoint(x, y, 2 * sigma, math.degrees(angle) % 360, score, _opencv_octave(sigma))
        for (x, y, sigma, angle), score in zip(to_similarity(features.frames).tolist(), features.scores.tolist())
    ]
    return keypoints, to_lowe_bytes(features.descriptors, root).float().numpy()


@documented(_ARGUMENTS)
def from_opencv(keypoints: Sequence[Any], descriptors: np.ndarray | None = None, *, root: bool = True) -> Features:
    """OpenCV's keypoints, in their order, and its SIFT descriptors as one image's :class:`Features`.

    Without descriptors, theirs have length zero. A keypoint without an angle is upright.

    Args:
        keypoints: ``K`` of OpenCV's ``KeyPoint``.
        descriptors: its SIFT descriptors, ``(K,128)``, or None.
    """
    if not isinstance(keypoints, (Sequence, np.ndarray)) or not all(hasattr(key, "pt") for key in keypoints):
        raise TypeError(f"keypoints must be a sequence of cv2.KeyPoint, got {keypoints!r:.80}")
    rows = [(*key.pt, key.size / 2, 0 if key.angle == -1 else math.radians(key.angle)) for key in keypoints]
    frames, count = torch.tensor(rows, dtype=torch.float32).reshape(-1, 4), len(rows)
    frames[:, 3] = wrap_angle(frames[:, 3])
    if descriptors is None:  # OpenCV also returns None when it finds nothing.
        ours = frames.new_zeros(count, 0 if count else 128)
    elif np.shape(descriptors) == (count, 128):
        ours = from_lowe_bytes(torch.from_numpy(np.array(descriptors, np.float32)), root)
    else:
        raise ValueError(f"descriptors must have shape {(count, 128)} for these keypoints, got {np.shape(descriptors)}")
    scores = torch.tensor([key.response for key in keypoints], dtype=torch.float32)
    return Features(frames, scores, torch.ones(count, dtype=torch.bool), ours)


@documented(_ARGUMENTS)
def to_kornia(frames: Tensor, radius: float = 6.0) -> Tensor:
    """Frames as kornia's local affine frames, ``(B,K,2,3)``. The conversion is differentiable.

    Args:
        frames: ``(B,K,4)`` or ``(B,K,2,3)``.

    >>> to_kornia(torch.tensor([[[30.0, 20.0, 2.0, 0.0]]])).abs()
    tensor([[[[12.,  0., 30.],
              [ 0., 12., 20.]]]])
    """
    check_frames("frames", frames)
    return rescaled(to_affine(frames), checks.number("radius", radius, positive=True))


@documented(_ARGUMENTS)
def from_kornia(lafs: Tensor, radius: float = 6.0) -> Tensor:
    """The inverse of :func:`to_kornia`: affine frames ``(B,K,2,3)`` for :meth:`Keypoints.from_frames`.

    Args:
        lafs: kornia's local affine frames, ``(B,K,2,3)``.
    """
    if tensors.tensor("lafs", lafs).shape[-2:] != (2, 3):
        raise ValueError(f"lafs must have shape (B, K, 2, 3), got {tuple(lafs.shape)}")
    return rescaled(lafs, 1 / checks.number("radius", radius, positive=True))


@documented(_ARGUMENTS)
def to_colmap(features: Features, *, root: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """One image's SIFT features as COLMAP stores them: ``(K,4)`` float32, and RootSIFT as ``(K,128)`` bytes.

    Affine frames give ``(K,6)``: x, y, and the matrix row by row.
    """
    features = one_image("features", features)
    frames = features.frames.float().clone()
    if frames.ndim == 3:
        frames = torch.cat([frames[..., 2], frames[..., :2].flatten(1)], 1)
    frames[:, :2] += 0.5
    return frames.numpy(), to_lowe_bytes(features.descriptors, root, as_root=True).numpy()


@documented(_ARGUMENTS)
def to_lightglue(features: Features, image_size: Sequence[int], *, root: bool = True) -> dict[str, Tensor]:
    """The dictionary that LightGlue's SIFT matcher takes for one side, in COLMAP's conventions.

    LightGlue knows no unused slots, so they are dropped. The conversion is differentiable.

    Args:
        features: :class:`Features` of one image, or of a batch whose images have equally many.
        image_size: the images' ``(height, width)`` in pixels.
    """
    if not isinstance(features, Features):
        raise TypeError(f"features must be Features, got {type(features).__name__}")
    height, width = checks.height_and_width("image_size", image_size)
    images = features.unbind()
    counts = [len(image.valid) for image in images]
    if len(set(counts)) != 1:
        raise ValueError(
            f"features must hold equally many for each image, got {counts}; convert each of features.unbind()"
        )
    frames, scores, _, descriptors = (torch.stack(field) for field in zip(*images))
    frames = to_similarity(frames)
    return {
        "keypoints": frames[..., :2] + 0.5,
        "scales": frames[..., 2],
        "oris": math.pi - wrap_angle(math.pi - frames[..., 3]),  # Its weights were trained on (-π, π].
        "keypoint_scores": scores,
        "descriptors": in_lowe_order(descriptors, root, as_root=True).to(frames.dtype),
        "image_size": frames.new_tensor([[width, height]] * len(images)),
    }
