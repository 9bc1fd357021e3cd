"""Forcing and time reach the solver at the right step, wherever it runs."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import smdp
from smdp import SmdpError

DT, FRAMES, CASES, CELLS = 0.5, 5, 60, 6


class Tank(smdp.Physics):
    """x′ = inflow + gain × rain + t, which a reverse step undoes exactly."""

    dt = DT

    def step(self, x, dt):
        forcing = self.case_forcing
        rate = forcing["inflow"] + self.case_parameters["gain"] * forcing["rain"] + self.case_time
        return x + dt * rate


def tank(state, dt, inflow, rain, gain, t):
    assert isinstance(inflow, float) and isinstance(t, float)
    assert rain.shape == gain.shape == (CELLS,)
    return state + dt * (inflow + gain * rain + t)


def tanks(state, dt, inflow, rain, gain, t):
    assert inflow.shape == (len(state),) and rain.shape == gain.shape == (len(state), CELLS)
    return state + dt * (inflow[:, None] + gain * rain + t)[:, None]


def inputs(cases=CASES, frames=FRAMES + 3):
    rng = np.random.default_rng(0)
    forcing = {"inflow": rng.normal(size=(cases, frames))}
    forcing["rain"] = rng.normal(size=(cases, frames, CELLS))
    return rng.normal(size=(cases, 1, CELLS)), {"gain": rng.random((cases, CELLS))}, forcing


def exact(starts, parameters, forcing, substeps=1):
    """(cases, frames, 1, cells). The midpoint rule is exact for a forcing that is linear."""
    rate = forcing["inflow"][..., None] + parameters["gain"][:, None] * forcing["rain"]
    begins = DT * np.arange(rate.shape[1] - 1) + DT * (substeps - 1) / (2 * substeps)
    changes = DT * ((rate[:, 1:] + rate[:, :-1]) / 2 + begins[:, None])
    return np.concatenate([starts, starts + changes.cumsum(1)], axis=1)[:, :, None]


STARTS, PARAMETERS, FORCING = inputs()
PATHS = exact(STARTS, PARAMETERS, FORCING)
FEW = {name: x[:3] for name, x in FORCING.items()}
GIVEN = {"parameters": {"gain": PARAMETERS["gain"][:3]}, "forcing": FEW}
END = PATHS[:3, FRAMES - 1]
SOLVERS = {
    "torch": Tank,
    "function": lambda: smdp.Simulator(tank, DT),
    "batched": lambda: smdp.Simulator(tanks, DT, batched=True),
}


def data():
    return smdp.simulate(Tank(), STARTS, FRAMES, PARAMETERS, forcing=FORCING)


def untrained(physics, **settings):
    measured = smdp.Observation(sigma=0.01)
    return smdp.fit(data(), physics, observation=measured, max_steps=0, **settings)


@pytest.fixture(scope="module")
def exactly():
    return untrained(Tank())


@pytest.fixture(scope="module")
def trained():
    return smdp.fit(data(), Tank(), max_steps=2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_simulate_gives_the_middle_value_and_the_time_of_the_beginning(solver):
    made = smdp.simulate(SOLVERS[solver](), STARTS, FRAMES, PARAMETERS, forcing=FORCING)
    assert_allclose(made["state"], PATHS[:, :FRAMES], atol=1e-12)
    assert_allclose(made["rain"], FORCING["rain"][:, :FRAMES])
    read = smdp.read(made)
    assert read.shape == (CASES, FRAMES, 1, CELLS) and read.context(0) is None
    assert read.forcings == {"inflow": False, "rain": True}
    assert_allclose(read.parameters["gain"], PARAMETERS["gain"], rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_smaller_steps_interpolate(solver):
    physics = SOLVERS[solver]()
    physics.dt = DT / 4
    end = untrained(physics).simulate(STARTS[:3], steps=6, **GIVEN)
    assert_allclose(end, exact(STARTS, PARAMETERS, FORCING, 4)[:3, 6], atol=1e-5)


def test_stored_runs_notice_another_forcing(tmp_path):
    path = tmp_path / "runs.nc"
    for _ in range(2):
        with smdp.simulate(Tank(), STARTS, FRAMES, PARAMETERS, path=path, forcing=FORCING) as made:
            assert_allclose(made["state"], PATHS[:, :FRAMES], atol=1e-12)
    other = FORCING | {"inflow": FORCING["inflow"][0]}
    with pytest.raises(SmdpError, match="These differ: forcing"):
        smdp.simulate(Tank(), STARTS, FRAMES, PARAMETERS, path=path, forcing=other)


@pytest.mark.parametrize("steps", [4, 2])
def test_reverse_steps_undo_the_matching_forward_steps(trained, steps):
    result = trained.invert(END, "physics_only", steps=steps, **GIVEN)
    assert_allclose(result.mean, PATHS[:3, 4 - steps], atol=1e-5)
    assert result.residuals.abs().max() < 1e-5
    assert_allclose(trained.forecast(result, 3)[0], PATHS[:3, 4 - steps :], atol=1e-5)


def test_windows_in_training_have_the_forcing_of_their_own_frames(trained):
    assert trained.estimator.score.scale * DT <= 1.01e-4 * trained.std  # Nothing is left to learn.
    problem = trained.problem(END, **GIVEN)
    step = trained.estimator.ode().reverse_step(problem.dynamics)
    frames = np.array([1, 4, 2])
    times = torch.tensor(DT * frames).float()
    later = torch.tensor(PATHS[range(3), frames]).float()
    assert_allclose(step.run_physics(later, -1, times), PATHS[range(3), frames - 1], atol=1e-5)
    seen = step.context_of(times, -1)
    assert_allclose(seen[:, 2], FORCING["rain"][range(3), frames - 1], atol=1e-6)
    assert_allclose(seen[:, 4], FORCING["rain"][range(3), frames], atol=1e-6)


@pytest.mark.parametrize("correct", ["smc", "rml", "es_mda"])
def test_corrections_and_forecasts_follow_the_forcing(exactly, correct, tmp_path):
    exactly.save(tmp_path / "model.safetensors")
    model = smdp.load(tmp_path / "model.safetensors", physics=Tank())
    short = {name: x[:, :FRAMES] for name, x in FEW.items()}
    result = model.invert(END, samples=16, seed=0, correct=correct, **GIVEN | {"forcing": short})
    assert_allclose(result.mean, STARTS[:3], atol=0.02)
    assert_allclose(model.forecast(result, 3, forcing=FEW).mean(0), PATHS[:3], atol=0.02)
    with pytest.raises(SmdpError, match=r"forcing inflow is too short: it has 5 values.* needs 6"):
        model.forecast(result, 1)
    with pytest.warns(UserWarning, match="differs from that of invert"):
        model.forecast(result, 1, forcing=FEW | {"inflow": FEW["inflow"][:, 1:]})


def test_a_longer_forcing_stays_with_the_problem(exactly):
    problem = exactly.problem(END, **GIVEN).take(torch.tensor([2, 0]))
    starts = torch.tensor(STARTS[[2, 0]]).float()
    assert_allclose(problem.advance(starts, 7), PATHS[[2, 0], 7], atol=1e-5)
    with pytest.raises(SmdpError, match="forcing inflow is too short"):
        problem.advance(starts, 8)


@pytest.mark.parametrize(
    ("forcing", "cause"),
    [
        (None, "needs the forcing inflow"),
        ({"inflow": FEW["inflow"]}, "needs the forcing rain"),
        (FEW | {"inflo": 0}, "inflo"),
        (FEW | {"inflow": np.zeros(4)}, "inflow is too short"),
        (FEW | {"inflow": np.zeros((5, 3))}, r"inflow has shape \(5, 3\)"),
        (FEW | {"inflow": 1.0}, r"inflow has shape \(\)"),
        (FEW | {"rain": np.zeros(5)}, "in training it was a field"),
        (FEW | {"inflow": [0, 0, np.nan, 0, 0]}, "inflow has a gap .* frame 2"),
        (FEW | {"inflow": np.ma.masked_equal([0, 0, 1, 0, 0], 1)}, "inflow has a gap .* frame 2"),
        (FEW | {"inflow": xr.DataArray(np.zeros(5), {"time": range(5)})}, "frames are 1 apart"),
        (
            FEW | {"inflow": xr.DataArray(np.zeros(5), {"time": [0, 0.5, 1, 2, 2.5]})},
            "gap or a repeat in its times",
        ),
        (np.zeros(5), "must map names"),
    ],
)
def test_a_bad_forcing_is_refused_by_name(exactly, forcing, cause):
    with pytest.raises(SmdpError, match=cause):
        exactly.problem(END, **GIVEN | {"forcing": forcing})


def test_labelled_inputs_are_aligned(exactly):
    cases = data().isel(case=[0, 1, 2])
    starts = torch.tensor(STARTS[:3]).float()
    turned = cases[["inflow", "rain"]].isel(case=[2, 0, 1]).transpose("x", "time", "case")
    ends = cases.isel(time=-1)
    for problem in (exactly.problem(cases), exactly.problem(ends, forcing=turned)):
        assert problem.residual(starts).abs().max() < 1e-5
    with pytest.raises(SmdpError, match="needs the forcing"):
        exactly.problem(ends)
    assert_allclose(exactly.simulate(cases.isel(time=0), forcing=turned), END, atol=1e-5)


class Heated(smdp.Physics):
    dt = 1.0

    def step(self, x, dt):
        return x + dt * self.case_forcing["heat"]


def record(frames=80):
    heat = np.random.default_rng(1).normal(size=frames)
    level = np.concatenate([[0], np.cumsum(heat[1:] + heat[:-1]) / 2])
    dates = pd.date_range("2024-06-01", periods=frames)
    return pd.DataFrame({"time": dates, "level": level, "heat": heat})


def test_excerpts_of_one_record_keep_their_own_forcing():
    table = record()
    model = smdp.fit(smdp.read(table, forcing="heat"), Heated(), span=3, max_steps=2)
    assert model.layout.timeless and model.estimator.score.scale <= 1.01e-4 * model.std
    for steps in (3, 6, 1):
        first = 10 - steps
        result = model.invert(
            [[table.level[10]]], "physics_only", steps=steps, forcing=table[first:]
        )
        assert_allclose(result.mean, table.level[10 - steps], atol=1e-5)
        assert_allclose(model.forecast(result, 2)[0, 0, -1], table.level[12], atol=1e-5)


def test_a_dated_forcing_begins_at_the_initial_state():
    table = record()
    source = smdp.read(table, forcing="heat")
    measured = smdp.Observation(sigma=0.01, interval=1)
    model = smdp.fit(source, Heated(), span=3, observation=measured, max_steps=0)
    readings = table.loc[20:23, ["time", "level"]]
    result = model.invert(readings, samples=16, seed=0, start="2024-06-21", forcing=table)
    assert_allclose(result.mean, table.level[20], atol=0.01)
    ahead = model.forecast(result, 4, forcing={"heat": table.set_index("time").heat})
    assert_allclose(ahead.mean(0)[0, :, 0], table.level[20:28], atol=0.01)
    with pytest.raises(SmdpError, match="has no value at 2024-06-21"):
        model.problem(readings, start="2024-06-21", forcing=table[21:])


@pytest.mark.parametrize("kind", ["nc", "npz", "folder"])
def test_variables_of_a_file_can_be_named_as_forcing(kind, tmp_path):
    plain = data().drop_vars("gain").drop_attrs()
    path = tmp_path / f"runs.{kind}"
    if kind == "npz":
        np.savez(path, **{name: x.values for name, x in plain.items()})
    elif kind == "nc":
        plain.to_netcdf(path)
    else:
        path.mkdir()
        for case in range(3):
            plain.isel(case=case).isel(time=slice(None, None, -1)).to_netcdf(path / f"{case}.nc")
    read = smdp.read(path, axes="ntcx" if kind == "npz" else None, forcing=["rain", "inflow"])
    assert read.forcings == {"rain": True, "inflow": False} and not read.parameters
    assert_allclose(read.read(2), PATHS[2, :FRAMES], atol=1e-6)
    assert_allclose(read.forcing(2)[:, 0], FORCING["rain"][2, :FRAMES], atol=1e-6)
    assert_allclose(read.forcing(2, slice(1, 3))[:, 1, 0], FORCING["inflow"][2, 1:3], atol=1e-6)
    with pytest.raises(SmdpError, match="no variable 'snow'"):
        smdp.read(path, axes="ntcx" if kind == "npz" else None, forcing=["rain", "inflow", "snow"])


def test_a_gap_in_the_training_forcing_is_refused():
    gappy = data().copy(deep=True)
    gappy["inflow"][7, 2] = np.nan
    with pytest.raises(SmdpError, match=r"inflow has a gap .* case 7, frame 2"):
        smdp.WindowData(gappy)


class Clocked(smdp.Physics):
    dt = DT

    def step(self, x, dt):
        return x + dt * self.case_time


@pytest.mark.parametrize(
    ("windows", "settings", "cause"),
    [
        ({"span": 2}, {}, "reads the time, and the cases are excerpts"),
        ({"time_jitter": 0.2}, {}, "time_jitter moves the frames"),
        ({}, {"estimator": smdp.ReverseSteps(lead=1)}, "spins up before the initial state"),
    ],
)
def test_what_shifts_a_solver_in_time_is_refused(windows, settings, cause):
    made = smdp.simulate(Clocked(), STARTS, FRAMES)
    with pytest.raises(SmdpError, match=cause):
        smdp.fit(smdp.WindowData(made, **windows), Clocked(), max_steps=2, **settings)


def test_a_forcing_is_not_mirrored():
    with pytest.raises(SmdpError, match="what becomes of the forcing"):
        smdp.fit(smdp.WindowData(data(), mirror=True), Tank(), max_steps=2)


def test_a_t_that_is_the_step_a_parameter_or_optional_is_not_the_time():
    ones = np.ones((1, 1))
    for step, parameters in (
        (lambda x, t: x + t, None),
        (lambda x, dt, t: x + t, {"t": 1.0}),
        (lambda x, dt, t=1.0: x + t, None),
    ):
        made = smdp.simulate(smdp.Simulator(step, 1.0), ones, 3, parameters)
        assert made["state"].values.ravel().tolist() == [1, 2, 3]


def test_learned_reverse_physics_sees_the_forcing():
    rng = np.random.default_rng(2)
    heat = {"heat": 3 * rng.normal(size=(300, 3))}
    made = smdp.simulate(Heated(), rng.normal(size=(300, 1)), 3, forcing=heat)
    model = smdp.fit(made, max_steps=100)
    error = model.invert(made.isel(case=slice(-30, None))).mean.numpy() - made.state[-30:, 0].values
    assert np.mean(error**2) < 0.1  # Without the forcing it would be 0.9.


def test_a_labelled_record_is_cut_at_the_time_of_the_state():
    whole = record().set_index("time").to_xarray()
    source = smdp.read(whole, forcing="heat")
    model = smdp.fit(
        source, Heated(), span=3, observation=smdp.Observation(sigma=0.01), max_steps=0
    )
    result = model.invert(whole.level.isel(time=30), samples=16, seed=0, forcing=whole)
    assert_allclose(result.mean, whole.level[27], atol=0.01)
    assert_allclose(
        model.forecast(result, 2, forcing=whole)[:, 0, -1].mean(), whole.level[32], atol=0.01
    )
    assert_allclose(model.simulate(whole.level.isel(time=9), forcing=whole), whole.level[12], 1e-5)
    with pytest.raises(SmdpError, match="lacks the 3 frames before"):
        model.problem(whole.level.isel(time=2), forcing=whole)
