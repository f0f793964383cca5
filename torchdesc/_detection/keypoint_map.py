"""A dense, differentiable form of the detector's first tests."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdesc._base import checks
from torchdesc._base.binning import Binned
from torchdesc._base.numerics import TINY
from torchdesc._base.scale_space import ScaleSpace, check_space
from torchdesc._primitives.chunks import recomputed
from torchdesc._primitives.extrema import is_candidate, reduce_neighbours
from torchdesc._primitives.quadratic import CANDIDATE_SHARE, edge_margin


def _soft_maximum(first: Tensor, second: Tensor) -> Tensor:
    """``logaddexp``, whose own second derivative overflows."""
    top = torch.maximum(first, second).detach()
    return top + ((first - top).exp() + (second - top).exp()).log()


def _curvatures(dog: Tensor) -> tuple[Tensor, Tensor]:
    """Trace and determinant of the spatial Hessian at the interior of ``(..., levels, h, w)``."""
    d = dog[..., 1:-1, :, :]
    twice = 2 * d[..., 1:-1, 1:-1]
    xx, yy = d[..., 1:-1, 2:] + d[..., 1:-1, :-2] - twice, d[..., 2:, 1:-1] + d[..., :-2, 1:-1] - twice
    xy = (d[..., 2:, 2:] + d[..., :-2, :-2] - d[..., 2:, :-2] - d[..., :-2, 2:]) / 4
    return xx + yy, xx * yy - xy * xy


class DoGKeypointMap(Binned):
    """A :class:`ScaleSpace` to a list with one map for each octave, ``(B,C,S,h,w)``, of values from 0 to 1.

    Hard binning marks the detector's candidates that pass its edge test: strict extrema of their 26 neighbours
    beyond ``0.8 · peak_threshold``. Soft binning turns each test into a sigmoid, so a loss can raise or lower a
    keypoint anywhere. Map level ``s`` has the scale ``space.sigmas[octave, s + 1]``; the border pixels are zero.

    Args:
        peak_threshold: as for :class:`DoGDetector`.
        edge_threshold: as for :class:`DoGDetector`; None leaves the edge test out.
        binning: ``"hard"``, ``"soft"`` or ``"straight_through"``.
        temperature: in units of the difference of Gaussians, whose peaks are about 0.01 to 0.1.
        learn_temperature: make the temperature a parameter.

    >>> import torch, torchdesc as td
    >>> maps = td.DoGKeypointMap()(td.GaussianPyramid(first_octave=0)(torch.rand(2, 1, 32, 48)))
    >>> [tuple(octave.shape) for octave in maps]
    [(2, 1, 3, 32, 48), (2, 1, 3, 16, 24)]
    """

    def __init__(
        self,
        peak_threshold: float = 0.0,
        edge_threshold: float | None = 10.0,
        binning: str = "soft",
        temperature: float = 0.001,
        learn_temperature: bool = False,
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.peak_threshold = checks.number("peak_threshold", peak_threshold)
        self.edge_threshold = None if edge_threshold is None else checks.number("edge_threshold", edge_threshold, low=1)

    def forward(self, space: ScaleSpace) -> list[Tensor]:
        check_space(space)
        maps = []
        for dog in space.dog:
            if min(dog.shape[-2:]) < 3:
                maps.append(dog[..., 1:-1, :, :] - dog[..., 1:-1, :, :])
            else:
                maps.append(F.pad(self._bin(dog, self._hard, lambda dog: recomputed(self._soft, dog)), (1, 1, 1, 1)))
        return [octave.to(space.dtype) for octave in maps]

    def _hard(self, dog: Tensor) -> Tensor:
        found = is_candidate(dog, self.peak_threshold)
        if self.edge_threshold is not None:
            found = found & (edge_margin(*_curvatures(dog), self.edge_threshold) > 0)
        return found.to(dog.dtype)

    def _soft(self, dog: Tensor) -> Tensor:
        def is_highest(values: Tensor) -> Tensor:
            """The centre's share of a softmax over the 27, times the soft peak test."""
            centre = values[..., 1:-1, 1:-1, 1:-1]
            floor = CANDIDATE_SHARE * self.peak_threshold / self.temperature
            return (centre - reduce_neighbours(values, _soft_maximum)).sigmoid() * (centre - floor).sigmoid()

        found = is_highest(dog / self.temperature) + is_highest(-dog / self.temperature)
        if self.edge_threshold is None:
            return found
        trace, determinant = _curvatures(dog)
        # Dividing by the Hessian's norm gives the margin the units of the temperature.
        norm = ((trace * trace - 2 * determinant).clamp(min=0) + TINY).sqrt()
        return found * (edge_margin(trace, determinant, self.edge_threshold) / norm / self.temperature).sigmoid()
