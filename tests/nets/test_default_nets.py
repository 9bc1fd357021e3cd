import pytest
import torch

from smdp.nets.fourier_filter import FourierFilter
from smdp.nets.mlp import MLP
from smdp.nets.unet import UNet

T = torch.tensor([0.2, 0.9])


def randomised(net):
    torch.manual_seed(0)
    for parameter in net.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return net


@pytest.mark.parametrize("grid", [(5,), (33,), (7, 18), (16, 16)])
def test_the_unet_takes_any_grid_and_starts_as_zero(grid):
    y = UNet(3, 2, [4, 6], periodic=[False] * len(grid))(torch.randn(2, 3, *grid), T)
    assert y.shape == (2, 2, *grid) and not y.any()


def test_a_periodic_unet_commutes_with_shifts_of_its_coarsest_cell():
    net = randomised(UNet(1, 1, [4, 6], periodic=[True, True], coordinates=False))
    x = torch.randn(2, 1, 16, 12)
    torch.testing.assert_close(net(x.roll((4, 8), (2, 3)), T), net(x, T).roll((4, 8), (2, 3)))


def test_the_filter_is_linear_and_isotropic():
    net, x = randomised(FourierFilter(1, 1, resolution=8, knots=3)), torch.randn(2, 1, 8, 8)
    torch.testing.assert_close(net(2 * x.mT.roll(3, 2), T), 2 * net(x, T).mT.roll(3, 2))


def test_an_odd_mlp_is_odd():
    net, x = randomised(MLP(1, 1, resolution=0.05, odd=True)), torch.randn(2, 1)
    torch.testing.assert_close(net(-x, T), -net(x, T))
    assert net(x, T).abs().min() > 0


def test_the_mlp_is_the_same_with_and_without_gradients():
    net, x = randomised(MLP(1, 1)), 3 * torch.randn(2, 1)
    with torch.no_grad():
        plain = net(x, T)
    torch.testing.assert_close(plain, net(x, T))
