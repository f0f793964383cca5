"""The package's folders hold what docs/architecture.md says."""

import ast

import pytest

from tests.common import ROOT

PACKAGE = ROOT / "torchdesc"
# From the bottom up. A part may import its own files and the parts of earlier rows.
ROWS = [
    ["_base", "_patterns"],
    ["_dispatch", "_conventions"],
    ["_primitives"],
    ["_backends", "_slots", "distances", "permutations"],
    ["_detection", "_description", "_encoding"],
    ["_pipelines"],
    ["convert", "plot", "_stored_names"],
    ["io"],
    ["_cli"],
    ["__init__", "__main__"],
]
ROW_OF = {part: index for index, row in enumerate(ROWS) for part in row}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in (name.split(".")[1] for name in imports_of(path) if name.startswith("torchdesc.")):
            assert part == own or ROW_OF[part] < ROW_OF[own], f"{path} imports {part}"
            assert part != "_backends" or own in ("_backends", "_cli"), f"{path} goes round the dispatch"


def files_in(folder):
    return {path.name: path.read_text("utf-8") for path in (PACKAGE / folder).glob("[!_]*.py")}


def test_only_primitives_lie_among_the_primitives():
    assert all("@primitive(" in text for text in files_in("_primitives").values())
    assert not any("@primitive(" in text for text in files_in("_primitives/shared").values())


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_back_end_s_files_are_named_after_their_primitives(backend):
    assert files_in(f"_backends/{backend}").keys() <= files_in("_primitives").keys()
