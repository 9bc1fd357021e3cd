"""Forcing, fields, noise and later readings together, with cases that could be mixed up."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from running import call

import smdp
from smdp import SmdpError

X = np.arange(3.0)
FRAMES = np.arange(1, 6)  # that are read. The end is frame 3.
SIGMA, TAU = 0.3, 1.0
STATIONS = smdp.Stations(None, list(X), 3, (0.5, 1.5), sigma=SIGMA, correlation_time=TAU)
COVARIANCE = SIGMA**2 * np.exp(-abs(FRAMES[:, None] - FRAMES) / 2 / TAU)


class Heated(smdp.Physics):
    dt = 0.5

    def step(self, x, dt):
        known = self.case_parameters
        return x + dt * (self.case_forcing["heat"] * known["source"] - known["k"] * x)


def heated(x, dt, heat, source, k):
    return x + dt * ((heat[:, None] * source)[:, None] - k[:, None, None] * x)


def runs(count, frames, seed):
    rng = np.random.default_rng(seed)
    known = {"k": rng.uniform(0.1, 0.6, count), "source": rng.normal(size=(count, 3))}
    forcing = {"heat": rng.normal(size=(count, frames))}
    starts = rng.normal(size=(count, 1, 3))
    return smdp.simulate(Heated(), starts, frames, known, coords={"x": X}, forcing=forcing)


TRAIN = runs(600, 4, 0)
TRUE = runs(3, 6, 1).assign_coords(case=["c", "a", "b"])
KNOWN = TRUE.isel(case=[2, 0, 1]).drop_vars("state")  # in another order than the readings
GIVEN = {"parameters": KNOWN[["k", "source"]], "forcing": KNOWN}
IN_ORDER = {"parameters": TRUE[["k", "source"]], "forcing": TRUE}
Y = TRUE["state"].values
TABLE = TRUE["state"].isel(channel=0, time=FRAMES).to_dataframe("value").reset_index()
LOG = KNOWN["heat"].to_dataframe().reset_index()


@pytest.fixture(scope="module")
def model():
    return smdp.fit(TRAIN, Heated(), observation=STATIONS, max_steps=0)


def assert_exact(samples):
    """The readings have no errors, so the posterior's mean is the truth, shrunk by the prior."""
    gains = (1 - TRUE["k"].values[:, None] / 2) ** FRAMES
    precision = np.einsum("ci,ij,cj->c", gains, np.linalg.inv(COVARIANCE), gains)[:, None, None]
    mean = TRUE["state"].values[:, 0] * precision / (1 + precision)
    scores = (np.asarray(samples) - mean) * np.sqrt(1 + precision)
    assert abs(scores.mean(0)).max() < 0.3
    assert scores.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("correct", ["smc", "rml", "es_mda"])
def test_each_case_gets_its_exact_posterior(model, correct, monkeypatch):
    monkeypatch.setattr("smdp.inference.corrections.latent._VALUES_PER_BATCH", 3 * 170)
    assert_exact(model.invert(TABLE, samples=300, seed=0, correct=correct, **GIVEN).samples)


@pytest.mark.filterwarnings("error:.*is taken in the order")
def test_the_command_takes_parameters_and_fields_from_a_file(model):
    model.save("model.safetensors")
    TABLE.to_csv("readings.csv", index=False)
    KNOWN.to_netcdf("known.nc")
    files = ["checkpoint=model.safetensors", "trust_code=true", "input=readings.csv"]
    files += ["forcing=known.nc", "+parameters.k=known.nc", "output=out.npz"]
    with pytest.raises(SmdpError, match=r"\+parameters.source=FILE"):
        call("infer", *files)
    call("infer", *files, "+parameters.source=known.nc", "inference=sde", "samples=300")
    assert_exact(np.load("out.npz")["samples"])


def heat_of(model, forcing):
    problem = model.problem(TABLE, **GIVEN | {"forcing": forcing})
    return problem.dynamics.forcing.series["heat"][..., 0]


@pytest.mark.parametrize(
    "forcing",
    [
        LOG.drop(columns="time"),
        pd.concat([LOG, LOG[LOG.case == "a"].assign(case="spare")]),
        {"heat": KNOWN["heat"].to_pandas()},
        {"heat": {name: KNOWN["heat"].sel(case=name).values for name in "abc"}},
    ],
)
def test_a_forcing_is_matched_by_the_names_of_its_cases(model, forcing):
    assert_allclose(heat_of(model, forcing), TRUE["heat"], rtol=1e-6)


@pytest.mark.parametrize("name", ["heat", "source", "k"])
@pytest.mark.parametrize("cases", [["a"], ["a", "b", "z"]])
def test_what_is_named_for_other_cases_is_refused(model, name, cases):
    known = dict(KNOWN) | {name: KNOWN[name][: len(cases)].assign_coords(case=cases)}
    forcing = {"heat": known.pop("heat")}
    with pytest.raises(SmdpError, match=f"{name} has the cases a.*the states have c, a, b"):
        model.problem(TABLE, parameters=known, forcing=forcing)


def test_a_log_of_one_case_does_not_serve_the_others(model):
    with pytest.raises(SmdpError, match="heat has the cases a, and"):
        heat_of(model, LOG[LOG.case == "a"])


ONE_LOG = LOG.loc[LOG.case == "a", ["heat"]].reset_index(drop=True)


@pytest.mark.parametrize(
    ("forcing", "doubt"),
    [
        ({"heat": TRUE["heat"].values}, "heat is taken in the order in which the table lists"),
        (ONE_LOG.assign(zeit=range(6)), "no time column.*Not used: zeit"),
        (ONE_LOG.set_axis([0, 1, 3, 4, 5, 6]), "no time column.*index has gaps"),
    ],
)
def test_an_order_that_is_assumed_is_told(model, forcing, doubt):
    with pytest.warns(UserWarning, match=doubt):
        heat_of(model, forcing)


def test_a_forward_run_matches_its_cases_too(model):
    start = TRUE["state"].isel(time=0)
    assert_allclose(model.simulate(start, **GIVEN), TRUE["state"][:, 3], atol=1e-6)
    with pytest.warns(UserWarning, match="source is a bare array"):
        known = {"k": KNOWN["k"], "source": TRUE["source"].values}
        model.simulate(start[..., ::-1], parameters=known, forcing=KNOWN)


def test_simulate_heeds_the_labels_of_its_inputs():
    def simulated(known):
        inputs = (TRUE["state"].isel(time=0), 3, known[["k", "source"]])
        return smdp.simulate(Heated(), *inputs, coords={"x": X}, forcing=known[["heat"]])

    backward = slice(None, None, -1)
    assert_allclose(simulated(KNOWN.isel(x=backward, time=backward))["state"], TRUE["state"][:, :3])
    with pytest.raises(SmdpError, match="heat has another time step"):
        simulated(KNOWN.isel(time=[0, 2, 4]))
    with pytest.raises(SmdpError, match="heat has a gap or a repeat in its times"):
        simulated(KNOWN.assign_coords(time=pd.date_range("2024", periods=7).delete(1)))
    with pytest.raises(SmdpError, match="source has other positions along x"):
        simulated(KNOWN.assign_coords(x=X + 1))


def test_a_rounded_place_is_still_one_station(model):
    def log_likelihood(table):
        problem = model.problem(table, **GIVEN)
        return problem.log_likelihood(torch.zeros(3, 1, 3))

    jitter = np.random.default_rng(0).normal(size=len(TABLE))
    rounded = TABLE.assign(x=TABLE.x + 1e-5 * jitter)
    assert_allclose(log_likelihood(rounded), log_likelihood(TABLE), atol=0.01)
    assert_allclose(log_likelihood(TABLE.assign(station="mast")), log_likelihood(TABLE))
    with pytest.warns(UserWarning, match="Station 0.0 has several places"):
        log_likelihood(TABLE.assign(station=TABLE.x.astype(str), x=TABLE.x + 0.05 * jitter))


def first_channel(x):
    return x[:, 0]


def test_an_operator_with_a_noise_for_each_reading_goes_on_after_the_end():
    def fitted(sigma):
        operator = smdp.Operator(first_channel, sigma=sigma, interval=1)
        return smdp.fit(TRAIN, Heated(), observation=operator, max_steps=0)

    y = TRUE["state"].values[:, :, 0]
    problem = fitted([0.1, 0.2, 0.4]).problem(y + np.array([0.1, 0.2, 0.4]), **IN_ORDER)
    start = torch.tensor(TRUE["state"].values[:, 0]).float()
    assert_allclose(problem.standardised(problem.residual(start)), np.ones((3, 6, 3)), atol=1e-4)
    assert_allclose(problem.until_end().misfit(start), 1, atol=1e-4)
    by_frame = fitted([[0.1], [0.2], [0.3], [0.4]])
    with pytest.raises(SmdpError, match="has none for the readings after the end"):
        by_frame.problem(y, **IN_ORDER)
    assert_allclose(by_frame.problem(y + 2, sigma=2, **IN_ORDER).misfit(start), 1, atol=1e-4)


def counts(predicted, sigma):
    return torch.distributions.Poisson(predicted.clamp(-3, 3).exp())


def test_observed_counts_can_be_inverted():
    stations = smdp.Stations(places=list(X), likelihood=counts)
    model = smdp.fit(TRAIN, Heated(), observation=stations, max_steps=0)
    table = model.observe(TRUE["state"].values[:, 3], seed=0)
    problem = model.problem(table, **GIVEN)
    assert problem.measurement.values.flatten().tolist() == table["value"].tolist()


@pytest.fixture(scope="module")
def trained():
    physics = smdp.Simulator(heated, 0.5, batched=True)
    along = smdp.Observation(interval=1, sigma=0.1)
    data = TRAIN.isel(case=slice(100))
    return smdp.fit(data, physics, observation=along, max_steps=1, correct=False)


def test_a_baseline_gets_the_end_state_and_no_later_one(trained):
    tables = [smdp.assess(trained, Y[:, 0], y, {"copy": "copy"}, **IN_ORDER) for y in (Y, Y[:, :4])]
    assert tables[0].loc["copy", "mse"] == tables[1].loc["copy", "mse"]


def test_a_simulator_goes_back_part_of_a_record(trained):
    assert trained.invert(Y[:, :4], steps=1, **IN_ORDER).misfit.isfinite().all()


def test_the_command_takes_later_frames_or_says_that_it_does_not(trained):
    trained.save("model.safetensors")
    np.savez("y.npz", **{name: x.values for name, x in TRUE.items()})
    TRUE.to_netcdf("y.nc")
    files = ["checkpoint=model.safetensors", "output=out.npz"]
    files += ["trust_code=true", "overwrite=true", "+parameters.k=y.npz"]
    call("infer", *files, "input=y.npz")
    assert np.isfinite(np.load("out.npz")["residuals"]).sum() == Y.size
    with pytest.warns(UserWarning, match="The record has 6 frames"):
        call("infer", *files, "input=y.nc")


class Driven(smdp.Physics):
    def step(self, x, dt):
        return 0.9 * x + dt * self.case_forcing["heat"]


def test_a_state_finds_its_moment_under_any_name_and_for_each_case():
    rng = np.random.default_rng(0)
    forcing = {"heat": rng.normal(size=(20, 12))}
    data = smdp.simulate(Driven(), rng.normal(size=(20, 1, 2)), 12, forcing=forcing)
    model = smdp.fit(data, Driven(), observation=smdp.Observation(sigma=0.1), span=3, max_steps=0)
    record = data.isel(case=0, drop=True)

    def firsts(y, record):
        series = model.problem(y, forcing=record).dynamics.forcing.series["heat"]
        return series[:, 0].flatten()

    ends = xr.DataArray([5, 9], dims="case")
    assert_allclose(firsts(record["state"].isel(time=ends), record), record["heat"][[2, 6]], 1e-6)
    for name in ("Time", "valid_time", "step"):
        named = record.rename(time=name)
        assert_allclose(firsts(named["state"].isel({name: 5}), named), record["heat"][2], 1e-6)


def test_a_solver_that_reads_the_time_is_told_of_another_clock():
    physics = smdp.Simulator(lambda state, dt, t: state + t, 1.0)
    data = smdp.simulate(physics, np.random.default_rng(0).normal(size=(40, 1, 2)), 4)
    with pytest.warns(UserWarning, match="the data's times begin at 1"):
        cut = data.isel(time=slice(1, None))
        smdp.fit(cut, physics, observation=smdp.Observation(sigma=0.1), max_steps=0)
