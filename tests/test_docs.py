"""Runs the Python blocks and the ``torchdesc`` commands of each page, in order."""

import importlib.util
import re
import shlex

import pytest
import torch
from PIL import Image

import torchdesc as td
from tests.common import ROOT, photo, picture
from tests.features import announces_onnx_export
from torchdesc._cli.main import main

PAGES = {str(path.relative_to(ROOT)): path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
CODE = re.compile(r"^```python\n(.*?)^```$|^torchdesc ([^\n]*)$", re.MULTILINE | re.DOTALL)


def missing_for(code):
    """What a block needs and this environment lacks, if anything."""
    peers = re.findall(r"^import (kornia|onnxruntime|pycolmap)$", code, re.MULTILINE)
    if missing := [peer for peer in peers if not importlib.util.find_spec(peer)]:
        return missing[0]
    return "a later ONNX exporter" if "torch.onnx" in code and not announces_onnx_export() else None


@pytest.mark.parametrize("page", sorted(page for page in PAGES if CODE.search(PAGES[page])))
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos").mkdir()
    for name, angle in (("a", 0), ("b", 20)):
        for folder in (".", "photos"):
            Image.fromarray(picture("astronaut")[:160, 120:320]).rotate(angle).save(f"{folder}/{name}.jpg")
    names, left_out = {}, []
    for code, command in CODE.findall(PAGES[page]):
        if command.endswith("cuda") and not torch.cuda.is_available():
            assert main(shlex.split(command)) == 2
        elif command:
            assert main(shlex.split(command, comments=True)) == 0
        elif missing := missing_for(code):
            left_out.append(missing)
        else:
            exec(compile(code, page, "exec"), names)
    if left_out:
        pytest.skip(f"the page ran, except for the blocks that need {', '.join(left_out)}")


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_page_is_listed_and_its_links_lead_somewhere(page):
    assert page == "README.md" or f"]({page})" in PAGES["README.md"]
    for path, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)\)", re.sub(r"`+[^`]*`+", "", PAGES[page])):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name_and_no_other():
    modules = {
        "": td,
        **{f"{name}.": getattr(td, name) for name in ("convert", "distances", "io", "permutations", "plot")},
    }
    public = {prefix + name for prefix, module in modules.items() for name in module.__all__}
    rows = [line.split("|")[1] for line in PAGES["docs/reference.md"].splitlines() if line.startswith("| `")]
    listed = {name for row in rows for name in re.findall(r"`([\w.]+)`", row)}
    assert listed == public - {prefix[:-1] for prefix in modules}


def test_a_flat_image_has_a_gradient_of_exactly_zero():
    flat = torch.full((1, 1, 32, 32), 0.5, requires_grad=True)
    td.DescriptorLoss(td.DenseSIFT(norm_floor=0.01))(flat, photo("gravel", 32)).backward()
    assert not flat.grad.any()


def test_positions_in_bfloat16_are_up_to_two_pixels_off():
    image = photo("gravel", 40, 500, left=0).repeat(1, 1, 1, 2).bfloat16()
    errors = (td.SIFT(200)(image).points.float() - td.SIFT(200)(image.float()).points).abs()
    assert 1.5 < errors.max() <= 2


def test_padding_reaches_dspsift_s_descriptors_as_far_as_sixteen_sigmas_and_then_fades():
    image, sift = photo("gravel", 200, 256), td.DSPSIFT(None)
    keypoints = sift.detector(sift.pyramid(image))
    padded = keypoints._replace(
        space=td.GaussianPyramid(keypoints.space.num_octaves, 4, nominal_sigma=0, blur=sift.pyramid.blur)(
            torch.nn.functional.pad(image, (0, 128))
        )
    )
    change = (sift.descriptor(keypoints) - sift.descriptor(padded)).norm(dim=-1)
    sigmas_away = (256 - keypoints.points[..., 0]) / keypoints.frames[..., 2]
    assert change[sigmas_away > 15].max() > 0.1
    assert change[sigmas_away > 28].max() < 0.02


def test_adapting_shapes_after_orienting_makes_twin_frames():
    space = td.GaussianPyramid()(photo("gravel", 96, 128))

    def count_twins(detector):
        found = td.OrientationEstimator()(td.AffineShape()(detector(space)))
        return int((torch.pdist(found.frames[0, found.valid[0]].flatten(1)) < 0.01).sum())

    assert count_twins(td.DoGDetector(100)) > 5 * count_twins(td.DoGDetector(100, upright=True, drop_duplicates=True))


def test_the_ready_made_sift_moves_most_of_vlfeat_s_frames():
    image = photo("astronaut", 256)
    theirs, ours = [td.SIFT(None, nominal_sigma=sigma)(image).points[0] for sigma in (0.5, 0)]
    assert (torch.cdist(theirs.double(), ours.double()).amin(1) < 0.05).float().mean() < 0.25


def test_ties_make_a_rotation_invariant_order_histogram_change_under_a_turn():
    image = torch.from_numpy(picture("camera"))[None]

    def change(points, radius, **settings):
        histogram = td.OrderPatternHistogram(points, radius, rotation_invariant=True, **settings)
        return (histogram(image) - histogram(image.flip(-1, -2))).abs().sum()

    assert change(6, 2) > 0.1 and change(6, 2, ties="drop") < 1e-4
    assert change(4, 1) > 0.03 and change(4, 1, binning="soft") < 1e-4


def test_centres_can_be_copied_into_an_encoder():
    features, vlad = td.SIFT(50)(photo("gravel", 64)), td.VLAD(words=8)
    with torch.no_grad():
        vlad.centres.copy_(features.descriptors[0, :8])
    assert vlad(features).norm() == pytest.approx(1)
