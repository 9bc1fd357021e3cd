"""What version 5 added: parts with their settings, a prior, a forcing, and correlated errors.

v5/no_net and v5/reverse_steps are `smdp.fit` on `trajectories`, with STATIONS and an unknown rate.
The second is `train`. Its checkpoint is that after 2 of the 4 steps of the last stage.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import smdp
from smdp.nets.unet import UNet

FOLDER = Path(__file__).parent / "v5"
STATIONS = smdp.Stations(3, readings=2, times=(1, 2), sigma=0.1, correlation_time=1.0)
SETTINGS = {"observation": STATIONS, "unknown": ["rate"]}
NET = partial(UNet, widths=[2], periodic=[False])
HEAT = {"heat": [0.0, 1.0, 0.5]}


class Cooling(smdp.Physics):
    dt = 1.0

    def step(self, x, dt):
        return x + dt * (self.case_forcing["heat"] - self.case_parameters["rate"] * x)


def trajectories():
    rng = np.random.default_rng(0)
    level, slope = rng.normal(size=(2, 100, 1, 1))
    starts = level + slope * np.linspace(-1, 1, 8)
    parameters = {"rate": rng.uniform(0.1, 0.3, 100)}
    return smdp.simulate(Cooling(), starts, 3, parameters, forcing={"heat": rng.random((100, 3))})


def train(**options):
    estimator = smdp.ReverseSteps(net=NET, analysis_net=NET, iteration_net=NET)
    parts = {"estimator": estimator, "sampler": smdp.FlowMatching(net=NET), "correct": False}
    return smdp.fit(trajectories(), Cooling(), **SETTINGS, **parts, max_steps=4, **options)


def answers(folder):
    model = smdp.load(folder, physics=Cooling(), device="cpu")
    problem = model.problem(FOLDER / "readings.csv", forcing=HEAT)
    u = torch.linspace(-1, 1, model.prior.size)[None]
    state, parameters = model.prior.decode(u)
    result = model.invert(FOLDER / "readings.csv", samples=2, seed=0, forcing=HEAT, correct=False)
    return {
        "prior": state,
        "log_likelihood": problem.given(parameters).log_likelihood(state),
        "samples": result.samples,
        "rate": result.parameters["rate"],
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["no_net", "reverse_steps"])
def test_the_model_answers_as_it_did(name):
    stored = np.load(FOLDER / name / "expected.npz")
    for key, value in answers(FOLDER / name).items():
        np.testing.assert_allclose(value, stored[key], rtol=1e-3, atol=1e-3)


def test_the_correction_keeps_its_settings():
    model = smdp.load(FOLDER / "no_net", physics=Cooling(), device="cpu")
    assert model.correction == smdp.SMC(particles=800, mixing=2.0)
    result = model.invert(FOLDER / "readings.csv", samples=800, seed=0, forcing=HEAT)
    stored = np.load(FOLDER / "no_net" / "expected.npz")
    assert (abs(result.mean.numpy() - stored["mean"]) < 0.3 * stored["std"]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_run_resumes():
    folder = FOLDER / "reverse_steps"
    train(resume=folder, output_dir="run")
    final = np.load(folder / "expected.npz")["final"]
    np.testing.assert_allclose(answers("run")["samples"], final, atol=1e-2)
