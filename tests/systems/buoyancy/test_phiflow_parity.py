"""The solver against a plain PhiFlow script that knows nothing of smdp."""

import numpy as np
import pytest
import torch
from phi import flow
from running import call

from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.phiflow import PhiFlowBuoyancy
from smdp.systems.buoyancy.scenes import Box, Disc, Scene

SCENE = Scene((Box((30, 62), (55, 62)), Box((80, 100), (70, 77)), Disc(38, 52, 9)), Disc(47, 10, 5))
SCHEDULE = [(1.0, step < 20) for step in range(65)] + [(-1.0, False)]
AGREEMENT = 1e-11  # The figure in docs/systems.md.

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:Rank deficiency", "ignore:spsolve requires"
)


def shapes():
    return [
        flow.Box(x=(30, 62), y=(55, 62)),
        flow.Box(x=(80, 100), y=(70, 77)),
        flow.Sphere(x=38, y=52, radius=9),
    ]


def as_state(smoke, velocity):
    u, v = (velocity.vector[axis].values.numpy("x,y") for axis in "xy")
    fields = [smoke.values.numpy("x,y"), np.pad(u, ((0, 1), (0, 0))), np.pad(v, ((0, 0), (0, 1)))]
    return torch.from_numpy(np.stack(fields))[None]


def phiflow_states(n, schedule):
    """The states of SCENE, for a schedule of (dt, whether the source is on)."""
    obstacles = [flow.Obstacle(shape) for shape in shapes()]
    grid = {"x": n, "y": n, "bounds": flow.Box(x=100, y=100)}
    smoke = flow.CenteredGrid(0, flow.ZERO_GRADIENT, **grid)
    velocity = flow.StaggeredGrid(0, 0, **grid)
    inflow = flow.resample(flow.Sphere(x=47, y=10, radius=5), to=smoke, soft=True)
    for dt, source_on in schedule:
        smoke = flow.advect.mac_cormack(smoke, velocity, dt) + source_on * inflow
        lift = flow.resample(smoke * (0, 0.1), to=velocity)
        velocity = flow.advect.semi_lagrangian(velocity, velocity, dt) + dt * lift
        velocity, _ = flow.fluid.make_incompressible(
            velocity, obstacles, flow.Solve("scipy-direct", 1e-5, 0)
        )
        yield as_state(smoke, velocity)


@pytest.fixture(scope="module")
def expected():
    with flow.math.precision(64):
        return list(phiflow_states(64, SCHEDULE))


def test_65_steps_and_a_reverse_step_match_phiflow(expected):
    n = 64
    for compiled in (True, False):
        physics = Buoyancy(compiled=compiled).with_context(SCENE.context(n)[None])
        x = torch.zeros(1, 3, n, n, dtype=torch.float64)
        for (dt, source_on), state in zip(SCHEDULE, expected, strict=True):
            x = physics.step(x, dt, source=SCENE.inflow(n) if source_on else None)
            torch.testing.assert_close(x, state, rtol=0, atol=AGREEMENT)
    assert expected[-1][0, 0, :, 40:].max() > 0.5, "The smoke should have passed the obstacles."


def test_smoke_in_a_sealed_pocket_matches_phiflows_advection_and_solve():
    """PhiFlow's `make_incompressible` fails on a pocket, so the back end stands in for a script."""
    scene = Scene((Box((25, 75), (30, 38)), Box((25, 33), (0, 38)), Box((67, 75), (0, 38))))
    ends = []
    for physics in (PhiFlowBuoyancy(), Buoyancy(), Buoyancy(compiled=False)):
        bound = physics.with_context(scene.context(32)[None])
        x = torch.zeros(1, 3, 32, 32, dtype=torch.float64)
        for dt in (3.0, 3.0, 3.0, 3.0, -3.0):
            x = bound.step(x, dt, source=scene.inflow(32))
        ends.append(x)
    torch.testing.assert_close(ends[1:], [ends[0]] * 2, rtol=0, atol=AGREEMENT)
    assert ends[0][0, 2].max() > 0.5, "The smoke should have stirred the pocket."


def test_infer_inverts_the_state_that_phiflow_wrote(expected):
    cells = flow.CenteredGrid(0, 0, x=64, y=64, bounds=flow.Box(x=100, y=100)).points
    solid = np.any([shape.lies_inside(cells).numpy("x,y") for shape in shapes()], axis=0)
    np.savez("end.npz", state=expected[64].numpy(), context=~solid[None, None])
    errors = {}
    for method in ("ode", "physics_only"):
        files = ["input=end.npz", f"output={method}.npz"]
        call("infer", "checkpoint=pretrained:buoyancy", f"inference={method}", *files)
        smoke = np.load(f"{method}.npz")["mean"][0, 0]
        errors[method] = np.square(smoke - expected[34][0, 0].numpy()).mean()
    assert errors["ode"] < 0.3 * errors["physics_only"]
