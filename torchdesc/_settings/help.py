"""Composing docstrings, so that each argument is described once and its default is never out of date."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])
_WIDTH = 112
_SECTION = re.compile(r"^Args:\n((?: {4}.*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)
_DEFAULT = re.compile(r" Default: ``[^`]*``\.$")
_AFTER_ARGUMENTS = re.compile(r"^(Returns:|Raises:|>>>)", re.MULTILINE)


def arguments_of(documented: Any) -> dict[str, str]:
    """The descriptions under ``Args:`` in a docstring, each on one line and without its default."""
    section = _SECTION.search(inspect.cleandoc(documented.__doc__ or ""))
    entries = _ENTRY.findall(section[1]) if section else []
    return {name: _DEFAULT.sub("", " ".join(text.split())) for name, text in entries}


def _entry(parameter: inspect.Parameter, description: str) -> str:
    text = f"{parameter.name}: {description}"
    if parameter.default is not parameter.empty:
        default = f'"{parameter.default}"' if isinstance(parameter.default, str) else repr(parameter.default)
        text += f" Default: ``{default}``."
    return textwrap.fill(text, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False)


def documented(*sources: Any) -> Callable[[_Documented], _Documented]:
    """Completes a docstring's ``Args:`` with every argument in the signature's order, each with its default.

    An argument that the docstring does not describe is looked up in the sources, in turn. These are dictionaries of
    descriptions, or other documented classes and functions.
    """

    def complete(target: _Documented) -> _Documented:
        if not target.__doc__:  # Python's option -OO removes docstrings.
            return target
        known: dict[str, str] = {}
        for source in reversed((target, *sources)):
            known |= source if isinstance(source, Mapping) else arguments_of(source)
        entries = [_entry(parameter, known[name]) for name, parameter in inspect.signature(target).parameters.items()]
        text = _SECTION.sub("", inspect.cleandoc(target.__doc__))
        following = _AFTER_ARGUMENTS.search(text)
        cut = following.start() if following else len(text)
        target.__doc__ = "\n\n".join([text[:cut].rstrip(), "\n".join(["Args:", *entries]), text[cut:]]).rstrip() + "\n"
        return target

    return complete
