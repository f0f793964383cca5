"""The package's folders hold what docs/architecture.md says."""

import ast

import pytest

from tests.common import ROOT

PACKAGE = ROOT / "torchdesc"
# From the bottom up. A part may import its own files and the parts of earlier rows.
ROWS = [
    ["_compat", "_version"],
    ["_types"],
    ["_settings"],
    ["_dispatch"],
    ["_primitives"],
    ["_backends", "distances", "permutations"],
    ["_detection", "_description", "_encoding"],
    ["_extractors"],
    ["_matching", "_losses"],
    ["convert", "plot"],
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


FAMILIES = {"scale_space", "keypoints", "gradients", "liop", "patterns", "matching", "shared"}
TREES = ["_primitives", "_backends/cpu", "_backends/gpu"]


def files_with(marker, tree):
    paths = (PACKAGE / tree).rglob("*.py")
    return {path.relative_to(PACKAGE / tree) for path in paths if marker in path.read_text("utf-8")}


@pytest.mark.parametrize("tree", TREES)
def test_the_three_trees_have_the_same_folders(tree):
    assert {path.stem for path in (PACKAGE / tree).glob("[!_]*")} == FAMILIES


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_back_end_s_files_are_named_after_their_primitives(backend):
    assert set() < files_with("BACKEND.forward(", f"_backends/{backend}") <= files_with("@primitive(", "_primitives")


@pytest.mark.parametrize("tree", TREES)
def test_no_shared_file_serves_one_family_alone(tree):
    prefix = f"torchdesc.{tree.replace('/', '.')}.shared."
    users = {path.stem: set() for path in (PACKAGE / tree / "shared").glob("[!_]*.py")}
    for path in PACKAGE.rglob("*.py"):
        for name in (name for name in imports_of(path) if name.startswith(prefix)):
            users[name.removeprefix(prefix).partition(".")[0]].add(path.parent.name)
    assert {name: folders for name, folders in users.items() if len(folders) == 1 and folders != {"shared"}} == {}


def test_the_tests_mirror_the_package():
    folders = {path.name.lstrip("_") for path in PACKAGE.iterdir() if (path / "__init__.py").exists()}
    tested = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert tested - {"contract", "release"} == folders
