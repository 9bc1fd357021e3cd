import math

import numpy as np
import pytest
import torch

from smdp.support.errors import SmdpError
from smdp.systems.shared.gaussian_fields import MaternField
from smdp.systems.turbulence import Turbulence


def starts(cases, n):
    return MaternField(n).draw(range(cases), np.random.default_rng(0))[0]


def angles(n):
    angle = 2 * math.pi * torch.arange(n, dtype=torch.float64) / n
    return torch.meshgrid(angle, angle, indexing="ij")


@pytest.mark.parametrize("viscosity", [1e-5, 1e-2, 1.0])
@pytest.mark.parametrize("n", [15, 16])
def test_forced_shear_flow_follows_its_closed_form(viscosity, n):
    # Functions of x + y do not advect each other. The faster wave is beyond the dealiasing limit.
    x, y = angles(n)
    rate, t = 8 * math.pi**2 * viscosity, 1.5
    start = torch.cos(2 * (x + y)) + torch.sin(7 * (x + y))
    exact = (
        math.exp(-4 * rate * t) * torch.cos(2 * (x + y))
        + math.exp(-49 * rate * t) * torch.sin(7 * (x + y))
        - math.expm1(-rate * t) / rate * 0.1 * (torch.sin(x + y) + torch.cos(x + y))
    )
    end = Turbulence(viscosity=viscosity).step(start[None, None], t)
    torch.testing.assert_close(end[0, 0], exact, atol=1e-6, rtol=0)


def test_advection_has_the_right_sign_and_size():
    # For ω = sin x + sin 2y, u = cos(2y) / 4π and v = −cos(x) / 2π.
    x, y = angles(16)
    start, dt = (torch.sin(x) + torch.sin(2 * y))[None, None], 1e-6
    rate = (Turbulence(viscosity=0, forcing=0).step(start, dt) - start) / dt
    torch.testing.assert_close(rate[0, 0], 1.5 * torch.cos(x) * torch.cos(2 * y), atol=1e-5, rtol=0)


def test_time_stepping_is_of_fourth_order():
    start = 10 * starts(1, 16).double()
    exact = Turbulence(viscosity=1e-3, cfl=0.03).step(start, 1.0)
    cfls = [0.6, 0.3, 0.15]
    errors = [(Turbulence(viscosity=1e-3, cfl=c).step(start, 1.0) - exact).norm() for c in cfls]
    assert np.polyfit(np.log(cfls), np.log(errors), 1)[0] == pytest.approx(4, abs=0.4)


def test_inviscid_flow_keeps_its_enstrophy_and_is_reversible():
    physics, start = Turbulence(viscosity=0, forcing=0, cfl=0.1), 5 * starts(1, 12).double()
    end = physics.step(start, 2.0)
    assert (end - start).norm() > 0.3 * start.norm()
    assert end.norm() / start.norm() == pytest.approx(1, rel=1e-6)
    torch.testing.assert_close(physics.reverse_step(end, 2.0), start, atol=1e-4, rtol=0)


def test_default_substeps_are_converged_after_ten_frames():
    start = starts(1, 64)
    fine = Turbulence(cfl=0.5).step(start.double(), 10.0)
    end = Turbulence().step(start, 10.0)
    assert end.dtype == torch.float32
    assert (end - fine).square().mean() < 1e-6


def test_a_case_does_not_depend_on_its_batch():
    physics = Turbulence(max_substeps=200)
    batch = starts(5, 16) * torch.tensor([20, 0, 1e6, 3, torch.nan]).view(5, 1, 1, 1)
    together = physics.step(batch, 1.0)
    alone = torch.cat([physics.step(case, 1.0) for case in batch.split(1)])
    torch.testing.assert_close(together, alone, equal_nan=True, atol=1e-4, rtol=0)
    assert together.isfinite().flatten(1).all(1).tolist() == [True, True, False, True, False]


def test_only_shifts_along_the_antidiagonal_are_a_symmetry():
    physics, start = Turbulence(), starts(1, 16).double()
    for shift, symmetric in [((3, -3), True), ((3, 0), False)]:
        shifted_first = physics.step(start.roll(shift, (2, 3)), 1.0)
        shifted_last = physics.step(start, 1.0).roll(shift, (2, 3))
        assert torch.allclose(shifted_first, shifted_last) == symmetric


def test_gradients_match_finite_differences():
    start = starts(2, 8).double() * torch.tensor([1, 10]).view(2, 1, 1, 1)
    assert torch.autograd.gradcheck(
        lambda x: Turbulence().step(x, 1.0), start.requires_grad_(), fast_mode=True
    )


def test_bad_input_is_named():
    with pytest.raises(SmdpError, match=r"\(cases, 1, n, n\)"):
        Turbulence().step(torch.zeros(1, 1, 8, 16), 1.0)
    with pytest.raises(SmdpError, match="cfl"):
        Turbulence(cfl=0)
    with pytest.raises(SmdpError, match="viscosity"):
        Turbulence(viscosity=-1)


def test_the_mirror_and_diagonal_shifts_are_symmetries():
    physics = Turbulence()
    x = 0.3 * torch.randn(1, 1, 16, 16, generator=torch.Generator().manual_seed(0)).double()
    for change in (physics.mirror, lambda x: x.roll((3, -3), (2, 3))):
        torch.testing.assert_close(physics.step(change(x), 1.0), change(physics.step(x, 1.0)))
