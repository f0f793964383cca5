import pytest

import torchdesc as td
from torchdesc._extractors import in_bands


@pytest.mark.parametrize(
    ("stage", "refused"), [("pyramid", "first_octave"), ("detector", "affine"), ("descriptor", "even_blur")]
)
def test_a_new_setting_must_be_listed_for_the_bands_or_here(stage, refused):
    assert in_bands.unlisted_settings(td.SIFT(), stage) == {refused}
