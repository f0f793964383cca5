"""One photograph, seen by each kind of plot."""

import torch
from common import photograph, save, start
from matplotlib.figure import Figure
from torchvision.transforms import v2

import torchdesc as td


def main() -> None:
    options = start(__doc__)
    image = photograph("astronaut")[..., :320, 60:380].clone().requires_grad_()
    other = v2.functional.rotate(image.detach() ** 1.6, 30, v2.InterpolationMode.BILINEAR)
    sift = td.SIFT(max_keypoints=150)
    first, second = sift(image), sift(other)
    matches = td.match(first, second)
    print(f"{matches.valid.sum()} matches")

    figure = Figure(figsize=(12, 6.3), layout="constrained")
    ax = figure.subplot_mosaic("MMGL;FDSH")
    td.plot.matches(image, other, first, second, matches, ax=ax["M"]).set_title("SIFT matches")
    gradient = torch.autograd.grad(matches.distances.sum(), image)[0][0, 0].abs().sqrt()
    ax["G"].imshow(gradient, cmap="magma", vmax=float(gradient.quantile(0.998)))
    ax["G"].set_title("Their gradient")
    ax["G"].set_axis_off()
    td.plot.label_map(td.LocalBinaryPattern(8, 3, "riu2")(image), ax=ax["L"]).set_title("LBP labels")

    td.plot.frames(image, first, ax=ax["F"]).set_title("Frames")
    space = td.GaussianPyramid(first_octave=0)(image.detach())
    patch = td.PatchExtractor()(td.Keypoints.from_frames(space, first.frames.detach()))[0, 0]
    td.plot.sift_descriptor(td.SIFTDescriptor()(patch), patch, ax=ax["D"]).set_title("A descriptor")
    td.plot.scale_space(space, dog=True, ax=ax["S"]).set_title("Differences of Gaussians")
    for name in ("brick", "grass"):
        td.plot.histogram(td.LBPHistogram()(photograph(name)), label=name, ax=ax["H"]).set_title("LBP histograms")
    save(figure, options.plot)


if __name__ == "__main__":
    main()
