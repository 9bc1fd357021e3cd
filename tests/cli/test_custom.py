"""experiment=custom, on files and solvers that a user might bring."""

import numpy as np
import pytest
import scipy.io
import torch
from running import TINY_HEAT, config, metrics, train

import smdp

QUICK = ["experiment=custom", "calibration.rounds=1", "evaluation.samples=2"]

SOLVERS = """
import smdp.method.losses

class Decay(smdp.Physics):
    def step(self, x, dt):
        return x - 0.1 * dt * x

class Detached(smdp.Physics):
    def step(self, x, dt):
        return x.detach()

class Absolute(smdp.method.losses.Objective):
    def __init__(self, **_):
        pass

    def loss(self, step, batch, S, std):
        return (step(batch.states[:, 1], batch.times[:, 1], 1) - batch.states[:, 0]).abs().mean()

class Shrinks(smdp.Physics):
    def step(self, x, dt):
        return x[..., 1:]
"""


@pytest.fixture
def solvers(tmp_path, monkeypatch):
    (tmp_path / "own_solvers.py").write_text(SOLVERS)
    monkeypatch.syspath_prepend(tmp_path)


def decaying(*shape):
    starts = np.random.default_rng(0).standard_normal((20, 1, *shape))
    return starts * 0.9 ** np.arange(4).reshape(-1, *[1] * len(shape))


@pytest.mark.parametrize(
    ("axes", "shape"), [("ntc", (3,)), ("ntcx", (2, 13)), ("ntcxy", (3, 9, 14))]
)
def test_any_shape_trains_in_the_users_units(tmp_path, axes, shape):
    data = 5e4 + 1e3 * decaying(*shape)
    np.save("data.npy", data)
    steps = ["surrogate.curriculum.steps=60", "curriculum.steps=4", "validation.count=1"]
    run = train(tmp_path / "run", *QUICK, *steps, "dataset.path=data.npy", f"dataset.axes={axes}")
    assert metrics(run)["ode"]["mse"] < 0.3 * metrics(run)["copy"]["mse"]
    start = smdp.load(run).invert(data[-2:, -1]).mean.numpy()
    assert np.square(start - data[-2:, 0]).mean() == pytest.approx(metrics(run)["ode"]["mse"], 0.01)


def test_one_trajectory_is_split_by_time(tmp_path, capsys):
    x, t = np.linspace(0, 1, 24), np.linspace(0, 2, 60)
    scipy.io.savemat("wave.mat", {"x": x, "t": t, "usol": np.sin(6 * x[:, None] - 3 * t)})
    run = train(tmp_path / "run", *QUICK, "dataset.path=wave.mat", "trainer.max_steps=2")
    printed = "".join(capsys.readouterr())
    assert "(1, 60, 1, 24)" in printed and "by frame" in printed
    model = smdp.load(run)
    assert model.description.timeless
    assert model.invert(np.zeros((1, 1, 24)), steps=20).mean.isfinite().all()


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (decaying(1, 12), ["dataset.axes=ntcx"]),
        (decaying(1, 12)[:, 0], ["dataset.axes=ncx", "dataset.simulate=3"]),
    ],
)
def test_a_solver_of_one_method(tmp_path, solvers, stored, options):
    np.save("data.npy", stored)
    own = ["solver._target_=own_solvers.Decay", "curriculum.steps=60", "validation.count=1"]
    run = train(tmp_path / "run", *QUICK, "dataset.path=data.npy", *own, *options)
    assert metrics(run)["ode"]["mse"] < 0.5 * metrics(run)["physics_only"]["mse"]
    end = smdp.load(run, trust_code=True).simulate(torch.ones(1, 1, 12))
    torch.testing.assert_close(end, torch.full_like(end, 0.9**3))


@pytest.mark.parametrize(("name", "message"), [("Detached", "no gradient"), ("Shrinks", "shape")])
def test_a_solver_that_breaks_the_interface(tmp_path, solvers, name, message):
    np.save("data.npy", decaying(1, 12))
    file = ["dataset.path=data.npy", "dataset.axes=ntcx"]
    with pytest.raises(smdp.SmdpError, match=message):
        train(tmp_path / "run", *QUICK, *file, f"solver._target_=own_solvers.{name}")


def test_a_solver_replaces_that_of_an_experiment(tmp_path, solvers):
    run = train(tmp_path / "run", *TINY_HEAT, "solver._target_=own_solvers.Decay")
    assert list(metrics(run)) == ["ode", "sde", "euler_maruyama", "physics_only"]


@pytest.mark.parametrize("name", ["custom", "turbulence"])
@pytest.mark.parametrize("objective", ["ism", "ssm", "denoising"])
def test_an_objective_without_windows_has_no_last_stage(name, objective):
    recipe = config("train", f"experiment={name}", f"objective={objective}")
    assert recipe.finish.curriculum.steps is None


@pytest.mark.parametrize("key", ["resume", "model.start_from"])
def test_an_automatic_net_keeps_the_widths_that_it_goes_on_from(tmp_path, solvers, key):
    np.save("data.npy", decaying(1, 12))
    own = [*QUICK, "dataset.path=data.npy", "dataset.axes=ntcx", "curriculum.steps=2"]
    own += ["solver._target_=own_solvers.Decay", "finish.curriculum.steps=0"]
    net = "{_target_:smdp.nets.unet.UNet,widths:[5],patch:1,periodic:[true],coordinates:false}"
    first = train(tmp_path / "first", *own, f"model.net={net}")
    second = train(tmp_path / "second", *own, f"{key}={first}")
    assert smdp.load(second, trust_code=True).description.net["widths"] == [5]


def test_a_users_own_objective_has_no_last_stage(tmp_path, solvers):
    np.save("data.npy", decaying(1, 12))
    own = ["solver._target_=own_solvers.Decay", "objective._target_=own_solvers.Absolute"]
    data = ["dataset.path=data.npy", "dataset.axes=ntcx"]
    run = train(tmp_path / "run", *QUICK, *data, *own, "curriculum.steps=2")
    assert smdp.load(run, trust_code=True).deviations is None
