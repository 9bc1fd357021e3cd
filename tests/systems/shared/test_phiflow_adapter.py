import pytest
import torch
from hydra.utils import instantiate
from phi.field import StaggeredGrid
from phi.geom import Box
from phi.math import extrapolation, vec
from phi.physics import advect, fluid
from phiml.math import Solve

from smdp.support.errors import SmdpError
from smdp.systems.shared.phiflow_adapter import PhiFlowPhysics, to_fields, to_state


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def unchanged(*fields, dt):
    return fields


class Smoke(PhiFlowPhysics):
    def __init__(self):
        smoke, velocity = {"boundary": "zero_gradient"}, {"kind": "staggered", "boundary": "zero"}
        super().__init__(fields={"smoke": smoke, "velocity": velocity})

    def advance(self, smoke, velocity, dt):
        smoke = advect.semi_lagrangian(smoke, velocity, dt)
        velocity += dt * (smoke * vec(x=0, y=0.1)).at(velocity)
        solve = Solve("CG", 1e-10, 1e-10)
        return smoke, fluid.make_incompressible(velocity, solve=solve)[0]


@pytest.mark.parametrize("grid", [(5,), (4, 6)])
@pytest.mark.parametrize("boundary", ["periodic", "zero_gradient"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_kind_of_field_survives_the_round_trip(grid, boundary, dtype):
    fields = {k: {"kind": k, "boundary": boundary} for k in ("vector", "scalar", "staggered")}
    x = random(3, 1 + 2 * len(grid), *grid, dtype=dtype)
    torch.testing.assert_close(PhiFlowPhysics(unchanged, fields).step(x, 1.0), x, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("boundary", "last"),
    [
        (extrapolation.ZERO, (0, 0)),
        (extrapolation.PERIODIC, (1, 1)),
        (extrapolation.ZERO_GRADIENT, (5, 4)),
        (extrapolation.combine_sides(x=0, y=(0, extrapolation.ZERO_GRADIENT)), (0, 4)),
    ],
)
def test_a_staggered_value_sits_on_the_face_after_its_cell(boundary, last):
    # Each component is one more than its face's coordinate.
    grid = StaggeredGrid(lambda position: position + 1, boundary, Box(x=4, y=3), x=4, y=3)
    state = to_state([grid]).round(decimals=4)
    assert state[0, 0, :, 1].tolist() == [2, 3, 4, last[0]]
    assert state[0, 1, 1, :].tolist() == [2, 3, last[1]]
    first_face = to_fields(state, [grid])[0].staggered_tensor().vector["x"].x[0].y[0]
    assert float(first_face.cases[0]) == {0: 0, 1: 1, 5: 2}[last[0]]


def test_diffusion_from_a_config_matches_the_stencil():
    physics = instantiate(
        {
            "_target_": "smdp.systems.shared.phiflow_adapter.PhiFlowPhysics",
            "step": {
                "_target_": "phi.physics.diffuse.explicit",
                "_partial_": True,
                "diffusivity": 0.1,
            },
            "fields": {"heat": {"boundary": "periodic", "size": [2, 3]}},
            "dt": 0.01,
        }
    )
    x = random(2, 1, 4, 12)
    laplacian = sum((x.roll(1, a) - 2 * x + x.roll(-1, a)) / h**2 for a, h in [(2, 0.5), (3, 0.25)])
    torch.testing.assert_close(physics.step(x, physics.dt), x + 1e-3 * laplacian)
    torch.testing.assert_close(physics.reverse_step(x, physics.dt), x - 1e-3 * laplacian)


def test_templates_can_come_from_a_function():
    physics = PhiFlowPhysics(lambda v, dt: dt * v, lambda: StaggeredGrid(0, 0, x=5))
    expected = torch.tensor([[[2.0, 2, 2, 2, 0]]])
    assert torch.equal(physics.step(torch.ones(1, 1, 5), 2.0), expected)
    with pytest.raises(SmdpError, match="do not match"):
        physics.step(torch.ones(1, 1, 6), 2.0)


@pytest.mark.filterwarnings("ignore")  # PhiFlow's pressure solve uses deprecated parts of torch
def test_a_fluid_step_is_divergence_free_batched_and_differentiable():
    physics, x, direction = Smoke(), 0.3 * random(2, 3, 5, 6), random(2, 3, 6, 5).mT
    with torch.inference_mode():  # what PhiFlow caches here must not spoil later gradients
        physics.step(x, 1.0)
    end = physics.step(x.requires_grad_(), 1.0)
    u, v = end[:, 1], end[:, 2]
    assert (u - u.roll(1, 1) + v - v.roll(1, 2)).abs().max() < 1e-8

    gradient = torch.autograd.grad(end[0].square().sum(), x)[0]
    assert gradient[1].abs().max() == 0
    up, down = (physics.step(x[:1].detach() + h * direction[:1], 1.0) for h in (1e-5, -1e-5))
    slope = (up.square().sum() - down.square().sum()).item() / 2e-5
    assert (gradient * direction).sum().item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("step", "fields", "message"),
    [
        (None, {"a": {}}, "needs a step function"),
        ("diffuse", {"a": {}}, "_partial_"),
        (unchanged, None, "needs a templates method"),
        (unchanged, {"a": {"kind": "tensor"}}, "staggered"),
        (unchanged, {"a": {"boundary": "wall"}}, "zero_gradient"),
        (unchanged, {"a": {"bounds": 1}}, "size"),
        (unchanged, {"a": {"size": [1]}}, "each of 2 axes"),
        (unchanged, {"a": {"kind": "vector"}}, "need 2 channels"),
        (lambda a, dt: (a, a), {"a": {}}, "must return the fields"),
        (lambda a, dt: None, {"a": {}}, "NoneType"),
    ],
)
def test_bad_input_is_named(step, fields, message):
    with pytest.raises(SmdpError, match=message):
        PhiFlowPhysics(step, fields).step(random(1, 1, 4, 4), 1.0)
