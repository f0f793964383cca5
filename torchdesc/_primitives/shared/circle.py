"""Samples on a circle, for LIOP, LBP and order patterns."""

import math
from typing import NamedTuple

import numpy as np

CORNERS = 4


def circle_points(points: int, radius: float, first_angle: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """x and y, ``(points, ...)``, at rising angles. What is a whole or half pixel in exact arithmetic is one here."""
    angles = np.add.outer(2 * np.pi * np.arange(points) / points, first_angle)
    return np.round(radius * np.cos(angles), 12), np.round(radius * np.sin(angles), 12)


def split_position(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixel at or before each position, and the share of the next one."""
    lower = np.floor(position)
    return lower.astype(np.int64), position - lower


class Ring(NamedTuple):
    """The samples around any pixel, each a weighted sum of ``CORNERS`` pixels within ``margin`` of it.

    A corner that is not needed is the centre itself, with weight zero.
    """

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    weights: tuple[float, ...]
    margin: int

    def points(self) -> int:
        return len(self.rows) // CORNERS


def make_ring(points: int, radius: float, interpolation: str) -> Ring:
    """Anticlockwise on screen from the right, as in scikit-image."""
    x, y = circle_points(points, radius)
    if interpolation == "nearest":  # Halves go outwards, which keeps the ring symmetric.
        x, y = np.trunc(x + np.copysign(0.5, x)), np.trunc(y + np.copysign(0.5, y))
    (left, right), (top, down) = split_position(x[:, None]), split_position(-y[:, None])
    is_lower, is_right = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
    weights = np.where(is_lower, down, 1 - down) * np.where(is_right, right, 1 - right)
    rows, columns = (top + is_lower) * (weights > 0), (left + is_right) * (weights > 0)
    flat = [tuple(values.ravel().tolist()) for values in (rows, columns, weights)]
    return Ring(flat[0], flat[1], flat[2], int(np.ceil(radius)))


def patch_neighbours(side: int, neighbors: int, radius: float) -> tuple[np.ndarray, ...]:
    """LIOP's pooled pixels and their samples: the fields of a :class:`Sampling`."""
    centre = (side - 1) // 2
    y, x = np.indices((side, side)).reshape(2, -1)
    pixels = np.flatnonzero((x - centre) ** 2 + (y - centre) ** 2 <= math.floor((centre - radius + 0.6) ** 2))
    y, x = y[pixels], x[pixels]
    dx, dy = circle_points(neighbors, radius, np.arctan2(y - centre, x - centre))
    (left, right), (top, down) = split_position(x + dx), split_position(y + dy)
    return pixels, (top + 1) * (side + 2) + left + 1, right, down
