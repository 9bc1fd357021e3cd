"""In another process, a step has its own noise, and the code and the folder of its caller."""

import importlib
import random
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import smdp

IN_WORKERS = pytest.mark.parametrize("options", [{"jobs": 2}, {"timeout": 60}], ids=str)

# Each worker imports this anew, and so begins with the same seeds.
SEEDED = """
import random
import numpy as np
import seeded_helper

np.random.seed(0)
random.seed(0)
RNG = np.random.default_rng(0)

class Gusts:
    rng = random.Random(0)

def step(state, dt):
    own = [RNG.random(), Gusts.rng.random(), seeded_helper.STREAMS["wind"].rand()]
    return np.array([*own, np.random.rand(), random.random()])
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module, and imports or reloads it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        names.add(name)
        if name in sys.modules:
            return importlib.reload(sys.modules[name])
        return importlib.import_module(name)

    yield write
    for name in names:
        del sys.modules[name]


def moved(step, channels=1, **options):
    physics = smdp.Simulator(step, 1.0, **options)
    states = physics.step(torch.ones(16, channels, dtype=torch.float64), 1.0)
    assert physics.take_failures().first is None
    return states.numpy()


def assert_own_noise(*results):
    for channel in np.concatenate(results).T:
        assert len(set(channel)) == len(channel)


@IN_WORKERS
def test_generators_that_travel_with_the_step_give_each_run_its_own_noise(options):
    rng = np.random.default_rng(0)
    parent = np.random.default_rng(1)
    uniform = np.random.RandomState(np.random.PCG64(2)).uniform
    frozen = stats.norm()

    class Step:
        def __init__(self):
            self.own = random.Random(0)

        def __call__(self, state, dt):
            spawned = parent.spawn(1)[0]
            return [rng.random(), spawned.random(), uniform(), frozen.rvs(), self.own.random()]

    step = Step()
    assert_own_noise(moved(step, 5, **options), moved(step, 5, **options))


def test_torch_gives_each_run_its_own_noise(module):
    text = """
import torch
torch.manual_seed(0)
OWN = torch.Generator().manual_seed(0)
def step(state, dt):
    return torch.cat([torch.rand(1, dtype=float, generator=g) for g in (OWN, None)])
"""
    first = moved(module("torch_noise", text).step, 2, timeout=60)
    assert_own_noise(first, moved(module("torch_noise", text).step, 2, timeout=60))


@IN_WORKERS
def test_generators_that_a_module_seeds_give_each_run_its_own_noise(module, options):
    module("seeded_helper", "import numpy as np\nSTREAMS = {'wind': np.random.RandomState(0)}")
    first = moved(module("seeded", SEEDED).step, 5, **options)
    assert_own_noise(first, moved(module("seeded", SEEDED).step, 5, **options))


def test_in_this_process_a_seed_is_kept():
    rng = np.random.default_rng(0)
    found = moved(lambda state, dt: rng.random(1))
    assert np.array_equal(found, np.random.default_rng(0).random((16, 1)))


@pytest.mark.parametrize("options", [{"jobs": 2}, {"timeout": 60}, {"jobs": 2, "timeout": 60}])
def test_workers_follow_a_reload_of_the_step_or_of_what_it_calls(module, options):
    Path("offset").write_text("10")
    module("gains", "def gain(): return 2")
    text = "import gains\ndef step(state, dt): return state * gains.gain()"
    pond = module("pond", text)
    assert (moved(pond.step, **options) == 2).all()
    module("gains", "def gain(): return 3.0")
    assert (moved(pond.step, **options) == 3).all()
    module("pond", f"{text} + int(open('offset').read())")
    assert (moved(pond.step, **options) == 13).all()


@IN_WORKERS
def test_a_module_variable_that_the_workers_lack_is_named(module, options):
    lake = module("lake", "GAIN = 2\ndef step(state, dt): return GAIN * state")
    with warnings.catch_warnings(action="error"):
        moved(lake.step, **options)
    lake.GAIN = 3
    with pytest.warns(UserWarning, match=r"other values of lake\.GAIN"):
        moved(lake.step, **options)


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"jobs": 2}, {"timeout": 60}], ids=str)
def test_a_step_with_its_own_clock_is_found(options):
    class Tide:
        now = 0.0

        def __call__(self, state, dt):
            self.now += dt
            return state + np.sin(self.now)

    with warnings.catch_warnings(action="error"):
        smdp.simulate(smdp.Simulator(lambda x, dt: x + dt, **options), np.ones((8, 1)), 2)
    with pytest.warns(UserWarning, match="keeps state between calls"):
        smdp.simulate(smdp.Simulator(Tide(), **options), np.ones((8, 1)), 2)
