"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.gradients.hog_cells import Cells
from torchdesc._primitives.gradients.normalization import Normalization
from torchdesc._primitives.gradients.sift_histograms import Bins
from torchdesc._primitives.scale_space.examples import some_places
from torchdesc._primitives.shared.examples import Examples
from torchdesc._primitives.shared.filters import blur
from torchdesc._primitives.shared.windows import Extent

_NORMALIZATION = Normalization(least=0.0, floor=0.0, clip=0.2, root=True)


def _bins(given: Examples) -> Bins:
    return Bins(given.cells, given.directions, window=2.0)


def for_place_cells(given: Examples) -> Arguments:
    places = some_places(given, least=140)
    sigmas = 1 + 4 * given.random(*places.levels.shape, 1)
    angles = 7 * given.random(*places.levels.shape, 1)
    frames = torch.cat([places.centres / 2, sigmas, angles], -1)
    valid = places.levels >= 0
    return dict(frames=frames, valid=valid, own_levels=None, layout=places.layout, sizes=(0.7, 1.5), magnification=3.0)


def for_frame_histograms(given: Examples) -> Arguments:
    places = some_places(given)
    return dict(
        data=places.data,
        levels=places.levels,
        centres=places.centres,
        to_cells=places.shapes / 6,
        turns=places.shapes,
        layout=places.layout,
        bins=_bins(given),
        extent=Extent(48.0, any_size=False),
    )


def for_patch_histograms(given: Examples) -> Arguments:
    return dict(patches=blur(given.random(given.count, 41, 41), 1.0), bins=_bins(given))


def for_dense_descriptors(given: Examples) -> Arguments:
    span = 4 * given.cells
    images = given.images(span + 3, span + 36)
    return dict(images=images, cell=4, stride=1, bins=_bins(given), normalization=_NORMALIZATION)


def _rows(given: Examples) -> Tensor:
    return given.random(given.count + 1024 // given.length, given.length)


def for_normalize_sift(given: Examples) -> Arguments:
    """The power makes a few values large enough to be clipped."""
    return dict(histograms=_rows(given) ** 8, normalization=_NORMALIZATION)


def for_normalize_rows(given: Examples) -> Arguments:
    return dict(values=_rows(given))


def for_hog_cells(given: Examples) -> Arguments:
    images = torch.stack([given.images(), given.images()], 1)
    return dict(images=images, cells=Cells(size=5, orientations=given.directions, levels=0.0))


def for_soft_hog_cells(given: Examples) -> Arguments:
    return dict(for_hog_cells(given), sharpness=torch.tensor(9.0, dtype=torch.float32))


def for_hog_blocks(given: Examples) -> Arguments:
    side = max(given.side // 8, 13)
    return dict(cells=given.random(given.batch, given.length // 4, side, side + 1) ** 8, size=2, norm="L2-Hys")
