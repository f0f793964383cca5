"""Tables of launches, as Markdown."""

import collections
from collections.abc import Sequence
from typing import Any

from gpu_model.cards import Card
from gpu_model.costs import Launch


def _format(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, int) and value >= 10_000:
            return f"{value / 1e6:.1f}M" if value >= 1_000_000 else f"{value / 1e3:.0f}k"
        return f"{value:.1f}" if isinstance(value, float) else str(value)

    cells = [list(header), ["---"] * len(header), *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


_COLUMNS = {
    "issue": "Instructions",
    "ptx": "PTX",
    "special": "Special",
    "exchange": "Exchange",
    "l1": "L1 passes",
    "load_sectors": "Loaded",
    "store_sectors": "Stored",
    "atomic_sectors": "Atomic",
    "collisions": "Collisions",
}


def kernel_table(recorded: Sequence[Launch], card: Card) -> str:
    """A row for each compiled kernel, slowest first, with its two tightest bounds. Memory is counted in sectors."""
    groups = collections.defaultdict(list)
    for launch in recorded:
        groups[launch.kernel, str(launch.constants)].append(launch)
    rows: list[list[Any]] = []
    for launches in groups.values():
        first, counts = launches[0], sum((launch.counts for launch in launches), collections.Counter())
        bounds = sum((collections.Counter(launch.bounds(card)) for launch in launches), collections.Counter())
        rows.append(
            [
                " ".join([first.kernel, *(name.lower() for name, value in first.constants.items() if value is True)]),
                len(launches),
                1e6 * sum(launch.seconds(card) for launch in launches),
                ", ".join(f"{name} {1e6 * seconds:.0f}" for name, seconds in bounds.most_common(2)),
                sum(launch.blocks for launch in launches),
                *(counts[name] for name in _COLUMNS),
                32 * counts["distinct_sectors"],
                f"{first.registers}{'+spills' * bool(first.spilled)}",
                first.shared,
            ]
        )
    header = "Kernel", "Launches", f"{card.name} µs", "Bounds, µs", "Blocks", *_COLUMNS.values()
    return _format((*header, "Bytes", "Registers", "Shared"), sorted(rows, key=lambda row: -row[2]))


def profile(recorded: Sequence[Launch], kernel: str, top: int = 12, by: str = "issue", **constants: Any) -> str:
    """The costliest source lines of the launches that have this name and these constants."""
    lines: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for launch in recorded:
        if launch.kernel == kernel and constants.items() <= launch.constants.items():
            for origin, counts in launch.lines.items():
                lines[origin] += counts
    total, ranked = sum(counts[by] for counts in lines.values()), sorted(lines, key=lambda line: -lines[line][by])
    rows = [[line, 100 * lines[line][by] / total, *(lines[line][name] for name in _COLUMNS)] for line in ranked[:top]]
    return _format(("Line", "%", *_COLUMNS.values()), rows)
