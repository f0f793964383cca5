"""Matching quality beside the peers, each at its best and with 2,048 features."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torchdesc as td
from benchmarks import peers, scenes
from benchmarks.common import Options, on_each, photographs, print_table, timings
from benchmarks.scenes import Extractor, remembering
from torchdesc._cli.extractor import DESCRIPTORS

# The first of each pair led the choice of our settings.
CHOSEN_PLANES, OTHER_PLANES = ("bikes", "graf"), ("boat", "leuven")
CHOSEN_DEPTH, OTHER_DEPTH = "entry-P10", "fountain-P11"
BLURS = 0.0, 0.7, 1.0, 1.4, 1.7, 2.0, 2.5, 3.0
STEEPEST = 5, 6
# The longer side of the images, and the number of slots.
SMALL = (224, 2048), (320, 2048), (512, 2048), (800, 2048), (224, 512), (224, 128)


class _Cell(NamedTuple):
    """Only the best variant's text is asked for, so only it pays for estimating poses."""

    correct: int
    text: Callable[[], str]


def _on_planes(names: tuple[str, ...], extract: Extractor, options: Options) -> _Cell:
    tally = scenes.total([scenes.on_sequence(extract, options.folder("oxford") / name) for name in names])
    return _Cell(tally.correct, lambda: str(tally))


def _in_depth(name: str, extract: Extractor, options: Options) -> _Cell:
    measure = functools.partial(scenes.in_depth, extract, options.folder("strecha") / name)
    tally, _ = measure(seeds=0)
    return _Cell(tally.correct, lambda: f"{tally}, {np.mean(measure()[1]):.3f}")


def _steep(extract: Extractor, options: Options) -> _Cell:
    correct = scenes.on_sequence(extract, options.folder("oxford") / "graf", STEEPEST).correct
    return _Cell(correct, lambda: str(correct))


_COLUMNS: dict[str, Callable[[Extractor, Options], _Cell]] = {
    "Planes": functools.partial(_on_planes, OTHER_PLANES),
    "Planes†": functools.partial(_on_planes, CHOSEN_PLANES),
    "Depth, pose AUC": functools.partial(_in_depth, OTHER_DEPTH),
    "Depth†, pose AUC": functools.partial(_in_depth, CHOSEN_DEPTH),
    "Steep†": _steep,
}


def _methods(device: str) -> dict[str, dict[str, Extractor]]:
    """Each method's variants, by the note that names them in a cell."""

    def at_each_blur(make: Callable[[float], Extractor]) -> dict[str, Extractor]:
        return {f" at {blur:g}": make(blur) for blur in BLURS}

    ours = {
        "`DSPSIFT()`": td.DSPSIFT(),
        "`DSPSIFT(affine=True)`": td.DSPSIFT(affine=True),
        "`SIFT()`": td.SIFT(),
        "`LIOP()`": td.LIOP(),
        "The command line's `lbp`": DESCRIPTORS["lbp"](peers.COUNT),
    }
    return {name: {"": scenes.extractor(model, device)} for name, model in ours.items()} | {
        "COLMAP, affine and pooled": {"": peers.colmap_features(improved=True)},
        "COLMAP": {"": peers.colmap_features(improved=False)},
        "OpenCV, best blur": at_each_blur(peers.opencv_features),
        "kornia, best blur": at_each_blur(functools.partial(peers.kornia_features, device=device)),
        "`DSPSIFT`, best blur": at_each_blur(lambda blur: scenes.extractor(td.DSPSIFT(blur=blur), device)),
    }


def _small_images(options: Options) -> None:
    def row(side: int, slots: int) -> list[str]:
        def tally(extract: Extractor) -> scenes.Tally:
            folders = [options.folder("oxford") / name for name in (*CHOSEN_PLANES, *OTHER_PLANES)]
            return scenes.total([scenes.on_shrunk_sequence(extract, folder, side) for folder in folders])

        models = td.SIFT(slots), td.DSPSIFT(slots), td.DSPSIFT(slots, blur="auto")
        ours = [tally(scenes.extractor(model, options.device)) for model in models]
        opencv = {blur: tally(peers.opencv_features(blur, slots)) for blur in BLURS}
        best = max(opencv, key=lambda blur: opencv[blur].correct)
        return [f"{side} pixels, {slots:,} slots", *map(str, ours), f"{opencv[best]} at {best:g}"]

    header = ["Small images", "`SIFT`", "`DSPSIFT`", '`DSPSIFT(blur="auto")`', "OpenCV, best blur"]
    print_table(header, (row(*case) for case in SMALL))


def run(options: Options) -> None:
    def row(name: str, variants: dict[str, Extractor]) -> list[str]:
        remembered = {note: remembering(extract) for note, extract in variants.items()}
        texts, winners = [], []
        for measure in _COLUMNS.values():
            cells = {note: measure(extract, options) for note, extract in remembered.items()}
            winners.append(max(cells, key=lambda note, cells=cells: cells[note].correct))
            texts.append(cells[winners[-1]].text() + winners[-1])
        milliseconds = np.median(timings([on_each(variants[winners[0]], pictures)], options))
        return [name, *texts, f"{milliseconds:,.0f}"]

    pictures, methods = photographs(options, 8), _methods(options.device)
    rows = (row(name, variants) for name, variants in methods.items() if (options.only or "") in name)
    print_table(["Method", *_COLUMNS, "ms"], rows)
    if (options.only or "") in "small images":
        _small_images(options)
