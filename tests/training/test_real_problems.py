"""Stations, operators, simulators, unknown parameters, the correction and the check, end to end."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from running import call

import smdp

N = 16
X = np.arange(N) / N


def drift(state, dt, speed):
    k = 2 * np.pi * np.arange(N // 2 + 1)
    return np.fft.irfft(
        np.fft.rfft(state) * np.exp(-1j * dt * k * np.reshape(speed, (-1, 1, 1))), N
    )


def waves(cases, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, cases, 1, 1))
    return a * np.sin(2 * np.pi * X) + b * np.cos(2 * np.pi * X), rng.uniform(0.05, 0.25, cases)


def simulated(cases, seed, physics):
    starts, speed = waves(cases, seed)
    return smdp.simulate(physics, starts, 5, {"speed": speed}, coords={"x": X}, periodic=True)


SIMULATOR = smdp.Simulator(drift, dt=0.25, batched=True)


@pytest.fixture(scope="module")
def job():
    """A model of a wave of unknown speed, a table of readings, and the truth behind it."""
    stations = smdp.Stations(count=6, readings=3, times=(0, 1), sigma={"low": 0.02, "high": 0.05})
    data, test = simulated(200, 0, SIMULATOR), simulated(4, 1, SIMULATOR)
    model = smdp.fit(data, SIMULATOR, observation=stations, unknown=["speed"], max_steps=120)
    return model, model.observe(test.state.values, seed=0), test


def test_stations_and_a_simulator_give_the_state_the_parameter_and_a_forecast(job):
    model, table, test = job
    result = model.invert(table, "sde", 16, seed=0)
    fast = model.invert(table, "sde", 16, seed=0, correct=False)
    assert result.misfit.median() < min(2.5, 0.4 * fast.misfit.median())
    assert np.abs(result.mean.numpy() - test.state.values[:, 0]).mean() < 0.15  # of 0.8
    speed = result.parameters["speed"]
    assert np.abs(speed.mean(0).numpy() - test.speed.values).mean() < 0.03  # of 0.05
    assert speed.min() >= 0.05 and speed.max() <= 0.25 and "speed" in result.to_xarray()
    ahead = model.forecast(result, 2)
    exact = result.samples[3].numpy()
    for _ in range(6):
        exact = drift(exact, 0.25, speed[3].numpy())
    assert ahead.shape == (16, 4, 7, 1, N) and torch.equal(ahead[:, :, 0], result.samples)
    np.testing.assert_allclose(ahead[3, :, -1], exact, atol=1e-4)


def test_ten_times_the_readings_do_no_harm(job):
    model, table, test = job
    dense = pd.concat(model.observe(test.state.values, seed=seed) for seed in range(10))
    with pytest.warns(UserWarning, match="where training had"):
        many = model.invert(dense.drop(columns="station", errors="ignore"), "sde", 16, seed=0)
    few, truth = model.invert(table, "sde", 16, seed=0), test.state.values[:, 0]
    assert np.abs(many.mean.numpy() - truth).mean() < np.abs(few.mean.numpy() - truth).mean()


def test_a_correction_that_cannot_fit_the_readings_says_so(job):
    model, table, _ = job
    noisy = table.assign(value=table.value + np.random.default_rng(0).normal(0, 0.5, len(table)))
    with pytest.warns(UserWarning, match="correction did not bring 4 of 4 cases"):
        model.invert(noisy, "sde", 2, seed=0)


def test_the_order_of_a_table_and_its_way_through_a_file_change_nothing(job):
    model, table, _ = job
    expected = model.invert(table).mean
    table.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv("readings.csv", index=False)
    model.save("model.safetensors")
    loaded = smdp.load("model.safetensors", physics=SIMULATOR)
    torch.testing.assert_close(loaded.invert("readings.csv").mean, expected)
    one = model.invert(table[table.case == 2].drop(columns="case")).mean
    torch.testing.assert_close(one, expected[2:3], atol=1e-5, rtol=0)


@pytest.mark.draws
@pytest.mark.parametrize("output", ["starts.npz", "starts.nc"])
def test_the_command_writes_the_check_the_parameters_and_the_forecast(job, output, monkeypatch):
    import xarray

    model, table, _ = job
    table[table.case == 0].to_csv("readings.csv", index=False)
    monkeypatch.setattr("smdp.model.storage.load", lambda *_, **__: model)
    options = ["inference=sde", "samples=3", "forecast=2", "correct=false"]
    call("infer", "checkpoint=x", "input=readings.csv", f"output={output}", *options)
    written = np.load(output) if output.endswith("npz") else xarray.load_dataset(output)
    (ahead,) = (written[name] for name in written if name.endswith("forecast"))
    assert 7 in ahead.shape and {"misfit", "p_value"} <= set(written)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("t", -0.5, "row 5.*outside"), ("x", 7.0, "row 5.*outside"), ("sigma", 0.0, "row 5")],
)
def test_a_bad_row_is_named(job, column, value, message):
    model, table, _ = job
    table = table.copy()
    table.loc[5, column] = value
    with pytest.raises(smdp.SmdpError, match=message):
        model.invert(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"passes": 2}, "passes does not apply"),
        ({"steps": 2}, "out of reach"),
        ({"refine": 1}, "gradients"),
        ({"trajectory": True}, "forecast"),
        ({"correct": True}, 'method="sde"'),
        ({"parameters": {"speed": 0.1}}, "infers speed"),
    ],
)
def test_settings_that_a_flow_cannot_honour_are_refused(job, options, message):
    with pytest.raises(smdp.SmdpError, match=message):
        job[0].invert(job[1], **options)


def test_a_broken_station_is_suspect_and_is_named(job):
    model, table, _ = job
    table = table.copy()
    table.loc[20, "value"] += 30
    with pytest.warns(smdp.SuspectWarning, match=f"x={table.x[20]:.4g} reads") as caught:
        result = model.invert(table)
    assert len(caught) == 1 and result.suspect.tolist() == [False, True, False, False]
    assert model.invert(table, check=False).p_value is None


class Decay(smdp.Physics):
    def step(self, x, dt):
        return x * math.exp(-0.2 * dt)


def decays(cases, channels, seed):
    x = torch.randn(cases, 1, channels, generator=torch.Generator().manual_seed(seed))
    return x * torch.exp(-0.2 * torch.arange(3.0))[:, None]


class Sum(smdp.ObservationOperator):
    """A new operator: this class is all that it takes."""

    def __call__(self, states, places):
        return states[:, -1].sum(1, keepdim=True)


def test_a_new_operator_gives_the_exact_posterior_with_its_correlation():
    model = smdp.fit(decays(400, 2, 0), Decay(), observation=Sum(sigma=0.3), max_steps=80)
    model.save("model")
    with pytest.raises(smdp.SmdpError, match="trust_code"):
        smdp.load("model", physics=Decay())
    model = smdp.load("model", physics=Decay(), observation=Sum(sigma=0.3))
    result = model.invert([[1.0]], "sde", 300, seed=0, correct=True)
    H = torch.full((1, 2), math.exp(-0.4))
    covariance = torch.linalg.inv(torch.eye(2) + H.T @ H / 0.3**2)
    torch.testing.assert_close(result.samples[:, 0].T.cov(), covariance, atol=0.17, rtol=0)
    torch.testing.assert_close(result.mean[0], covariance @ H[0] / 0.3**2, atol=0.15, rtol=0)
    assert result.misfit.square().mean() == pytest.approx(0.95, abs=0.3)


def test_an_unknown_noise_level_is_found_for_each_channel(monkeypatch):
    monkeypatch.setattr("smdp.support.defaults.CORRECT_CASES", 0)

    class Still(smdp.Physics):
        def step(self, x, dt):
            return x

    data = torch.randn(300, 1, 2, generator=torch.Generator().manual_seed(0)).expand(-1, 12, -1)
    seen = smdp.Observation(channels=[1, 0], interval=1, sigma={"low": 0.1, "high": 1.0})
    model = smdp.fit(data, Still(), observation=seen, unknown=["sigma"], max_steps=150)
    y = model.observe(data[:1], seed=0, sigma=[0.7, 0.2])
    result = model.invert(y, "sde", 200, seed=0, correct=True)
    assert result.parameters["sigma"].shape == (200, 1, 2)
    # Under a flat prior, 12 readings give σ a mean of 1.137 times their standard deviation.
    torch.testing.assert_close(
        result.parameters["sigma"].mean(0), 1.137 * y.std(1).flip(1), atol=0, rtol=0.25
    )
    torch.testing.assert_close(result.mean, y.mean(1), atol=0.1, rtol=0)
    with pytest.raises(smdp.SmdpError, match="Leave sigma out"):
        model.invert(y, sigma=0.3)


def test_a_magnitude_keeps_both_signs_and_is_fitted_by_gradients(monkeypatch):
    monkeypatch.setattr("smdp.support.defaults.CORRECT_CASES", 0)
    starts = torch.from_numpy(waves(200, 0)[0]).float()
    data, magnitude = (
        torch.stack([starts, Decay().step(starts, 1)], 1),
        smdp.Operator(torch.square, 0.05),
    )
    model = smdp.fit(data, Decay(), observation=magnitude, max_steps=40)
    truth = 1.5 * torch.sin(2 * torch.pi * torch.arange(N) / N).view(1, 1, N)
    result = model.invert(model.observe(model.simulate(truth), 0), "sde", 24, 0, correct=True)
    agreement = (result.samples * truth).mean((1, 2, 3)) / truth.square().mean()
    assert (
        result.misfit.median() < 1.5 and min((agreement > 0.9).sum(), (agreement < -0.9).sum()) > 3
    )


def test_a_simulator_gets_learned_reverse_physics_and_outer_iterations():
    physics = smdp.Simulator(lambda state, dt: 0.8 * state[:, ::-1], dt=1, batched=True)
    starts = np.random.default_rng(0).normal(size=(120, 2))
    data = smdp.simulate(physics, starts, 2)
    model = smdp.fit(data, physics, max_steps=25)
    model.save("model")
    model, end = smdp.load("model", physics=physics), data.state.values[-10:, -1]
    with warnings.catch_warnings(action="ignore"):
        one, many = (model.invert(end, passes=n) for n in (1, 8))
    assert many.misfit.mean() < 0.5 * one.misfit.mean()
    assert np.abs(many.mean.numpy() - starts[-10:]).mean() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["mass"]}, "Unknown parameter to infer 'mass'"),
        ({"unknown": "speed"}, "list of names"),
        ({"unknown": ["sigma"], "observation": smdp.Stations(3, sigma=0.1)}, "needs its prior"),
        ({"observation": smdp.Stations(3, times=(0, 9), sigma=0.1)}, "observation.times"),
        ({"observation": smdp.Stations(3)}, "sigma above 0"),
        ({"observation": smdp.Stations(places=[[9.0]], sigma=0.1)}, "outside"),
        ({"observation": smdp.Operator(lambda x: x.sum(), 0.1)}, "a row for each"),
        ({"observation": smdp.Operator(torch.Tensor.detach, 0.1)}, "no gradient"),
    ],
)
def test_bad_settings_are_refused_before_training(options, message):
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.fit(simulated(12, 0, SIMULATOR), SIMULATOR, max_steps=1, **options)
