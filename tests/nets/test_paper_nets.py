"""What the paper's nets have in common."""

from functools import partial

import pytest
import torch
from safetensors.torch import load, save

from smdp.nets.count import count_parameters
from smdp.nets.ddpm_unet import DDPMUNet
from smdp.nets.dil_resnet import DilResNet
from smdp.nets.dropout_unet import DropoutUNet
from smdp.nets.fno import FNO
from smdp.nets.resnet import ResNet
from smdp.support.errors import SmdpError

SMALL = {
    "resnet": partial(ResNet, width=4, blocks=1),
    "circular_resnet": partial(ResNet, width=4, blocks=1, circular=True),
    "dropout_unet": partial(DropoutUNet, widths=[4, 4, 6], dropout=0.0),
    "dil_resnet": partial(DilResNet, width=8, blocks=1),
    "fno": partial(FNO, width=4, layers=2, head=8),
    "padded_fno": partial(FNO, width=4, layers=2, head=8, modes=[2, 3], padding=3),
    "ddpm_unet": partial(DDPMUNet, width=8, multipliers=[1, 2], heads=2, head_width=4),
}


@pytest.fixture(params=SMALL)
def build(request):
    torch.manual_seed(0)
    return SMALL[request.param]


@pytest.mark.parametrize(
    ("net", "count"),
    [
        (partial(ResNet, 1, 1), 330_754),
        (partial(ResNet, 1, 1, circular=True), 330_754),
        (partial(DropoutUNet, 1, 1, head_channels=3), 706_035),
        (partial(DropoutUNet, 1, 1, time=False), 705_089),
        (partial(DilResNet, 4, 3), 336_915),
        (partial(FNO, 1, 1, time=False), 465_377),
        (partial(DDPMUNet, 4, 3), 18_439_879),
    ],
)
def test_parameter_counts(net, count):
    assert count_parameters(net()) == count


@pytest.mark.parametrize("grid", [(8, 8), (7, 10), (1, 3)])
def test_any_grid_comes_back_with_its_shape(build, grid):
    assert build(3, 2)(torch.randn(2, 3, *grid), torch.rand(2)).shape == (2, 2, *grid)


def test_every_parameter_gets_a_gradient(build):
    net = build(2, 1)
    net(torch.randn(2, 2, 8, 8), torch.rand(2)).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())


def test_each_case_sees_its_own_time_and_no_other_case(build):
    net = build(1, 1).double()
    x, t = torch.randn(3, 1, 6, 6).double(), torch.rand(3).double()
    torch.testing.assert_close(net(x, t)[1:2], net(x[1:2], t[1:2]))
    assert not torch.allclose(net(x, t), net(x, t.roll(1)))


def test_time_can_be_turned_off(build):
    net, x = build(1, 1, time=False), torch.randn(2, 1, 6, 6)
    assert torch.equal(net(x), net(x, torch.rand(2)))


def test_weights_survive_safetensors(build):
    net, other = build(1, 1), build(1, 1)
    other.load_state_dict(load(save(net.state_dict())))
    x, t = torch.randn(2, 1, 6, 6), torch.rand(2)
    assert torch.equal(net(x, t), other(x, t))


def test_bfloat16_and_channels_last_stay_close(build):
    net, x, t = build(1, 1), torch.randn(2, 1, 8, 8), torch.rand(2)
    exact = net(x, t)
    with torch.autocast("cpu", torch.bfloat16):
        rounded = net.to(memory_format=torch.channels_last)(x, t)
    assert (rounded - exact).norm() < 0.05 * exact.norm()


def test_bad_input_names_the_fix(build):
    net = build(2, 1)
    for shape in [(3, 1, 8, 8), (3, 2, 8)]:
        with pytest.raises(SmdpError, match=r"takes \(cases, 2, \*grid\) with a 2-D grid"):
            net(torch.zeros(shape), torch.zeros(3))
    for t in [None, torch.zeros(2)]:
        with pytest.raises(SmdpError, match="time=False"):
            net(torch.zeros(3, 2, 8, 8), t)
    with pytest.raises(SmdpError, match="out_channels must be"):
        build(1, 0)
