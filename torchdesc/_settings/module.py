"""The base of every module: its constructor's arguments are attributes that can be read, assigned and printed."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from torchdesc._compat.fx_leaves import as_leaf

Settings = dict[str, Any]
_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))


def _text(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    return f"{value.item():.4g}" if type(value) is Tensor and not value.is_meta else "..."


def _is_private(value: object) -> bool:
    first = value[0] if type(value) is list and value else value
    return type(first).__module__.startswith(("torchdesc._", "torchdesc.io._"))


class Configured(nn.Module):
    """A module that keeps each constructor argument, a setting, in an attribute of the same name.

    Assigning one builds a twin with the constructor and takes over the twin's attributes. So the constructor is the
    only place that checks settings and derives tables from them, and a refused value changes nothing.
    """

    # The nearest class of this package: a user's subclass may have any constructor.
    _kind: ClassVar[type["Configured"]]
    _defaults: ClassVar[Settings] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torchdesc.") and "__init__" in vars(cls):
            parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
            cls._kind, cls._defaults = cls, {parameter.name: parameter.default for parameter in parameters}
            cls.__init__ = _marking_the_end(cls, cls.__init__)  # type: ignore[method-assign]
        if cls.__module__.startswith("torchdesc.") and "forward" in vars(cls):
            cls.forward = as_leaf(cls.forward, cls.__name__)

    @property
    def _itself(self) -> "Configured":
        """A name for this module in an fx graph that was traced from it alone."""
        return self

    def configure(self, **settings: Any) -> None:
        """Assigns several ``settings`` at once, by name. Use it for those that are only valid together."""
        if unknown := [name for name in settings if name not in self._defaults]:
            raise TypeError(
                f"{self._kind.__name__} has the settings {', '.join(self._defaults)}, got {', '.join(unknown)}"
            )
        self._change(settings)

    def _change(self, changes: Settings) -> None:
        self._adopt(self._twin(changes), changes)

    def _twin(self, changes: Settings) -> "Configured":
        return self._kind(**self._settings(changes))

    def _settings(self, changes: Settings) -> Settings:
        """The constructor's arguments after ``changes``."""
        return {name: changes[name] if name in changes else getattr(self, name) for name in self._defaults}

    def _adopt(self, twin: Any, changes: Settings) -> None:
        """Take over the twin's settings and tables. Hooks, the training flag and a user's attributes stay."""
        vars(self).update({name: value for name, value in vars(twin).items() if name not in _MODULE_ATTRIBUTES})
        for name in changes:
            if isinstance(stage := getattr(twin, name), nn.Module):
                super().__setattr__(name, stage)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._defaults and "_constructed" in self.__dict__:
            self.configure(**{name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> Settings:
        """Without the tables, which loading derives again from the settings."""
        return {name: value for name, value in super().__getstate__().items() if not _is_private(value)}

    def __setstate__(self, state: Settings) -> None:
        """An earlier release's module lacks the later settings, and may hold assignments that it never acted on."""
        stored = {name: state.pop(name) for name in self._defaults if name in state}
        super().__setstate__(state)
        missing = [name for name in self._defaults if not (hasattr(type(self), name) or hasattr(self, name))]
        vars(self).update({name: self._defaults[name] for name in missing})
        try:
            self.configure(**stored)
        except (TypeError, ValueError):
            self._restore_what_is_valid(stored)
        vars(self)["_constructed"] = True

    def _restore_what_is_valid(self, stored: Settings) -> None:
        # A value may be valid only once another one is in place, so go round until none is accepted.
        while refusals := self._refusals(stored):
            if len(refusals) == len(stored):
                warnings.warn(f"a stored {self._kind.__name__} gets defaults for: {refusals}", stacklevel=2)
                break
            stored = {name: stored[name] for name in refusals}
        self.configure()

    def _refusals(self, settings: Settings) -> dict[str, str]:
        refusals = {}
        for name, value in settings.items():
            try:
                self.configure(**{name: value})
            except (TypeError, ValueError) as error:
                refusals[name] = str(error)
        return refusals

    def extra_repr(self) -> str:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        shown = [name for name in names if hasattr(self, name) and not isinstance(getattr(self, name), nn.Module)]
        return ", ".join(f"{name}={_text(getattr(self, name))}" for name in shown)


def _marking_the_end(kind: type[Configured], constructor: Callable[..., None]) -> Callable[..., None]:
    """Until its constructor has finished, a module's assignments are plain ones."""

    @functools.wraps(constructor)
    def construct(self: Configured, *args: Any, **kwargs: Any) -> None:
        vars(self).pop("_constructed", None)
        constructor(self, *args, **kwargs)
        if self._kind is kind:
            vars(self)["_constructed"] = True

    return construct
