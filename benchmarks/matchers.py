"""The matchers on the same features, and when affine frames pay."""

import functools
import itertools

import numpy as np
import skimage.data
from PIL import Image

import torchdesc as td
from benchmarks import peers, scenes
from benchmarks.common import Options, on_each, photographs, print_table, ratio, read_grey, timings, to_tensor
from benchmarks.matching import CHOSEN_DEPTH, CHOSEN_PLANES, OTHER_DEPTH, OTHER_PLANES
from benchmarks.scenes import Extractor, Matcher, Refined, remembering, tilted

MATCHERS: dict[str, Matcher | Refined] = {
    "`match`": td.match,
    "`match_guided`": td.match_guided,
    "`match_guided`, refined": Refined(td.match_guided),
    "`match_adalam`": peers.adalam,
}
_UNRELATED = (
    *(f"oxford/{name}/img1.png" for name in CHOSEN_PLANES + OTHER_PLANES),
    "strecha/entry-P10/0000.png",
    "strecha/fountain-P11/0000.png",
)
_TILTS_DEGREES = 50, 60, 70
_AFFINE = {"`DSPSIFT()`": {}, "`affine=True`": {"affine": True}, "`affine=True, blur=1`": {"affine": True, "blur": 1.0}}


def _cells(extract: Extractor, matcher: Matcher | Refined, options: Options) -> list[str]:
    cells = []
    for names in (OTHER_PLANES, CHOSEN_PLANES):
        cells.append(
            str(
                scenes.total(
                    [scenes.on_sequence(extract, options.folder("oxford") / name, matcher=matcher) for name in names]
                )
            )
        )
    for name in (OTHER_DEPTH, CHOSEN_DEPTH):
        tally, areas = scenes.in_depth(extract, options.folder("strecha") / name, matcher=matcher)
        cells.append(f"{tally}, {np.mean(areas):.3f}")
    matcher = matcher.matcher if isinstance(matcher, Refined) else matcher
    unrelated = [extract(read_grey(options.folder(".") / path)) for path in _UNRELATED]
    return [*cells, str(max(int(matcher(*pair).valid.sum()) for pair in itertools.combinations(unrelated, 2)))]


def run(options: Options) -> None:
    extractors = {
        "`DSPSIFT()`": scenes.extractor(td.DSPSIFT(), options.device),
        "OpenCV at blur 2": peers.opencv_features(2.0),
        "COLMAP": peers.colmap_features(improved=False),
    }
    rows = (
        [features, name, *_cells(extract, matcher, options)]
        for features, extract in zip(extractors, map(remembering, extractors.values()))
        for name, matcher in MATCHERS.items()
        if (options.only or "") in features and (features == "`DSPSIFT()`" or matcher is not peers.adalam)
    )
    print_table(["Features", "Matcher", "Planes", "Planes†", "Depth, pose AUC", "Depth†, pose AUC", "Unrelated"], rows)


def run_speed(options: Options) -> None:
    pictures = photographs(options, 8)
    features = list(map(scenes.extractor(td.DSPSIFT()), pictures))
    # The first four photographs show the same scenes as the last four.
    pairs = list(zip(features, features[4:]))
    images = to_tensor(pictures)
    matched = [(td.match_guided(*pair), *pair, images[index], images[index + 4]) for index, pair in enumerate(pairs)]
    steps = {"`match`": td.match, "`match_guided`": td.match_guided, "`match_adalam`": peers.adalam}
    jobs = {name: on_each(lambda pair, step=step: step(*pair), pairs) for name, step in steps.items()}
    jobs["`refine_matches`"] = on_each(lambda given: td.refine_matches(*given), matched)
    times = dict(zip(jobs, timings(list(jobs.values()), options)))
    rows = ([name, f"{np.median(own):.1f}", ratio(own, times["`match_guided`"])] for name, own in times.items())
    print_table(["Step", "ms", "Times `match_guided`"], rows)


def run_steep(options: Options) -> None:
    groups = {"Textures": ("brick", "grass", "gravel"), "Photographs": ("astronaut", "camera", "coffee")}
    extractors = [
        remembering(scenes.extractor(td.DSPSIFT(**settings), options.device)) for settings in _AFFINE.values()
    ]

    @functools.cache
    def views(name: str, degrees: float) -> tuple[np.ndarray, ...]:
        picture = np.array(Image.fromarray(getattr(skimage.data, name)()).convert("L"))
        return picture, *tilted(picture, degrees)

    def cell(pairs: list[tuple[np.ndarray, ...]], extract: Extractor) -> str:
        counts = [
            sum(
                scenes.on_plane(extract(first), extract(second), truth, matcher).correct
                for first, second, truth in pairs
            )
            for matcher in (td.match, td.match_guided)
        ]
        return "; ".join(f"{count:,}" for count in counts)

    cases = {
        f"{group}, {degrees}°": [views(name, degrees) for name in names]
        for group, names in groups.items()
        for degrees in _TILTS_DEGREES
    }
    graffiti = options.folder("oxford") / "graf"
    cases["Graffiti, 1 against 5 and 6"] = [
        (
            read_grey(graffiti / "img1.png"),
            read_grey(graffiti / f"img{index}.png"),
            np.loadtxt(graffiti / f"H1to{index}p"),
        )
        for index in (5, 6)
    ]
    print_table(
        ["Views", *_AFFINE],
        ([name, *(cell(pairs, extract) for extract in extractors)] for name, pairs in cases.items()),
    )
