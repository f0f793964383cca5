"""The experiments of sections 6.1 to 6.3 of Lahdenoja, Poikonen and Laiho (2013): a priori, and on photographs.

Samples are the nearest pixels unless a title says otherwise, because interpolation alone makes patterns more uniform.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from common import photograph, save, start
from matplotlib.figure import Figure
from torch import Tensor

import torchdesc as td
from torchdesc import permutations

POINTS, RADIUS = 8, 2
NEIGHBOURHOOD = 21


class Observations(NamedTuple):
    """For each of some neighbourhoods without ties, its root permutation and its code."""

    roots: Tensor
    codes: Tensor


def a_priori(points: int = POINTS) -> Observations:
    """Every unit permutation once."""
    units = permutations.all_permutations(points + 1)
    return Observations(permutations.unit_to_root(units), permutations.unit_to_code(units))


def label(image: Tensor, points: int, radius: float, interpolation: str = "nearest") -> tuple[Tensor, Tensor, Tensor]:
    """Each pixel's order pattern and code, and whether it has a tie."""
    orders = td.OrderPattern(points, radius, ties="drop", interpolation=interpolation)
    indices, codes = (
        orders(image)[0, 0],
        td.LocalBinaryPattern(points, radius, "none", interpolation=interpolation)(image),
    )
    return indices, codes[0, 0], indices == orders.bins - 1


def observed(images: Sequence[Tensor]) -> Observations:
    indices, codes, tied = (
        torch.cat([part.flatten() for part in parts])
        for parts in zip(*[label(image, POINTS, RADIUS) for image in images])
    )
    return Observations(permutations.index_to_permutation(indices[~tied], POINTS), codes[~tied])


def uniform_shares(seen: Observations) -> dict[str, dict[int, float]]:
    """The share of uniform codes for each value of three properties."""
    uniform = permutations.is_uniform(seen.codes, POINTS).double()
    properties = {
        "longest monotonic run": permutations.longest_monotonic_run(seen.roots),
        "circular runs": permutations.circular_runs(seen.roots),
        "code's descriptor": permutations.code_descriptor(seen.codes, POINTS),
    }
    return {
        name: {int(key): uniform[keys == key].mean().item() for key in keys.unique()}
        for name, keys in properties.items()
    }


def uniform_share(image: Tensor, points: int) -> float:
    return 1 - td.LBPHistogram(points, 3, "riu2", interpolation="nearest")(image)[0, -1].item()


def tie_share(image: Tensor, radius: float, interpolation: str, only_uniform: bool = False) -> float:
    _, codes, tied = label(image, POINTS, radius, interpolation)
    return (tied[permutations.is_uniform(codes, POINTS)] if only_uniform else tied).double().mean().item()


def two_run_share(image: Tensor, radius: float, interpolation: str) -> float:
    """Of all pixels. Those with a tie do not count as two runs."""
    settings: dict[str, Any] = {"normalize": "pixels", "ties": "drop", "interpolation": interpolation}
    return td.OrderPatternHistogram(POINTS, radius, "runs2", **settings)(image).sum().item()


def mean_neighbourhoods(image: Tensor, points: int = 6, radius: int = 2) -> list[dict[str, Tensor]]:
    """Of the commonest order patterns, and of the child codes of the first of them."""
    inner = slice(NEIGHBOURHOOD // 2 - radius, radius - NEIGHBOURHOOD // 2)
    indices, codes, tied = (part[inner, inner] for part in label(image, points, radius, "bilinear"))
    blocks = image[0, 0].unfold(0, NEIGHBOURHOOD, 1).unfold(1, NEIGHBOURHOOD, 1)
    commonest = indices[~tied].bincount().topk(points + 1).indices
    roots = permutations.index_to_permutation(commonest, points)
    names = [
        f"{''.join(str(rank + 1) for rank in root.tolist())}, {permutations.circular_runs(root)} runs" for root in roots
    ]
    children = {
        f"code {code:0{points}b}": blocks[codes == code].mean(0) for code in permutations.child_codes(roots[0]).tolist()
    }
    return [{name: blocks[indices == index].mean(0) for name, index in zip(names, commonest)}, children]


def curves(photographs: list[Tensor]) -> dict[tuple[str, str], dict[str, dict[int, float]]]:
    """For each panel's title and axis, its curves."""

    def over(keys: Sequence[int], share: Any, *settings: Any, images: list[Tensor] = photographs) -> dict[int, float]:
        return {key: sum(share(image, key, *settings) for image in images) / len(images) for key in keys}

    expected, seen = uniform_shares(a_priori()), uniform_shares(observed(photographs))
    counts, radii, noise = (4, 6, 8, 12, 16), (1, 2, 3, 4, 6, 8), [torch.rand(1, 1, 512, 512)]
    kinds = {"photographs": "nearest", "photographs, interpolated": "bilinear"}
    return {
        **{("Uniform codes", name): {"a priori": expected[name], "photographs": seen[name]} for name in expected},
        ("Uniform codes", "points at radius 3"): {
            "a priori": {points: permutations.uniform_probability(points) for points in counts},
            "photographs": over(counts, uniform_share),
            "noise": over(counts, uniform_share, images=noise),
        },
        ("Neighbourhoods with a tie", "radius"): {
            "a priori": dict.fromkeys(radii, 0.0),
            **{name: over(radii, tie_share, kind) for name, kind in kinds.items()},
            "uniform codes only": over(radii, tie_share, "nearest", True),
        },
        ("Two circular runs", "radius"): {
            "a priori": dict.fromkeys(radii, permutations.two_run_probability(POINTS)),
            **{name: over(radii, two_run_share, kind) for name, kind in kinds.items()},
        },
    }


def main() -> None:
    options = start(__doc__)
    photographs = [
        photograph(name) for name in ("astronaut", "coffee", "camera", "chelsea")[: 1 if options.quick else 4]
    ]
    figure = Figure(figsize=(13, 12), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(1, 2))
    for row, means in zip(above.subplots(2, 7), mean_neighbourhoods(photographs[0])):
        for ax, (name, mean) in zip(row, means.items()):
            ax.imshow(mean, cmap="gray")
            ax.set_title(name, fontsize=9)
            ax.set_axis_off()
    above.suptitle(
        "Mean neighbourhoods of the commonest order patterns (6, 2), interpolated; and of the first's child codes"
    )
    for ax, ((title, axis), panel) in zip(below.subplots(2, 3).flat, curves(photographs).items()):
        print(f"{title}, by {axis}")
        for name, shares in panel.items():
            print(f"{name:>28}", *(f"{key}: {share:.1%}" for key, share in shares.items()), sep="  ")
            ax.plot(list(shares), list(shares.values()), "k--" if name == "a priori" else "o-", label=name)
        ax.set(title=title, xlabel=axis, ylabel="share", ylim=(0, 1.02))
        ax.legend()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
