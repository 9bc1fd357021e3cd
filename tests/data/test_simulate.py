"""`smdp.simulate`: the Dataset that it returns, its file, and what training takes from them."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from omegaconf import OmegaConf
from running import config

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.data import simulation_inputs as module
from smdp.data.simulation import Simulation
from smdp.labels import from_xarray

STARTS = np.random.default_rng(0).normal(size=(24, 1, 8, 6))
RATES = np.linspace(0.5, 2, 24)
calls = []


def decay(state, dt, rate):
    calls.append(rate)
    if rate == RATES[3]:
        raise RuntimeError("no convergence")
    if rate == RATES[17] and Path("kill").exists():
        raise KeyboardInterrupt
    return state * np.exp(-rate * dt)


def decayed(step=decay, starts=STARTS, dt=0.5, **options):
    options = {"frames": 3, "parameters": {"rate": RATES}} | options
    with pytest.warns(UserWarning, match=r"(?s)1 of 24 runs failed.*Traceback.*no convergence"):
        return smdp.simulate(smdp.Simulator(step, dt), starts, **options)


class Drift(smdp.Physics):
    def step(self, x, dt):
        x += dt * self.case_parameters["n"] * self.context[:, -1:]
        return x


def test_a_failed_run_is_dropped_with_its_parameters():
    data = decayed()
    kept = np.delete(np.arange(24), 3)
    factors = np.exp(-np.outer(RATES, [0, 0.5, 1]))[..., None, None, None]
    assert data["case"].values.tolist() == kept.tolist()
    assert np.array_equal(data["rate"], RATES[kept])
    assert np.allclose(data["state"], (STARTS[:, None] * factors)[kept], rtol=1e-12)


@pytest.mark.parametrize(("grid", "path"), [((), None), ((8, 6), "runs.nc"), ((1, 3), None)])
def test_training_reads_it_as_it_was_given(grid, path):
    """A reader that guessed would drop `n`, put lon first, and take context 0 for the start."""
    rng = np.random.default_rng(0)
    starts, context = rng.normal(size=(24, 2, *grid)), rng.normal(size=(24, 11, *grid))
    context[:, 0] = starts[:, 0]
    coords = {name: np.arange(n) / 2 for name, n in zip(["lat", "lon"], grid, strict=False)}
    periodic = [True, False][: len(grid)] or None
    named = coords | {"channel": ["hare", "lynx"]}
    data = smdp.simulate(Drift(0.25), starts, 3, {"n": RATES}, context, named, periodic, path)
    source = smdp.read(path or data)
    end = starts[5] + 0.5 * RATES[5] * context[5, -1]
    assert np.allclose(source.read(5)[[0, 2]], [starts[5], end])
    assert np.allclose(source.context(5), context[5])
    windows = smdp.WindowData(path or data)
    splits = windows.splits
    assert (splits.dt, splits.span, splits.parameters) == (0.25, 2, {"n": [0.5, 2.0]})
    assert splits.channel_names == ("hare", "lynx") and windows.periodic == (periodic or [])
    assert list((splits.coordinates or {}).items()) == [(k, list(x)) for k, x in coords.items()]
    states, found, parameters, _ = from_xarray(
        data.isel(time=-1), starts.shape[1:], splits.channel_names, splits.context_names
    )
    assert np.allclose(states[5], end) and np.allclose(found, context)
    assert np.array_equal(parameters["n"], RATES)


def test_a_stated_period_replaces_detection_and_shifts_are_still_judged():
    bump = np.zeros((8, 6))
    bump[0] = 20  # The jump at the seam would rule a period out, and it rules out shifts along x.
    data = decayed(starts=STARTS + bump, periodic=True)
    assert smdp.WindowData(decayed(starts=STARTS + bump)).periodic[0] is False
    assert smdp.WindowData(data).periodic == [True, True]
    assert smdp.WindowData(data).shifts == [[0, 1]]
    assert smdp.WindowData(data, periodic=False).periodic == [False, False]


def test_process_noise_has_its_size_and_follows_the_seed():
    class Still(smdp.Physics):
        def step(self, x, dt):
            return x

    def run(**options):
        return smdp.simulate(Still(0.25, 2.0), torch.zeros(500, 4), 5, **options)["state"].values

    assert np.allclose(run().var(axis=(0, 2)), [0, 1, 2, 3, 4], rtol=0.12)
    assert np.array_equal(run(), run(path="noisy.nc")) and not np.array_equal(run(), run(seed=1))


def test_a_killed_job_continues_and_other_inputs_are_refused():
    def other(state, dt, rate):
        return state

    def assert_refuses_others():
        for name, change in {
            "starts": {"starts": STARTS + 1},
            "parameters": {"parameters": {"rate": 1.0}},
            "frames": {"frames": 4},
            "the physics' dt": {"physics": smdp.Simulator(decay, 0.25)},
        }.items():
            with pytest.raises(smdp.SmdpError, match=f"These differ: {name}\\."):
                smdp.simulate(**given | change)
        with pytest.raises(smdp.SmdpError, match="other physics"):
            smdp.simulate(**given | {"physics": smdp.Simulator(other, 0.5)})

    given = {"physics": smdp.Simulator(decay, 0.5), "starts": STARTS, "frames": 3}
    given |= {"parameters": {"rate": RATES}, "path": "runs.nc"}
    Path("kill").touch()
    with pytest.raises(KeyboardInterrupt):
        smdp.simulate(**given)
    Path("kill").unlink()
    assert_refuses_others()
    calls.clear()
    continued = decayed(path="runs.nc")
    assert RATES[17] in calls and RATES[1] not in calls
    xarray.testing.assert_equal(continued, decayed())
    calls.clear()
    xarray.testing.assert_equal(decayed(path="runs.nc"), continued)
    assert len(set(calls)) == 4 and RATES[3] in calls  # Three to compare, and the one that failed.
    assert [path.name for path in Path().iterdir()] == ["runs.nc"]
    assert_refuses_others()
    Path("notes.nc").write_text("mine")
    with pytest.raises(smdp.SmdpError, match="exists"):
        smdp.simulate(**given | {"path": "notes.nc"})
    assert Path("notes.nc").read_text() == "mine"


def test_a_file_is_written_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_BYTES", 2**19)
    physics = smdp.Simulator(lambda state, dt: state / 2, 1.0, batched=True)
    starts = np.ones((100, 1, 1024))
    smdp.simulate(physics, starts[:1], 2, path="imports.nc")
    tracemalloc.start()
    data = smdp.simulate(physics, starts, 16, path="runs.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data["state"].nbytes / 3 and data["state"][99, 15, 0, 0] == 0.5**15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"physics": decay}, "smdp.Simulator"),
        ({"starts": np.where(np.arange(24)[:, None] == 7, np.nan, 1)}, "case 7 holds NaN"),
        ({"frames": 1}, "include the start"),
        ({"parameters": {"rate": RATES[:5]}}, "each of the 24 cases"),
        ({"parameters": {"dt": 1}}, "cannot be called 'dt'"),
        ({"parameters": {"rate": 1, "speed": 1}}, "unexpected keyword argument 'speed'"),
        ({"parameters": {"rate": RATES[3]}, "path": "runs.nc"}, "(?s)No traj.*no convergence"),
        ({"context": np.ones((24, 8, 6))}, "context has shape"),
        ({"coords": {"y": range(6), "x": range(8)}}, "8 rising or falling"),
        ({"periodic": [True]}, "or 2 of them"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"physics": smdp.Simulator(decay, 0.5), "starts": STARTS, "frames": 3}
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.simulate(**given | {"parameters": {"rate": RATES}} | change)


def test_generated_data_replaces_the_runs_that_fail():
    class Numbered(smdp.Starts):
        def draw(self, cases, rng):
            return torch.tensor(cases).float()[:, None], None

        def parameters(self, cases, rng):
            return {"gain": np.array(cases) % 3}

    physics = smdp.Simulator(lambda state, dt, gain: state * (1 / gain), 1.0)
    with pytest.warns(UserWarning, match="(?s)3 of 8 runs failed.*ZeroDivisionError"):
        Simulation(Numbered(), physics, frames=1, batch=4).write(Path("made.h5"), 5, 0)
    made = smdp.read("made.h5")
    assert [made.read(case)[1, 0] for case in range(5)] == [1, 1, 4, 2.5, 7]
    assert made.parameters["gain"].tolist() == [1, 2, 1, 2, 1]


def test_a_command_runs_the_function_that_it_names(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    Path("fading.py").write_text("def step(state, dt, nu):\n    return state * (1 / nu)\n")
    np.savez("starts.npz", state=STARTS, nu=np.arange(24.0))
    words = ["experiment=custom", "dataset.path=starts.npz", "dataset.simulate=2", "name=test"]
    words += ["solver._target_=smdp.Simulator", "+solver.step=fading.step", "output_dir=run"]
    with pytest.warns(UserWarning, match="1 of 24 runs failed"):
        data, physics = open_data(Recipe(OmegaConf.to_container(config("train", *words))))
    assert isinstance(physics, smdp.Simulator) and data.splits.parameters == {"nu": [1, 23]}
    train = data.splits.get("train")
    assert np.allclose(train.read(0)[2] * train.context(0) ** 2, train.read(0)[0])
