"""A costly operation: its definition in PyTorch, and the operator through which a back end's kernel stands in."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchdesc._compat.modes import is_compiling, is_recording, is_unobserved, needs_gradient
from torchdesc._compat.torch_internals import backward_pass_number, is_batched, tracking_views
from torchdesc._dispatch import choice
from torchdesc._dispatch.shared_gradient import sums_of
from torchdesc._dispatch.signature import Arguments, Signature
from torchdesc._types.tables import shared_zeros

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

PRIMITIVES: dict[str, "Primitive[..., Any]"] = {}
_library = torch.library.Library("torchdesc", "DEF")


def as_tuple(result: Any) -> tuple[Any, ...]:
    return tuple(result) if isinstance(result, (tuple, list)) else (result,)


def _as_returned(results: Sequence[Tensor]) -> Tensor | tuple[Tensor, ...]:
    return results[0] if len(results) == 1 else tuple(results)


def _without_symbolic_floats(value: Any) -> Any:
    """PyTorch 2.6 makes a float symbolic once it has seen two values, and then refuses to pass it to an operator.

    Using the float as a dictionary's key forces the compiler to treat it as a plain number again.
    """
    if isinstance(value, tuple):
        return tuple([_without_symbolic_floats(item) for item in value])
    if not isinstance(value, float):
        return value
    return 0.0 if value == 0 else next(iter({value: None}))


def _returns(count: int) -> str:
    return f"({', '.join(['Tensor'] * count)})"


class Primitive(Generic[_Parameters, _Result]):
    """Called like its definition, whose first argument is a tensor.

    Attributes:
        definition: runs on any device, and gives every order of derivative.
        differentiable: the arguments whose gradients a back end's backward returns. If any other needs one, the
            definition serves.
        like: gives an empty result from the same arguments.
        operator: takes a back end's name, whether to insist on it, and the flat arguments.
    """

    def __init__(
        self, definition: Callable[_Parameters, _Result], like: Callable[..., Any], differentiable: tuple[str, ...]
    ) -> None:
        self.name = definition.__name__
        self.definition = definition
        self.differentiable = differentiable
        self.signature, self.like = Signature(definition), like
        self._fixed = [name not in differentiable for name in self.signature.flat_names]
        schema = f"(str backend, bool insist, {self.signature.schema}) -> {_returns(self.signature.results)}"
        self.operator = self._define(self.name, schema, self._run_forward, self._fake_forward)
        if differentiable:
            # Not one list, because PyTorch cannot batch an operator that takes a list of tensors.
            grads = ", ".join(f"Tensor? grad_{index}" for index in range(self.signature.results))
            schema = f"(str backend, bool insist, {grads}, {self.signature.schema}) -> {_returns(len(differentiable))}"
            self._backward_operator = self._define(
                f"{self.name}_backward", schema, self._run_backward, self._fake_backward
            )
            torch.library.register_vmap(self._backward_operator, self._batched_backward, lib=_library)
            torch.library.register_autograd(self.operator, self._backward, setup_context=self._save, lib=_library)
        if differentiable[:1] == ("data",):
            schema = f"(str backend, bool insist, Tensor(a!) d_data, {grads}, {self.signature.schema}) -> Tensor[]"
            self._adding_operator = self._define(f"{self.name}_add_backward", schema, self._add_backward, None)
        PRIMITIVES[self.name] = self

    def __call__(self, *args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        arguments: Arguments = {**dict(zip(self.signature.names, args)), **kwargs}
        backend = choice.backend_for(self.name, self.first_tensor(arguments))
        if backend is None:
            return self.definition(*args, **kwargs)
        values = self.signature.flatten(arguments)
        result: Any
        # Where nothing needs to see an operator, none is used: going through one costs as much as a launch.
        is_direct = is_unobserved(values)
        if is_direct and not needs_gradient(*values):
            result = _as_returned(choice.load_backend(backend).run_forward(self, arguments, choice.insists()))
        elif not self._may_use_backend(backend, arguments, values):
            return self.definition(*args, **kwargs)
        elif is_direct:
            result = _TorchdescKernel.apply(self, arguments, backend, choice.insists(), *values)
        else:
            if torch.compiler.is_dynamo_compiling():
                values = [_without_symbolic_floats(value) for value in values]
            result = self.operator(backend, choice.insists(), *values)
        return result if self.signature.result_group is None else self.signature.result_group(*result)

    def _may_use_backend(self, backend: str, arguments: Arguments, values: Sequence[Any]) -> bool:
        if needs_gradient(*[value for value, fixed in zip(values, self._fixed) if fixed]):
            return False
        return is_compiling() or choice.load_backend(backend).serves(self, arguments)

    def gradients(self, grads: Sequence[Tensor], arguments: Arguments, create_graph: bool = False) -> Arguments:
        """The definition's gradients by name. ``grads`` has one tensor for each result of a float type.

        With ``create_graph``, only the arguments that require a gradient get one.
        """

        def as_input(value: Tensor) -> Tensor:
            # An alias keeps each derivative partial when one argument was computed from another.
            return value.view_as(value) if create_graph else value.detach().requires_grad_()

        names = [name for name in self.differentiable if arguments[name].requires_grad or not create_graph]
        with torch.inference_mode(False), tracking_views(), torch.enable_grad():
            inputs = {name: as_input(arguments[name]) for name in names}
            floats = [value for value in as_tuple(self.define(arguments | inputs)) if value.is_floating_point()]
            results, grads = zip(*[(value, grad) for value, grad in zip(floats, grads) if value.requires_grad])
            found = torch.autograd.grad(
                results, list(inputs.values()), grads, create_graph=create_graph, materialize_grads=True
            )
        return dict(zip(inputs, found))

    def define(self, arguments: Arguments) -> Any:
        definition: Callable[..., Any] = self.definition
        return definition(**arguments)

    def first_tensor(self, arguments: Arguments) -> Tensor:
        return arguments[self.signature.names[0]]

    def new_gradients(self, arguments: Arguments, zeroed: Sequence[str]) -> dict[str, Tensor]:
        """Allocate a gradient for each differentiable argument. Those named in ``zeroed`` start at zero."""
        return {
            name: (torch.zeros_like if name in zeroed else torch.empty_like)(arguments[name])
            for name in self.differentiable
        }

    @staticmethod
    def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any] | None) -> Any:
        _library.define(name + schema)
        _library.impl(name, run, "CompositeExplicitAutograd")
        if fake:
            torch.library.register_fake(f"torchdesc::{name}", fake, lib=_library)
        return getattr(torch.ops.torchdesc, name).default

    def _run_forward(self, backend: str, insist: bool, *values: Any) -> Any:
        return _as_returned(choice.load_backend(backend).run_forward(self, self.signature.restore(values), insist))

    def _run_backward(self, backend: str, insist: bool, *given: Any, d_data: Tensor | None = None) -> Any:
        """``given`` is a gradient or None for each result, and then the flat arguments."""
        grads = [grad for grad in given[: self.signature.results] if grad is not None]
        arguments = self.signature.restore(given[self.signature.results :])
        found = choice.load_backend(backend).run_backward(self, grads, arguments, insist, d_data)
        return _as_returned([found[name] for name in self.differentiable])

    def _add_backward(self, backend: str, insist: bool, d_data: Tensor, *given: Any) -> list[Tensor]:
        """Adds to a shared gradient of the scale space, and returns the other gradients."""
        total, *others = as_tuple(self._run_backward(backend, insist, *given, d_data=d_data))
        if total.data_ptr() != d_data.data_ptr():
            d_data.copy_(total)
        return others

    def _batched_backward(self, info: Any, axes: Sequence[Any], *given: Any) -> tuple[Any, int]:
        """Under ``vmap``, the kernel runs once for each gradient of the batch."""

        def run(index: int) -> tuple[Tensor, ...]:
            own = [value.select(axis, index) if isinstance(axis, int) else value for value, axis in zip(given, axes)]
            return as_tuple(self._backward_operator(*own))

        return _as_returned([torch.stack(rows) for rows in zip(*map(run, range(info.batch_size)))]), 0

    def _fake_forward(self, backend: str, insist: bool, *values: Any) -> Any:
        return _as_returned(as_tuple(self.like(**self.signature.restore(values))))

    def _fake_backward(self, backend: str, insist: bool, *given: Any) -> Any:
        arguments = self.signature.restore(given[self.signature.results :])
        return _as_returned([arguments[name].new_empty(arguments[name].shape) for name in self.differentiable])

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.backend, ctx.insist, *values = inputs
        ctx.save_for_backward(*[value if isinstance(value, Tensor) else None for value in values])
        ctx.sums = sums_of(values[0]) if self.differentiable[:1] == ("data",) else None
        ctx.settings = [None if isinstance(value, Tensor) else value for value in values]
        # Autograd would also fill zeros for the results that are not floats, at a launch each.
        ctx.set_materialize_grads(False)
        ctx.shapes = [value.shape if value.is_floating_point() else None for value in as_tuple(output)]

    def _backward(self, ctx: Any, *all_grads: Tensor | None) -> tuple[Tensor | None, ...]:
        values = [setting if saved is None else saved for saved, setting in zip(ctx.saved_tensors, ctx.settings)]
        if all(grad is None for grad in all_grads):
            return (None,) * (2 + len(values))
        grads = [
            shared_zeros(shape, values[0]) if grad is None and shape is not None else grad
            for grad, shape in zip(all_grads, ctx.shapes)
        ]
        given = [grad for grad in grads if grad is not None]
        is_plain = not (torch.is_grad_enabled() or any(map(is_batched, given)))
        sums = ctx.sums if is_plain and not is_recording() else None
        earlier = sums.pop(backward_pass_number(), None) if sums else None
        if torch.is_grad_enabled():  # create_graph=True: the gradient must be differentiable in turn.
            found = self.gradients(given, self.signature.restore(values), create_graph=True)
        elif is_plain and is_unobserved([*given, *values]):
            arguments = self.signature.restore(values)
            found = choice.load_backend(ctx.backend).run_backward(self, given, arguments, ctx.insist, earlier)
        elif earlier is not None:
            others = self._adding_operator(ctx.backend, ctx.insist, earlier, *grads, *values)
            found = dict(zip(self.differentiable, [earlier, *others]))
        else:
            results = as_tuple(self._backward_operator(ctx.backend, ctx.insist, *grads, *values))
            found = dict(zip(self.differentiable, results))
        if sums is not None:
            sums[backward_pass_number()] = found.pop("data")
        return None, None, *(found.get(name) for name in self.signature.flat_names)


class _TorchdescKernel(torch.autograd.Function):
    """What the operator does for autograd, without the dispatcher's layers. Profiles show this name."""

    @staticmethod
    def forward(ctx: Any, owner: Primitive[..., Any], arguments: Arguments, *inputs: Any) -> Any:
        """``inputs`` are the operator's."""
        backend, insist, *_ = inputs
        results = choice.load_backend(backend).run_forward(owner, arguments, insist)
        # Autograd would forbid changing a result in place if it were a view.
        output = _as_returned([result.detach() for result in results])
        owner._save(ctx, inputs, output)
        ctx.owner = owner
        return output

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.owner._backward(ctx, *grads)


def primitive(
    like: Callable[..., Any], differentiable: tuple[str, ...] = ()
) -> Callable[[Callable[_Parameters, _Result]], Primitive[_Parameters, _Result]]:
    """Make a definition a :class:`Primitive`. ``like`` gives an empty result from the same arguments, by name."""
    return lambda definition: Primitive(definition, like, differentiable)
