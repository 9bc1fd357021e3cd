"""The mathematics and the behaviour that every back end shares."""

import copy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.utils.checkpoint import checkpoint

from smdp.support.errors import SmdpError
from smdp.systems.buoyancy import Buoyancy
from smdp.systems.buoyancy.phiflow import PhiFlowBuoyancy
from smdp.systems.buoyancy.scenes import Box, Disc, Scene

PATHS = {"compiled": Buoyancy, "portable": partial(Buoyancy, compiled=False)}
BACK_ENDS = {**PATHS, "phiflow": PhiFlowBuoyancy}
each_path = pytest.mark.parametrize("make", PATHS.values(), ids=PATHS)
each_back_end = pytest.mark.parametrize("make", BACK_ENDS.values(), ids=BACK_ENDS)

OPEN = Scene((Box((20, 55), (50, 65)), Disc(75, 30, 14)))
POCKET = Scene((Box((55, 100), (55, 70)), Box((55, 70), (55, 100))))


def contexts(n):
    return torch.stack([OPEN.context(n), POCKET.context(n)])


def noise(n, cases=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(cases, 3, n, n, generator=generator, dtype=torch.float64)


def value_and_gradient(step, x):
    x = x.clone().requires_grad_()
    y = step(x)
    weights = noise(x.shape[-1], cases=1, seed=1).to(x)
    return y.detach(), torch.autograd.grad((y * weights).sum(), x)[0]


def close(actual, expected, atol=1e-10):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


def dense_projection(fluid, u, v):
    """Subtract the least-squares pressure gradient, one connected region at a time."""
    n = len(fluid)
    u, v = u.copy(), v.copy()
    divergence = np.diff(u, axis=0, prepend=0) + np.diff(v, axis=1, prepend=0)
    labels, count = ndimage.label(fluid)
    for region in range(1, count + 1):
        cells = list(zip(*np.nonzero(labels == region), strict=True))
        faces = [(u, (i, j), (i + 1, j)) for i, j in cells if i + 1 < n and fluid[i + 1, j]]
        faces += [(v, (i, j), (i, j + 1)) for i, j in cells if j + 1 < n and fluid[i, j + 1]]
        gradient = np.zeros((len(faces), len(cells)))
        for row, (_, behind, ahead) in enumerate(faces):
            gradient[row, [cells.index(behind), cells.index(ahead)]] = -1, 1
        laplacian = -gradient.T @ gradient
        p = np.linalg.lstsq(laplacian, divergence[labels == region], rcond=1e-10)[0]
        for (field, face, _), change in zip(faces, gradient @ p, strict=True):
            field[face] -= change
    return np.stack([u, v]), count


@each_back_end
def test_sealed_pockets_match_a_dense_solve_of_each_region(make):
    context = POCKET.context(14)
    context[0, :2, :2] = torch.tensor([[1, 0], [0, 0]])  # A pocket of a single cell.
    physics = make(buoyancy=0.0).with_context(context[None])
    x = noise(14, cases=1)
    damped = (physics.advect(x, 1.0)[0] * context).numpy()
    expected, regions = dense_projection(context[0].bool().numpy(), *damped[1:])
    assert regions == 3
    close(physics.step(x, 1.0)[0, 1:], torch.from_numpy(expected))


@pytest.mark.parametrize("dt", [1.0, -1.0])
@pytest.mark.parametrize(("n", "speed"), [(2, 1), (5, 1), (16, 0), (16, 100), (33, 3), (64, 1)])
def test_the_two_paths_agree_in_value_and_gradient(n, speed, dt):
    x = noise(n)
    x[:, 1:] *= speed
    compiled, portable = (
        value_and_gradient(partial(make().with_context(contexts(n)).step, dt=dt), x)
        for make in PATHS.values()
    )
    close(compiled, portable)


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_phiflow_agrees_in_value_and_gradient(dtype, atol):
    x = 3 * noise(16).to(dtype)
    ours, theirs = (
        value_and_gradient(partial(make().with_context(contexts(16)).step, dt=-1.0), x)
        for make in (Buoyancy, PhiFlowBuoyancy)
    )
    close(theirs, ours, atol)


@each_path
def test_gradcheck(make):
    physics = make().with_context(POCKET.context(7)[None])
    x = (10 * noise(7, cases=1)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: physics.step(x, 1.0), x)


@each_path
def test_float32_is_accurate_and_the_dtype_follows_the_state(make):
    physics = make().with_context(contexts(64).float())
    x = noise(64)
    x[:, 2] += 1  # A uniform lift needs a large, smooth pressure: the worst case for rounding.
    single, double = physics.constrain(x.float()), physics.constrain(x)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    close(single.double(), double, atol=1e-4)


@each_path
def test_a_uniform_flow_shifts_the_smoke(make):
    x = noise(20, cases=1)
    x[:, 1], x[:, 2] = 10.0, -5.0  # Two cells right and one down.
    close(make().advect(x, 1.0)[0, 0, 6:14, 6:14], x[0, 0, 4:12, 7:15])


@each_path
@pytest.mark.parametrize("dt", [1.0, -1.0])
def test_a_step_commutes_with_the_mirror(make, dt):
    x, context = 3 * noise(16), contexts(16)
    physics = make().with_context(context)
    mirrored = make().with_context(physics.mirror_context(context))
    close(mirrored.step(physics.mirror(x), dt), physics.mirror(physics.step(x, dt)))


def test_the_mirror_undoes_itself_and_mirrors_the_geometry():
    physics, x = Buoyancy(), noise(16)
    assert torch.equal(physics.mirror(physics.mirror(x)), x)
    image = Scene((Box((45, 80), (50, 65)), Disc(25, 30, 14)))
    close(physics.mirror_context(OPEN.context(16)[None])[0], image.context(16))


@each_path
def test_constrain_is_an_orthogonal_projection_on_the_allowed_changes(make):
    physics = make().with_context(contexts(16))
    a, b = noise(16), noise(16, seed=1)
    allowed = physics.constrain(a)
    smoke, u, v = allowed.unbind(1)
    close(u - u.roll(1, 1) + v - v.roll(1, 2), torch.zeros_like(u))
    solid = physics.solid()
    assert not smoke[solid].any() and torch.equal(smoke[~solid], a[:, 0][~solid])
    assert not u[solid | solid.roll(-1, 1)].any() and not u[:, -1].any()
    assert not v[solid | solid.roll(-1, 2)].any() and not v[:, :, -1].any()
    close(physics.constrain(allowed), allowed)
    close((allowed * b).sum(), (a * physics.constrain(b)).sum())


def test_a_search_can_put_smoke_in_an_empty_cell():
    physics = Buoyancy().with_context(contexts(16))
    empty = torch.zeros_like(noise(16), requires_grad=True)
    physics.project(empty)[:, 0].sum().backward()
    assert torch.equal(empty.grad[:, 0] == 1, ~physics.solid())


def test_projecting_brings_a_state_nearer_to_every_valid_one():
    physics = Buoyancy().with_context(contexts(16))
    x, valid = noise(16), physics.project(noise(16, seed=1))
    projected = physics.project(x)
    assert projected[:, 0].min() == 0
    close(physics.constrain(projected), projected)
    assert ((x - projected) * (valid - projected)).flatten(1).sum(1).max() < 1e-9


@each_back_end
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_diverged_case_stays_in_its_place_in_the_batch(make):
    wild = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -3e38])
    x = noise(8, cases=1 + len(wild)).float()
    x[1:, 1:, 2:5, 2:5] = wild[:, None, None, None]
    step = partial(make().with_context(contexts(8)[:1]).step, dt=1.0)
    y, gradient = value_and_gradient(step, x)
    close((y[:1], gradient[:1]), value_and_gradient(step, x[:1]), atol=1e-5)
    assert y[1].isnan().any()


@each_path
def test_checkpointing_changes_nothing(make):
    def step(x):
        physics = make().with_context(contexts(8))
        return physics.step(physics.step(x, 1.0), 1.0)

    expected = value_and_gradient(step, noise(8))
    close(value_and_gradient(partial(checkpoint, step, use_reentrant=False), noise(8)), expected, 0)


@each_path
def test_a_first_step_in_inference_mode_or_autocast_changes_nothing(make):
    x, physics = noise(8).float(), make().with_context(contexts(8))
    with torch.inference_mode(), torch.autocast("cpu"):
        first = physics.step(x, 1.0)
    close(value_and_gradient(partial(physics.step, dt=1.0), x)[0], first, atol=0)


@each_path
def test_binding_leaves_other_copies_and_the_state_dict_alone(make):
    x, physics = noise(8), make()
    first = physics.with_context(contexts(8))
    expected = first.step(x, 1.0)
    second = first.with_context(contexts(8).flip(0))
    close(second.step(x.flip(0), 1.0).flip(0), expected)
    close(copy.deepcopy(first).step(x, 1.0), expected, atol=0)
    assert physics.context is None and physics.solid() is None and not first.state_dict()


@each_path
def test_the_faces_on_the_wall_are_read_as_zero(make):
    physics, x = make().with_context(contexts(8)), noise(8)
    expected = physics.step(x, 1.0)
    x[:, 1, -1] = x[:, 2, :, -1] = torch.nan
    close(physics.step(x, 1.0), expected, atol=0)


@each_path
def test_an_empty_batch_stays_empty(make):
    x = noise(8)[:0]
    assert make().with_context(contexts(8)[:0]).step(x, 1.0).shape == x.shape


@each_path
def test_a_box_without_fluid_stands_still(make):
    physics = make().with_context(torch.zeros(1, 1, 8, 8))
    assert not physics.step(noise(8), 1.0)[:, 1:].any()


def test_the_portable_step_never_reads_a_value_back_from_the_device():
    # A meta tensor has no values, so reading one on the host raises.
    physics = Buoyancy().with_context(contexts(8))
    x = noise(8).to("meta").requires_grad_()
    physics.step(x, 1.0).sum().backward()
    assert x.grad.is_meta


def test_a_fluid_mask_expands_to_the_context_of_obstacles_that_fill_its_cells():
    context = Scene((Box((20, 50), (30, 40)), Box((70, 100), (80, 100)))).context(10)[None]
    close(Buoyancy().standard_context(context[:, :1]), context)
    close(Buoyancy().standard_context(context[:, :1].bool()), context.float(), atol=1e-6)


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (torch.ones(8, 8), "must be"),
        (torch.ones(1, 2, 8, 8), "must be"),
        (torch.ones(1, 1, 8, 9), "must be"),
        (torch.full((1, 1, 8, 8), 0.5), "first channel"),
        (torch.full((1, 3, 8, 8), torch.nan), "first channel"),
        (torch.ones(1, 3, 8, 8).cumsum(1), "open fractions"),
    ],
)
def test_a_bad_context_is_refused(context, message):
    with pytest.raises(SmdpError, match=message):
        Buoyancy().with_context(context)


@pytest.mark.parametrize(
    ("context", "x", "message"),
    [
        (None, noise(8), "needs the obstacles"),
        (contexts(8), noise(9), "The state is"),
        (contexts(8), noise(8, cases=3), "The state is"),
        (contexts(8), noise(8).half(), "float32 or float64"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(context, x, message):
    with pytest.raises(SmdpError, match=message):
        Buoyancy().with_context(context).step(x, 1.0)


def test_importing_the_solver_loads_neither_phiflow_nor_numba():
    script = (
        "import sys, smdp.systems.buoyancy, smdp.systems.buoyancy.scenes\n"
        "assert not {'phi', 'phiml', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_phiflow_keeps_its_global_settings():
    from phiml import backend

    before = backend.default_backend(), backend.get_precision()
    PhiFlowBuoyancy().with_context(contexts(8)).step(noise(8), 1.0)
    assert (backend.default_backend(), backend.get_precision()) == before
    assert before == (backend.NUMPY, 32)
