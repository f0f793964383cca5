"""A dense, differentiable form of the detector's first tests."""

from torch import Tensor

from torchdesc._detection.detector import DoGDetector
from torchdesc._primitives.keypoints.peak_maps import PeakTests, peak_map, soft_peak_map
from torchdesc._settings.binning import BINNING_ARGUMENTS, Binned
from torchdesc._settings.help import documented
from torchdesc._types import checks
from torchdesc._types.scale_space import ScaleSpace, check_space


@documented(BINNING_ARGUMENTS, DoGDetector)
class DoGKeypointMap(Binned):
    """A :class:`ScaleSpace` to a list with one map for each octave, ``(B,C,S,h,w)``, of values from 0 to 1.

    Hard binning marks the detector's candidates that pass its edge test: strict extrema of their 26 neighbours
    beyond ``0.8 · peak_threshold``. Soft binning turns each test into a sigmoid, so a loss can raise or lower a
    keypoint anywhere. Map level ``s`` has the scale ``space.sigmas[octave, s + 1]``; the border pixels are zero.

    Args:
        edge_threshold: the largest ratio of a peak's two curvatures. None leaves the edge test out.
        temperature: the difference of Gaussians over which a soft test rises. Peaks are about 0.01 to 0.1 high.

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
        tests = PeakTests(self.peak_threshold, self.edge_threshold)

        def soft(octave: Tensor) -> Tensor:
            return soft_peak_map(octave.flatten(0, -4), octave.new_ones(()) * self.temperature, tests)

        maps = []
        for octave in space.octaves:
            if min(octave.shape[-2:]) < 3:
                maps.append(octave[..., 1:-2, :, :] - octave[..., 1:-2, :, :])
            else:
                found = self._bin(octave, lambda octave: peak_map(octave.flatten(0, -4), tests), soft)
                maps.append(found.unflatten(0, octave.shape[:-3]))
        return [octave.to(space.dtype) for octave in maps]
