import pytest
import torch

import torchdesc as td
from tests.common import photo


def mixed():
    grey = [photo("camera", 60, 80)[0], photo("gravel", 90, 50)[0], photo("astronaut", 60, 80)[0]]
    return [*grey, (255 * photo("grass", 60, 80)[0]).byte().expand(3, -1, -1)]


@pytest.mark.parametrize("model", [td.SIFT(40), td.SIFT(None), td.DSPSIFT(20, affine=True), td.LIOP(20)])
def test_each_image_of_a_list_gets_what_it_would_get_alone(model):
    masks = [torch.arange(80).expand(60, 80) < 40, None, None, torch.ones(1, 60, 80)]
    for found, image, mask in zip(model(mixed(), masks).unbind(), mixed(), masks, strict=True):
        torch.testing.assert_close(found, model(image, mask).unbind()[0])


def test_equal_sizes_share_a_batch_and_gradients_reach_every_image(run):
    sift, batches = td.SIFT(10), []
    sift.pyramid.register_forward_pre_hook(lambda _, inputs: batches.append(len(inputs[0])))
    images = [image.requires_grad_() for image in mixed()[:3]]
    gradients = torch.autograd.grad(run(sift, images).descriptors[..., ::3].sum(), images)
    assert batches == [2, 1] and all(gradient.any() for gradient in gradients)


@pytest.mark.parametrize(
    ("images", "mask", "message"),
    [
        ([], None, "images must hold at least one"),
        ([torch.ones(1, 9, 9), torch.ones(1, 1, 9, 9)], None, r"images\[1\] must have shape \(C, H, W\)"),
        ([torch.ones(2, 9, 9)], None, r"images\[0\] must be grey or RGB"),
        ([torch.ones(1, 9, 9)], torch.ones(1, 9, 9), "mask must be None or a list"),
        ([torch.ones(1, 9, 9)], [torch.ones(8, 9)], r"mask\[0\] must have shape"),
    ],
)
def test_a_bad_list_is_refused_by_name(images, mask, message):
    with pytest.raises(ValueError, match=message):
        td.SIFT(4)(images, mask)


def test_a_nested_tensor_is_pointed_to_a_list():
    nested = torch.nested.nested_tensor([torch.ones(1, 9, 9), torch.ones(1, 12, 9)][:1], layout=torch.jagged)
    with pytest.raises(TypeError, match="a list of them"):
        td.SIFT(4)(nested)
