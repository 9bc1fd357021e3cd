"""The parts combine freely, a user can add one, and `fit` chooses among them."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from running import TINY_HEAT, UNCHECKED, logged, train
from torch import nn

import smdp

N = 16
X = np.arange(N) / N
K = 2 * math.pi * torch.arange(N // 2 + 1)


class Drift(smdp.Physics):
    """A wave that travels at the case's speed, or else at 0.3."""

    dt = 0.5

    def step(self, x, dt):
        speed = self.case_parameters.get("speed", 0.3)
        return torch.fft.irfft(torch.fft.rfft(x) * torch.exp(-1j * dt * K * speed), N)


def waves(cases, seed, speeds=None):
    rng = np.random.default_rng(seed)
    modes = (rng.normal(size=(cases, 1, 9)) + 1j * rng.normal(size=(cases, 1, 9))) * 4
    starts = np.fft.irfft(modes * (np.arange(9) % 4 == np.arange(9)), N)
    parameters = speeds and {"speed": rng.uniform(*speeds, cases)}
    return smdp.simulate(Drift(), starts, 3, parameters, coords={"x": X}, periodic=True)


def error(result, truth):
    return float(np.square(result.mean.numpy() - truth.state.values[:, 0]).mean())


def fitted(data, **options):
    return smdp.fit(data, Drift(), **{"max_steps": 3, "correct": False} | options)


def blurred(x):
    return (x + x.roll(1, -1))[..., ::2] / 2


@pytest.mark.filterwarnings("ignore:The net's answer misses")
@pytest.mark.parametrize(
    "observation",
    [
        smdp.Stations(12, sigma=0.02),
        smdp.Stations(8, readings=4, times=(0.5, 1), sigma=0.02),
        smdp.Operator(blurred, sigma=0.02),
    ],
    ids=["stations", "along the way", "operator"],
)
def test_any_operator_gets_reverse_steps_and_outer_iterations(observation):
    model = fitted(waves(200, 0), observation=observation, estimator="reverse_steps")
    test = waves(20, 1)
    y = model.observe(test.state.values, seed=0)
    bound = 0.6 if len(model.operator.frames) > 1 else 0.1  # The states' variance is 0.8.
    assert error(model.invert(y, "physics_only", check=False), test) < bound * 0.8
    path = model.invert(y, passes=2, trajectory=True, check=False)
    assert path.trajectory.shape == (1, 20, 3, 1, N) and error(path, test) < bound * 0.8
    model.save("model")
    loaded = smdp.load("model", physics=Drift(), observation=observation)
    assert torch.equal(*(m.invert(y, samples=2, seed=0).samples for m in (model, loaded)))


def test_fit_says_that_the_physics_helps_or_that_it_does_not(capsys):
    stations = smdp.Stations(12, sigma=0.02)
    narrow = fitted(waves(200, 0, (0.29, 0.31)), observation=stations, unknown=["speed"])
    assert isinstance(narrow.estimator, smdp.ReverseSteps)
    assert "Estimator: reverse steps, since the reverse physics alone" in capsys.readouterr().out
    wide = fitted(waves(200, 0, (-1, 1)), observation=stations, unknown=["speed"])
    assert isinstance(wide.estimator, smdp.Regression)
    assert "Estimator: a regression, since" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The net's answer misses")
def test_reverse_steps_sample_an_unknown_parameter_and_never_see_its_value():
    data, test = waves(200, 0, (0.28, 0.32)), waves(16, 1, (0.28, 0.32))
    model = fitted(data, observation=smdp.Observation(sigma=0.02), unknown=["speed"])
    y = model.observe(test.state.values, seed=0)
    result = model.invert(y, samples=32, seed=0, check=False)
    speed = result.parameters["speed"]
    assert error(result, test) < 0.05 and speed.min() >= 0.28 and speed.max() <= 0.32
    assert (
        0.006 < speed.std(0).mean() < 0.016
    )  # The end says nothing of it, and its prior has 0.012.
    # A data set's context holds the true value, as in validation.
    told = [torch.full((16, 1, N), value) for value in (0.28, 0.32)]
    assert torch.equal(*(model.invert(y, context=x, check=False).mean for x in told))


def test_fit_takes_4d_var_for_stations():
    estimator = smdp.ReverseSteps(lead=1)
    model = fitted(waves(100, 0), observation=smdp.Stations(8, sigma=0.02), estimator=estimator)
    y = model.observe(waves(8, 1).state.values, seed=0)
    with warnings.catch_warnings(action="ignore"):
        one, three = (model.invert(y, passes=n) for n in (1, 3))
    assert three.misfit.mean() < one.misfit.mean() and (three.solver_runs > 32).all()
    assert model.estimator is not estimator and estimator.net == "auto"


@dataclass(eq=False)
class Scaled(smdp.Estimator):
    """x = factor × y, with a stage of its own."""

    first: float = 0.0

    def build(self, builder):
        super().build(builder)
        self.factor = nn.Parameter(torch.tensor(self.first))

    def forward(self, problem, ensemble, rng):
        return ensemble.moved(self.factor * problem.measurement.values[None, :, -1])

    def stages(self, data):
        return [ScaledStage(self)]


class ScaledStage(smdp.Stage):
    name = "scaled"

    def __init__(self, estimator):
        self.estimator = estimator

    def modules(self):
        return [self.estimator]

    def loss(self, batch, S):
        x = self.estimator.factor * batch.measurement.values[:, -1]
        return (x - batch.states[:, 0]).square().mean()


@dataclass(eq=False)
class Jitter(smdp.Sampler):
    """White noise of the size that it calibrates."""

    size: float = 0.0

    def forward(self, problem, ensemble, rng):
        white = torch.randn(ensemble.states.shape, generator=rng)
        return ensemble.moved(ensemble.states + self.size * white)

    def calibrate(self, data, settings):
        (cases,) = data.cases("validation", settings.cases)
        self.size = float((cases.after([self.estimator]).mean - cases.start).std())


def test_a_user_adds_an_estimator_and_a_sampler_in_a_file_of_their_own(monkeypatch):
    import sys

    x, noise = torch.randn(2, 1000, 2, generator=torch.Generator().manual_seed(0))
    data = torch.stack([x, x + noise], dim=1)  # The posterior is N(y / 2, 1 / 2).
    model = smdp.fit(data, estimator=Scaled(0.4), sampler=Jitter(), max_steps=150)
    model.save("model")
    with pytest.raises(smdp.SmdpError, match="trust_code"):
        smdp.load("model")
    monkeypatch.setitem(sys.modules, Scaled.__module__, sys.modules[__name__])
    result = smdp.load("model", trust_code=True).invert([[1.0, -1.0]], samples=2000, seed=0)
    torch.testing.assert_close(result.mean, torch.tensor([[0.5, -0.5]]), atol=0.08, rtol=0)
    torch.testing.assert_close(result.std, torch.full((1, 2), 0.5**0.5), atol=0.08, rtol=0)
    with pytest.raises(smdp.SmdpError, match="passes does not apply"):
        model.invert([[1.0, -1.0]], passes=2)


def test_flow_matching_keeps_two_modes_about_the_estimate_of_reverse_steps():
    rng = torch.Generator().manual_seed(0)
    sign = torch.randint(2, (600, 1, 1), generator=rng) * 2.0 - 1
    x = sign * torch.sin(2 * math.pi * torch.arange(8) / 8)
    x = x + 0.05 * torch.randn(600, 1, 8, generator=rng)

    class Square(smdp.Physics):
        def step(self, x, dt):
            return x.square()

        def reverse_step(self, x, dt):
            return 0 * x

    data = torch.stack([x, x.square()], dim=1)
    model = smdp.fit(data, Square(), sampler="flow_matching", max_steps=400)
    peaks = model.invert(data[:1, 1], samples=100, seed=0, check=False).samples[:, 0, 0, 2]
    assert isinstance(model.estimator, smdp.ReverseSteps) and model.sampler_name == "learned"
    assert min((peaks > 0.6).float().mean(), (peaks < -0.6).float().mean()) > 0.25
    assert (peaks.abs() < 0.5).float().mean() < 0.2  # A Gaussian would have 0.38 there.


def test_an_error_of_a_flow_that_feeds_on_itself_does_not_run_away(monkeypatch):
    """The net errs by the square of its input, as one may that has seen no large value."""
    test = waves(20, 1)
    model = fitted(waves(200, 0), observation=smdp.Stations(4, sigma=0.1), estimator="regression")

    def erring(inputs, tau, context):
        return torch.cat([torch.zeros_like(inputs[0]), 0.1 * inputs[0].square()], dim=1)

    monkeypatch.setattr(model.sampler.network, "unscaled", erring)
    y = model.observe(test.state.values, 0)
    size = float(abs(test.state).max())
    assert model.invert(y, samples=8, seed=0, check=False).samples.abs().max() < 10 * size
    model.sampler.noise_bound = None
    with pytest.warns(UserWarning, match="diverge"):
        model.invert(y, samples=8, seed=0, check=False)


def test_the_spread_of_a_flow_is_calibrated():
    from smdp.inference.data import Calibration
    from smdp.training.model_data import ModelData

    data, test = smdp.WindowData(waves(600, 0)), waves(100, 1)
    model = fitted(data, observation=smdp.Stations(4, sigma=0.1), estimator="regression")
    model.sampler.power.mul_(4)  # Its samples are now twice too wide.
    model.sampler.calibrate(ModelData(model, data.splits), Calibration())
    result = model.invert(model.observe(test.state.values, 0), samples=16, seed=0, check=False)
    assert float(result.std.square().mean()) / error(result, test) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("estimator", ["regression", "reverse_steps"])
@pytest.mark.parametrize("sigma", [10.0, 1000.0])
def test_a_reading_that_says_nothing_changes_nothing(estimator, sigma):
    stations = smdp.Stations(6, sigma=0.1)
    model = fitted(waves(100, 0), observation=stations, estimator=estimator, max_steps=25)
    table = model.observe(waves(1, 1).state.values, seed=0).drop(columns="station")
    longer = table.reindex(range(7)).ffill()
    longer.loc[6, ["x", "value", "sigma"]] = 0.51, 0.8 * sigma, sigma
    with warnings.catch_warnings(action="ignore"):
        before, after = (model.invert(y, samples=64, seed=0) for y in (table, longer))
    assert (after.mean - before.mean).abs().max() < 0.2 and not after.suspect.any()
    assert after.std.mean() / before.std.mean() == pytest.approx(1, abs=0.15)


def test_the_samples_of_an_integer_are_whole():
    physics = smdp.Simulator(lambda state, dt, tanks: state + tanks, 1.0)
    starts = np.random.default_rng(0).normal(size=(48, 1))
    data = smdp.simulate(physics, starts, 2, {"tanks": np.arange(48) % 6 + 1})
    seen = smdp.Observation(sigma=0.5)
    model = smdp.fit(data, physics, observation=seen, unknown=["tanks"], max_steps=3, correct=False)
    for correct in (False, "smc", "kalman"):
        result = model.invert([[3.5]], samples=50, seed=0, correct=correct, check=False)
        tanks = result.parameters["tanks"]
        assert torch.equal(tanks, tanks.round()) and len(tanks.unique()) > 1


def test_settings_of_reverse_steps_are_pointed_out_where_there_are_none(tmp_path):
    recipe = [*TINY_HEAT, *UNCHECKED, "model=auto"]
    recipe.remove("model.net.resolution=8")
    recipe += ["observation=sensors", "observation.sensors=9", "model.estimator=regression"]
    recipe += [
        "curriculum.steps=2",
        "evaluation.methods=[ode]",
        "finish.passes=3",
        "model.stride=2",
    ]
    with pytest.warns(UserWarning, match=r"does not use model\.stride, .*finish\.passes"):
        train(tmp_path / "run", *recipe)


def test_a_stage_that_draws_no_samples_logs_its_error_as_mse(tmp_path):
    recipe = [*TINY_HEAT, *UNCHECKED, "observation=sensors", "observation.sensors=9"]
    recipe += [f"{stage}curriculum.steps=2" for stage in ("", "fill.", "finish.")]
    recipe += ["validation.metric=crps", "inference=sde", "validation.count=1"]
    run = train(tmp_path / "run", *recipe, "evaluation.methods=[ode]")
    assert len(logged(run, "val/crps")) == 1 and len(logged(run, "val/mse")) == 3
