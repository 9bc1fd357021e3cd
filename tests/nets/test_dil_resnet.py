import torch

from smdp.nets.dil_resnet import DilResNet


def test_the_reach_is_the_sum_of_the_dilations():
    torch.manual_seed(0)
    x = torch.randn(1, 1, 21, 21, requires_grad=True)
    DilResNet(1, 1, width=16, blocks=1, time=False)(x)[0, 0, 10, 10].backward()
    reach = (x.grad[0, 0].nonzero() - 10).abs().max()
    assert reach == 1 + (1 + 2 + 2 + 1) + 1


def test_it_can_start_as_the_zero_function():
    assert not DilResNet(1, 1, width=4, time=False, zero_output=True)(torch.ones(1, 1, 5, 5)).any()
