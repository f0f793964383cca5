"""What the ready-made pipelines share."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchdesc._compat.modes import is_intercepted, needs_gradient
from torchdesc._compat.torch_internals import has_forward_hooks
from torchdesc._dispatch.choice import is_on_host, may_inspect
from torchdesc._dispatch.shared_gradient import may_share_gradient, with_shared_gradient
from torchdesc._dispatch.threads import side_by_side
from torchdesc._extractors.local_features import LocalFeatures
from torchdesc._settings.module import Configured, Settings
from torchdesc._types import tensors
from torchdesc._types.frames import pad_slots
from torchdesc._types.results import Features
from torchdesc._types.scale_space import ScaleSpace

GROUP_PIXELS = 2**19  # On a CPU, a batch is extracted in groups of at most this many pixels, or of one image.
# Each thread holds a scale space. Larger images keep all threads busy one at a time.
_SHARED_PIXELS = 2**21


class ReadyMade(LocalFeatures):
    """Its stages are known to treat images independently, so on a CPU it takes a few at a time.

    Then one scale space's memory serves the next, which is faster, and the peak does not grow with the batch.
    Its settings are those of its stages, and are kept only there.
    """

    # For each stage, the pipeline's names for the settings that it passes on, and the stage's names for them.
    _routes: ClassVar[dict[str, dict[str, str]]] = {}

    @classmethod
    def _passed_to(cls, stage: str, arguments: Settings) -> Settings:
        """Those of a pipeline's arguments that go to a stage, under the stage's names."""
        return {theirs: arguments[ours] for ours, theirs in cls._routes[stage].items()}

    def __getattr__(self, name: str) -> Any:
        for stage, names in self._routes.items():
            if name in names:
                return getattr(super().__getattr__(stage), names[name])
        return super().__getattr__(name)

    def _change(self, changes: Settings) -> None:
        updates = []
        for stage, names in self._routes.items():
            if given := [name for name in changes if name in names]:
                module, update = getattr(self, stage), {names[name]: changes[name] for name in given}
                if not (isinstance(module, Configured) and set(update) <= set(module._defaults)):
                    raise TypeError(f"{stage} must have the setting {given[0]}, got a {type(module).__name__}")
                try:
                    updates.append((module, module._twin(update), update))
                except (TypeError, ValueError) as error:
                    named = next((name for name in given if str(error).startswith(f"{names[name]} ")), None)
                    raise type(error)(named + str(error).removeprefix(names[named]) if named else error) from None
        for module, twin, update in updates:
            module._adopt(twin, update)

    def __setstate__(self, state: Settings) -> None:
        super().__setstate__(state)
        for name in self._defaults:  # Defaults of the settings that a replaced stage lacks.
            vars(self).pop(name, None)

    def extra_repr(self) -> str:
        return ""

    def _is_untouched(self) -> bool:
        """Whether every stage is this package's own, and no hook watches how it is called."""
        stages = [stage for stage in self.modules() if stage is not self and type(stage) is not nn.Identity]
        is_own = [type(stage).__module__ == "torchdesc" for stage in stages]
        return all(is_own) and not any(map(has_forward_hooks, stages))

    def _handed_on(self, space: Any) -> Any:
        """Nobody else sees it, so the later stages can share its gradient."""
        if isinstance(space, ScaleSpace) and may_share_gradient(space.data) and self._is_untouched():
            return dataclasses.replace(space, data=with_shared_gradient(space.data))
        return space

    def _may_share(self, images: Tensor) -> bool:
        """Whether whole images may go to other threads, which know nothing of this one's modes."""
        is_plain = may_inspect(images) and not tensors.is_autocast(images) and not is_intercepted(images)
        is_small = images.shape[-2] * images.shape[-1] <= _SHARED_PIXELS
        return is_plain and is_small and not needs_gradient(images, *self.parameters()) and self._is_untouched()

    def _group_pixels(self, images: Tensor) -> int:
        return GROUP_PIXELS

    def _extract(self, images: Tensor, mask: Tensor | None) -> Features:
        if not is_on_host(images) or images.ndim == 3:
            return super()._extract(images, mask)
        most = max(self._group_pixels(images) // (images.shape[-2] * images.shape[-1]), 1)
        if len(images) <= most:
            return super()._extract(images, mask)
        count = math.ceil(len(images) / math.ceil(len(images) / most))  # Groups of nearly one size.
        groups = images.split(count)
        shape = (len(images), 1, *images.shape[2:])
        masks = [None] * len(groups) if mask is None else tensors.mask("mask", mask, shape, images.device).split(count)
        jobs = [functools.partial(LocalFeatures._extract, self, *group) for group in zip(groups, masks)]
        parts = side_by_side(jobs) if self._may_share(images) else [job() for job in jobs]
        slots = max(part.valid.shape[1] for part in parts)
        return Features(*(torch.cat([pad_slots(value, slots) for value in field]) for field in zip(*parts)))
