"""In every environment, the main jobs run on their kernels and give the results of the release 73797c5."""

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.release.main_jobs import JOBS, STORED


@pytest.mark.parametrize("name", JOBS)
def test_values_and_gradients_are_the_stored_ones(name):
    with td.use_kernels("numba"):
        found = JOBS[name]()
    with np.load(STORED) as stored:
        for key, tolerance in (("values", 1e-3), ("gradient", 2e-2)):
            expected = torch.from_numpy(stored[f"{name} {key}"])
            assert (found[key] - expected).norm() < tolerance * expected.norm(), key
