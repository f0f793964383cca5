"""Matching quality beside the peers, each at its best and with 2,048 features."""

import functools
from collections.abc import Callable

import numpy as np

import torchdesc as td
from benchmarks import peers, scenes
from benchmarks.common import Options, on_each, photographs, print_table, timings
from benchmarks.scenes import Extractor, Found
from torchdesc._cli.extractor import DESCRIPTORS

# Our settings were chosen on the first of each pair, and so is each peer's blur.
CHOSEN_PLANES, OTHER_PLANES = ("bikes", "graf"), ("boat", "leuven")
CHOSEN_DEPTH, OTHER_DEPTH = "entry-P10", "fountain-P11"
BLURS = 0.0, 0.7, 1.0, 1.4, 1.7, 2.0, 2.5
STEEPEST = 5, 6


def _remembering(extract: Extractor) -> Extractor:
    known: dict[bytes, Found] = {}

    def once(picture: np.ndarray) -> Found:
        key = picture.tobytes()
        known[key] = known[key] if key in known else extract(picture)
        return known[key]

    return once


def _on_planes(extract: Extractor, names: tuple[str, ...], options: Options) -> scenes.Tally:
    return scenes.total([scenes.on_sequence(extract, options.folder("oxford") / name) for name in names])


def _at_best_blur(name: str, make: Callable[[float], Extractor], options: Options) -> tuple[str, Extractor]:
    def correct(blur: float) -> int:
        in_depth = scenes.in_depth(make(blur), options.folder("strecha") / CHOSEN_DEPTH, seeds=0)[0]
        return _on_planes(make(blur), CHOSEN_PLANES, options).correct + in_depth.correct

    best = max(BLURS, key=correct)
    return f"{name}, blur {best}", make(best)


def _methods(options: Options) -> dict[str, Callable[[], tuple[str, Extractor]]]:
    ours = {
        "`DSPSIFT()`": td.DSPSIFT(),
        "`DSPSIFT(affine=True)`": td.DSPSIFT(affine=True),
        "`SIFT()`": td.SIFT(),
        "`LIOP()`": td.LIOP(),
        "The command line's `lbp`": DESCRIPTORS["lbp"](peers.COUNT),
    }
    fixed = {name: scenes.extractor(model, options.device) for name, model in ours.items()}
    fixed |= {"COLMAP, affine and pooled": peers.colmap_features(True), "COLMAP": peers.colmap_features(False)}
    blurred = {
        "OpenCV": peers.opencv_features,
        "kornia": functools.partial(peers.kornia_features, device=options.device),
    }
    methods = {name: lambda pair=(name, extract): pair for name, extract in fixed.items()}
    return methods | {name: functools.partial(_at_best_blur, name, make, options) for name, make in blurred.items()}


def run(options: Options) -> None:
    def row(name: str, extract: Extractor) -> list[object]:
        milliseconds = np.median(timings([on_each(extract, pictures)], options))
        extract = _remembering(extract)
        cells: list[object] = [_on_planes(extract, names, options) for names in (OTHER_PLANES, CHOSEN_PLANES)]
        for scene in (OTHER_DEPTH, CHOSEN_DEPTH):
            tally, areas = scenes.in_depth(extract, options.folder("strecha") / scene)
            cells.append(f"{tally}, {np.mean(areas):.3f}")
        steep = scenes.on_sequence(extract, options.folder("oxford") / "graf", STEEPEST)
        return [name, *cells, steep.correct, f"{milliseconds:,.0f}"]

    pictures = photographs(options, 8)
    header = ["Method", "Planes", "Planes†", "Depth, pose AUC", "Depth†, pose AUC", "Steep†", "ms"]
    print_table(header, (row(*make()) for name, make in _methods(options).items() if (options.only or "") in name))
