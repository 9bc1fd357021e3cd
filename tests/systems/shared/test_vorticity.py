"""The shared solver. The tests of `Turbulence` check its advection and conservation too."""

import math

import numpy as np
import pytest
import torch

from smdp.support.errors import SmdpError
from smdp.systems.kolmogorov import Kolmogorov
from smdp.systems.shared.gaussian_fields import MaternField
from smdp.systems.sparse_flow import SparseFlow

FLOWS = [SparseFlow, Kolmogorov]


def rough(cases, n, seed=0):
    """A flow with energy in every mode, the mean and the shortest waves included."""
    rng = np.random.default_rng(seed)
    smooth = MaternField(n).draw(range(cases), rng)[0]
    return 8 * smooth + 0.3 * torch.from_numpy(rng.standard_normal(smooth.shape)).float()


def error(x, exact):
    return ((x - exact).norm() / exact.norm()).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("backward", [False, True])
def test_shear_flow_follows_its_closed_form(dtype, backward):
    # Functions of y do not advect each other. The wave 13 is beyond the dealiasing limit.
    y, t = 2 * math.pi * torch.arange(32, dtype=dtype).expand(1, 1, 32, 32) / 32, 0.7
    physics = Kolmogorov(cutoff=12)
    end = (physics.reverse_step if backward else physics.step)(y.sin() + (13 * y).cos(), t)

    def decay(m):
        rate = m**2 / 200 * (1 - (m / 12) ** 4 if backward else 1)
        return math.exp(rate * t if backward else -rate * t), rate

    exact = decay(1)[0] * y.sin() + decay(13)[0] * (13 * y).cos()
    exact -= 4 * (1 - decay(4)[0]) / decay(4)[1] * (4 * y).cos()
    assert error(end, exact) < (1e-5 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("flow", FLOWS)
def test_fixed_substeps_converge_at_fourth_order(flow):
    start, lengths = rough(1, 16), [1 / 16, 1 / 24, 1 / 32]
    exact = flow(substep=1 / 100).step(start, 1.0)
    errors = [error(flow(substep=h).step(start, 1.0), exact) for h in lengths]
    assert np.polyfit(np.log(lengths), np.log(errors), 1)[0] == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(
    ("flow", "n", "substep"),
    [(SparseFlow, 8, None), (SparseFlow, 32, 0.04), (Kolmogorov, 16, 0.1), (Kolmogorov, 64, None)],
)
@pytest.mark.parametrize("method", ["step", "reverse_step"])
def test_the_kernels_match_torch_and_so_do_their_gradients(flow, n, substep, method):
    x, weights = rough(2, n).requires_grad_(), rough(2, n, seed=1)
    results = []
    for compiled in (True, False):
        end = getattr(flow(substep=substep, compiled=compiled), method)(x, 0.3)
        results.append((end, *torch.autograd.grad(end, x, weights)))
    for fast, plain in zip(*results, strict=True):
        assert 0 < error(fast, plain) < 1e-5


def test_gradients_match_finite_differences():
    x = rough(2, 16).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: Kolmogorov().reverse_step(x, 0.2), x, fast_mode=True)


def test_second_derivatives_pass_through_the_compiled_step():
    x, results = rough(1, 8).requires_grad_(), []
    for compiled in (True, False):
        loss = SparseFlow(compiled=compiled).step(x, 0.5).pow(3).sum()
        (slope,) = torch.autograd.grad(loss, x, create_graph=True)
        results += torch.autograd.grad(slope.square().sum(), x)
    assert error(*results) < 1e-4


@pytest.mark.parametrize("compiled", [True, False])
def test_a_diverged_case_is_nan_and_spares_the_others(compiled):
    physics = SparseFlow(max_substeps=50, compiled=compiled)
    x = rough(4, 16) * torch.tensor([1, 1e6, torch.nan, torch.inf]).view(4, 1, 1, 1)
    before = x.clone()
    end = physics.step(x.requires_grad_(), 0.5)
    (gradient,) = torch.autograd.grad(end.sum(), x)
    for result in (end, gradient):
        assert result[0].isfinite().all()
        assert result[1:].isnan().all()
    torch.testing.assert_close(end[:1], physics.step(x[:1], 0.5))
    torch.testing.assert_close(x, before, equal_nan=True)


def test_fixed_substeps_read_nothing_from_the_device():
    # A tensor on the meta device has no values, so any read raises.
    x = torch.empty(3, 1, 16, 16, device="meta")
    assert Kolmogorov(substep=0.25).reverse_step(x, 0.25).shape == x.shape


def test_constants_cached_in_inference_mode_serve_gradients():
    physics, x = SparseFlow(viscosity=0.00123), rough(1, 6)
    with torch.inference_mode():
        physics.step(x, 0.1)
    physics.step(x.requires_grad_(), 0.1).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x))  # The mean is conserved.


def test_forward_mode_agrees_with_the_compiled_gradient():
    x, tangent, weights = rough(3, 16).split(1)
    plain, fast = (Kolmogorov(viscosity=0.0123, compiled=c) for c in (False, True))
    _, pushed = torch.func.jvp(lambda x: plain.step(x, 0.2), (x,), (tangent,))
    (pulled,) = torch.autograd.grad(fast.step(x.requires_grad_(), 0.2), x, weights)
    assert error((pushed * weights).sum(), (pulled * tangent).sum()) < 1e-4


@pytest.mark.parametrize(("flow", "size"), [(SparseFlow, 4 * 16), (Kolmogorov, 16 * 16)])
def test_symmetries_commute_with_steps_and_cover_the_group(flow, size):
    physics, x = flow(), rough(2, 16)
    for step in (physics.step, physics.reverse_step):
        pair = torch.stack([x, step(x, 0.25)])
        images = [physics.symmetry(pair, np.random.default_rng(seed)) for seed in range(12)]
        for start, end in [physics.mirror(pair), *images]:
            assert error(step(start, 0.25), end) < 1e-5
    assert torch.equal(physics.mirror(physics.mirror(x)), x)
    rng = np.random.default_rng(0)
    assert len({physics.symmetry(x, rng).numpy().tobytes() for _ in range(10 * size)}) == size


def test_bad_input_is_named():
    with pytest.raises(SmdpError, match="at least 13"):
        Kolmogorov().step(torch.zeros(1, 1, 12, 12), 1.0)
    with pytest.raises(SmdpError, match="multiple of 8"):
        Kolmogorov().mirror(torch.zeros(1, 1, 20, 20))
    with pytest.raises(SmdpError, match="max_substeps is 5"):
        SparseFlow(substep=0.1, max_substeps=5).step(torch.zeros(1, 1, 8, 8), 1.0)
    for name, value in [("cutoff", 0), ("substep", -1), ("forcing", math.nan)]:
        with pytest.raises(SmdpError, match=name):
            SparseFlow(**{name: value})
