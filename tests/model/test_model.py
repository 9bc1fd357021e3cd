import subprocess
import sys

import numpy as np
import pytest
import torch

import smdp

END = np.random.default_rng(0).standard_normal((3, 1, 8, 8)) * 0.3


@pytest.fixture(scope="module")
def model(heat_run):
    return smdp.load(heat_run)


def test_shapes_and_defaults(model):
    best = model.invert(END)
    assert best.samples.shape == (1, 3, 1, 8, 8) and not best.std.any()
    drawn = model.invert(torch.tensor(END, requires_grad=True), "sde", samples=5, trajectory=True)
    assert drawn.samples.shape == (5, 3, 1, 8, 8) and not drawn.samples.requires_grad
    assert drawn.mean.shape == drawn.std.shape == END.shape and drawn.std.min() > 0
    assert torch.equal(drawn.trajectory[:, :, -1], drawn.samples)
    assert torch.equal(drawn.trajectory[4, :, 0], torch.tensor(END).float())
    assert drawn.times[[0, -1]].tolist() == pytest.approx([8 * 0.00625, 0])


def test_a_seed_repeats_and_zero_is_a_seed(model):
    def draw(seed):
        return model.invert(END, "sde", 2, seed).samples

    assert torch.equal(draw(0), draw(0))
    assert not torch.equal(draw(0), draw(1)) and not torch.equal(draw(None), draw(None))


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", np.longdouble])
def test_any_float_type_and_memory_order(model, dtype):
    given = np.asfortranarray(END[::-1].astype(dtype))[::-1]
    torch.testing.assert_close(model.invert(given).mean, model.invert(END).mean, atol=3e-3, rtol=0)


def test_simulate_is_exact_differentiable_and_keeps_float64(model):
    wave = torch.arange(8, dtype=torch.float64).mul(2 * torch.pi * 2 / 8).cos().expand(1, 1, 8, 8)
    torch.testing.assert_close(model.simulate(wave), wave * np.exp(-4 * 8 * 0.00625))
    torch.testing.assert_close(model.simulate(wave, steps=3), wave * np.exp(-4 * 3 * 0.00625))
    assert torch.autograd.gradcheck(model.simulate, wave.clone().requires_grad_(), fast_mode=True)


def test_steps_stops_part_of_the_way(model):
    path = model.invert(END, trajectory=True).trajectory[0]
    assert torch.equal(model.invert(END, steps=3).mean, path[:, 3])


def test_refinement_improves_the_fit_even_in_inference_mode(model):
    with torch.inference_mode():
        starts = [model.invert(END, refine=steps).mean for steps in (0, 2)]
        before, after = ((model.simulate(x) - torch.tensor(END)).norm() for x in starts)
    assert after < 0.1 * before


def test_a_step_of_ones_own_needs_no_edit_of_the_library(model):
    def landweber(problem, ensemble, rng):
        """x ← x + (y − H F(x)), which converges for this diffusion."""
        moved = [x + problem.residual(x)[:, 0] for x in ensemble.states]
        return ensemble.moved(torch.stack(moved))

    problem = model.problem(END)
    before, after = (model.invert(END, "sde", 2, 0, then=[landweber] * n) for n in (0, 20))
    assert (problem.misfit(after.samples[1]) < 0.1 * problem.misfit(before.samples[1])).all()


def test_divergence_is_a_warning(model):
    with pytest.warns(UserWarning, match="3 of 3 samples diverged"):
        assert model.invert(END, C=-1e6).diverged.all()


def test_an_unfamiliar_state_is_a_warning(model):
    with pytest.warns(UserWarning, match="outside the training range"):
        model.invert(END * 60)


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (END[0], {}, r"Add an axis"),
        (END[..., :7], {}, r"takes \(cases, 1, 8, 8\)"),
        (END[:0], {}, "shape"),
        (np.where(END[1, 0, 2, 3] == END, np.nan, END), {}, r"nan at index \(1, 0, 2, 3\)"),
        (END * 1j, {}, "real numbers"),
        (END, {"method": "euler"}, "ode, sde, physics_only"),
        (END, {"samples": 0}, "samples must be"),
        (END, {"samples": 10**12}, "memory"),
        (END, {"steps": 9}, "beyond the 8 frames"),
        (END, {"steps": 10**10}, "at most"),
        (END, {"sigma": "0.1"}, "sigma must be"),
        (END, {"C": float("nan")}, "finite"),
        (END, {"context": END}, "without a context"),
    ],
)
def test_bad_input(model, state, options, message):
    with pytest.raises(smdp.SmdpError, match=message):
        model.invert(state, **options)


def test_inverting_imports_nothing_heavy():
    script = """
import sys, torch, smdp
smdp.load("pretrained:heat").invert(torch.zeros(1, 1, 32, 32))
smdp.load("pretrained:buoyancy")
print(*{"lightning", "wandb", "phi", "phiml", "matplotlib"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
