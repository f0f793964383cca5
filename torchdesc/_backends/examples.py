"""Small arguments for each primitive, on which a kernel is held to its definition."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdesc._base.layout import UNUSED, Layout
from torchdesc._dispatch.choice import use_kernels
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._dispatch.signature import Arguments
from torchdesc._patterns import codes
from torchdesc._patterns.circle import Ring, make_ring, patch_neighbours
from torchdesc._patterns.orders import MAX_POINTS, order_table
from torchdesc._primitives.binary_patterns import Labelling
from torchdesc._primitives.dominant_angles import dominant_angles
from torchdesc._primitives.liop_histograms import Sampling
from torchdesc._primitives.normalization import Normalization
from torchdesc._primitives.order_patterns import Ordering
from torchdesc._primitives.peak_fits import Peaks
from torchdesc._primitives.peak_frames import Filling
from torchdesc._primitives.peak_maps import PeakTests
from torchdesc._primitives.peak_measures import measure_peaks
from torchdesc._primitives.peaks import Search, find_peaks
from torchdesc._primitives.pyramid import gaussian_pyramid
from torchdesc._primitives.shared.cells import Grid
from torchdesc._primitives.shared.filters import blur
from torchdesc._primitives.shared.orders import DeviceOrders
from torchdesc._primitives.shared.windows import Extent
from torchdesc._primitives.sift_histograms import Bins
from torchdesc._primitives.soft_order_patterns import SoftOrdering

_NORMALIZATION = Normalization(least=0.0, floor=0.0, clip=0.2, root=True)


@dataclass
class Examples:
    """Seeded float32 on the CPU: a smooth image of about ``side`` pixels a side, and ``count`` keypoints or patches.

    The other fields are the settings for which a kernel may be compiled anew. A kernel's ``variant`` takes them from
    the user's call, so the check runs the very code that the call will run.
    """

    side: int = 20
    count: int = 3
    doubled: bool = True
    wide_blur: bool = False
    cells: int = 4
    directions: int = 8
    length: int = 128
    ring: Ring | None = None
    mapping: str = "u2"
    weighted: bool = False
    order_bins: int = 720
    neighbours: int = 4
    pooled: int = 673
    from_own_match: bool = False

    def arguments(self, name: str) -> Arguments:
        self._generator = torch.Generator().manual_seed(0)
        groups = self._vectors, self._rings, self._patches, self._detection, self._windows
        with use_kernels(False):  # Definitions call other primitives, which would compile their CPU kernels.
            found = next(made[name] for group in groups if name in (made := group()))
        return {key: found[key] for key in PRIMITIVES[name].signature.names}

    def _random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float32)

    def _image(self, least_side: int = 0, margin: int = 0) -> Tensor:
        side = max(self.side, least_side) + 2 * margin
        return blur(self._random(1, side, side + 3), 1.2)

    @functools.cached_property
    def _space(self) -> Arguments:
        layout = Layout(
            self.side, self.side + 3, -int(self.doubled), num_octaves=2, levels_per_octave=3, base_sigma=1.6
        )
        images, first_blur = self._image(), 9.0 if self.wide_blur else layout.first_blur(0.5)
        data = gaussian_pyramid.definition(images, layout, first_blur)
        return {"images": images, "layout": layout, "first_blur": first_blur, "data": data, "mask": None}

    def _detection(self) -> dict[str, Arguments]:
        space, data, layout = self._space, self._space["data"], self._space["layout"]
        search = Search(peak_threshold=0.0, edge_threshold=10.0, slots=self.count, scale_power=0.0)
        peaks = find_peaks.definition(data, None, layout, search)
        measures = measure_peaks.definition(data[:, None], peaks, layout)
        framing = measures._asdict() | dominant_angles.definition(measures.histograms, 4)._asdict()
        framing |= {"heights": measures.scores, "levels": peaks.levels, "filling": Filling(self.count + 1, 0.0, True)}
        temperature = torch.tensor(0.002, dtype=torch.float32)
        return {
            "gaussian_pyramid": space,
            "find_peaks": space | {"search": search},
            "without_duplicates": space | {"peaks": Peaks(*[field.repeat_interleave(2, 1) for field in peaks])},
            "fit_peaks": space | {"data": data[:, None], "peaks": peaks},
            "measure_peaks": space | {"data": data[:, None], "peaks": peaks},
            "frames_of_peaks": space | framing,
            "soft_peak_map": {
                "octave": layout.split(data)[1],
                "temperature": temperature,
                "tests": PeakTests(0.0, 10.0),
            },
        }

    def _windows(self) -> dict[str, Arguments]:
        slots, bins = (1, self.count), Bins(self.cells, self.directions, window=2.0)
        levels = torch.arange(self.count)[None] % 3 + 1
        levels[0, 1:][-1:] = UNUSED
        centres = 2 * self.side * self._random(*slots, 2)
        frames = self._space | {"data": self._space["data"][:, None], "levels": levels, "centres": centres}
        shapes = torch.eye(2, dtype=torch.float32) + 0.3 * self._random(*slots, 2, 2)
        cells = {"to_cells": shapes / 6, "turns": shapes, "bins": bins, "extent": Extent(48.0, any_size=False)}
        similar = torch.cat([centres / 2, 1 + 4 * self._random(*slots, 1), 7 * self._random(*slots, 1)], -1)
        placing = {
            "frames": similar,
            "valid": levels >= 0,
            "own_levels": None,
            "sizes": (0.7, 1.5),
            "magnification": 3.0,
        }
        dense = {"images": self._image(4 * self.cells), "cell": 4, "stride": 1, "bins": bins}
        return {
            "orientation_histograms": frames
            | {"sigmas": 2 + self._random(*slots), "extent": Extent(14.0, any_size=False)},
            "place_cells": frames | placing,
            "frame_histograms": frames | cells,
            "sample_patches": frames | {"affine": torch.cat([shapes, centres[..., None]], -1), "size": 19},
            "dense_descriptors": dense | {"normalization": _NORMALIZATION},
        }

    def _rings(self) -> dict[str, Arguments]:
        ring = self.ring or make_ring(8, 1.0, "bilinear")
        # Only the pixels that a wide ring reads would matter, so its image is not worth smoothing.
        margin, points = ring.margin, ring.points()
        images = 50 * self._image(margin=margin) if margin < 32 else 5 * self._random(1, 2 * margin + 4, 2 * margin + 5)
        weights = self._random(1, images.shape[1] - 2 * margin, images.shape[2] - 2 * margin) if self.weighted else None
        pooling = {"images": images, "weights": weights, "grid": Grid(2, 1), "ring": ring}
        table = torch.tensor(codes.necklace_labels(points)) if self.mapping == "ri" else None
        binary = pooling | {"labelling": Labelling(self.mapping, codes.count_bins(points, self.mapping), table)}
        ordering = Ordering(torch.tensor(order_table(6, "all").labels) % self.order_bins, self.order_bins, False)
        orders = pooling | {"ring": make_ring(6, margin, "bilinear"), "ordering": ordering}
        names = "binary_labels", "binary_histograms", "soft_binary_labels", "soft_binary_histograms"
        found = dict.fromkeys(names, binary) | dict.fromkeys(("order_labels", "order_histograms"), orders)
        return found | {"ring_variances": pooling} | (self._soft_orders(pooling) if points <= MAX_POINTS else {})

    def _soft_orders(self, pooling: Arguments) -> dict[str, Arguments]:
        ring = self.ring or make_ring(4, 1.0, "bilinear")
        images, points = pooling["images"], ring.points()
        table = DeviceOrders(points, "all" if points <= 5 else "runs2", rotation_invariant=points > 4)
        ordering = SoftOrdering(table.leaves(images), table.bins, drop_ties=points <= 4, has_rest=False)
        orders = pooling | {"ring": ring, "draws": table.draws(images), "ordering": ordering}
        return {
            "soft_order_histograms": orders,
            "soft_order_labels": orders | {"ordering": ordering._replace(has_rest=True)},
        }

    def _patches(self) -> dict[str, Arguments]:
        side = 41 if self.pooled <= 673 else 91
        patches = blur(self._random(max(self.count - 1, 1), side, side), 1.0)
        table = DeviceOrders(self.neighbours, "all" if self.neighbours <= 5 else "runs2", by_argsort=True)
        pixels, corners, right, down = [
            torch.tensor(values[..., : self.pooled]) for values in patch_neighbours(side, self.neighbours, 6.0)
        ]
        given = {"patches": patches, "sampling": Sampling(pixels, corners, right.float(), down.float())}
        hard = {"labels": table.labels(patches), "bins": table.bins, "threshold": 0.02, "relative": True}
        soft = {
            "borders": (0.4 + 0.2 * self._random(len(patches), 5)).sort().values,
            "units": 0.01 + 0.01 * self._random(len(patches)),
            "thresholds": 1 + self._random(len(patches)),
            "draws": table.draws(patches),
        }
        return {
            "patch_histograms": given | {"bins": Bins(self.cells, self.directions, window=2.0)},
            "pixels_at_ranks": given | {"pixels": pixels, "ranks": (0, self.pooled // 3, self.pooled - 1)},
            "liop_histograms": given | hard | {"regions": min(6, self.pooled)},
            "soft_liop_histograms": given | soft,
        }

    def _vectors(self) -> dict[str, Arguments]:
        first, second = self._random(1, self.count + 2, self.length), self._random(1, self.count + 5, self.length)
        sets = {
            "first": first,
            "second": second,
            "first_valid": first[..., 0] > 0.2,
            "second_valid": second[..., 0] > 0.2,
        }
        frames = self._random(1, self.count + 5, 2, 3)
        frames = torch.eye(2, 3, dtype=torch.float32) + frames * frames.new_tensor([0.1, 0.1, 100.0])
        slots = torch.arange(self.count + 5)[None]
        pairs = {"ours": frames, "theirs": frames + 0.1 * self._random(*frames.shape), "partners": slots}
        return {
            "fit_local_maps": pairs
            | {
                "neighbours": (slots[..., None] + torch.arange(8)) % slots.shape[1],
                "from_own_match": self.from_own_match,
            },
            "dominant_angles": {"histograms": self._random(1, self.count, 36), "count": 4},
            "normalize_sift": {"histograms": first[0] ** 8, "normalization": _NORMALIZATION},
            "normalize_rows": {"values": first[0]},
            "nearest_neighbours": sets,
            "nearest_points": {
                "queries": self._random(1, self.count, 2),
                "points": self._random(1, self.count + 5, 2),
                "valid": sets["second_valid"],
                "count": 4,
            },
            "find_matches": sets | {"ratio": 0.99, "mutual": True},
            "pair_distances": sets | {"indices": torch.arange(self.count + 2)[None] - 1},
            "matrix_product": {"left": first, "right": second.mT},
        }
