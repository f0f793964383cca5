"""What binary and order patterns share at each pixel: labels, and soft label maps."""

from typing import Protocol

import torch
from torch import Tensor

from torchdesc._description.pooling import padded_channels
from torchdesc._description.support import KnowsItsSupport, least_on_rings
from torchdesc._primitives.shared.circle import Ring
from torchdesc._settings.binning import Binned
from torchdesc._settings.module import Configured
from torchdesc._types import tensors


class Operator(Protocol):
    """Labels padded channels ``(N,H,W)``. Its soft labels hold ``soft_values`` for each pixel on the way."""

    ring: Ring
    bins: int
    soft_values: int

    def labels(self, channels: Tensor) -> Tensor: ...

    def soft_labels(self, channels: Tensor) -> Tensor: ...


class PatternLabels(Configured):
    padding: str
    _operator: Operator

    def forward(self, images: Tensor) -> Tensor:
        labels = self._operator.labels(padded_channels(images, self._operator.ring.margin, self.padding).detach())
        return labels.reshape(*images.shape[:-2], *labels.shape[1:])


class PatternMap(Binned, KnowsItsSupport):
    padding: str
    _operator: Operator

    def forward(self, images: Tensor) -> Tensor:
        operator = self._operator
        channels = padded_channels(images, operator.ring.margin, self.padding)
        per_pixel = operator.bins if self.binning == "hard" else operator.soft_values
        tensors.elements("the label map", channels.numel() * per_pixel)
        labels = self._bin(channels, self._hard, self._soft)
        labels = labels.reshape(*images.shape[:-3], images.shape[-3] * operator.bins, *labels.shape[2:])
        return labels.to(tensors.output_dtype(images))

    def least_over_support(self, mask: Tensor) -> Tensor:
        """For :class:`DescriptorLoss`: the least of ``mask``, ``(B,1,H,W)``, over what each pattern reads."""
        return least_on_rings(mask, [self._operator.ring], self.padding)

    def _hard(self, channels: Tensor) -> Tensor:
        every_label = torch.arange(self._operator.bins, device=channels.device)[:, None, None]
        return (self._operator.labels(channels)[:, None] == every_label).to(channels.dtype)

    def _soft(self, channels: Tensor) -> Tensor:
        return self._operator.soft_labels(channels / self.temperature)
