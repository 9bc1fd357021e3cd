"""Find where a pollutant was released, from stations, with an unknown wind and diffusivity."""

import os

import numpy as np

import smdp
from smdp.systems.release import PuffStarts, step  # a NumPy simulator, and random releases

STEPS, CASES = int(os.getenv("STEPS", "0")) or None, int(os.getenv("CASES", "20000"))
rng, x = np.random.default_rng(0), np.arange(32) / 32
starts, _ = PuffStarts().draw(range(CASES), rng)
u, v = rng.uniform(-0.3, 0.3, (2, CASES))
parameters = {"kappa": 5e-4 * 10 ** rng.random(CASES), "u": u, "v": v}

physics = smdp.Simulator(step, dt=0.125, batched=True)
data = smdp.simulate(physics, starts, 9, parameters, coords={"x": x, "y": x}, periodic=True)
stations = smdp.Stations(16, readings=4, times=(0.25, 1.0), sigma={"low": 0.01, "high": 0.05})
model = smdp.fit(data, physics, observation=stations, unknown=list(parameters), max_steps=STEPS)

test = data.isel(case=[-1])  # `fit` holds the last cases back.
table = model.observe(test.state.values, seed=0)  # or pandas.read_csv("readings.csv")
result = model.invert(table, samples=64, seed=0)
tomorrow = model.forecast(result, 2)[:, :, -1]  # each sample's plume, two frames past the end
print(result.summary())
result.plot(truth=test.isel(time=0)).savefig("release.png", dpi=80)
