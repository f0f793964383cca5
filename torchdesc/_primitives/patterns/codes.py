"""The four mappings from binary codes to labels."""

import functools
from typing import Any

import numpy as np

MAPPINGS = ("none", "u2", "ri", "riu2")
UNIFORM_MAPPINGS = ("u2", "riu2")
MAX_POINTS = 32
# The mapping "ri" is a table with an entry for each code.
MAX_TABLE_POINTS = 20


@functools.cache
def necklace_labels(points: int) -> np.ndarray:
    """For each code, the rank of its smallest rotation among all such."""
    codes = smallest = np.arange(2**points, dtype=np.int32)
    for _ in range(points - 1):
        codes = codes >> 1 | (codes & 1) << (points - 1)
        smallest = np.minimum(smallest, codes)
    return (np.cumsum(smallest == np.arange(2**points)) - 1)[smallest].astype(np.int32)


def count_bins(points: int, mapping: str) -> int:
    if mapping == "ri":
        return int(necklace_labels(points)[-1]) + 1
    return {"none": 2**points, "u2": points * (points - 1) + 3, "riu2": points + 2}[mapping]


def arc_label(ones: Any, start: Any, points: Any) -> Any:
    """scikit-image's ``nri_uniform`` label for 1 to ``points - 1`` ones in a row from bit ``start`` on."""
    return 1 + (ones - 1) * points + (points - start) * (start > 0)


def listed_codes(points: int, mapping: str) -> tuple[np.ndarray, np.ndarray]:
    """All codes, or only the uniform ones if the mapping gives the others its last label; and their labels."""
    if mapping not in UNIFORM_MAPPINGS:
        return np.arange(2**points), necklace_labels(points) if mapping == "ri" else np.arange(2**points)
    ones, start = np.mgrid[1:points, :points].reshape(2, -1)
    arcs = (2**ones - 1) << start
    listed = np.concatenate([[0], (arcs | arcs >> points) & (2**points - 1), [2**points - 1]])
    labels = ones if mapping == "riu2" else arc_label(ones, start, points)
    return listed, np.concatenate([[0], labels, [count_bins(points, mapping) - 2]])
