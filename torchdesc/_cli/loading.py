"""From an image's file to the pixels and the mask that the extractor gets."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._cli.inputs import Input
from torchdesc._cli.options import UsageError
from torchdesc._cli.outputs import Outputs, Record, describe_source
from torchdesc._types.tensors import MAX_PIXELS
from torchdesc.io._decoding import Picture, declarations, decode
from torchdesc.io._formats.samples import Request, turned
from torchdesc.io._images import to_tensor

_MAX_MASK_PIXELS = 2**29


class Loaded(NamedTuple):
    """Arrays go through a pipe. Tensors would need shared memory, of which containers have little."""

    image: Input
    source: Record
    size: tuple[int, ...]
    pixels: np.ndarray
    mask: np.ndarray | None
    # As in EXIF: how the pixels were turned, if the frames must be turned back.
    orientation: Any


def read_picture(path: Path, options: argparse.Namespace, upright: bool = True) -> Picture:
    picture = decode(path, Request(MAX_PIXELS, options.max_size), upright, options.background)
    if not options.mask_transparent or picture.see_through is None:
        return picture
    # Missing pixels are masked, and are filled from their surroundings so that their rim is no edge.
    missing = picture.see_through if picture.missing is None else picture.missing | picture.see_through
    return picture._replace(missing=missing)


def camera_masks(options: argparse.Namespace) -> list[Path]:
    return [] if options.camera_mask is None else [options.camera_mask]


def check_camera_mask(options: argparse.Namespace) -> None:
    """Once before any work, since every image would fail alike."""
    for path in camera_masks(options):
        try:
            _mask_pixels(path)
        except (OSError, ValueError) as error:
            raise UsageError(f"--camera-mask must be an image that can be read, got {path}: {error}") from None


def _filled(image: Tensor, known: Tensor) -> Tensor:
    """``(1,1,H,W)`` whose unknown pixels blend into those around them, so that a hole's rim is no edge."""
    image = torch.where(known, image, 0)
    if known.all() or not known.any():
        return image
    sums, counts = (F.avg_pool2d(values, 2, ceil_mode=True) for values in (image, known.float()))
    coarse = _filled(sums / counts, counts > 0)
    return torch.where(known, image, F.interpolate(coarse, image.shape[2:], mode="bilinear"))


def shrunk(picture: Picture, max_size: int | None) -> Tensor:
    """Grey, ``(1,H,W)``."""
    image, longest = to_tensor(picture.pixels), max(picture.size)
    if picture.missing is not None:
        image = _filled(image[None], torch.from_numpy(~picture.missing)[None, None])[0]
    if max_size is None or max(image.shape[1:]) <= max_size:
        return image
    size = [max(round(side * max_size / longest), 1) for side in picture.size]
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


def mask_path(image: Input, options: argparse.Namespace) -> Path | None:
    """As in COLMAP, ``a.jpg`` has the mask ``a.jpg.png``, or else ``a.png``."""
    if options.masks is None:
        return None
    for name in (f"{image.name}.png", image.name.with_suffix(".png")):
        path = options.masks / name
        # Where masks lie beside the images, a PNG is not its own mask.
        if os.path.lexists(path) and os.path.realpath(path) != os.path.realpath(image.path):
            return path
    return None


def _mask_pixels(path: Path) -> np.ndarray:
    return np.asarray(decode(path, Request(_MAX_MASK_PIXELS), False, None).pixels.any(-1))


def _read_mask(path: Path, picture: Picture) -> np.ndarray:
    """As in COLMAP it lies on the stored pixels, unless only the upright image has its size."""
    mask = _mask_pixels(path)
    upright = turned(mask, picture.orientation)
    mask = upright if upright.shape == picture.size else mask
    if mask.shape != picture.size:
        sizes = [f"{height}×{width}" for height, width in (picture.size, mask.shape)]
        raise ValueError(f"the mask {path} must have its image's size, {sizes[0]}, got {sizes[1]}")
    return mask


def _resampled(mask: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    rows, columns = ((2 * np.arange(small) + 1) * full // (2 * small) for small, full in zip(shape, mask.shape))
    return mask[np.ix_(rows, columns)]


def usable_pixels(picture: Picture, mask_files: Sequence[Path], shape: Sequence[int]) -> np.ndarray | None:
    """``(1,*shape)``: where neither a mask nor the image's own file forbids keypoints. None for everywhere."""
    masks = [_read_mask(path, picture) for path in mask_files]
    if picture.missing is not None:
        masks.append(~picture.missing)
    if not masks:
        return None
    return np.all([_resampled(mask, shape) for mask in masks], 0)[None]


class Loader:
    """Gives what is loaded, or None if the output is current, or the reason for a failure."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._outputs = options, Outputs(options)

    def __call__(self, image: Input) -> Loaded | str | None:
        if image.error or (os.path.exists(image.path) and not os.path.isfile(image.path)):
            return image.error or f"cannot read {image.path}: it is not a regular file"
        try:
            return self._load(image)
        except OSError as error:
            return f"cannot read {error.filename or image.path}: {error.strerror}"
        except MemoryError:
            return f"cannot read {image.path}: out of memory"
        except RuntimeError as error:  # PyTorch's way to run out of memory.
            return f"cannot read {image.path}: {error}"
        except ValueError as error:
            return str(error)

    def _load(self, image: Input) -> Loaded | None:
        mask = mask_path(image, self._options)
        source = describe_source(image.path, mask, self._options.camera_mask)
        earlier, background = self._outputs.matching_source(image, source), self._options.background
        # An output that does not name what the file declares was made without regard to that.
        if earlier is not None and "declares" not in earlier and declarations(image.path):
            earlier = None
        # COLMAP takes the pixels as they are stored, but "upright" is meant as the image is seen.
        turns_back = self._outputs.for_colmap and self._options.upright
        if earlier is not None and turns_back and "is_turned_back" not in earlier:
            earlier = None
        if earlier is not None and earlier.get("background", "unknown") in (None, background):
            return None
        picture = read_picture(image.path, self._options, upright=turns_back or not self._outputs.for_colmap)
        # Where a record has no background, only the image tells whether it was read right.
        if earlier is not None and not (picture.is_transparent or picture.has_signed_bytes):
            return None
        source["background"] = background if picture.is_transparent else None
        if picture.declares:
            source["declares"] = list(picture.declares)
        if self._outputs.for_colmap:
            source["found_at"] = os.path.abspath(image.path)
            facts = {"is_turned_back": turns_back, "has_deep_samples": picture.has_deep_samples}
            source |= {name: True for name, holds in facts.items() if holds}
        pixels = shrunk(picture, self._options.max_size).numpy()
        masks = camera_masks(self._options) + ([] if mask is None else [mask])
        usable = usable_pixels(picture, masks, pixels.shape[1:])
        return Loaded(image, source, picture.size, pixels, usable, picture.orientation if turns_back else None)
