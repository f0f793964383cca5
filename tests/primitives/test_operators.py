"""Every operator keeps the promises that it makes to PyTorch's compilers."""

import pytest
import torch

from tests.devices import TRITON_DEVICE, needs_triton
from torchdesc._backends.self_check import some_gradients
from torchdesc._dispatch.choice import load_backend
from torchdesc._dispatch.primitive import PRIMITIVES, as_tuple
from torchdesc._primitives.shared.examples import Examples

# Whole graphs are compiled in tests/contract/test_compilers.py.
CHECKS = ("test_schema", "test_autograd_registration", "test_faketensor")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", pytest.param("triton", marks=needs_triton)])
@pytest.mark.parametrize("name", sorted(PRIMITIVES))
def test_an_operator_passes_opcheck(name, backend):
    primitive, device = PRIMITIVES[name], TRITON_DEVICE if backend == "triton" else "cpu"
    if name not in load_backend(backend).kernels:
        pytest.skip("the definition serves, without an operator")
    # With one keypoint in one image, slices of a shared result are contiguous, and so would stay aliases.
    arguments = (Examples(count=1, batch=1) if name == "frame_histograms" else Examples()).arguments(name)
    arguments = primitive.signature.map(lambda value: value.to(device), arguments)
    if primitive.differentiable:
        outputs = as_tuple(primitive.define(arguments))
        grads = [some_gradients(output)[0] if output.is_floating_point() else None for output in outputs]
        backward = getattr(torch.ops.torchdesc, f"{name}_backward").default
        values = (backend, True, *grads, *primitive.signature.flatten(arguments))
        results = backward(*values)
        results = results if isinstance(results, tuple) else (results,)
        assert len({result.untyped_storage().data_ptr() for result in results}) == len(results)
        if load_backend(backend).kernels[name].backward:  # The definition's gradient cannot be taken inside opcheck.
            torch.library.opcheck(backward, values, test_utils=("test_schema", "test_faketensor"))
    arguments |= {key: arguments[key].detach().requires_grad_() for key in primitive.differentiable}
    values = (backend, True, *primitive.signature.flatten(arguments))
    assert set(torch.library.opcheck(primitive.operator, values, test_utils=CHECKS).values()) == {"SUCCESS"}
