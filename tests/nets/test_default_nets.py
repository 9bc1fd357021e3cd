import pytest
import torch

from smdp.nets.fourier_filter import FourierFilter
from smdp.nets.mlp import MLP
from smdp.nets.scaled import ScaledNet
from smdp.nets.unet import UNet
from smdp.support.errors import SmdpError

T = torch.tensor([0.2, 0.9])


def randomised(net):
    torch.manual_seed(0)
    for parameter in net.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return net


@pytest.mark.parametrize("grid", [(5,), (33,), (7, 18), (16, 16), (5, 8, 3)])
def test_the_unet_takes_any_grid_and_starts_as_zero(grid):
    y = UNet(3, 2, [4, 6], periodic=[False] * len(grid))(torch.randn(2, 3, *grid), T)
    assert y.shape == (2, 2, *grid) and not y.any()


@pytest.mark.parametrize("periodic", [[True], [True, True], [True] * 3, [True, False, True]])
def test_a_unet_commutes_with_shifts_of_its_coarsest_cell_along_periodic_axes(periodic):
    net = randomised(UNet(1, 2, [4, 6], periodic=periodic, coordinates=False)).double()
    x = torch.randn(2, 1, *(16, 12, 8)[: len(periodic)]).double()
    for axis, wraps in enumerate(periodic, start=2):
        assert torch.allclose(net(x.roll(4, axis), T), net(x, T).roll(4, axis)) == wraps


@pytest.mark.parametrize("grid", [(5,), (4, 7), (4, 5, 6)])
def test_the_unet_puts_each_cell_of_a_patch_back_in_its_place(grid):
    cells = 2 * 2 ** len(grid)
    net = UNet(2, 2, [cells], periodic=[False] * len(grid), coordinates=False)
    centre = (..., 1, 0) if len(grid) == 1 else (..., *[1] * len(grid))
    with torch.no_grad():
        net.stem.weight.copy_(torch.eye(cells).view(net.stem.weight.shape))
        net.head.weight[centre] = torch.eye(cells)
        net.stem.bias.zero_()
        net.encode[0].second.bias.zero_()
    x = torch.randn(2, 2, *grid)
    torch.testing.assert_close(net(x, T), x)


def test_the_unet_refuses_a_grid_of_another_rank():
    with pytest.raises(SmdpError, match="1, 2 or 3 axes"):
        UNet(1, 1, periodic=[True] * 4)
    with pytest.raises(SmdpError, match="3-D grid"):
        UNet(1, 1, [4], periodic=[True] * 3)(torch.zeros(2, 1, 4, 4), T)


def test_the_filter_is_linear_and_isotropic():
    net, x = randomised(FourierFilter(1, 1, resolution=8, knots=3)), torch.randn(2, 1, 8, 8)
    torch.testing.assert_close(net(2 * x.mT.roll(3, 2), T), 2 * net(x, T).mT.roll(3, 2))


def test_an_odd_mlp_is_odd():
    net, x = randomised(MLP(1, 1, resolution=0.05, odd=True)), torch.randn(2, 1)
    torch.testing.assert_close(net(-x, T), -net(x, T))
    assert net(x, T).abs().min() > 0


def test_the_mlp_has_the_first_and_second_derivatives_of_torchs_elu():
    torch.manual_seed(0)
    net, x, t = MLP(2, 1).double(), torch.randn(5, 2).double().requires_grad_(), torch.rand(5)
    torch.testing.assert_close(net.layers[1](3 * x), torch.nn.functional.elu(3 * x))
    assert torch.autograd.gradcheck(net, (x, t.double()))
    assert torch.autograd.gradgradcheck(net, (x, t.double()))
    jacobians = [f(net)(x, t.double()) for f in (torch.func.jacrev, torch.func.jacfwd)]
    torch.testing.assert_close(*jacobians)


def test_the_mlp_is_the_same_with_and_without_gradients():
    net, x = randomised(MLP(1, 1)), 3 * torch.randn(2, 1)
    with torch.no_grad():
        plain = net(x, T)
    torch.testing.assert_close(plain, net(x, T))


def test_inputs_that_are_ignored_do_not_weaken_the_others():
    torch.manual_seed(0)
    plain = UNet(2, 1, widths=[512], patch=1, coordinates=False)
    scaled = ScaledNet(UNet(8, 1, widths=[512], patch=1, coordinates=False), 1, context_channels=6)
    scaled.expect_context(10)
    scaled.ignore_context(0)
    sizes = [float(net.stem.weight.detach().std()) for net in (plain, scaled.net)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.1)
