"""`fit` and `invert` as they ship, against the exact posterior of a linear Gaussian problem."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from running import call, cases, train

import smdp

N, SIGMA = 6, 0.1
GAINS = torch.tensor([2.0, 1.0, 0.5, 0.1, 0.03, 0.01])  # The data informs the first directions.
TURN = torch.linalg.qr(torch.randn(N, N, generator=torch.Generator().manual_seed(0)))[0]
A = GAINS[:, None] * TURN
WIDTHS = (1 + (GAINS / SIGMA) ** 2).rsqrt()
Y = torch.tensor([[1.0, -0.5, 0.3, 0.1, 0.0, 0.05]])
MEAN = WIDTHS**2 * GAINS * Y[0] / SIGMA**2
SEEN = smdp.Observation(sigma=SIGMA)


class Linear(smdp.Physics):
    def __init__(self):
        super().__init__()
        self.calls = [0]  # A list, which the copies for each batch share.

    def step(self, x, dt):
        self.calls[0] += len(x) * (2 if x.requires_grad else 1)
        return x @ A.T

    def reverse_step(self, x, dt):
        return x @ TURN


def trajectories(count):
    x = torch.randn(count, N, generator=torch.Generator().manual_seed(1))
    return torch.stack([x, x @ A.T], dim=1)


@pytest.fixture(scope="module", params=[0, 40], ids=["no net", "net"])
def model(request, isolated):
    return smdp.fit(trajectories(4000), Linear(), observation=SEEN, max_steps=request.param)


@pytest.mark.parametrize("correct", [None, smdp.RML(), smdp.ESMDA()], ids=["smc", "rml", "es_mda"])
def test_the_widths_are_exact_in_informed_and_in_weak_directions(model, correct):
    before = model.physics.calls[0]
    with warnings.catch_warnings(action="error"):
        result = model.invert(Y, samples=1500, seed=0, correct=correct)
    along = result.samples[:, 0] @ TURN.T
    torch.testing.assert_close(along.std(0), WIDTHS, rtol=0.1, atol=0)
    assert ((along.mean(0) - MEAN) / WIDTHS).abs().max() < 0.2
    assert result.solver_runs.tolist() == [model.physics.calls[0] - before]
    assert (result.log_evidence is None) == (correct is not None)


def test_smc_gives_the_evidence(model):
    exact = torch.distributions.Normal(0, (GAINS**2 + SIGMA**2).sqrt()).log_prob(Y).sum()
    assert model.invert(Y, samples=2, seed=0).log_evidence.item() == pytest.approx(exact, abs=0.5)


def test_a_stored_model_keeps_the_settings_of_its_correction():
    chosen = smdp.RML(iterations=77)
    model = smdp.fit(trajectories(200), Linear(), observation=SEEN, max_steps=0, correct=chosen)
    model.save("model")
    loaded = smdp.load("model", physics=Linear())
    assert loaded.correction == chosen
    assert torch.equal(*(m.invert(Y, samples=4, seed=0).samples for m in (model, loaded)))


def test_a_correction_that_does_not_converge_says_so(model):
    with pytest.warns(UserWarning, match="rml did not converge in 1 of 1"):
        model.invert(Y, samples=4, seed=0, correct=smdp.RML(iterations=1), check=False)


def test_without_a_net_the_estimate_is_the_mean_and_the_bare_draws_are_pointed_out():
    model = smdp.fit(trajectories(2000), Linear(), observation=SEEN, max_steps=0)
    assert ((model.invert(Y).mean[0] @ TURN.T - MEAN) / WIDTHS).abs().max() < 0.6
    assert model.forecast(model.invert(Y, samples=3), 1).shape == (3, 1, 3, N)
    with pytest.warns(UserWarning, match="ignores the measurement"):
        model.invert(Y, samples=3, correct=False, check=False)
    with pytest.raises(smdp.SmdpError, match="no noise"):
        model.invert(Y, samples=3, sigma=0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"physics": None}, "needs a solver"),
        ({"observation": None}, "noisy readings"),
        ({"correct": False}, "needs its correction"),
        ({"net": torch.nn.Linear}, "makes no net"),
    ],
)
def test_a_model_without_a_net_refuses_what_it_cannot_do(options, message):
    settings = {"physics": Linear(), "observation": SEEN, "max_steps": 0} | options
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.fit(trajectories(50), **settings)


def test_a_model_without_a_net_says_that_its_prior_is_poor():
    x = torch.rand(400, 1, 40, generator=torch.Generator().manual_seed(0)).gt(0.9).float()
    data = torch.stack([x, Bumps().step(x, 1)], dim=1)
    with pytest.warns(UserWarning, match="describes the training data only roughly"):
        smdp.fit(data, Bumps(), observation=SEEN, max_steps=0)
    with warnings.catch_warnings(action="error"):
        smdp.fit(trajectories(400), Linear(), observation=SEEN, max_steps=0)


def test_the_trial_says_when_its_winner_is_too_narrow(monkeypatch):
    monkeypatch.setattr("smdp.inference.corrections.trial._Entry.beats", lambda *_: False)
    data = trajectories(200)
    data[160:] *= 5  # The validation cases are wider than the prior.
    with pytest.warns(UserWarning, match="error bars of smc were too narrow: .* 0.[1-3]"):
        smdp.fit(data, Linear(), observation=SEEN, max_steps=2, calibration_runs=150_000)


def test_the_commands_train_no_net_and_choose_a_correction(tmp_path):
    recipe = ["experiment=heat", "solver.diffusion=0", "dataset.starts.resolution=8"]
    recipe += [
        "dataset.frames=2",
        "observation=sensors",
        "observation.sensors=10",
        *cases(200, 4, 2),
    ]
    run = train(tmp_path / "run", *recipe, "trainer.max_steps=0", "evaluation.methods=[sde]")
    model = smdp.load(run)
    assert not list(model.parameters())
    np.save("y.npy", model.observe(torch.zeros(1, 1, 8, 8), seed=0))
    call("infer", f"checkpoint={run}", "input=y.npy", "output=x.npz", "samples=4", "correct=rml")
    assert np.load("x.npz")["std"].min() > 0


class Bumps(smdp.Physics):
    def __init__(self):
        super().__init__()
        self.calls = [0]

    def step(self, x, dt):
        self.calls[0] += len(x) * (2 if x.requires_grad else 1)
        return (x + x.roll(1, -1)) / 2


@pytest.mark.parametrize(("budget", "correct"), [(6000, None), (50_000, False)])
def test_calibration_announces_its_runs_and_keeps_to_its_budget(budget, correct, capsys):
    x = torch.rand(100, 1, 40, generator=torch.Generator().manual_seed(0)).gt(0.9).float()
    data = torch.stack([x, Bumps().step(x, 1)], dim=1)
    options = {"observation": smdp.Observation(spacing=2, sigma=0.01), "estimator": "regression"}
    model = smdp.fit(
        data, Bumps(), max_steps=2, calibration_runs=budget, correct=correct, **options
    )
    trial = re.search(r"Trying .* about [\d,]+ runs", capsys.readouterr().out)
    assert bool(trial) == (correct is None)
    assert model.physics.calls[0] < (budget + 20 if trial else 200)


# The check of a fit


class Cooling(smdp.Physics):
    def step(self, x, dt):
        return x * torch.exp(-self.case_parameters["rate"] * dt)


@pytest.fixture(scope="module")
def cooling(isolated):
    rng = np.random.default_rng(0)
    starts, rates = rng.normal(5, 1, (2000, 2)), {"rate": rng.uniform(0.02, 0.1, 2000)}
    data = smdp.simulate(Cooling(), starts, 21, rates)
    seen = smdp.Observation(interval=1, sigma=0.1)
    return smdp.fit(data, Cooling(), observation=seen, unknown=["rate"], max_steps=0)


def record(rate=0.06, cases=1):
    clean = np.exp(-rate * np.arange(21))[:, None] * [5.0, 4.5]
    return clean + np.random.default_rng(1).normal(0, 0.1, (cases, 21, 2))


@pytest.mark.filterwarnings("ignore:The correction did not bring")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y + 0.25 * np.random.default_rng(2).normal(size=y.shape), "too large for the"),
        (lambda y: y + 1.0 * (np.arange(21) == 7)[:, None] * [0, 1], "One residual .* frame 7"),
        (lambda y: y + 0.25 * np.sin(np.arange(21) / 2)[:, None], "correlated in time"),
        (lambda y: record(rate=0.11), r"rate pile up at the upper bound of its prior, 0\.099"),
    ],
)
def test_the_check_names_the_test_that_fails(cooling, change, message):
    with pytest.warns(smdp.SuspectWarning, match=message):
        assert cooling.invert(change(record()), samples=64, seed=0).suspect.all()


def test_sound_records_are_rarely_suspect(cooling):
    rng = np.random.default_rng(3)
    truth = smdp.simulate(
        Cooling(), rng.normal(5, 1, (40, 2)), 21, {"rate": rng.uniform(0.02, 0.1, 40)}
    )
    with warnings.catch_warnings(action="ignore"):
        result = cooling.invert(cooling.observe(truth.state.values, 0), samples=32, seed=0)
    assert result.suspect.sum() <= 1


def test_readings_without_any_noise_are_not_suspect(cooling):
    clean = np.exp(-0.06 * np.arange(21))[None, :, None] * [5.0, 4.5]
    assert not cooling.invert(clean, samples=32, seed=0).suspect.any()


def test_a_biased_station_is_named_with_its_case():
    class Still(smdp.Physics):
        def step(self, x, dt):
            return x + 0

    level = torch.randn(500, 1, 1, 1, generator=torch.Generator().manual_seed(0))
    stations = smdp.Stations(6, readings=8, times=(0, 3), sigma=0.1)
    model = smdp.fit(level.expand(-1, 4, 1, 8), Still(), observation=stations, max_steps=0)
    table = pd.DataFrame({"case": "north", "x": np.repeat(np.arange(6.0), 8)})
    table["t"] = np.tile(np.linspace(0, 3, 8), 6)
    table["value"] = np.random.default_rng(0).normal(0, 0.1, 48) + 0.3 * (table.x == 4)
    with pytest.warns(smdp.SuspectWarning, match="Case north .* off to one side.* x=4"):
        model.invert(table, samples=16, seed=0)


def test_a_bias_that_the_fit_absorbs_is_judged_by_what_the_others_predict():
    """A level of the variance 2 is read with unit noise, so y has the variance 3."""
    from smdp.inference.check.fit import _studentised

    rng = np.random.default_rng(0)
    y = np.array([-9.0, 2.0, 12.0])
    levels = 2 / 3 * y + (2 / 3) ** 0.5 * rng.normal(size=(400_000, 3))
    np.testing.assert_allclose(_studentised(y - levels), y / 3**0.5, rtol=0.03)

    y = 3**0.5 * rng.normal(size=20_000)
    for members in (1, 2, 8, 64):
        levels = 2 / 3 * y + (2 / 3) ** 0.5 * rng.normal(size=(members, len(y)))
        assert (np.abs(_studentised(y - levels)) > 3.29).mean() < 0.002  # 0.001 if it is normal


def test_a_net_that_misses_the_readings_says_so():
    model = smdp.fit(trajectories(200), Linear(), observation=SEEN, max_steps=1, correct=False)
    with pytest.warns(UserWarning, match="net's answer misses the readings"):
        model.invert(10 * Y, samples=4, seed=0)
