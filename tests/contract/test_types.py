"""Number types, autograd's modes and the forms in which images come."""

import pytest
import torch

import torchdesc as td
from tests.common import weighted_sum
from tests.contract.layers import (
    DIFFERENTIABLE,
    LAYERS,
    assert_same,
    batch,
    every_differentiable_layer,
    every_layer,
    traits,
)


def as_type(result, dtype):
    return result.to(dtype) if result.is_floating_point() else result


@every_layer
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.one_cpu_path
def test_half_types_compute_in_float32_and_keep_their_tables(name, dtype, run):
    layer, images = LAYERS[name]().to(dtype), batch().to(dtype).requires_grad_(name in DIFFERENTIABLE)
    result, exact = run(layer, images), LAYERS[name]()
    exact.load_state_dict(layer.state_dict())
    assert_same(result, as_type(run(exact, images.detach().float()), dtype), traits(name).half_tolerance)
    if name in DIFFERENTIABLE:
        assert torch.autograd.grad(weighted_sum(result), images)[0].isfinite().all()


@every_layer
def test_float64(name, run):
    expected = as_type(run(LAYERS[name](), batch()), torch.float64)
    assert_same(run(LAYERS[name]().double(), batch().double()), expected, 1e-3)


@every_layer
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
@pytest.mark.one_cpu_path
def test_integers_are_scaled(name, dtype, run):
    layer, white = LAYERS[name](), torch.iinfo(dtype).max
    images = (batch() * white).round()
    assert_same(run(layer, images.to(dtype)), run(layer, images / white), 0)


@every_layer
@pytest.mark.simulated_too
def test_autocast_changes_nothing(name, run):
    layer = LAYERS[name]().to(run.device)

    def under_autocast(images):
        with torch.autocast(images.device.type, torch.bfloat16):
            return layer(images)

    expected = run(layer, batch())
    assert_same(run(under_autocast, batch()), expected, 1e-6)


@every_layer
@pytest.mark.simulated_too
def test_inference_and_deterministic_modes_leave_training_intact(name, run):
    layer, images = LAYERS[name](), batch().requires_grad_(name in DIFFERENTIABLE)
    with torch.inference_mode():
        first = run(layer, batch())
    torch.use_deterministic_algorithms(True)
    try:
        results = [run(layer, images) for _ in range(2)]
        assert_same(results[0], first, 1e-6)
        if name in DIFFERENTIABLE:
            assert_same(*(torch.autograd.grad(weighted_sum(result), images)[0] for result in results), 0)
    finally:
        torch.use_deterministic_algorithms(False)


@every_differentiable_layer
@pytest.mark.one_cpu_path
def test_a_gradient_penalty_has_the_right_gradient(name, run):
    layer, images = LAYERS[name]().double(), batch(1).double().requires_grad_()

    def penalty(images):
        return torch.autograd.grad(weighted_sum(run(layer, images)), images, create_graph=True)[0].square().sum()

    if traits(name).is_linear:  # Its gradient is a constant.
        assert penalty(images) == penalty(2 * images)
        return
    gradient, step = torch.autograd.grad(penalty(images), images)[0], 1e-9 * torch.randn_like(images)
    assert gradient.isfinite().all() and gradient.any()
    if "straight_through" not in name:  # Whose value and gradient disagree by design.
        change = (penalty(images + step) - penalty(images - step)) / 2
        assert change.item() == pytest.approx((gradient * step).sum().item(), rel=2e-3)


@every_differentiable_layer
@pytest.mark.simulated_too
@pytest.mark.against("tensors")
def test_second_derivatives_in_float32_are_those_of_the_tensor_path(name, run):
    def second(call):
        images = batch(1).requires_grad_()
        (first,) = torch.autograd.grad(weighted_sum(call(LAYERS[name](), images)), images, create_graph=True)
        return torch.autograd.grad(weighted_sum(first) + images.sum(), images)[0]

    assert_same(second(run), second(td.use_kernels(False)(lambda layer, images: layer(images))), 0.02)


@every_layer
@pytest.mark.one_cpu_path
def test_vmap(name, run):
    layer = LAYERS[name]()
    expected = run(layer, batch(4)).unflatten(0, (2, 2))
    assert_same(run(torch.func.vmap(layer), batch(4).unflatten(0, (2, 2))), expected)


@every_differentiable_layer
@pytest.mark.one_cpu_path
def test_per_image_gradients_with_torch_func(name, run):
    layer, images = LAYERS[name](), batch().requires_grad_()
    expected = torch.autograd.grad(sum(map(weighted_sum, run(layer, images))), images)[0]
    per_image = torch.func.vmap(torch.func.grad(lambda image: weighted_sum(layer(image))))
    assert_same(run(per_image, batch()), expected, 5e-3)


@every_differentiable_layer
@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.filterwarnings("error:There is a performance drop.*torchdesc")
def test_a_batched_backward_pass_equals_a_loop(name, create_graph, run):
    images = batch(1).requires_grad_()
    result = run(LAYERS[name](), images)
    grads = torch.randn(3, *result.shape)

    def backward(grad, **options):
        return torch.autograd.grad(result, images, grad, retain_graph=True, create_graph=create_graph, **options)[0]

    expected = torch.stack([backward(grad) for grad in grads])
    assert_same(backward(grads, is_grads_batched=True), expected)
    assert_same(torch.vmap(backward)(grads), expected)


@every_layer
@pytest.mark.one_cpu_path
def test_a_single_image_in_a_torchvision_pipeline(name, run):
    v2, tv_tensors = [pytest.importorskip(f"torchvision.{module}") for module in ("transforms.v2", "tv_tensors")]
    layer, image = LAYERS[name](), (255 * batch(1)[0]).byte()
    expected = run(layer, image[None])[0]
    result = run(v2.Compose([v2.ToDtype(torch.float32, scale=True), layer]), tv_tensors.Image(image))
    assert type(result) is torch.Tensor
    assert_same(result, run(layer, v2.functional.to_dtype(image, scale=True)[None])[0], 1e-6)
    assert_same(run(layer, tv_tensors.Image(image)), expected, 1e-6)


@every_layer
@pytest.mark.simulated_too
def test_strides_do_not_matter_and_the_input_is_left_alone(name, run):
    layer, strided = LAYERS[name](), batch().transpose(-1, -2).repeat_interleave(2, -1)[..., ::2].transpose(-1, -2)
    assert_same(run(layer, strided), run(layer, batch()), 1e-6)
    assert torch.equal(strided, batch())


@every_layer
def test_an_empty_batch(name, run):
    layer, images = LAYERS[name](), batch()[:0].requires_grad_(name in DIFFERENTIABLE)
    result = run(layer, images)
    assert result.shape == (0, *run(layer, batch()).shape[1:])
    if name in DIFFERENTIABLE:
        assert torch.autograd.grad(result.sum(), images)[0].shape == images.shape


@every_layer
@pytest.mark.parametrize("poison", [float("nan"), float("inf"), -3e38])
def test_a_bad_pixel_stays_in_its_own_image(name, poison, run):
    layer, images = LAYERS[name](), batch(3)
    images[1, 0, 11, 12] = poison
    clean = batch(3)[::2].requires_grad_(name in DIFFERENTIABLE)
    results = run(layer, images.requires_grad_(name in DIFFERENTIABLE))[::2], run(layer, clean)
    assert_same(*results, 1e-5)
    if name in DIFFERENTIABLE:
        gradients = [torch.autograd.grad(weighted_sum(y), x)[0] for y, x in zip(results, (images, clean))]
        assert_same(gradients[0][::2], gradients[1], 1e-3)


@every_differentiable_layer
@pytest.mark.simulated_too
def test_gradients_are_finite_on_flat_saturated_and_checkered_images(name, run):
    steps = torch.arange(24)
    boards = [((steps[:, None] // side + steps // side) % 2).float()[None] for side in (1, 4)]
    flats = [torch.full((1, 24, 24), level) for level in (0.0, 0.3, 1.0)]
    layer, images = LAYERS[name](), torch.stack([*boards, *flats, (8 * batch(1)[0] - 3).clamp(0, 1)]).requires_grad_()
    result = run(layer, images)
    gradients = torch.autograd.grad(weighted_sum(result), [images, *layer.parameters()])
    assert all(value.isfinite().all() for value in (result, *gradients))


@every_layer
@pytest.mark.parametrize(
    ("spoil", "error", "fix"),
    [
        (lambda images: images.numpy(), TypeError, "torch.from_numpy"),
        (lambda images: images[0, 0], ValueError, "add the missing axes"),
        (lambda images: images.long(), TypeError, "float dtype, uint8 or uint16, got torch.int64"),
        (lambda images: images.expand(-1, 3, -1, -1).movedim(1, -1), ValueError, "channels last"),
    ],
)
def test_wrong_input_gets_an_error_that_names_the_fix(name, spoil, error, fix):
    with pytest.raises(error, match=fix):
        LAYERS[name]()(spoil(batch()))
