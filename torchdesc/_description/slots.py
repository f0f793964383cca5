"""What every describer of keypoints does first and last."""

from typing import Any

from torch import Tensor

from torchdesc._base.frames import fill_unused, is_usable, pad_slots, to_affine
from torchdesc._base.results import Keypoints
from torchdesc._base.tables import constant
from torchdesc._primitives.choice import slots_in_use


def check_keypoints(keypoints: Any) -> None:
    if not isinstance(keypoints, Keypoints):
        raise TypeError(
            f"keypoints must be Keypoints, got {type(keypoints).__name__}; "
            "put a DoGDetector in front or use Keypoints.from_frames"
        )


def open_slots(keypoints: Keypoints) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Scale space data, affine frames, validity and levels of the slots that need work, always with a batch axis.

    Unused slots get a harmless frame, so that nothing computed there is NaN.
    """
    data, frames, valid, levels = keypoints.space.data, keypoints.frames, keypoints.valid, keypoints.levels
    if valid.ndim == 1:
        data, frames, valid, levels = data[None], frames[None], valid[None], None if levels is None else levels[None]
    count = slots_in_use(valid)
    frames = frames[:, :count].to(data.dtype)
    valid = valid[:, :count] & is_usable(frames.detach())
    unit = constant((0, 0, 1, 0) if frames.shape[-1] == 4 else ((1, 0, 0), (0, 1, 0)), frames)
    return data, to_affine(fill_unused(frames, valid, unit)), valid, None if levels is None else levels[:, :count]


def close_slots(values: Tensor, keypoints: Keypoints) -> Tensor:
    """Results for the slots from :func:`open_slots`, in the shape of the keypoints."""
    values = pad_slots(values, keypoints.valid.shape[-1])
    return values[0] if keypoints.valid.ndim == 1 else values
