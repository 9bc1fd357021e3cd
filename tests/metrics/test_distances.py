import pytest
import torch

from smdp.metrics import MSE, MeanMSE, RelativeL2


def test_mse_is_the_error_of_the_mean_plus_the_variance():
    samples, truth = torch.tensor([1.0, 5.0]).view(2, 1, 1), torch.ones(1, 1)
    assert MeanMSE()(samples, truth) == 4
    assert MSE()(samples, truth) == 4 + 4


def test_relative_l2_averages_the_ratios_of_the_cases():
    truth = torch.tensor([[3.0, 4.0], [300.0, 400.0]])
    estimate = truth + torch.tensor([0.0, 5.0])
    assert RelativeL2()(estimate[None], truth) == pytest.approx((1 + 0.01) / 2)
