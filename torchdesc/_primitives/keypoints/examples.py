"""Small arguments for the primitives of this folder."""

import torch

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.keypoints.dominant_angles import dominant_angles
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._primitives.keypoints.peak_frames import Filling
from torchdesc._primitives.keypoints.peak_maps import PeakTests
from torchdesc._primitives.keypoints.peak_measures import measure_peaks
from torchdesc._primitives.keypoints.peaks import Search, find_peaks
from torchdesc._primitives.scale_space.examples import some_places
from torchdesc._primitives.shared.examples import Examples
from torchdesc._primitives.shared.windows import Extent


def for_find_peaks(given: Examples) -> Arguments:
    places = some_places(given)
    search = Search(peak_threshold=0.0, edge_threshold=10.0, slots=given.count, scale_power=0.0)
    return dict(data=places.data[:, 0], mask=None, layout=places.layout, search=search)


def for_without_duplicates(given: Examples) -> Arguments:
    space = for_find_peaks(given)
    twins = Peaks(*[field.repeat_interleave(2, 1) for field in find_peaks(**space)])
    return dict(data=space["data"], peaks=twins, layout=space["layout"])


def for_fit_peaks(given: Examples) -> Arguments:
    space = for_find_peaks(given)
    return dict(data=space["data"][:, None], peaks=find_peaks(**space), layout=space["layout"])


for_measure_peaks = for_fit_peaks


def for_frames_of_peaks(given: Examples) -> Arguments:
    found = for_measure_peaks(given)
    measures = measure_peaks(**found)
    orientations = dominant_angles(measures.histograms, 4)
    return dict(
        centres=measures.centres,
        sigmas=measures.sigmas,
        heights=measures.scores,
        levels=found["peaks"].levels,
        angles=orientations.angles,
        exists=orientations.exists,
        layout=found["layout"],
        filling=Filling(given.count + 1, scale_power=0.0, is_sorted=True),
    )


def for_soft_peak_map(given: Examples) -> Arguments:
    places = some_places(given)
    octave = places.layout.split(places.data[:, 0])[1]
    return dict(octave=octave, temperature=torch.tensor(0.002, dtype=torch.float32), tests=PeakTests(0.0, 10.0))


def for_orientation_histograms(given: Examples) -> Arguments:
    data, layout, levels, centres, _ = some_places(given)
    sigmas = 2 + given.random(1, given.count)
    extent = Extent(14.0, any_size=False)
    return dict(data=data, levels=levels, centres=centres, sigmas=sigmas, layout=layout, extent=extent)


def for_dominant_angles(given: Examples) -> Arguments:
    return dict(histograms=given.random(1, given.count, 36), count=4)
