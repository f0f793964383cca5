"""Small arguments for the primitives of this folder."""

import torch

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.keypoints.dominant_angles import dominant_angles
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peak_frames import Filling
from torchdesc._primitives.keypoints.peak_maps import PeakTests
from torchdesc._primitives.keypoints.peaks import Search, find_peaks
from torchdesc._primitives.scale_space.examples import for_gaussian_pyramid, some_places
from torchdesc._primitives.shared.examples import Examples
from torchdesc._primitives.shared.windows import Extent


def _search(slots: int) -> Search:
    return Search(peak_threshold=0.0, edge_threshold=10.0, slots=slots, scale_power=0.0)


def for_find_peaks(given: Examples, least: int = 40) -> Arguments:
    """Levels of pure noise have thousands of extrema in few pixels."""
    layout = for_gaussian_pyramid(given)["layout"]
    data = given.random(given.batch, layout.length())
    return dict(data=data, mask=None, layout=layout, search=_search(given.slots(least)))


def for_without_duplicates(given: Examples) -> Arguments:
    space = for_find_peaks(given, least=550)
    twins = Peaks(*[field.repeat_interleave(2, 1) for field in find_peaks(**space)])
    return dict(data=space["data"], peaks=twins, layout=space["layout"])


def for_fit_peaks(given: Examples) -> Arguments:
    places = some_places(given)
    peaks = find_peaks(places.data[:, 0], None, places.layout, _search(given.slots(70)))
    return dict(data=places.data, peaks=peaks, layout=places.layout)


for_measure_peaks = for_fit_peaks


def for_frames_of_peaks(given: Examples) -> Arguments:
    places = some_places(given, least=1100)
    images, peaks = places.levels.shape
    orientations = dominant_angles(given.random(images, peaks, 36), 4)
    return dict(
        centres=places.centres,
        sigmas=2 + given.random(images, peaks),
        heights=given.random(images, peaks).sort(descending=True).values,
        levels=places.levels,
        angles=orientations.angles,
        exists=orientations.exists & (places.levels >= 0)[..., None],
        layout=places.layout,
        filling=Filling(3 * peaks, scale_power=0.0, is_sorted=True),
    )


def for_soft_peak_map(given: Examples) -> Arguments:
    places = some_places(given)
    octave = places.layout.split(places.data[:, 0])[1]
    return dict(octave=octave, temperature=torch.tensor(0.002, dtype=torch.float32), tests=PeakTests(0.0, 10.0))


def for_orientation_histograms(given: Examples) -> Arguments:
    data, layout, levels, centres, _ = some_places(given)
    sigmas = 2 + given.random(*levels.shape)
    extent = Extent(14.0, any_size=False)
    return dict(data=data, levels=levels, centres=centres, sigmas=sigmas, layout=layout, extent=extent)


def for_dominant_angles(given: Examples) -> Arguments:
    return dict(histograms=given.random(given.batch, given.count, 36), count=4)
