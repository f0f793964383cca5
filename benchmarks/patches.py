"""Descriptors of bare patches, after the protocol of HPatches (Balntas et al., CVPR 2017), on the Oxford sequences."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchdesc as td
from benchmarks.common import Options, on_each, print_table, ratio, read_grey, timings

SIDE = 65
# A whitening is fitted on one half of the scenes, and tested on the other.
HALVES = ("bikes", "graf"), ("boat", "leuven")
_SIZES, _SQUARE, _MOST, _RADIUS_IN_SIZES = (3.2, 20), 24, 300, 5
# The deviations of a twin's errors: of its place in radii, of its scale's logarithm, and of its angle in radians.
_ERRORS = 0.07, 0.15, 0.2
_BLURS, _STRENGTHS = (0.0, 0.02, 0.04, 0.06, 0.08), (0.0, 0.3, 0.5, 0.7)
_OPENCV_SIZES_PER_SIDE = 5.303

Describe = Callable[[Tensor], Tensor]


class Twins(NamedTuple):
    """Patches ``(N,1,P,P)`` or descriptors ``(N,D)`` of the same points in two images."""

    first: Tensor
    second: Tensor


class Score(NamedTuple):
    """In percent."""

    fpr95: float
    mean_ap: float

    def __str__(self) -> str:
        return f"{self.fpr95:.1f}; {self.mean_ap:.1f}"


def _strongest_apart(picture: np.ndarray) -> list[Any]:
    by_square: dict[tuple[float, float], Any] = {}
    for key in sorted(cv2.SIFT_create().detect(picture, None), key=lambda key: -key.response):
        if _SIZES[0] <= key.size <= _SIZES[1]:
            by_square.setdefault((key.pt[0] // _SQUARE, key.pt[1] // _SQUARE), key)
    return list(by_square.values())[:_MOST]


def _to_picture(centre: np.ndarray, radius: float, angle: float) -> np.ndarray:
    """The 3×3 matrix from a patch's pixels to the picture's."""
    turn = radius / (SIDE // 2) * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return np.vstack([np.column_stack([turn, centre - turn.sum(1) * (SIDE // 2)]), [0, 0, 1]])


def _cut(picture: np.ndarray, to_picture: np.ndarray) -> np.ndarray | None:
    """None if the patch leaves the picture. Where it shrinks the picture, that is blurred first."""
    square = np.array([[[0, 0], [SIDE - 1, 0], [SIDE - 1, SIDE - 1], [0, SIDE - 1]]], np.float32)
    corners = cv2.perspectiveTransform(square, to_picture)[0]
    if (corners < 0).any() or (corners > np.array(picture.shape[::-1]) - 1).any():
        return None
    spacing = np.sqrt(cv2.contourArea(corners)) / (SIDE - 1)
    smooth = cv2.GaussianBlur(picture, (0, 0), 0.5 * np.sqrt(spacing**2 - 1)) if spacing > 1 else picture
    return cv2.warpPerspective(smooth, to_picture, (SIDE, SIDE), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def cut_twins(first: np.ndarray, second: np.ndarray, homography: np.ndarray, seed: int = 0) -> Twins:
    """8-bit patches around OpenCV's keypoints, and their twins, which are placed with a detector's typical errors."""
    random, pairs = np.random.default_rng(seed), []
    for key in _strongest_apart(first):
        centre, radius, angle = np.array(key.pt), _RADIUS_IN_SIZES * key.size, np.radians(key.angle)
        shift, zoom, turn = [deviation * random.normal(size=size) for deviation, size in zip(_ERRORS, (2, None, None))]
        disturbed = _to_picture(centre + radius * shift, radius * np.exp(zoom), angle + turn)
        pair = _cut(first, _to_picture(centre, radius, angle)), _cut(second, homography @ disturbed)
        if pair[0] is not None and pair[1] is not None:
            pairs.append(pair)
    return Twins(*torch.from_numpy(np.array(pairs)).transpose(0, 1)[:, :, None] / 255)


@functools.cache
def twins_of(sequence: Path) -> list[Twins]:
    first = read_grey(sequence / "img1.png")
    return [
        cut_twins(first, read_grey(sequence / f"img{other}.png"), np.loadtxt(sequence / f"H1to{other}p"), other)
        for other in (3, 5)
    ]


def resized(patches: Tensor, side: int) -> Tensor:
    return patches if side == patches.shape[-1] else F.interpolate(patches, side, mode="bilinear", antialias=True)


@torch.no_grad()
def described(describe: Describe, sets: Sequence[Twins], side: int | None = None) -> list[Twins]:
    return [Twins(*[describe(resized(own, side) if side else own) for own in twins]) for twins in sets]


def score(sets: Sequence[Twins]) -> Score:
    """The mean over pairs of images. FPR95 is the share of other patches that lie nearer than 95% of the twins do."""
    scores = []
    for twins in sets:
        distances = torch.cdist(twins.first, twins.second)
        is_twin = torch.eye(len(distances), dtype=torch.bool)
        false_share = (distances[~is_twin] < distances[is_twin].quantile(0.95)).double().mean()
        nearest = distances.min(1)
        is_right = (nearest.indices == torch.arange(len(distances)))[nearest.values.argsort()]
        precisions = is_right.cumsum(0) / torch.arange(1, len(is_right) + 1)
        scores.append([float(false_share), float((precisions * is_right).mean())])
    return Score(*100 * np.mean(scores, 0))


def _opencv(patches: Tensor) -> Tensor:
    """RootSIFT."""
    side, sift = patches.shape[-1], cv2.SIFT_create()
    middle = [cv2.KeyPoint((side - 1) / 2, (side - 1) / 2, side / _OPENCV_SIZES_PER_SIDE, 0)]
    rows = [sift.compute(patch, middle)[1] for patch in (255 * patches[:, 0]).round().byte().numpy()]
    return F.normalize(torch.from_numpy(np.concatenate(rows)), 1).sqrt()


def _peers(side: int) -> dict[str, Describe]:
    import kornia  # The tests of our own modules do without it.

    # MKD is best on patches of 32. Its learned whitenings would have to be downloaded.
    mkd = kornia.feature.MKDDescriptor(32, whitening=None)
    return {
        "OpenCV's RootSIFT": _opencv,
        "kornia's RootSIFT": kornia.feature.SIFTDescriptor(side),
        "kornia's MKD": lambda patches: mkd(resized(patches, 32)),
    }


def _after_blur(describe: Describe, share: float, patches: Tensor) -> Tensor:
    sigma = share * patches.shape[-1]
    each = [cv2.GaussianBlur(patch, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE) for patch in patches[:, 0].numpy()]
    return describe(torch.from_numpy(np.stack(each))[:, None])


def _whitened(halves: Sequence[list[Twins]], strength: float) -> list[Twins]:
    """Each half of the scenes, by a whitening that was fitted on the other."""
    sets = []
    for tested, fitted in itertools.permutations(halves):
        whitening = td.Whitening(length=fitted[0].first.shape[1], strength=strength).fit(itertools.chain(*fitted))
        sets += described(whitening, tested)
    return sets


def _joined(halves: Sequence[list[Twins]]) -> list[Twins]:
    return list(itertools.chain(*halves))


def _cells(halves: Sequence[list[Twins]], side: int) -> Iterator[tuple[str, str]]:
    def by_half(describe: Describe) -> list[list[Twins]]:
        return [described(describe, half, side) for half in halves]

    def best(variants: dict[str, list[Twins]]) -> str:
        scores = {note: score(sets) for note, sets in variants.items()}
        winner = max(scores, key=lambda note: scores[note].mean_ap)
        return f"{scores[winner]}{winner}"

    yield "`SIFTDescriptor(root=True)`", str(score(_joined(by_half(td.SIFTDescriptor(root=True)))))
    for kind in (td.PatchSIFT, td.PatchLIOP, td.PatchLBP):
        found = by_half(kind(side))
        yield f"`{kind.__name__}`", str(score(_joined(found)))
        yield f"`{kind.__name__}`, `Whitening()`", str(score(_whitened(found, td.Whitening().strength)))
    for name, peer in _peers(side).items():
        blurred = {blur: by_half(functools.partial(_after_blur, peer, blur) if blur else peer) for blur in _BLURS}
        yield name, str(score(_joined(blurred[0])))
        yield f"{name}, best blur", best({f" at {blur:g}": _joined(found) for blur, found in blurred.items()})
        pairs = itertools.product(_BLURS, _STRENGTHS)
        variants = {f" at {blur:g}, {strength:g}": _whitened(blurred[blur], strength) for blur, strength in pairs}
        yield f"{name}, best blur and whitening", best(variants)


def run(options: Options) -> None:
    halves = [[twins for name in names for twins in twins_of(options.folder("oxford") / name)] for names in HALVES]
    sides = 65, 64, 32
    columns = [dict(_cells(halves, side)) for side in sides]
    header = ["Descriptor: FPR95; mAP, in %", *[f"{side} pixels" for side in sides]]
    print_table(header, ([name, *[column[name] for column in columns]] for name in columns[0]))

    patches = [torch.cat([twins.first for half in halves for twins in half])[:1024]]
    peer = _peers(SIDE)["kornia's RootSIFT"]
    ours, theirs = timings([on_each(model, patches) for model in (td.PatchSIFT(SIDE), peer)], options)
    print(f"`PatchSIFT` on 1,024 patches of 65: {np.median(ours):.1f} ms, {ratio(theirs, ours)} kornia's speed\n")
