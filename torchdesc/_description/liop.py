"""The local intensity order pattern descriptor."""

import math

import torch
from torch import Tensor

from torchdesc._description.patches import PatchDescriptor, check_patches
from torchdesc._primitives.gradients.normalization import normalize_rows
from torchdesc._primitives.liop.liop_histograms import Sampling, liop_histograms
from torchdesc._primitives.liop.ranks import pixels_at_ranks
from torchdesc._primitives.liop.scales import has_contrast, liop_scales
from torchdesc._primitives.liop.soft_liop_histograms import soft_liop_histograms
from torchdesc._primitives.shared import order_tables as orders
from torchdesc._primitives.shared.circle import patch_neighbours
from torchdesc._primitives.shared.orders import DeviceOrders, sum_into_bins
from torchdesc._settings.binning import BINNING_ARGUMENTS, Binned
from torchdesc._settings.help import documented
from torchdesc._types import checks, tensors
from torchdesc._types.divergence import showing_divergence
from torchdesc._types.tables import Tables

_MAX_NEIGHBORS = {"all": 6, "runs2": orders.MAX_POINTS}


@documented(BINNING_ARGUMENTS)
class LIOPDescriptor(Binned, PatchDescriptor):
    """VLFeat's LIOP: patches ``(...,C,P,P)`` to ``(...,144·C)``. Flat patches and those not finite give zeros.

    The pattern varies fastest, then the rank bin and the channel. ``length`` is the length for one channel.

    Args:
        patch_size: ``P``, the patches' side in pixels.
        neighbors: the number of samples around each pixel: 2 to 6, or up to 8 with ``patterns="runs2"``.
        spatial_bins: the number of regions of equal area, from the darkest pixels to the brightest.
        radius: the samples' distance from their pixel, in the patch's pixels.
        threshold: a pair of samples adds to the pattern's weight if their intensities differ by more than this.
        relative_threshold: whether threshold and temperature are shares of the pooled pixels' range, and not
            intensities.
        patterns: ``"all"`` counts every order. ``"runs2"`` counts those that rise once and fall once around the circle.
        temperature: the difference of intensities over which a soft step rises.
        as_bytes: whether to return ``round(255·d)`` as ``uint8``, which has no gradient.

    >>> import torch, torchdesc as td
    >>> td.LIOPDescriptor(binning="soft")(torch.rand(10, 1, 41, 41)).shape
    torch.Size([10, 144])
    """

    def __init__(
        self,
        patch_size: int = 41,
        neighbors: int = 4,
        spatial_bins: int = 6,
        radius: float = 6.0,
        threshold: float = 5 / 255,
        relative_threshold: bool = True,
        patterns: str = "all",
        binning: str = "hard",
        temperature: float = 0.02,
        learn_temperature: bool = False,
        *,
        as_bytes: bool = False,
    ) -> None:
        super().__init__(binning, temperature, learn_temperature)
        self.patch_size = checks.integer("patch_size", patch_size, 3, 1024)
        self.patterns = checks.choice("patterns", patterns, orders.PATTERNS)
        name = f"neighbors, with patterns={patterns!r},"
        self.neighbors = checks.integer(name, neighbors, 2, _MAX_NEIGHBORS[patterns])
        self.spatial_bins = checks.integer("spatial_bins", spatial_bins, 1)
        largest = (self.patch_size - 1) // 2
        self.radius = checks.number(f"radius, with patch_size={patch_size},", radius, high=largest, positive=True)
        self.threshold = checks.number("threshold", threshold)
        self.relative_threshold = checks.flag("relative_threshold", relative_threshold)
        self.as_bytes = checks.flag("as_bytes", as_bytes)

        self._orders = DeviceOrders(self.neighbors, patterns, by_argsort=True)
        settings = f"neighbors={neighbors} and spatial_bins={spatial_bins}"
        self.length = checks.descriptor_length(self.spatial_bins * self._orders.bins, settings)
        geometry = self.patch_size, self.neighbors, self.radius
        arrays = dict(zip(Sampling._fields, patch_neighbours(*geometry)))
        self._places = Tables(f"patch neighbours {geometry}", **arrays)
        self._pooled = len(self._places.arrays["pixels"])
        if self._pooled < self.spatial_bins:
            raise ValueError(
                f"spatial_bins must be at most the {self._pooled} pixels that radius={radius} leaves to pool with "
                f"patch_size={patch_size}, got {spatial_bins}; use a smaller radius or a larger patch"
            )

    def forward(self, patches: Tensor) -> Tensor:
        check_patches(patches, self.patch_size)
        return self._describe(tensors.to_float(patches), tensors.output_dtype(patches))

    def _describe(self, patches: Tensor, dtype: torch.dtype) -> Tensor:
        patches, side, _ = tensors.with_fixed_size(patches)
        tensors.elements("the descriptors", math.prod(patches.shape[:-2]) * self.length)
        descriptors = self._bin(patches.reshape(-1, side, side), self._hard, self._soft)
        descriptors = descriptors.reshape(*patches.shape[:-3], patches.shape[-3] * self.length)
        if self.as_bytes:
            return (255 * descriptors.detach()).round().to(torch.uint8)
        return descriptors.to(dtype)

    @property
    def patch_side(self) -> int:
        return self.patch_size

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each descriptor reads."""
        sampling, pitch = self._sampling(mask), self.patch_size + 2
        right, down = (sampling.right > 0).long(), pitch * (sampling.down > 0)
        corners = sampling.corners + torch.stack([0 * right, right, down, right + down])
        padded = torch.nn.functional.pad(mask, (1, 1, 1, 1), value=math.inf).flatten(1)
        read = torch.cat([mask.flatten(1)[:, sampling.pixels], padded[:, corners.flatten()]], 1)
        return read.amin(1)[:, None, None, None]

    def _sampling(self, like: Tensor) -> Sampling:
        pixels, corners = [self._places.on_device(name, like, torch.int64) for name in ("pixels", "corners")]
        return Sampling(pixels, corners, self._places.on_device("right", like), self._places.on_device("down", like))

    def _hard(self, patches: Tensor) -> Tensor:
        labels = self._orders.labels(patches)
        settings = self._orders.bins, self.spatial_bins, self.threshold, self.relative_threshold
        histograms = liop_histograms(patches, self._sampling(patches), labels, *settings)
        return normalize_rows(torch.where(has_contrast(patches), histograms, 0).flatten(1))

    def _soft(self, patches: Tensor) -> Tensor:
        sampling = self._sampling(patches)
        # The darkest and the brightest pooled pixel, then the two on either side of each border between rank bins.
        count, size = self._pooled, self._pooled // self.spatial_bins
        ranks = [0, count - 1, *[region * size - side for region in range(1, self.spatial_bins) for side in (1, 0)]]
        ranked = pixels_at_ranks(patches.detach(), sampling.pixels, tuple(ranks))
        temperature = self._temperature_like(patches)
        scales = liop_scales(showing_divergence(patches), temperature, ranked, self.threshold, self.relative_threshold)
        leaves = soft_liop_histograms(*scales, sampling, self._orders.draws(patches))
        histograms = sum_into_bins(leaves, self._orders.leaves(patches), self._orders.bins)
        return normalize_rows(histograms.flatten(1))
