import pytest
import torch

from smdp.nets.count import count_parameters
from smdp.nets.grid import Grid
from smdp.support.errors import SmdpError


def bilinear(x, t):
    return 1 + 2 * x - 3 * t + x * t


@pytest.fixture
def filled():
    torch.manual_seed(0)
    net = Grid(1, 1).double()
    t = (torch.arange(500).double() + 0.5) / 500
    x = (torch.arange(250).double() + 0.5) / 100 - 1.25
    net.values.data = bilinear(x, t[:, None])[..., None]
    return net


def test_it_starts_at_zero_and_learns_only_around_the_data():
    net = Grid(1, 1)
    value = net(torch.tensor([[0.302]]), torch.tensor([0.5]))
    value.backward()
    assert count_parameters(net) == 500 * 250
    assert value == 0
    assert net.values.grad.count_nonzero() == 4
    assert net.values.grad.sum() == pytest.approx(1)


def test_a_bilinear_function_and_its_slope_are_exact(filled):
    x = torch.empty(50, 1).double().uniform_(-1.2, 1.2).requires_grad_()
    t = torch.empty(50).double().uniform_(0.01, 0.99)
    value = filled(x, t)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    torch.testing.assert_close(value, bilinear(x, t[:, None]))
    torch.testing.assert_close(slope, 2 + t[:, None])
    slope.sum().backward()
    assert filled.values.grad.any()


def test_the_edges(filled):
    x = torch.tensor([0, 0, 1.3, -1e30, torch.nan]).double()[:, None]
    values = filled(x, torch.tensor([0, 1, 0.5, 0.5, 0.5]).double())[:, 0].tolist()
    expected = [bilinear(0, 0.001), bilinear(0, 0.999), 0, 0, torch.nan]
    assert values == pytest.approx(expected, nan_ok=True)


def test_without_time_it_has_one_row():
    net = Grid(1, 2, time=False)
    assert count_parameters(net) == 2 * 250
    assert net(torch.zeros(3, 1)).shape == (3, 2)


def test_bad_input_names_the_fix():
    with pytest.raises(SmdpError, match="Use an MLP"):
        Grid(2, 2)
    with pytest.raises(SmdpError, match="x_range"):
        Grid(1, 1, x_range=[1, -1])
    with pytest.raises(SmdpError, match="0-D grid"):
        Grid(1, 1)(torch.zeros(3, 1, 8), torch.zeros(3))
