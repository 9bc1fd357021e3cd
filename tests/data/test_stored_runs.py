"""Stored runs are continued by the same physics, and never mixed with those of another."""

import contextlib
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

import smdp
from smdp.cli.cache import cached, cached_runs
from smdp.data import runner
from smdp.data.simulation import Simulation
from smdp.data.trajectories import ArrayTrajectories
from smdp.support.specs import build

STARTS = np.arange(1.0, 41)[:, None]
FORMATS = pytest.mark.parametrize("path", ["runs.nc", "runs.zarr"])


class Step:
    """It raises `error` on the initial states `bad`, and notes the states that it gets."""

    def __init__(self, gain=0.5, bad=(), error=OSError):
        self.gain = gain
        self.bad = bad
        self.error = error
        self.seen = set()

    def __call__(self, state, dt):
        self.seen.add(state[0])
        if state[0] in self.bad:
            raise self.error
        return self.gain * state


def run(step, path="runs.nc", starts=STARTS, frames=2, **options):
    return smdp.simulate(smdp.Simulator(step, 1.0, **options), starts, frames, path=path)


def killed_at(start, path="runs.nc"):
    with pytest.raises(KeyboardInterrupt):
        run(Step(bad=[start], error=KeyboardInterrupt), path)


@FORMATS
@pytest.mark.parametrize("finished", [False, True])
def test_a_change_of_a_thousandth_is_refused_and_one_of_rounding_is_not(path, finished):
    if finished:
        run(Step(), path).close()
    else:
        killed_at(20, path)
    with pytest.raises(smdp.SmdpError, match="other physics"):
        run(Step(0.5005), path)
    with warnings.catch_warnings(action="error", category=UserWarning):
        data = run(lambda state, dt: (state / 3).astype(np.float32) * 1.5, path)
    assert np.allclose(data["state"][:, -1], STARTS / 2)


def test_a_change_that_shows_late_or_only_in_a_small_channel_is_refused():
    def step(limit, rate):
        return lambda x, dt: np.array([x[0] + 1 + (x[0] > limit), x[1] * (1 - rate)])

    starts = np.array([[1e5, 1e-6]] * 4)
    run(step(1e5 + 9, 1e-3), starts=starts, frames=8).close()
    for other in (step(1e5 + 4, 1e-3), step(1e5 + 9, 1.001e-3)):
        with pytest.raises(smdp.SmdpError, match="other physics"):
            run(other, starts=starts, frames=8)


@pytest.mark.parametrize("seed", range(10))
def test_chaos_that_amplifies_other_rounding_is_the_same_physics(seed):
    starts = np.random.default_rng(seed).random((8, 1))

    def logistic(step):
        return run(step, starts=starts, frames=100)["state"].values

    stored = logistic(lambda x, dt: 3.9 * x * (1 - x))
    assert np.array_equal(logistic(lambda x, dt: 3.9 * (x - x * x)), stored)
    with pytest.raises(smdp.SmdpError, match="other physics"):
        logistic(lambda x, dt: 3.904 * x * (1 - x))


def test_a_solver_that_adapts_its_steps_to_the_batch_is_the_same_physics():
    def euler(rate):
        def step(x, dt):
            steps = 10 + int(x.max())
            return x * (1 - rate * dt / steps) ** steps

        return step

    with warnings.catch_warnings(action="error", category=UserWarning):
        xarray.testing.assert_equal(run(euler(1), batched=True), run(euler(1), batched=True))
    with pytest.raises(smdp.SmdpError, match="other physics"):
        run(euler(2), batched=True)


@FORMATS
@pytest.mark.parametrize("seed", range(3))
def test_each_repeat_runs_the_cases_that_failed(path, seed):
    bad = np.random.default_rng(seed).permutation(STARTS[:, 0])[:30]
    with pytest.warns(UserWarning, match="30 of 40 runs failed"):
        run(Step(bad=bad), path)
    with pytest.warns(UserWarning, match="5 of 40 runs failed"):
        run(Step(bad=bad[:5]), path)
    step = Step()
    with warnings.catch_warnings(action="error", category=UserWarning):
        xarray.testing.assert_identical(
            run(step, path).drop_attrs(), run(Step(), None).drop_attrs()
        )
    assert set(bad[:5]) <= step.seen and len(step.seen) == 5 + 3
    assert [found.name for found in Path().iterdir()] == [path]
    assert smdp.read(path).shape == (40, 2, 1)


def test_an_earlier_result_keeps_its_rows_when_the_file_is_completed():
    with pytest.warns(UserWarning, match="1 of 40"):
        earlier = run(Step(bad=[1]))
    run(Step())
    assert np.array_equal(earlier["state"][:, 0], STARTS[1:])


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_file_with_named_channels_can_be_opened_while_it_is_in_use():
    """With names of variable length, this crashed the process."""
    given = {"frames": 2, "coords": {"channel": ["höhe"]}, "path": "runs.nc"}
    results = []
    for _ in range(3):
        results.append(smdp.simulate(smdp.Simulator(Step(bad=[2])), STARTS, **given))
        source = smdp.read("runs.nc")
        assert source.channel_names == ("höhe",)
        assert results[0]["state"][1, 0, 0] == source.read(1)[0, 0] == 3


def test_a_file_opens_with_a_warning_while_the_solver_is_down():
    run(Step()).close()
    with pytest.warns(UserWarning, match="cannot compare.*fail"):
        assert len(run(Step(bad=STARTS))["case"]) == 40


def test_a_seeded_script_that_continues_does_not_repeat_its_noise():
    def script(last):
        rng = np.random.default_rng(0)
        np.random.seed(0)

        def step(state, dt):
            if state[0] > last:
                raise KeyboardInterrupt
            return np.array([rng.random(), np.random.rand()])

        return run(step, starts=STARTS.repeat(2, axis=1))["state"].values[:, -1]

    with pytest.warns(UserWarning, match="is random"), contextlib.suppress(KeyboardInterrupt):
        script(20)
    with pytest.warns(UserWarning, match="cannot compare.*random"):
        assert len(np.unique(script(40))) == 80


def test_with_process_noise_a_kill_loses_one_slow_batch(monkeypatch):
    def noisy(step, path):
        physics = smdp.Simulator(step, 1.0)
        physics.diffusion = 0.1
        return smdp.simulate(physics, STARTS, 2, path=path, seed=1)

    unbroken = noisy(Step(), None)
    monkeypatch.setattr(runner, "_SECONDS_PER_BATCH", 0)
    with pytest.raises(KeyboardInterrupt):
        noisy(Step(bad=[31], error=KeyboardInterrupt), "runs.nc")
    step = Step()
    xarray.testing.assert_equal(noisy(step, "runs.nc"), unbroken)
    assert len(step.seen) == 10 + 3


@FORMATS
def test_any_attribute_is_stored_and_integers_stay_integers(path):
    def step(state, dt, tanks, seed, rate):
        assert (type(tanks), type(rate), seed) == (int, float, 2**60 + 1)
        return state * tanks

    attrs = {"staggered": True, "edge": None, "mesh": {"order": 2}, "units": "m", "ends": [0, 3]}
    coords = {"x": xarray.DataArray(np.arange(4.0), dims="x", attrs=attrs), "channel": ["dye"]}
    parameters = {"tanks": [0, 3], "seed": 2**60 + 1, "rate": [1.0, 2.0]}
    given = (smdp.Simulator(step), np.ones((2, 1, 4)), 2, parameters, None, coords)
    for _ in range(3):
        data = smdp.simulate(*given, path=path)
    assert data["state"].values[:, -1, 0, 0].tolist() == [0, 3]
    assert (data["tanks"].dtype.kind, data["rate"].dtype.kind) == ("i", "f")
    stored = data["x"].attrs
    assert (stored["staggered"], stored["mesh"], stored["units"]) == (1, '{"order": 2}', "m")
    assert Path(path).is_dir() == path.endswith(".zarr")


def test_a_name_of_another_format_is_warned_of():
    with pytest.warns(UserWarning, match="written as NetCDF"):
        run(Step(), "runs.npz")


def test_the_checksum_sees_every_value_and_not_how_it_is_stored():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(40, 2, 1, 3))
    context = rng.normal(size=(40, 1, 3))
    checksum = smdp.WindowData(states, context).splits.checksum
    assert smdp.WindowData(states.astype(np.float32), context).splits.checksum == checksum
    for case in rng.choice(40, 3):
        for array in (states, context):
            array[case].flat[-1] *= -1
            assert smdp.WindowData(states, context).splits.checksum != checksum
            array[case].flat[-1] *= -1


def test_training_data_names_its_integers_and_warns_of_those_that_it_rounds():
    def splits(**parameters):
        source = ArrayTrajectories(STARTS[:, None].repeat(2, axis=1), parameters=parameters)
        return smdp.WindowData(source).splits

    assert splits(rate=STARTS[:, 0], tanks=np.arange(40)).integers == ["tanks"]
    with pytest.warns(UserWarning, match="rounds seed"):
        splits(seed=2**24 + np.arange(40))


SOLVER = """
import os
import numpy as np, smdp, torch

def step(state, dt, tanks):
    assert type(tanks) is int
    return state * float(os.environ["GAIN"]) / tanks

class Numbered(smdp.Starts):
    def draw(self, cases, rng):
        return torch.tensor(cases).float()[:, None], None

    def parameters(self, cases, rng):
        return {"tanks": np.array(cases) % 3}
"""


@pytest.mark.filterwarnings("ignore:.*(failed|in divide)")
@pytest.mark.parametrize("generated", [False, True])
def test_the_cache_follows_a_change_that_its_key_cannot_see(tmp_path, monkeypatch, generated):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "tanks", raising=False)
    Path("tanks.py").write_text(SOLVER)
    spec = {"_target_": "smdp.Simulator", "step": "tanks.step"}
    specs = {"physics": spec, "starts": {"_target_": "tanks.Numbered"}}
    physics = build(spec, smdp.Physics)

    def file(gain):
        monkeypatch.setenv("GAIN", str(gain))
        if generated:
            simulation = Simulation(build(specs["starts"], smdp.Starts), physics, 1, batch=8)
            assert simulation.integers() == ["tanks"]
            return cached(simulation, specs, 4, 0, "data", "cpu")
        return cached_runs(physics, spec, STARTS[:4], 2, {"tanks": np.ones(4, int)}, None, {})

    files = [file(gain) for gain in (2, 3, 2, 3)]
    assert files[:2] == files[2:]
    assert [smdp.read(path).read(0)[1, 0] for path in files[:2]] == [2, 3]


def test_a_torch_solver_with_its_own_clock_is_found_when_data_is_generated():
    class Tide(smdp.Physics):
        now = 0.0

        def step(self, x, dt):
            self.now += dt
            return x + self.now

    class Ones(smdp.Starts):
        def draw(self, cases, rng):
            return torch.ones(len(cases), 1), None

    with pytest.warns(UserWarning, match="keeps state"):
        Simulation(Ones(), Tide(), frames=2).write(Path("made.h5"), 4, 0)


def test_a_clock_that_acts_only_late_is_found():
    ticks = itertools.count()
    physics = smdp.Simulator(lambda state, dt: state + (next(ticks) > 20), 1.0)
    with pytest.warns(UserWarning, match="keeps state"):
        smdp.simulate(physics, np.zeros((40, 1)), 2)
