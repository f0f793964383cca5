"""Scenes with known geometry, and what a set of features achieves on them."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from torch import nn

import torchdesc as td
from benchmarks.common import read_grey, to_tensor

PLANAR_PIXELS, EPIPOLAR_PIXELS, POSE_DEGREES = 3.0, 1.0, 5.0
TURNS_DEGREES = 15.0, 75.0


# One image's features, on the CPU and without unused slots.
Extractor = Callable[[np.ndarray], td.Features]
Matcher = Callable[[td.Features, td.Features], td.Matches]


class Refined(NamedTuple):
    """A matcher whose matches are then placed by ``refine_matches``."""

    matcher: Matcher


class Tally(NamedTuple):
    correct: int
    matches: int

    @property
    def precision(self) -> float:
        return self.correct / max(self.matches, 1)

    def __str__(self) -> str:
        return f"{self.correct:,} ({self.precision:.1%})"


class Camera(NamedTuple):
    """A world point X is seen at ``intrinsics (rotation X + shift)``."""

    intrinsics: np.ndarray
    rotation: np.ndarray
    shift: np.ndarray


def total(tallies: Sequence[Tally]) -> Tally:
    return Tally(sum(tally.correct for tally in tallies), sum(tally.matches for tally in tallies))


def extractor(model: nn.Module, device: str = "cpu") -> Extractor:
    return lambda picture: model.to(device)(to_tensor(picture, device)).detach().cpu().unbind()[0]


def remembering(extract: Extractor) -> Extractor:
    known: dict[bytes, td.Features] = {}

    def once(picture: np.ndarray) -> td.Features:
        key = picture.tobytes()
        known[key] = known[key] if key in known else extract(picture)
        return known[key]

    return once


def tilted(picture: np.ndarray, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """The picture as a plane that is turned about its vertical axis, seen from twice its width; and that homography."""
    height, width = picture.shape
    centred = np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, 1]])
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    homography = np.linalg.inv(centred) @ np.array([[cos, 0, 0], [0, 1, 0], [sin / (2 * width), 0, 1]]) @ centred
    # Warping at four times the size and then averaging keeps the view from aliasing.
    enlarging = np.array([[4, 0, 1.5], [0, 4, 1.5], [0, 0, 1]])
    large = cv2.warpPerspective(picture, enlarging @ homography, (4 * width, 4 * height), borderValue=128)
    return cv2.resize(large, (width, height), interpolation=cv2.INTER_AREA), homography


class View(NamedTuple):
    features: td.Features
    picture: np.ndarray | None = None


def _view(extract: Extractor, path: Path) -> View:
    picture = read_grey(path)
    return View(extract(picture), picture)


def _matched(first: View, second: View, matcher: Matcher | Refined) -> tuple[np.ndarray, ...]:
    """Homogeneous points."""
    sides = first.features, second.features
    if isinstance(matcher, Refined):
        matches = matcher.matcher(*sides)
        points = td.refine_matches(matches, *sides, to_tensor(first.picture), to_tensor(second.picture))
    else:
        matches = matcher(*sides)
        points = matches.points(*sides)
    ends = [end[matches.valid].numpy() for end in points]
    return tuple(np.column_stack([end, np.ones(len(end))]) for end in ends)


def _tally_on_plane(start: np.ndarray, end: np.ndarray, homography: np.ndarray) -> Tally:
    mapped = start @ homography.T
    return Tally(int((np.linalg.norm(mapped / mapped[:, 2:] - end, axis=1) <= PLANAR_PIXELS).sum()), len(start))


def on_plane(first: td.Features, second: td.Features, homography: np.ndarray, matcher: Matcher = td.match) -> Tally:
    return _tally_on_plane(*_matched(View(first), View(second), matcher), homography)


def on_sequence(
    extract: Extractor, folder: Path, others: Sequence[int] = range(2, 7), matcher: Matcher | Refined = td.match
) -> Tally:
    """An Oxford sequence's first image against the others."""
    first, *rest = (_view(extract, folder / f"img{index}.png") for index in (1, *others))
    truths = [np.loadtxt(folder / f"H1to{index}p") for index in others]
    return total([_tally_on_plane(*_matched(first, other, matcher), truth) for other, truth in zip(rest, truths)])


def _shrunk(picture: np.ndarray, longer_side: int) -> tuple[np.ndarray, np.ndarray]:
    """The smaller picture, and the homography that leads to it."""
    size = np.round(np.array(picture.shape[::-1]) * longer_side / max(picture.shape)).astype(int)
    across, down = size / picture.shape[::-1]
    homography = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    return cv2.resize(picture, tuple(size.tolist()), interpolation=cv2.INTER_AREA), homography


def on_shrunk_sequence(extract: Extractor, folder: Path, longer_side: int) -> Tally:
    """As :func:`on_sequence`, on smaller images. The tolerance is in their pixels."""
    (first, to_first), *rest = [_shrunk(read_grey(folder / f"img{index}.png"), longer_side) for index in range(1, 7)]
    features, tallies = extract(first), []
    for index, (other, to_other) in enumerate(rest, 2):
        truth = to_other @ np.loadtxt(folder / f"H1to{index}p") @ np.linalg.inv(to_first)
        tallies.append(on_plane(features, extract(other), truth))
    return total(tallies)


def _degrees(cosine: float) -> float:
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _pose_error(ends: Sequence[np.ndarray], cameras: Sequence[Camera], truth: Camera, seed: int) -> float:
    """The larger of the errors in the rotation and in the direction of the shift."""
    import poselib  # It has no build for the newest Python, where the tests on planes still run.

    rays = [(points @ np.linalg.inv(camera.intrinsics).T)[:, :2] for points, camera in zip(ends, cameras)]
    unit = {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [1.0, 0.0, 0.0]}
    options = {"max_epipolar_error": EPIPOLAR_PIXELS / truth.intrinsics[0, 0], "seed": seed, "max_iterations": 10_000}
    pose, _ = poselib.estimate_relative_pose(*rays, unit, unit, options)
    lengths = np.linalg.norm(pose.t) * np.linalg.norm(truth.shift)
    turn = _degrees((np.trace(pose.R.T @ truth.rotation) - 1) / 2)
    return max(turn, _degrees(pose.t @ truth.shift / lengths)) if lengths > 0 else 180.0


def in_depth(
    extract: Extractor, folder: Path, seeds: int = 5, matcher: Matcher | Refined = td.match
) -> tuple[Tally, list[float]]:
    """Matches near the true epipolar geometry, by Sampson's distance; and each pair's share of the pose AUC."""
    paths, tallies, areas = sorted(folder.glob("*.png")), [], []
    tables = [np.loadtxt(path.with_suffix(".txt")) for path in paths]
    views = [(_view(extract, path), Camera(rows[:3], rows[3:6], rows[6])) for path, rows in zip(paths, tables)]
    for (first, one), (second, other) in itertools.combinations(views, 2):
        rotation = other.rotation @ one.rotation.T
        if not TURNS_DEGREES[0] <= _degrees((np.trace(rotation) - 1) / 2) <= TURNS_DEGREES[1]:
            continue
        truth, (start, end) = (
            Camera(one.intrinsics, rotation, other.shift - rotation @ one.shift),
            _matched(first, second, matcher),
        )
        essential = np.cross(truth.shift, rotation.T).T
        fundamental = np.linalg.inv(other.intrinsics).T @ essential @ np.linalg.inv(one.intrinsics)
        lines, back = start @ fundamental.T, end @ fundamental
        distances = abs((lines * end).sum(1)) / np.sqrt((lines[:, :2] ** 2 + back[:, :2] ** 2).sum(1))
        tallies.append(Tally(int((distances <= EPIPOLAR_PIXELS).sum()), len(start)))
        errors = [_pose_error((start, end), (one, other), truth, seed) for seed in range(seeds)]
        areas += [max(1 - error / POSE_DEGREES, 0.0) for error in errors]
    return total(tallies), areas
