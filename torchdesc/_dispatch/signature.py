"""Between a definition's named, grouped arguments and the flat list that a ``torch.library`` operator takes."""

import typing
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

Arguments = dict[str, Any]

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    int: "SymInt",
    float: "float",
    float | None: "float?",
    str: "str",
    tuple[int, ...]: "int[]",
    tuple[float, ...]: "float[]",
}


def _is_group(annotation: Any) -> bool:
    return hasattr(annotation, "_fields")


def _holds_tensors(annotation: Any) -> bool:
    if _is_group(annotation):
        return any(map(_holds_tensors, typing.get_type_hints(annotation).values()))
    return annotation in (Tensor, Tensor | None)


class Signature:
    """Arguments, and the result, may be ``NamedTuple`` groups of the types that a schema knows."""

    def __init__(self, definition: Callable[..., Any]) -> None:
        annotations = typing.get_type_hints(definition)
        result = annotations.pop("return")
        self.result_group = result if _is_group(result) else None
        self.results = len(result._fields) if _is_group(result) else 1
        self.names = tuple(annotations)
        self._groups = {name: kind for name, kind in annotations.items() if _is_group(kind)}
        flat: dict[str, Any] = {}
        for name, kind in annotations.items():
            fields = typing.get_type_hints(kind) if _is_group(kind) else None
            flat |= {name: kind} if fields is None else {f"{name}_{field}": of for field, of in fields.items()}
        self.flat_names = tuple(flat)
        self._with_tensors = [name for name, kind in annotations.items() if _holds_tensors(kind)]
        self.schema = ", ".join(f"{_SCHEMA_TYPES[kind]} {name}" for name, kind in flat.items())

    def flatten(self, arguments: Arguments) -> list[Any]:
        values: list[Any] = []
        for name in self.names:
            values.extend(arguments[name] if name in self._groups else [arguments[name]])
        return values

    def restore(self, values: Sequence[Any]) -> Arguments:
        remaining = (tuple(value) if isinstance(value, list) else value for value in values)
        return {
            name: self._groups[name](*[next(remaining) for _ in self._groups[name]._fields])
            if name in self._groups
            else next(remaining)
            for name in self.names
        }

    def map(self, function: Callable[[Tensor], Any], arguments: Arguments) -> Arguments:
        """The arguments with ``function`` applied to each tensor."""
        mapped = dict(arguments)
        for name in self._with_tensors:
            value = arguments[name]
            if name in self._groups:
                fields = [function(field) if isinstance(field, Tensor) else field for field in value]
                mapped[name] = self._groups[name](*fields)
            elif value is not None:
                mapped[name] = function(value)
        return mapped
