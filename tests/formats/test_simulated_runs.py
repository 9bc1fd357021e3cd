"""The files of `smdp.simulate` open and continue. Never regenerate them: add a folder to runs/.

In each, the run with two tanks failed. killed.nc was stopped at the one with five.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import smdp

STARTS = np.arange(1.0, 13).reshape(6, 2)
TANKS = np.arange(1, 7)


@pytest.fixture(autouse=True, params=["v1", "v2"])
def stored(request):
    shutil.copytree(Path(__file__).parent / "runs" / request.param, ".", dirs_exist_ok=True)


def simulate(path, rate=1.0, dt=0.5):
    physics = smdp.Simulator(lambda state, dt, tanks: state * np.exp(-rate * dt / tanks), dt)
    coords = {"channel": ["a", "b"]}
    return smdp.simulate(physics, STARTS, 3, {"tanks": TANKS}, coords=coords, path=path)


@pytest.mark.parametrize("path", ["finished.nc", "killed.nc"])
def test_the_same_physics_completes_it_and_another_is_refused(path):
    with pytest.raises(smdp.SmdpError, match="other physics"):
        simulate(path, rate=1.001)
    with pytest.raises(smdp.SmdpError, match="physics"):
        simulate(path, dt=0.25)
    xarray.testing.assert_allclose(simulate(path), simulate(None))


def test_a_seed_gives_the_process_noise_that_it_gave():
    class Decay(smdp.Physics):
        def step(self, x, dt):
            return x - dt * x

    opened = smdp.simulate(Decay(0.5, 0.1), STARTS, 3, path="noisy.nc", seed=3)
    xarray.testing.assert_allclose(opened, smdp.simulate(Decay(0.5, 0.1), STARTS, 3, seed=3))
