"""A Python function as a solver: what it is handed, and what becomes of a run that fails."""

import copy
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
import torch

import smdp
from smdp.support.specs import LIVE, build, describe


def decay(state, dt, rate=1.0):
    state *= np.exp(-dt * np.reshape(rate, (-1, 1))).reshape(*state.shape[:-1], 1)
    return state


def bound(physics, **parameters):
    physics = copy.copy(physics)
    physics.case_parameters = {k: torch.tensor(v)[:, None] for k, v in parameters.items()}
    return physics


@pytest.mark.parametrize("batched", [False, True])
def test_each_case_runs_with_its_parameters_and_the_input_is_kept(batched):
    x = torch.arange(6.0, dtype=torch.float64).view(3, 2)
    physics = bound(smdp.Simulator(decay, 0.5, batched=batched), rate=[1.0, 2.0, 3.0])
    states = physics.rollout(x, 0.5, [0, 1, 4])
    times, rates = torch.tensor([0, 0.5, 2]), torch.tensor([1.0, 2, 3])
    assert torch.allclose(states, x[:, None] * torch.exp(-rates[:, None] * times)[..., None])
    assert torch.equal(physics.step(x, 0.5), states[:, 1])
    assert torch.equal(x.flatten(), torch.arange(6.0).double())


def test_parameters_are_floats_and_the_context_is_a_copy():
    def step(state, dt, gain, context):
        assert type(gain) is float and state.dtype == np.float64
        context *= gain
        return state + context

    physics = bound(smdp.Simulator(step, 1.0), gain=[1.0, 2.0]).with_context(torch.ones(1, 1, 3))
    moved = physics.rollout(torch.zeros(2, 1, 3), 1.0, [2])
    assert moved.dtype == torch.float32 and moved[:, 0, 0, 0].tolist() == [2, 4]


@pytest.mark.parametrize("batched", [False, True])
def test_only_the_cases_that_fail_are_lost(batched):
    def step(state, dt):
        assert np.isfinite(state).all()
        if (state == 11).any():
            raise RuntimeError("no convergence")
        return np.select([state == 21, state == 30], [np.nan, 1e300], state + 1)

    physics = smdp.Simulator(step, 1.0, batched=batched)
    x = torch.tensor([0.0, 10, torch.nan, 20, 30, 40])[:, None]
    states = copy.copy(physics).rollout(x, 1.0, [1, 3])[..., 0]
    assert states[[0, 5]].tolist() == [[1, 3], [41, 43]] and states[1:5].isnan().all()
    failures = physics.take_failures()
    assert (failures.runs, failures.count) == (5, 3)
    assert "Traceback" in failures.first and "no convergence" in str(failures)
    assert physics.take_failures().runs == 0


def test_a_run_that_hangs_or_crashes_costs_only_itself():
    def step(state, dt):
        if state[0] == 1:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
            Path("pid").write_text(str(program.pid))
            program.wait()
        if state[0] == 2:
            os._exit(1)
        return state + 10

    physics = smdp.Simulator(step, 1.0, timeout=1.0)
    moved = physics.step(torch.arange(4.0)[:, None], 1.0)[:, 0]
    assert moved.nan_to_num(-1).tolist() == [10, -1, -1, 13]
    failures = physics.take_failures()
    assert failures.count == 2 and "timeout=1 " in failures.first and "in step" in failures.first
    with pytest.raises(psutil.NoSuchProcess):
        program = psutil.Process(int(Path("pid").read_text()))
        for _ in range(100):
            if program.status() == psutil.STATUS_ZOMBIE:
                raise psutil.NoSuchProcess(program.pid)
            time.sleep(0.05)


def test_runs_go_to_a_dask_cluster():
    distributed = pytest.importorskip("distributed")

    def step(state, dt):
        from distributed import get_worker

        get_worker()  # Raises anywhere else.
        return 1 / state if state[0] else None

    def thread(state, dt):
        time.sleep(0.02)
        return 0 * state + threading.get_native_id()

    def noisy(state, dt):
        return state + rng.random()

    def moved_by(function, jobs):
        return set(
            smdp.Simulator(function, jobs=jobs).step(torch.zeros(24, 1).double(), 1)[:, 0].tolist()
        )

    rng = np.random.default_rng(0)
    physics = smdp.Simulator(step, 1.0, jobs=-1)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=3, threads_per_worker=1, processes=False, **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        moved = physics.step(torch.tensor([[1.0], [0], [2], [4]]), 1.0)
        assert moved_by(thread, 1) == {threading.get_native_id()}
        assert len(moved_by(thread, 2)) <= 2
        assert len(moved_by(noisy, -1)) == 24
    assert moved.nan_to_num(-1)[:, 0].tolist() == [1, -1, 0.5, 0.25]
    assert "shape (1,), not None" in physics.take_failures().first


def test_a_spec_names_the_function_and_only_trust_imports_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    Path("halving.py").write_text("def step(state, dt):\n    return state / 2\n")
    spec = {"_target_": "smdp.problem.simulator.Simulator", "step": "halving.step", "dt": 0.5}
    with pytest.raises(smdp.SmdpError, match=r"outside smdp, 'halving\.step'"):
        build(spec, smdp.Physics, trust_code=False)
    assert "halving" not in sys.modules
    physics = build(spec, smdp.Physics)
    assert physics.step(torch.ones(1, 1), 0.5).item() == 0.5
    assert describe(physics) == describe(smdp.Simulator(physics.function, 0.5)) == spec
    assert LIVE in describe(smdp.Simulator(lambda state, dt: state, 0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": 3}, "must be a function"),
        ({"dt": 0}, "dt must be positive"),
        ({"jobs": 0}, "jobs"),
        ({"timeout": -1}, "timeout"),
        ({"step": lambda state, dt, kappa: state}, "missing a required argument: 'kappa'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.Simulator(**{"step": decay, "dt": 1.0} | arguments).step(torch.ones(1, 1), 1.0)
