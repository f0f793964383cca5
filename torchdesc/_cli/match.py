"""``torchdesc match``."""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._cli.extractor import WHOLE_IMAGE, Extractor, enlarge
from torchdesc._cli.loading import camera_masks, check_camera_mask, read_picture, shrunk, usable_pixels
from torchdesc._cli.options import UsageError
from torchdesc._matching.guided import match_guided
from torchdesc._matching.nearest import match
from torchdesc._types.results import Features, Matches
from torchdesc.io import load_features, read_image
from torchdesc.io._atomic import atomic_file
from torchdesc.io._images import to_tensor

_PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


class _Side(NamedTuple):
    """One image's features, their descriptor's name if it is known, and the pixels if they are to be drawn."""

    features: Features
    descriptor: str | None
    image: Tensor | None


def check_ratio(options: argparse.Namespace) -> None:
    if options.ratio is not None and not 0 < options.ratio <= 1:
        raise UsageError(f"--ratio must be above 0 and at most 1, got {options.ratio}")


def chosen_matcher(options: argparse.Namespace) -> Callable[[Features, Features], Matches]:
    ratio: dict[str, Any] = {} if options.ratio is None else {"ratio": options.ratio}
    return functools.partial(match_guided, **ratio) if options.guided else functools.partial(match, **ratio)


def _check(options: argparse.Namespace) -> None:
    check_ratio(options)
    check_camera_mask(options)
    if options.plot is None:
        return
    if options.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, got {options.plot}")
    if options.plot.resolve() in (options.first.resolve(), options.second.resolve()):
        raise UsageError(f"--plot must not be one of the two images, got {options.plot}")
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs Matplotlib: pip install matplotlib")


def _draw(path: Path, first: _Side, second: _Side, matches: Matches) -> None:
    from matplotlib.figure import Figure

    from torchdesc import plot

    figure = Figure(figsize=(14, 7))
    assert first.image is not None and second.image is not None
    plot.matches(first.image, second.image, first.features, second.features, matches, ax=figure.subplots())
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120, bbox_inches="tight")


def _from_image(path: Path, extractor: Extractor, options: argparse.Namespace) -> _Side:
    """The frames are in the pixels that were decoded, which are those that are drawn."""
    picture = read_picture(path, options)
    small, image = shrunk(picture, options.max_size), to_tensor(picture.pixels)
    usable = usable_pixels(picture, camera_masks(options), small.shape[1:])
    found = extractor([small], [None if usable is None else torch.from_numpy(usable)])[0]
    return _Side(enlarge(found, small.shape[1:], image.shape[1:]), options.descriptor, image)


def _from_feature_file(path: Path, options: argparse.Namespace) -> _Side:
    stored, image = load_features(path), None
    if stored.settings.get("descriptor") == WHOLE_IMAGE:
        raise UsageError(f"{path} must hold keypoints to be matched, got one {WHOLE_IMAGE} for the whole image")
    if options.plot is not None:
        source = Path(str(stored.source.get("path", "")))
        if not source.is_file() or source.resolve() == options.plot.resolve():
            raise UsageError(f"--plot needs the image that {path} was made from, and must not replace it; got {source}")
        image = read_image(source, background=options.background)
        if tuple(image.shape[1:]) != stored.image_size:
            raise UsageError(f"--plot needs the image that {path} was made from, but {source} has another size now")
    return _Side(stored.features, stored.settings.get("descriptor"), image)


def run(options: argparse.Namespace) -> int:
    _check(options)
    extractor = Extractor(options)
    first, second = [
        _from_feature_file(path, options) if path.suffix.lower() == ".npz" else _from_image(path, extractor, options)
        for path in (options.first, options.second)
    ]
    if None not in (first.descriptor, second.descriptor) and first.descriptor != second.descriptor:
        raise UsageError(
            f"A and B must have the same descriptor, got {first.descriptor} and {second.descriptor}; "
            "--descriptor sets that of an image"
        )
    matches = chosen_matcher(options)(first.features, second.features)
    counts = len(first.features.valid), len(second.features.valid)
    print(f"{int(matches.valid.sum())} matches between {counts[0]} and {counts[1]} features")
    if options.plot is not None:
        _draw(options.plot, first, second, matches)
    return 0
