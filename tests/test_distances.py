import math

import pytest
import torch

from torchdesc.distances import chi_square, intersection, log_likelihood

every_distance = pytest.mark.parametrize("distance", [chi_square, intersection, log_likelihood])


def test_values_worked_out_by_hand():
    first, second = torch.tensor([0.5, 0.5, 0, 0]), torch.tensor([0.25, 0.5, 0.25, 0])
    assert chi_square(first, second).item() == pytest.approx(1 / 12 + 1 / 4)
    assert intersection(first, second).item() == pytest.approx(1 - 0.75)
    assert log_likelihood(first, second).item() == pytest.approx(1.5 * math.log(2))


@every_distance
@pytest.mark.parametrize(("rows", "columns", "bins"), [(3, 5, 7), (0, 5, 7), (3, 0, 7), (5, 40, 20_000)])
def test_all_pairs_equal_broadcasting(distance, rows, columns, bins):
    first, second = torch.rand(2, rows, bins), torch.rand(2, columns, bins)
    torch.testing.assert_close(distance(first, second, all_pairs=True), distance(first[:, :, None], second[:, None]))


@every_distance
@pytest.mark.parametrize("all_pairs", [False, True])
def test_gradients(distance, all_pairs):
    sparse = [torch.tensor([values], requires_grad=True) for values in ([1.0, 0, 0], [0.0, 1, 0])]
    gradients = torch.autograd.grad(distance(*sparse, all_pairs=all_pairs).sum(), sparse)
    assert torch.cat(gradients).isfinite().all()
    dense = [torch.rand(2, 4, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(lambda *dense: distance(*dense, all_pairs=all_pairs), dense)


@every_distance
def test_shapes_that_do_not_pair(distance):
    with pytest.raises(ValueError, match=r"all_pairs=True, got \(3, 4\) and \(5, 4\)"):
        distance(torch.zeros(3, 4), torch.zeros(5, 4))
