"""Match a stereo pair, check the matches against its true disparity, and send a gradient back to the pixels."""

import skimage.data
import torch
from common import save, start
from matplotlib.figure import Figure

import torchdesc as td


def main() -> None:
    options = start(__doc__)
    left, right, disparity = map(torch.from_numpy, skimage.data.stereo_motorcycle())
    left, right = (left.movedim(-1, 0) / 255).requires_grad_(), right.movedim(-1, 0) / 255

    sift = td.SIFT(max_keypoints=2048)
    first, second = sift(left), sift(right)
    matches = td.match_guided(first, second)

    here, found = matches.points(first, second)
    x, y = here.detach().T
    shift = disparity[y.round().long(), x.round().long()]
    known = matches.valid & shift.isfinite()
    correct = known & ((torch.stack([x - shift, y], dim=1) - found).norm(dim=1) <= 3)
    print(f"{matches.valid.sum()} matches; the ground truth covers {known.sum()} and confirms {correct.sum()}")

    matches.distances.sum().backward()
    assert left.grad is not None
    gradient = left.grad.norm(dim=0)
    print(f"The matches' distances have a gradient at {(gradient > 0).float().mean():.0%} of the left image's pixels")

    figure = Figure(figsize=(15, 3.6), layout="constrained")
    pair, pull = figure.subplots(1, 2, width_ratios=(2.02, 1))
    some = matches._replace(valid=known & (torch.arange(len(known)) % 8 == 0))
    td.plot.matches(left, right, first, second, some, correct=correct, ax=pair)
    pair.set_title("Every eighth guided SIFT match: green where the ground truth confirms it")
    pull.imshow(gradient.sqrt(), cmap="magma", vmax=float(gradient.sqrt().quantile(0.998)))
    pull.set_title("The gradient of all matches' distances")
    pull.set_axis_off()
    save(figure, options.plot)


if __name__ == "__main__":
    main()
