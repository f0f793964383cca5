import pytest

import torchdesc as td
from torchdesc._extractors import in_bands


@pytest.mark.parametrize("stage", ["pyramid", "detector", "descriptor"])
def test_each_setting_is_on_exactly_one_side(stage):
    sides = in_bands._ANY_VALUE, in_bands._IN_TWO_SWEEPS, in_bands._ONLY_THE_DEFAULT
    listed = [name for side in sides for name in side.get(stage, "").split()]
    assert sorted(listed) == sorted(getattr(td.SIFT(), stage)._defaults)
