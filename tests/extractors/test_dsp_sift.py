import copy
import pickle

import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdesc as td
from benchmarks import scenes
from tests.common import cosines, photo


def test_pooling_is_near_the_mean_over_the_sizes(run):
    keypoints = td.DoGDetector(40)(td.GaussianPyramid()(photo("astronaut", 200)))
    sizes, plain = (0.5, 1.0, 2.5), td.SIFTDescriptor(clip=None)
    scaled = [
        td.Keypoints.from_frames(keypoints.space, keypoints.frames * torch.tensor([1, 1, size, 1])) for size in sizes
    ]
    expected = sum(torch.nn.functional.normalize(plain(one), 1, -1) for one in scaled)
    assert cosines(run(td.SIFTDescriptor(clip=None, domain_sizes=sizes), keypoints), expected).min() > 0.999
    torch.testing.assert_close(td.SIFTDescriptor(domain_sizes=[2.5])(keypoints), td.SIFTDescriptor()(scaled[-1]))


def test_sizes_are_refused_on_patches():
    with pytest.raises(ValueError, match=r"domain_sizes must be \(1.0,\) for patches"):
        td.SIFTDescriptor(domain_sizes=(1, 2))(torch.rand(1, 1, 9, 9))


def test_an_even_blur_describes_a_stretched_image_more_alike(run):
    image = photo("gravel", 240)
    round_frames = td.convert.to_kornia(torch.tensor([[[x, 120.0, 5.0, x] for x in range(70, 170, 5)]]), 1.0)
    squeezed = round_frames * torch.tensor([[1 / 3], [1.0]]) - torch.tensor([[0, 0, 1 / 3], [0, 0, 0]])
    views = (image, round_frames), (torch.nn.functional.avg_pool2d(image, (1, 3)), squeezed)
    keypoints = [td.Keypoints.from_frames(td.GaussianPyramid()(view), frames) for view, frames in views]
    plain, even = (
        cosines(*(run(td.SIFTDescriptor(even_blur=flag), one) for one in keypoints)).mean() for flag in (False, True)
    )
    assert 1 - even < (1 - plain) / 2


def test_the_pyramid_s_blur_is_that_of_a_blurred_image(run):
    image = photo("gravel", 60)
    blurred = torch.from_numpy(scipy.ndimage.gaussian_filter(image.numpy(), (0, 0, 1.5, 1.5), mode="nearest"))
    ours, theirs = run(td.GaussianPyramid(1, blur=1.5), image), td.GaussianPyramid(1)(blurred)
    torch.testing.assert_close(*(space.octaves[0][..., 30:-30, 30:-30] for space in (ours, theirs)), atol=1e-3, rtol=0)


def test_automatic_settings_follow_the_others_until_they_are_given():
    model = copy.deepcopy(td.DSPSIFT())
    assert model.blur is None and model.pyramid.blur == 1.6
    model.max_keypoints = 8192
    assert model.pyramid.blur == 0.8
    model.configure(affine=True, scale_power=0.1)
    assert repr(model) == repr(td.DSPSIFT(8192, True, scale_power=0.1)) and model.descriptor.even_blur
    model.affine = False
    assert (model.scale_power, model.blur, model.pyramid.blur) == (0.1, None, 0.8)


def test_an_automatic_blur_is_that_of_each_image_s_pixels_for_each_slot(run):
    images = [photo("astronaut", *size)[0] for size in ((40, 50), (100, 125), (250, 250))]
    found = run(td.DSPSIFT(250, blur="auto"), images)
    for index, blur in enumerate((0.6, 0.8, 1.6)):
        expected = run(td.DSPSIFT(250, blur=blur), images[index])
        torch.testing.assert_close(found.descriptors[index], expected.descriptors)


def test_auto_is_a_setting_like_any_other():
    model, image = pickle.loads(pickle.dumps(td.DSPSIFT(blur="auto"))), photo("gravel", 64)
    model.max_keypoints = None
    assert model.blur == "auto" and "auto" in repr(model)
    torch.testing.assert_close(model(image), td.DSPSIFT(None, blur=0.6)(image))
    for changes in ({"affine": True}, {"blur": None}, {"blur": "auto", "affine": False}, {"blur": 1.6}):
        given = {"affine": model.affine, "blur": model.blur} | changes
        model.configure(**changes)
        assert repr(model) == repr(td.DSPSIFT(None, **given))
        torch.testing.assert_close(model(image), td.DSPSIFT(None, **given)(image))
    model.blur = "auto"
    model.pyramid.blur = 1.0
    assert model.blur == 1.0
    torch.testing.assert_close(model(image), td.DSPSIFT(None, blur=1.0)(image))


def test_an_automatic_blur_compiles_and_holds_in_bands(monkeypatch):
    model, image = td.DSPSIFT(600, blur="auto"), photo("gravel", 300, 200)
    expected = model(image)
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="eager")(image), expected)
    monkeypatch.setattr("torchdesc._extractors.in_bands.BAND_PIXELS", 20_000)
    torch.testing.assert_close(model(image), expected, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "slots", "lead"), [(224, 2048, 1.15), (320, 2048, 1.15), (512, 2048, 1), (224, 128, 1)]
)
def test_an_automatic_blur_finds_the_most_matches_in_small_images(side, slots, lead, data):
    def correct(model):
        folders = [data / "oxford" / name for name in ("bikes", "boat", "graf", "leuven")]
        return sum(scenes.on_shrunk_sequence(scenes.extractor(model), folder, side).correct for folder in folders)

    assert correct(td.DSPSIFT(slots, blur="auto")) >= lead * max(correct(td.DSPSIFT(slots)), correct(td.SIFT(slots)))


@pytest.mark.slow
def test_it_beats_opencv_at_its_best_on_boat_and_leuven(data):
    peers = pytest.importorskip("benchmarks.peers")
    ours, theirs = (
        scenes.total([scenes.on_sequence(extract, data / "oxford" / name) for name in ("boat", "leuven")])
        for extract in (scenes.extractor(td.DSPSIFT()), peers.opencv_features(1.7))
    )
    assert ours.correct >= 1.1 * theirs.correct and ours.precision >= theirs.precision


@pytest.mark.slow
def test_affine_shapes_beat_colmap_s_on_steep_views(data):
    peers = pytest.importorskip("benchmarks.peers")
    methods = scenes.extractor(td.DSPSIFT(affine=True)), peers.colmap_features(improved=True)
    ours, theirs = (scenes.on_sequence(extract, data / "oxford/graf", (5, 6)).correct for extract in methods)
    assert ours >= theirs > 50


def test_affine_features_go_to_every_format(tmp_path):
    image = photo("astronaut", 120)
    features = td.DSPSIFT(20, affine=True)(image).unbind()[0]
    centres, shapes = features.frames[..., 2], features.frames[..., :2]
    sigmas, angles = shapes.det().sqrt(), torch.atan2(shapes[:, 1, 0], shapes[:, 0, 0]) % (2 * torch.pi)
    circles = torch.column_stack([centres, sigmas, angles])

    td.io.save_features(tmp_path / "a.npz", features, (120, 120))
    td.io.save_features(tmp_path / "b.npz", features._replace(frames=circles), (120, 120))
    assert [np.load(tmp_path / name)["format_version"] for name in ("a.npz", "b.npz")] == [2, 1]
    assert torch.equal(td.io.load_features(tmp_path / "a.npz").features.frames, features.frames)

    np.testing.assert_allclose(td.convert.to_colmap(features)[0], torch.cat([centres + 0.5, shapes.flatten(1)], 1))
    torch.testing.assert_close(td.convert.from_opencv(*td.convert.to_opencv(features)).frames, circles)
    torch.testing.assert_close(td.convert.to_lightglue(features, (120, 120))["scales"][0], sigmas)
    td.io.write_lowe(tmp_path / "a.key", features)
    torch.testing.assert_close(td.io.read_lowe(tmp_path / "a.key").frames, circles)
    td.io.write_colmap(tmp_path / "a.txt", features)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.txt", skiprows=1)[:, 2:4], circles[:, 2:], rtol=1e-5)
    assert len(td.plot.frames(image, features).collections[0].get_segments()) == 20
