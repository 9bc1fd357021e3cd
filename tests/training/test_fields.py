"""A map of sources that is unknown, under a forcing, from an initial state that is known."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from running import call, metrics, train

import smdp
from smdp import SmdpError
from smdp.problem.unknowns import Unknowns

CELLS, FRAMES, SIGMA = 12, 4, 0.05
START = np.sin(np.arange(CELLS))
COORDS = {"z": 0.5 * np.arange(CELLS)}
SOLVER = """
import smdp

class Emission(smdp.Physics):
    dt = 1.0

    def step(self, x, dt):
        return x + dt * self.case_forcing["rate"] * self.case_parameters["source"]
"""


class Emission(smdp.Physics):
    dt = 1.0

    def step(self, x, dt):
        return x + dt * self.case_forcing["rate"] * self.case_parameters["source"]


def cases(count, seed, frames=FRAMES, start=START):
    rng = np.random.default_rng(seed)
    source = xr.DataArray(rng.normal(size=(count, CELLS)), dims=["case", "z"], attrs={"units": "m"})
    rate = rng.uniform(0.5, 1.5, (count, frames))
    starts = np.broadcast_to(start, (count, 1, CELLS))
    given = {"coords": COORDS, "forcing": {"rate": rate}}
    return smdp.simulate(Emission(), starts, frames, {"source": source}, **given)


LONG = cases(6, 1, FRAMES + 2)
TESTS = LONG.isel(time=slice(FRAMES))
SETTINGS = {"observation": smdp.Observation(sigma=SIGMA), "unknown": ["source"]}


@pytest.fixture(scope="module")
def exactly():
    return smdp.fit(cases(400, 0), Emission(), max_steps=0, **SETTINGS)


@pytest.fixture(scope="module")
def result(exactly):
    return exactly.invert(TESTS, samples=64, seed=0, forcing=LONG)


def test_the_posterior_of_the_map_is_the_exact_one(result):
    rate = TESTS["rate"].values
    total = (rate[:, 1:] + rate[:, :-1]).sum(1, keepdims=True) / 2
    samples = result.parameters["source"]
    assert samples.shape == (64, 6, CELLS)
    assert_allclose(samples.mean(0), TESTS["source"], atol=0.02)
    assert_allclose((samples.std(0).numpy() * total).mean(), SIGMA, rtol=0.15)
    assert_allclose(result.samples, np.broadcast_to(START, result.samples.shape), atol=1e-7)


def test_a_forecast_runs_each_map_under_the_longer_forcing(exactly, result):
    assert_allclose(exactly.forecast(result, 2).mean(0), LONG["state"], atol=0.08)


def test_results_show_the_map_and_the_forcing(exactly):
    result = exactly.invert(TESTS.isel(z=slice(None, None, -1)), samples=4, seed=0, forcing=LONG)
    shown = result.to_xarray()
    assert shown["source_samples"].dims == ("sample", "case", "z")
    assert shown["source"].attrs == {"units": "m"}
    assert_allclose(shown["source"].sortby("z"), TESTS["source"], atol=0.06)
    assert_allclose(shown["rate"], LONG["rate"], rtol=1e-6)
    assert shown["forcing_time"].values.tolist() == list(range(FRAMES + 2))
    table = result.summary().loc[2]
    assert_allclose(table.loc["source", "max"], shown["source"][2].max(), rtol=1e-5)
    assert_allclose(table.loc["rate", "min"], LONG["rate"][2].min(), rtol=1e-5)
    panels = {axes.get_title(): axes for axes in result.plot(2, truth=TESTS.isel(time=0)).axes}
    assert_allclose(panels["forcing"].lines[0].get_ydata(), LONG["rate"][2], rtol=1e-6)
    lines = {line.get_label(): line for line in panels["unknown field"].lines}
    assert_allclose(lines["truth"].get_ydata(), TESTS["source"][2], rtol=1e-5)
    assert_allclose(lines[" mean"].get_ydata(), TESTS["source"][2], atol=0.06)


def test_the_net_draws_maps_that_depend_on_the_data(tmp_path):
    model = smdp.fit(cases(400, 0), Emission(), max_steps=200, correct=False, **SETTINGS)
    model.save(tmp_path / "model.safetensors")
    loaded = smdp.load(tmp_path / "model.safetensors", physics=Emission())
    first, second = (m.invert(TESTS, samples=16, seed=0, check=False) for m in (model, loaded))
    samples = first.parameters["source"]
    assert samples.equal(second.parameters["source"]) and (first.std == 0).all()
    error = np.mean((samples.mean(0).numpy() - TESTS["source"].values) ** 2)
    assert error < 0.03  # The prior has 1.
    assert 0.4 < (samples.var(0).mean() / error).sqrt() < 1.5
    with pytest.raises(SmdpError, match="no unknown field"):
        model.invert(TESTS, samples=4, correct="kalman")


def test_the_analysis_estimates_a_field_beside_an_unknown_state():
    data = cases(300, 0, start=0.1 * np.random.default_rng(2).normal(size=(300, 1, CELLS)))
    settings = {"estimator": "reverse_steps", "max_steps": 40, "correct": False}
    model = smdp.fit(data, Emission(), **settings, **SETTINGS)
    tests = data.isel(case=slice(-20, None))
    found = model.invert(tests, check=False).parameters["source"][0]
    assert np.mean((found.numpy() - tests["source"].values) ** 2) < 0.5


def test_a_static_field_of_a_file_can_be_unknown():
    plain = cases(60, 0).drop_attrs()
    model = smdp.fit(smdp.read(plain, forcing="rate"), Emission(), max_steps=0, **SETTINGS)
    assert model.layout.fields == ["source"] and model.layout.given_context == 0


@pytest.mark.parametrize(("name", "cause"), [("rate", "is a forcing"), ("source", "no prior")])
def test_what_cannot_be_inferred_is_refused(name, cause):
    data = cases(20, 0).copy(deep=True)
    data["source"][:] = START
    with pytest.raises(SmdpError, match=cause):
        smdp.fit(data, Emission(), max_steps=0, **SETTINGS | {"unknown": [name]})


def test_scores_of_numbers_and_fields_map_back():
    torch.manual_seed(0)
    unknowns = Unknowns(["a", "b", "c"], fields=["b"], grid=[2, 3])
    values = {"a": torch.rand(500), "b": torch.randn(500, 2, 3).exp(), "c": torch.randn(500)}
    unknowns.fit(torch.cat([x.reshape(500, -1) for x in values.values()], dim=1))
    scores = unknowns.scores(values, values["a"])
    assert_allclose(unknowns.means(scores.square().mean(0)), 1, atol=0.05)
    assert_allclose(unknowns.of_planes(unknowns.planes(scores)), scores, atol=1e-6)
    for name, found in unknowns.values(scores).items():
        assert (found - values[name]).abs().median() < 1e-5


def test_the_commands_take_the_forcing_from_files(tmp_path, monkeypatch):
    (tmp_path / "emission.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    cases(200, 0).drop_attrs().to_netcdf("runs.nc")
    run = train(
        tmp_path / "run",
        *("experiment=custom", "solver._target_=emission.Emission", "dataset.path=runs.nc"),
        *("dataset.forcing=[rate]", "unknown=[source]", f"observation.sigma={SIGMA}"),
        *("curriculum.steps=2", "correct=smc", "evaluation.samples=2", "evaluation.cases=2"),
        "calibration.check_cases=0",
    )
    assert metrics(run)
    one = LONG.isel(case=[0])
    one.isel(time=slice(FRAMES)).to_netcdf("end.nc")
    np.savez("end.npz", state=one["state"].values[:, FRAMES - 1], rate=one["rate"].values)
    pd.DataFrame({"time": range(FRAMES + 2), "rate": one["rate"][0]}).to_csv(
        "rate.csv", index=False
    )
    infer = [f"checkpoint={run}", "trust_code=true", "samples=16", "forecast=2"]
    with pytest.raises(SmdpError, match="forcing rate is too short"):
        call("infer", *infer, "input=end.nc", "output=out.nc")
    call("infer", *infer, "input=end.nc", "forcing=rate.csv", "output=out.nc")
    call("infer", *infer, "input=end.npz", "output=also.npz")
    written, arrays = xr.load_dataset("out.nc"), np.load("also.npz")
    assert_allclose(written["source"].squeeze(), one["source"][0], atol=0.05)
    assert_allclose(written["rate"].squeeze(), one["rate"][0], rtol=1e-6)
    assert_allclose(arrays["source_samples"].mean(0), one["source"], atol=0.05)
    assert_allclose(arrays["rate_forcing"], one["rate"], rtol=1e-6)
    assert_allclose(arrays["forecast"].mean(0), one["state"], atol=0.2)


def decay(state, dt, rate):
    return state * np.exp(-rate * dt)


@pytest.mark.parametrize("correct", [None, "kalman"])
def test_a_number_is_inferred_from_a_known_initial_state(correct):
    physics = smdp.Simulator(decay, 0.5)
    data = smdp.simulate(
        physics, np.ones((200, 1)), 3, {"rate": np.random.default_rng(0).random(200)}
    )
    settings = {"observation": smdp.Observation(sigma=0.01), "unknown": ["rate"], "max_steps": 20}
    model = smdp.fit(data, physics, **settings)
    result = model.invert([[np.exp(-0.4)]], samples=32, seed=0, correct=correct)
    assert (result.samples == 1).all()
    assert_allclose(result.parameters["rate"].mean(), 0.4, atol=0.02)
