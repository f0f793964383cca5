"""Arguments for each primitive, with the modules' default settings, so that checking a kernel compiles no other."""

import functools

import torch
from torch import Tensor

from torchdesc._base.layout import UNUSED, Layout
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._dispatch.signature import Arguments
from torchdesc._patterns import codes
from torchdesc._patterns.circle import make_ring, patch_neighbours
from torchdesc._patterns.orders import order_table
from torchdesc._primitives.binary_patterns import Labelling
from torchdesc._primitives.liop_histograms import Sampling
from torchdesc._primitives.normalization import Normalization
from torchdesc._primitives.order_patterns import Ordering
from torchdesc._primitives.peak_maps import PeakTests
from torchdesc._primitives.peaks import Search, find_peaks
from torchdesc._primitives.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.cells import Grid
from torchdesc._primitives.shared.filters import blur
from torchdesc._primitives.shared.orders import draws_on_device
from torchdesc._primitives.shared.windows import Extent
from torchdesc._primitives.sift_histograms import Bins

_BINS = Bins(cells=4, directions=8, window=2.0)
_NORMALIZATION = Normalization(least=0.0, floor=0.0, clip=0.2, root=True)


class Examples:
    """Seeded float32 on the CPU: a smooth image of about ``side`` pixels a side, and ``count`` keypoints or patches."""

    def __init__(self, side: int = 20, count: int = 3) -> None:
        self._side, self._count, self._generator = side, count, torch.Generator().manual_seed(0)
        self._images = blur(self._random(1, side, side + 3), 1.2)
        self._layout = Layout(side, side + 3, first_octave=-1, num_octaves=2, levels_per_octave=3, base_sigma=1.6)
        self._groups = [self._vectors, self._rings, self._patches, self._detection, self._windows]
        self._made: dict[str, Arguments] = {}

    def _random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float32)

    @functools.cached_property
    def _data(self) -> Tensor:
        return gaussian_pyramid.definition(self._images, self._layout, self._layout.first_blur(0.5))

    def arguments(self, name: str) -> Arguments:
        while name not in self._made:
            self._made |= self._groups.pop(0)()
        return {key: self._made[name][key] for key in PRIMITIVES[name].signature.names}

    def _detection(self) -> dict[str, Arguments]:
        space: Arguments = {"images": self._images, "layout": self._layout, "data": self._data, "mask": None}
        space["first_blur"] = self._layout.first_blur(0.5)
        search = Search(peak_threshold=0.0, edge_threshold=10.0, slots=self._count, scale_power=0.0)
        peaks = find_peaks.definition(self._data, None, self._layout, search)
        octave, temperature = self._layout.split(self._data)[1], torch.tensor(0.002, dtype=torch.float32)
        return {
            "gaussian_pyramid": space,
            "find_peaks": space | {"search": search},
            "fit_peaks": space | {"data": self._data[:, None], "peaks": peaks},
            "soft_peak_map": {"octave": octave, "temperature": temperature, "tests": PeakTests(0.0, 10.0)},
        }

    def _windows(self) -> dict[str, Arguments]:
        slots, identity = (1, self._count), torch.eye(2, dtype=torch.float32)
        levels, centres = torch.arange(self._count)[None] % 3 + 1, 2 * self._side * self._random(*slots, 2)
        levels[0, -1] = UNUSED
        frames = {"data": self._data[:, None], "levels": levels, "centres": centres, "layout": self._layout}
        shapes = identity + 0.3 * self._random(*slots, 2, 2)
        cells = {"to_cells": shapes / 6, "turns": shapes, "bins": _BINS, "extent": Extent(32.0, any_size=False)}
        dense = {"images": self._images, "cell": 4, "stride": 1, "bins": _BINS, "normalization": _NORMALIZATION}
        return {
            "orientation_histograms": frames
            | {"sigmas": 2 + self._random(*slots), "extent": Extent(14.0, any_size=False)},
            "frame_histograms": frames | cells,
            "sample_patches": frames | {"affine": torch.cat([shapes, centres[..., None]], -1), "size": 19},
            "dense_descriptors": dense,
        }

    def _rings(self) -> dict[str, Arguments]:
        pooling = {"images": 50 * self._images, "weights": None, "grid": Grid(2, 1)}
        binary = pooling | {
            "ring": make_ring(8, 1.0, "bilinear"),
            "labelling": Labelling("u2", codes.count_bins(8, "u2"), None),
        }
        table = order_table(6, "all")
        orders = pooling | {
            "ring": make_ring(6, 6.0, "bilinear"),
            "ordering": Ordering(torch.tensor(table.labels), table.bins, False),
        }
        names = "binary_labels", "binary_histograms", "soft_binary_labels", "soft_binary_histograms"
        return dict.fromkeys(names, binary) | dict.fromkeys(("order_labels", "order_histograms"), orders)

    def _patches(self) -> dict[str, Arguments]:
        patches, table = blur(self._random(self._count - 1, 41, 41), 1.0), order_table(4, "all", by_argsort=True)
        pixels, corners, right, down = map(torch.tensor, patch_neighbours(41, 4, 6.0))
        given = {"patches": patches, "sampling": Sampling(pixels, corners, right.float(), down.float())}
        hard = {
            "labels": torch.tensor(table.labels),
            "bins": table.bins,
            "regions": 6,
            "threshold": 0.02,
            "relative": True,
        }
        soft = {
            "borders": (0.4 + 0.2 * self._random(len(patches), 5)).sort().values,
            "units": 0.01 + 0.01 * self._random(len(patches)),
            "thresholds": 1 + self._random(len(patches)),
            "draws": draws_on_device(table, patches),
        }
        return {
            "patch_histograms": given | {"bins": _BINS},
            "pixels_at_ranks": given | {"pixels": pixels, "ranks": (0, 100, 101, len(pixels) - 1)},
            "liop_histograms": given | hard,
            "soft_liop_histograms": given | soft,
        }

    def _vectors(self) -> dict[str, Arguments]:
        first, second = self._random(1, self._count + 2, 128), self._random(1, self._count + 5, 128)
        valid = {"first_valid": first[..., 0] > 0.2, "second_valid": second[..., 0] > 0.2}
        return {
            "dominant_angles": {"histograms": self._random(1, self._count, 36), "count": 4},
            "normalize_sift": {"histograms": first[0] ** 8, "normalization": _NORMALIZATION},
            "nearest_neighbours": {"first": first, "second": second, **valid},
            "matrix_product": {"left": first, "right": second.mT},
        }
