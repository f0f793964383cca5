"""Under ``torch.fx.symbolic_trace``, each module is one node of the graph, as those of ``torch.nn`` are.

The tracer would otherwise step into ``forward``, whose checks and sizes need real tensors.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.fx import Proxy

from torchdesc._compat.torch_internals import has_forward_hooks


def _first_proxy(values: Sequence[Any]) -> Proxy | None:
    for value in values:
        found = _first_proxy(value) if isinstance(value, (list, tuple)) else value
        if isinstance(found, Proxy):
            return found
    return None


def own_forward(module: nn.Module, class_name: str, *args: Any, **kwargs: Any) -> Any:
    """The ``forward`` that this package's class of that name defines, without a subclass's and without hooks."""
    kinds: Any = [kind for kind in type(module).__mro__ if kind.__module__.partition(".")[0] == "torchdesc"]
    return next(kind for kind in kinds if kind.__name__ == class_name).forward(module, *args, **kwargs)


def as_leaf(forward: Callable[..., Any], class_name: str) -> Callable[..., Any]:
    """Wraps a class's ``forward``, so that it adds one node to the graph when it is called with proxies."""

    def leaf_forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        proxy = None if torch.compiler.is_dynamo_compiling() else _first_proxy((*args, *kwargs.values()))
        if proxy is None:
            return forward(self, *args, **kwargs)
        tracer: Any = proxy.tracer
        path = tracer.path_of_module(self) or "_itself"
        if type(self).forward is leaf_forward and not has_forward_hooks(self):
            return tracer.create_proxy("call_module", path, args, kwargs)
        # The tracer has already recorded the hooks or the subclass's steps. Calling the module would repeat them.
        module = tracer.create_proxy("get_attr", path, (), {})
        return tracer.create_proxy("call_function", own_forward, (module, class_name, *args), kwargs)

    # torch.compile allows only a few graphs for each code object, so no two classes may share one.
    leaf_forward.__code__ = leaf_forward.__code__.replace(co_name=f"{class_name}_forward")
    return functools.update_wrapper(leaf_forward, forward)
