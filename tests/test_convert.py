"""Each converter against the real tool."""

import math

import cv2
import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import angle_between, cosines, pair_frames, picture, real_patches

FIRST = picture("astronaut")
WARP = cv2.getRotationMatrix2D((256, 256), 35, 0.8)
SECOND = cv2.warpAffine(FIRST, WARP, (512, 512), flags=cv2.INTER_CUBIC)
OPENCV = cv2.SIFT_create(2048, enable_precise_upscale=True)


def tensor(pixels):
    return torch.from_numpy(pixels)[None, None] / 255


def count_correct(start, end, first, second):
    matches = td.match(torch.as_tensor(first), torch.as_tensor(second))
    error = np.asarray(start) @ WARP[:, :2].T + WARP[:, 2] - np.asarray(end)[matches.indices]
    return int((np.linalg.norm(error, axis=1)[matches.valid] < 3).sum())


@pytest.mark.parametrize("root", [False, True])
def test_our_features_match_opencv_s_about_as_well_as_its_own(root, record_property):
    theirs, target = OPENCV.detectAndCompute(FIRST, None), OPENCV.detectAndCompute(SECOND, None)
    ours, converted = td.SIFT(root=root)(tensor(FIRST)[0]), td.convert.from_opencv(*target, root=root)
    own, exported = (
        count_correct(cv2.KeyPoint.convert(keys), cv2.KeyPoint.convert(target[0]), descriptors, target[1])
        for keys, descriptors in (theirs, td.convert.to_opencv(ours, root=root))
    )
    imported = count_correct(ours.frames[:, :2], converted.frames[:, :2], ours.descriptors, converted.descriptors)
    record_property("correct", (own, exported, imported))
    assert own > 300 and min(exported, imported) > 0.9 * own


def test_each_library_describes_the_other_s_keypoints():
    keys, descriptors = td.convert.to_opencv(td.SIFT(300)(tensor(FIRST)))
    assert cosines(OPENCV.compute(FIRST, keys)[1], descriptors).quantile(0.05) > 0.97
    theirs = td.convert.from_opencv(*OPENCV.detectAndCompute(FIRST, None), root=False)
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid()(tensor(FIRST)[0]), theirs.frames)
    assert cosines(td.SIFTDescriptor()(keypoints), theirs.descriptors).quantile(0.05) > 0.97


def test_opencv_there_and_back_and_with_nothing_found():
    keys, descriptors = OPENCV.detectAndCompute(FIRST, None)
    again = td.convert.to_opencv(td.convert.from_opencv(keys, descriptors, root=False), root=False)
    fields = [[(*key.pt, key.size, key.angle, key.response) for key in some] for some in (keys, again[0])]
    assert np.allclose(*fields, atol=1e-3) and np.array_equal(again[1], descriptors)
    nothing = td.convert.from_opencv(*OPENCV.detectAndCompute(0 * FIRST, None))
    assert td.convert.to_opencv(nothing)[1].shape == (0, 128)


def test_kornia_cuts_our_patches_from_our_frames():
    kornia = pytest.importorskip("kornia")
    keypoints = td.DoGDetector(200)(td.GaussianPyramid()(tensor(FIRST)))
    lafs = td.convert.to_kornia(keypoints.frames)
    patches = (
        kornia.feature.extract_patches_from_pyramid(tensor(FIRST), lafs, 41),
        td.PatchExtractor(smoothing=0)(keypoints),
    )
    assert cosines(*(patch.flatten(2) - patch.flatten(2).mean(2, True) for patch in patches)).median() > 0.95
    again = td.Keypoints.from_frames(keypoints.space, td.convert.from_kornia(lafs))
    torch.testing.assert_close(td.PatchExtractor(smoothing=0)(again), patches[1], atol=1e-3, rtol=0)


@torch.no_grad()
def test_each_detector_feeds_the_other_s_descriptor(record_property):
    kornia = pytest.importorskip("kornia")
    images, theirs = torch.cat([tensor(FIRST), tensor(SECOND)]), kornia.feature.SIFTFeatureScaleSpace(500)
    lafs, _, descriptors = (torch.cat(field) for field in zip(*map(theirs, images[:, None])))
    own = count_correct(*lafs[..., 2], *descriptors)
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid()(images), td.convert.from_kornia(lafs))
    with_our_descriptor = count_correct(*lafs[..., 2], *td.SIFTDescriptor(root=True)(keypoints))
    lafs = td.convert.to_kornia(td.SIFT(500)(images).frames)
    describe = kornia.feature.LAFDescriptor(kornia.feature.SIFTDescriptor(41), 41)
    with_our_detector = count_correct(*lafs[..., 2], *describe(images, lafs))
    record_property("correct", (own, with_our_descriptor, with_our_detector))
    assert own > 150 and min(with_our_descriptor, with_our_detector) > 0.9 * own


def test_colmap_s_and_lightglue_s_conventions(tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    cv2.imwrite(tmp_path / "a.png", FIRST)
    pycolmap.extract_features(tmp_path / "db", tmp_path, ["a.png"], device=pycolmap.Device.cpu)
    with pycolmap.Database.open(tmp_path / "db") as database:
        affine, expected = torch.from_numpy(database.read_keypoints(1)), database.read_descriptors(1).data.copy()
    theirs = torch.stack([*affine[:, :2].T, affine[:, 2].hypot(affine[:, 4]), affine[:, 4].atan2(affine[:, 2])], 1)

    features = td.SIFT(None, nominal_sigma=0.5)(tensor(FIRST)[..., :500, :])
    frames, descriptors = td.convert.to_colmap(features)
    found, partner = pair_frames(theirs, frames)
    assert found.float().mean() > 0.9 and descriptors.dtype == np.uint8
    assert (descriptors[partner] - expected.astype(int))[found].__abs__().mean() < 0.5

    side = td.convert.to_lightglue(features, (500, 512))
    assert side["image_size"].tolist() == [[512, 500]]
    assert (side["keypoints"][0, partner] - theirs[:, :2])[found].abs().max() <= 0.05
    assert (side["scales"][0, partner] / theirs[:, 2] - 1)[found].abs().max() <= 0.01
    assert angle_between(side["oris"][0, partner], theirs[:, 3])[found].max() <= 0.03
    assert -math.pi < side["oris"].min() < -3 and 3 < side["oris"].max() <= math.pi + 1e-6
    assert (side["descriptors"][0, partner] - torch.from_numpy(expected) / 512)[found].norm(dim=1).median() < 0.02


def test_errors():
    with pytest.raises(ValueError, match="of length 128, got length 144"):
        td.convert.to_colmap(td.LIOP(3)(tensor(FIRST)))
    with pytest.raises(ValueError, match=r"equally many for each image, got \[3, 0\]"):
        td.convert.to_lightglue(td.SIFT(3)(torch.cat([tensor(FIRST), tensor(0 * FIRST)])), (512, 512))


def test_the_manual_s_line_reorders_a_descriptor_as_kornia_has_it():
    kornia = pytest.importorskip("kornia")
    patches = real_patches()
    reordered = td.SIFTDescriptor(root=True)(patches).view(-1, 16, 8).mT.flatten(1)
    assert cosines(reordered, kornia.feature.SIFTDescriptor(41)(patches)).mean() > 0.985
