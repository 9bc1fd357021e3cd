import math

import pytest
import torch

from smdp.nets.transport_fno import TransportFNO, resample, warp


def points(grid):
    axes = [torch.arange(n, dtype=torch.float64) / n for n in grid]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]


def wave(p):
    return torch.stack([(2 * math.pi * p.sum(1)).sin(), (4 * math.pi * p[:, 0]).cos()], dim=1)


@pytest.mark.parametrize("dims", [1, 2])
def test_the_warp_is_fourth_order_accurate_across_the_boundary(dims):
    def error(n):
        p = points([n, n + n // 2][:dims])
        d = 1.3 * (2 * math.pi * p.flip(1)).sin()
        return (warp(wave(p), d) - wave(p + d)).square().mean().sqrt()

    assert math.log2(error(32) / error(64)) == pytest.approx(4, abs=0.3)


def test_the_warp_has_the_right_gradients():
    torch.manual_seed(0)
    x, d = torch.randn(2, 2, 2, 5, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(warp, (x, d), fast_mode=True)


@pytest.mark.parametrize("grid", [(7, 6), (16, 9), (40, 33)])
def test_resampling_is_exact_for_resolved_modes(grid):
    torch.testing.assert_close(resample(wave(points((16, 12))), grid), wave(points(grid)))


def test_it_starts_as_zero_and_carries_detail_beyond_its_modes():
    net, x = TransportFNO(2, 1, resolution=8, modes=2, time=False), torch.randn(2, 2, 16, 16)
    torch.testing.assert_close(net(x), torch.zeros(2, 1, 16, 16))
    net.operator.head[-1].bias.data[0] = 1  # an eighth of the domain
    torch.testing.assert_close(x[:, :1] + net(x), x[:, :1].roll(-2, 2), atol=1e-4, rtol=0)
