"""``torchdesc match``."""

import argparse
import importlib.util
from pathlib import Path

import torch
from torch import Tensor

from torchdesc._base.results import Features, Matches
from torchdesc._cli.extractor import Extractor, enlarge
from torchdesc._cli.loading import read_picture, shrunk, usable_pixels
from torchdesc._cli.options import UsageError
from torchdesc._pipelines.matching import match
from torchdesc.io._atomic import atomic_file
from torchdesc.io._images import to_tensor

_PLOT_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def _check(options: argparse.Namespace) -> None:
    if not 0 < options.ratio <= 1:
        raise UsageError(f"--ratio must be above 0 and at most 1, got {options.ratio}")
    if options.plot is None:
        return
    if options.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, got {options.plot}")
    if options.plot.resolve() in (options.first.resolve(), options.second.resolve()):
        raise UsageError(f"--plot must not be one of the two images, got {options.plot}")
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs Matplotlib: pip install matplotlib")


def _draw(path: Path, images: list[Tensor], features: list[Features], matches: Matches) -> None:
    from matplotlib.figure import Figure

    from torchdesc import plot

    figure = Figure(figsize=(14, 7))
    plot.matches(images[0], images[1], features[0], features[1], matches, ax=figure.subplots())
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120, bbox_inches="tight")


def run(options: argparse.Namespace) -> int:
    _check(options)
    extractor, images, features = Extractor(options), [], []
    for path in (options.first, options.second):
        picture = read_picture(path, options)
        small = shrunk(picture, options.max_size)
        # They are only drawn, so their frames are those of the pixels that were decoded.
        images.append(to_tensor(picture.pixels))
        usable = usable_pixels(picture, [], small.shape[1:])
        found = extractor([small], [None if usable is None else torch.from_numpy(usable)])[0]
        features.append(enlarge(found, small.shape[1:], images[-1].shape[1:]))
    matches = match(features[0], features[1], options.ratio)
    print(f"{int(matches.valid.sum())} matches between {len(features[0].valid)} and {len(features[1].valid)} features")
    if options.plot is not None:
        _draw(options.plot, images, features, matches)
    return 0
