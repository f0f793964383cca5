"""Pictures of frames, matches, descriptors and patterns. Needs Matplotlib, the extra ``plot``.

Each function shows one image, given alone or as a batch of one. It draws into ``ax``, or a new figure, and returns
the axes.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.frames import check_frames, is_usable, to_affine
from torchdesc._types.results import Features, Keypoints, Matches
from torchdesc._types.scale_space import ScaleSpace, check_space

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("torchdesc.plot needs Matplotlib: pip install matplotlib") from error

__all__ = ["frames", "histogram", "label_map", "matches", "scale_space", "sift_descriptor"]
_ARGUMENTS = {
    "image": "one image, ``(C,H,W)``, or a batch of one.",
    "ax": "the Matplotlib axes to draw into, which are returned. None makes a new figure.",
}


def _axes(ax: Axes | None, width: float = 8, height: float = 6) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _single(name: str, value: Any, ndim: int) -> Tensor:
    """Without leading axes of length one."""
    shape = tuple(tensors.tensor(name, value).shape)
    if len(shape) < ndim or math.prod(shape[:-ndim]) != 1:
        raise ValueError(
            f"{name} must have {ndim} axes after any of length one, got {shape}; pick one, as in {name}[0]"
        )
    return value.detach().cpu().reshape(shape[-ndim:])


def _show(ax: Axes, name: str, image: Tensor, left: float = 0) -> tuple[int, int]:
    image = _single(name, image[None] if tensors.tensor(name, image).ndim == 2 else image, 3)
    channels, height, width = image.shape
    if channels not in (1, 3):
        raise ValueError(f"{name} must be grey or RGB, (1 or 3, H, W), got {tuple(image.shape)}")
    pixels = tensors.to_float(image).double()
    finite = pixels[pixels.isfinite()]
    # Thermal and twelve-bit images fill only a sliver of the range from 0 to 1.
    low, high = (finite.min(), finite.max()) if len(finite) and finite.min() < finite.max() else (0, 1)
    pixels = ((pixels - low) / (high - low)).nan_to_num(0, 1, 0).clamp(0, 1).float().expand(3, -1, -1).movedim(0, -1)
    ax.imshow(pixels.numpy(), extent=(left - 0.5, left + width - 0.5, height - 0.5, -0.5))
    ax.set_axis_off()
    return height, width


def _affine(name: str, frames: Features | Keypoints | Tensor) -> Tensor:
    """``(K,2,3)``, zero in unused slots."""
    values = frames.frames if isinstance(frames, (Features, Keypoints)) else frames
    values = _single(name, values, 3 if check_frames(name, values) else 2).float()
    used = is_usable(values)
    if isinstance(frames, (Features, Keypoints)):
        used &= frames.valid.cpu().flatten()
    return torch.where(used[:, None, None], to_affine(values), 0)


@documented(_ARGUMENTS)
def frames(
    image: Tensor,
    frames: Features | Keypoints | Tensor,
    *,
    radius: float = 2.0,
    color: Any = "gold",
    ax: Axes | None = None,
) -> Axes:
    """Each frame as a circle or ellipse of ``radius`` sigmas, with a line along its angle.

    Args:
        frames: one image's :class:`Features` or :class:`Keypoints`, or its frames ``(K,4)`` or ``(K,2,3)``.
        radius: the size of each outline, in sigmas of its frame.
        color: any Matplotlib colour.
    """
    affine, ax = _affine("frames", frames), _axes(ax)
    _show(ax, "image", image)
    turn = torch.linspace(0, 2 * math.pi, 33, dtype=torch.float32)
    outline = torch.cat([turn.new_zeros(2, 1), radius * torch.stack([turn.cos(), turn.sin()])], dim=1)
    affine = affine[affine.flatten(1).any(1)]
    lines = ((affine[..., :2, None] * outline).sum(-2) + affine[..., 2:]).transpose(1, 2)
    ax.add_collection(LineCollection(list(lines.numpy()), colors=color, linewidths=0.8), autolim=False)
    return ax


@documented(_ARGUMENTS)
def matches(
    first_image: Tensor,
    second_image: Tensor,
    first: Features | Keypoints | Tensor,
    second: Features | Keypoints | Tensor,
    matches: Matches,
    *,
    correct: Tensor | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two images side by side, a line for each match. With ``correct``, a bool for each slot, the others are red.

    Args:
        first_image: the image on the left, ``(C,H,W)``.
        second_image: the image on the right.
        first: the :class:`Features` of the first image.
        second: those of the second.
        matches: the :class:`Matches` between them.
        correct: ``(K,)`` bools. If given, these matches are green and the others red.
    """
    if not isinstance(matches, Matches):
        raise TypeError(f"matches must be Matches, as match() returns, got {type(matches).__name__}")
    valid, partners = _single("matches", matches.valid, 1), _single("matches", matches.indices, 1)
    start, end = _affine("first", first)[valid, :, 2], _affine("second", second)[partners[valid], :, 2]
    ax = _axes(ax, 12, 6)
    height, width = _show(ax, "first_image", first_image)
    left = round(1.02 * width)
    other_height, other_width = _show(ax, "second_image", second_image, left)
    colors = colormaps["turbo"](0.1 + 0.8 * start[:, 1].numpy() / height)
    if correct is not None:
        colors = np.where(_single("correct", correct, 1)[valid, None].numpy(), [0.2, 1, 0.4, 1], [1, 0.1, 0.1, 1])
    lines = torch.stack([start, end + torch.tensor([left, 0])], dim=1).numpy()
    ax.add_collection(LineCollection(list(lines), colors=colors, linewidths=0.6, alpha=0.7))
    ax.scatter(lines[..., 0].ravel(), lines[..., 1].ravel(), s=4, c=colors.repeat(2, 0), linewidths=0)
    ax.set(xlim=(-0.5, left + other_width - 0.5), ylim=(max(height, other_height) - 0.5, -0.5))
    return ax


@documented(_ARGUMENTS)
def sift_descriptor(
    descriptor: Tensor, patch: Tensor | None = None, *, spatial_bins: int = 4, ax: Axes | None = None
) -> Axes:
    """One descriptor's grid, over its ``patch`` if given. In each cell, spokes point from dark to bright.

    Args:
        descriptor: one descriptor, ``(D,)``.
        patch: the patch ``(C,P,P)`` to draw it over, or None.
        spatial_bins: the number of cells along each side.
    """
    values, cells = _single("descriptor", descriptor, 1).float(), checks.integer("spatial_bins", spatial_bins, 1)
    if len(values) == 0 or len(values) % cells**2:
        raise ValueError(f"descriptor must have a multiple of spatial_bins² = {cells**2} values, got {len(values)}")
    ax = _axes(ax, 5, 5)
    side = cells if patch is None else _show(ax, "patch", patch)[1]
    values, cell = values.reshape(cells, cells, -1, 1), side / cells
    edges = torch.arange(cells + 1, dtype=torch.float32) * cell - 0.5
    centres = torch.stack(torch.meshgrid(edges[:-1], edges[:-1], indexing="xy"), -1)[:, :, None] + cell / 2
    angles = torch.arange(values.shape[2], dtype=torch.float32) * (2 * math.pi / values.shape[2])
    tips = centres + torch.stack([angles.cos(), angles.sin()], -1) * values * (0.48 * cell / values.max().clamp(1e-12))
    spokes = torch.stack([centres.expand_as(tips), tips], dim=-2).flatten(0, 2)
    ax.add_collection(LineCollection(list(spokes.numpy()), colors="tab:orange", linewidths=1.6))
    ax.scatter(centres[..., 0].numpy(), centres[..., 1].numpy(), s=12, color="tab:cyan", zorder=3)
    for draw in (ax.hlines, ax.vlines):
        draw(edges.numpy(), -0.5, side - 0.5, colors="tab:cyan", linewidths=0.8, clip_on=False)
    ax.set(xlim=(-0.5, side - 0.5), ylim=(side - 0.5, -0.5), aspect="equal")
    ax.set_axis_off()
    return ax


@documented(_ARGUMENTS)
def scale_space(space: ScaleSpace, *, dog: bool = False, ax: Axes | None = None) -> Axes:
    """A row for each octave, each level labelled with its sigma; with ``dog``, their differences.

    Args:
        space: the :class:`ScaleSpace` of one grey image.
        dog: whether to show the differences of neighbouring levels.
    """
    check_space(space)
    octaves = [_single("space", octave, 3).float() for octave in (space.dog if dog else space.octaves)]
    across, down = 1.03 * space.width, 1.03 * space.height
    ax = _axes(ax, 12, min(12 * len(octaves) * down / (len(octaves[0]) * across), 24))
    values = torch.cat([octave.flatten() for octave in octaves]).nan_to_num(0, 0, 0)
    low, high = (-0.5 * values.abs().max(), 0.5 * values.abs().max()) if dog else (values.min(), values.max())
    style: dict[str, Any] = {"cmap": "RdBu_r" if dog else "gray", "vmin": float(low), "vmax": float(high)}
    box = {"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0}
    for row, (octave, sigmas) in enumerate(zip(octaves, space.sigmas.tolist())):
        for column, (level, sigma) in enumerate(zip(octave, sigmas)):
            left, top = column * across, row * down
            ax.imshow(level.numpy(), extent=(left, left + space.width, top + space.height, top), **style)
            ax.text(left, top, f"σ = {sigma:.3g}", fontsize=8, va="top", bbox=box)
    ax.set(xlim=(0, len(octaves[0]) * across), ylim=(len(octaves) * down, 0))
    ax.set_axis_off()
    return ax


@documented(_ARGUMENTS)
def label_map(labels: Tensor, bins: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Labels from :class:`LocalBinaryPattern`, or the likeliest ones of one channel's :class:`LBPLabelMap`.

    Args:
        labels: one channel's labels ``(H,W)``, or its soft map ``(bins,H,W)``.
        bins: the number of labels, which sets the colours. None takes it from the data.
    """
    if tensors.tensor("labels", labels).is_floating_point():
        bins, labels = len(_single("labels", labels, 3)), labels.argmax(-3)
    values = _single("labels", labels, 2)
    bins = int(values.max()) + 1 if bins is None else checks.integer("bins", bins, 1)
    ax, colors = _axes(ax), colormaps["turbo"].resampled(min(bins, 256))
    shown = ax.imshow(values.numpy(), cmap=colors, vmin=-0.5, vmax=bins - 0.5, interpolation="nearest")
    ax.figure.colorbar(shown, ax=ax, label="label", shrink=0.8, ticks=MaxNLocator(integer=True))
    ax.set_axis_off()
    return ax


@documented(_ARGUMENTS)
def histogram(values: Tensor, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """One histogram or descriptor, bin by bin. Draw several into one ``ax``, each with a ``label``, to compare them.

    Args:
        values: the ``(D,)`` values.
        label: their name in the legend, or None.
    """
    heights, ax = _single("values", values, 1).float().numpy(), _axes(ax, 8, 3)
    ax.stairs(heights, np.arange(len(heights) + 1) - 0.5, fill=True, alpha=0.6, label=label)
    ax.set(xlabel="bin", xlim=(-0.5, len(heights) - 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label is not None:
        ax.legend()
    return ax
