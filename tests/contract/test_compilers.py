import pytest
import torch

import torchdesc as td
from tests.common import cosines, pair_frames, photo, weighted_sum
from tests.contract.layers import DIFFERENTIABLE, LAYERS, assert_same, batch, traits
from tests.devices import IS_PRETEND_CARD, TRITON_DEVICE
from tests.features import announces_onnx_export

pytestmark = pytest.mark.slow

ANY_BATCH = ({0: torch.export.Dim("batch", max=2**20)},)
ONE_OF_EACH_FAMILY = (
    "DenseSIFT",
    "CensusLoss",
    *[f"{name}-straight_through" for name in ("LIOPDescriptor", "LBPHistogram-u2", "HOG")],
)


def with_the_rest_exhaustive(names):
    marked = [pytest.param(name, marks=[] if name in ONE_OF_EACH_FAMILY else pytest.mark.exhaustive) for name in names]
    return pytest.mark.parametrize("name", marked)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def check_compiled(name, run, backend):
    layer, trains = LAYERS[name](), name in DIFFERENTIABLE
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    for stance, first in (("default", 0), ("fail_on_recompile", 2)):
        images = batch(2, first).requires_grad_(trains)
        with torch.compiler.set_stance(stance):
            results = run(compiled, images), run(layer, images)
        assert_same(*results)
        if trains:
            inputs = [images, *layer.parameters()]
            for pair in zip(*(torch.autograd.grad(weighted_sum(result), inputs) for result in results)):
                assert_same(*pair, tolerance=5e-3)


@with_the_rest_exhaustive(LAYERS)
@pytest.mark.simulated_too
def test_compiles_to_one_graph_that_serves_new_images(name, run):
    check_compiled(name, run, "aot_eager")


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["SIFTDescriptor-patches", "DenseSIFT", "LIOPDescriptor-soft", "LBPHistogram-u2-straight_through"]
)
def test_inductor(name, run):
    if run.device == "cuda" and IS_PRETEND_CARD:
        pytest.skip("Inductor does not run on the pretend card")
    check_compiled(name, run, "inductor")


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["SIFT", "OrderPatternHistogram-soft"])
def test_inductor_around_the_kernels(name):
    check_compiled(name, lambda layer, images: layer(images), "inductor")


@pytest.mark.parametrize("name", ["SIFT", "DenseSIFT", "LBPHistogram-u2-soft"])
def test_a_compiled_layer_takes_new_shapes(name):
    layer = LAYERS[name]()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for images in (batch(2), batch(3), batch(3)[..., 2:, 1:].contiguous()):
        assert_same(compiled(images), layer(images))


@with_the_rest_exhaustive([name for name in LAYERS if traits(name).is_dense and "straight" not in name])
@pytest.mark.parametrize("kernels", [True, False])
def test_one_graph_serves_every_size(name, kernels):
    layer, trains = LAYERS[name](), name in DIFFERENTIABLE
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    for index, (height, width) in enumerate(
        [(43, 60), *[(41 + step, 57 + 2 * step) for step in range(10)], (300, 280)]
    ):
        images = photo("gravel", height, height if traits(name).needs_squares else width).repeat(2 + index % 2, 1, 1, 1)
        with td.use_kernels(kernels), torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            assert_same(compiled(images.requires_grad_(trains)), layer(images))


@with_the_rest_exhaustive(LAYERS)
def test_exports_to_plain_operations_that_serve_any_batch(name):
    layer = LAYERS[name]()
    with td.use_kernels("triton" if TRITON_DEVICE == "cpu" else True):
        program = torch.export.export(layer, (batch(),), dynamic_shapes=ANY_BATCH, strict=False)
    assert "torch.ops.torchdesc" not in program.graph_module.code
    for count in (1, 5):
        assert_same(program.module()(batch(count, 2)), layer(batch(count, 2)))


@pytest.mark.exhaustive
def test_an_exported_pipeline_is_saved_and_returns_features(tmp_path):
    sift = td.SIFT(8)
    torch.export.save(torch.export.export(sift, (batch(),), strict=False), tmp_path / "sift.pt2")
    features = torch.export.load(tmp_path / "sift.pt2").module()(batch(2, 2))
    assert_same(features.descriptors, sift(batch(2, 2)).descriptors)


def through_onnx(layer, example, images, **options):
    onnxruntime = pytest.importorskip("onnxruntime")
    if not announces_onnx_export():
        pytest.skip("this PyTorch does not tell a module that it exports to ONNX")
    model = torch.onnx.export(layer.eval(), (example,), dynamo=True, verbose=False, **options).model_proto
    runtime = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    return [torch.from_numpy(value) for value in runtime.run(None, {runtime.get_inputs()[0].name: images.numpy()})]


class WithPatches(torch.nn.Module):
    """A layer's result, and the patches that its LIOP descriptor got. ``substitute`` takes those patches' place."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, images, substitute=None):
        (descriptor,) = (stage for stage in self.layer.modules() if isinstance(stage, td.LIOPDescriptor))
        patches = []

        def watch(_, inputs):
            patches.append(inputs[0])
            return inputs if substitute is None else (substitute, *inputs[1:])

        with descriptor.register_forward_pre_hook(watch):
            return self.layer(images), *patches


@with_the_rest_exhaustive(LAYERS)
def test_onnx_with_any_batch(name):
    layer = LAYERS[name]()
    if traits(name).votes_on_patches and not name.endswith("-soft"):
        # The steps before and after the patches are compared apart.
        layer = WithPatches(layer)
        result, patches = through_onnx(layer, batch(), batch(3, 2), dynamic_shapes=ANY_BATCH, optimize=False)
        for pair in zip((result, patches), layer(batch(3, 2), patches), strict=True):
            assert_same(*pair)
        return
    results = through_onnx(layer, batch(), batch(3, 2), dynamic_shapes=ANY_BATCH, optimize=False)
    assert_same(results[0], layer(batch(3, 2)), tolerance=2e-3)


@pytest.mark.exhaustive
def test_sift_in_onnx_finds_the_same_features_in_a_photograph():
    sift, image = td.SIFT(200), photo("astronaut", 160, 200)
    frames, _, valid, descriptors = through_onnx(sift, torch.rand_like(image), image)
    expected = sift(image).unbind()[0]
    found, partner = pair_frames(expected.frames, frames[valid])
    assert found.float().mean() >= 0.99
    assert cosines(expected.descriptors, descriptors[valid][partner])[found].min() > 0.999
