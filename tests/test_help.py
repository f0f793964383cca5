"""Every public callable's help explains each of its arguments."""

import inspect
import re

import pytest
from torch import nn

import torchdesc as td
from tests.common import python
from torchdesc._settings.help import arguments_of

MODULES = td, td.convert, td.distances, td.io, td.permutations, td.plot
PUBLIC = {name: value for module in MODULES for name in module.__all__ if callable(value := getattr(module, name))}
LAYERS = [name for name, value in PUBLIC.items() if isinstance(value, type) and issubclass(value, nn.Module)]
FUNCTIONS = [name for name, value in PUBLIC.items() if not isinstance(value, type)]
CLASSES = [name for name, value in PUBLIC.items() if isinstance(value, type) and not issubclass(value, Exception)]


@pytest.mark.parametrize("name", LAYERS + FUNCTIONS)
def test_each_argument_has_a_meaning_and_its_default(name):
    described, parameters = arguments_of(PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    assert list(described) == list(parameters)
    text = " ".join(PUBLIC[name].__doc__.split())
    for parameter in parameters.values():
        meaning = described[parameter.name]
        assert len(meaning) > 12 and meaning.endswith(".")
        if parameter.default is not parameter.empty:
            stated = re.search(re.escape(f"{parameter.name}: {meaning} Default: ``") + "([^`]*)``", text)
            assert eval(stated[1]) == parameter.default


@pytest.mark.parametrize("name", LAYERS)
def test_a_module_states_its_shapes(name):
    assert re.search(r"``\((B|\.\.\.),", PUBLIC[name].__doc__.partition("Args:")[0])


@pytest.mark.parametrize("name", CLASSES)
def test_fields_and_methods_are_explained(name):
    kind = PUBLIC[name]
    for field in getattr(kind, "_fields", ()):
        assert f"{field}:" in kind.__doc__
    for method_name, method in inspect.getmembers(kind, inspect.isroutine):
        if method_name.startswith("_") or not (getattr(method, "__module__", None) or "").startswith("torchdesc"):
            continue
        names = [name for name in inspect.signature(method).parameters if name != "self"]
        # The class's own help tells of the one input of most modules.
        is_told = method_name in ("forward", "extra_repr") and len(names) <= 1
        assert is_told or method.__doc__, method_name
        for argument in [] if is_told else names[method_name == "forward" :]:
            assert re.search(rf"{argument}:|``{argument}``", method.__doc__), (method_name, argument)


def test_a_pipeline_s_help_comes_from_its_stages():
    assert arguments_of(td.DSPSIFT)["clip"] == arguments_of(td.SIFTDescriptor)["clip"]
    assert arguments_of(td.LIOP)["radius"] == arguments_of(td.LIOPDescriptor)["radius"]
    assert arguments_of(td.LIOP)["patch_radius"] == arguments_of(td.PatchExtractor)["radius"]


def test_the_package_works_without_docstrings():
    assert python("-OO", "-c", "import torchdesc as td; print(td.DSPSIFT.__doc__)").stdout.split() == ["None"]
