import pytest
import torch
from torch.nn import functional as F

from smdp.support.errors import SmdpError
from smdp.systems.buoyancy.metrics import Divergence, SmokeInObstacles


def test_the_curl_of_a_stream_function_has_no_divergence():
    torch.manual_seed(0)
    nx, ny = 5, 8
    psi = F.pad(torch.randn(nx - 1, ny - 1), (1, 1, 1, 1))
    u, v = psi[1:].diff(dim=1) * ny, -psi[:, 1:].diff(dim=0) * nx
    state = torch.stack([torch.rand(nx, ny), u, v])[None]
    assert Divergence()(state[None], state, torch.ones(1, 1, nx, ny)) < 1e-6


def test_divergence_counts_fluid_cells_only():
    state, fluid = torch.zeros(1, 3, 4, 4), torch.ones(1, 3, 4, 4)
    state[0, 1, 1, 2] = 25.0  # One cell size: it drains cell (1, 2) into (2, 2) at rate 1.
    assert Divergence()(state[None], state, fluid) == pytest.approx((2 / 16) ** 0.5)
    fluid[0, 0, 2, 2] = 0
    assert Divergence()(state[None], state, fluid) == pytest.approx((1 / 15) ** 0.5)


def test_smoke_in_obstacles_is_the_mean_magnitude_over_solid_cells():
    state, fluid = torch.full((1, 3, 4, 4), 9.0), torch.ones(1, 1, 4, 4)
    assert SmokeInObstacles()(state[None], state, fluid) == 0
    state[0, 0, 0, :2] = torch.tensor([1.0, -3.0])
    fluid[0, 0, 0, :2] = 0
    assert SmokeInObstacles()(state[None], state, fluid) == 2


@pytest.mark.parametrize("kind", [Divergence, SmokeInObstacles])
@pytest.mark.parametrize("context", [None, torch.ones(2, 1, 4, 4), torch.ones(1, 4, 4)])
def test_a_missing_or_misshapen_context_is_refused(kind, context):
    state = torch.zeros(1, 3, 4, 4)
    with pytest.raises(SmdpError, match="Pass a context"):
        kind().update(state[None], state, context)
