"""Do stations get as much from the physics as sensors on the grid? On the eddies, uncorrected.

python scripts/benchmark_stations.py [sensors stations viscosity regression] [--cases 64]

`viscosity` is `stations` with a viscosity that is unknown within a factor of 4, and `regression` is
`stations` without reverse steps, for as many updates in all. The last line of the output holds the
figures as JSON.
"""

import argparse
import copy
import json
import time
import warnings

import numpy as np
import torch
from benchmark_problems import crps, mean, ratio

import smdp
from smdp.metrics import SpreadOverSkill
from smdp.systems.eddies import Eddies, EddyStarts

STEPS, SAMPLES, STATIONS = 200, 8, smdp.Stations(200, sigma=0.05)
SETTINGS = {
    "sensors": {"observation": smdp.Observation(sensors=200, sigma=0.05)},
    "stations": {"observation": STATIONS},
    "viscosity": {"observation": STATIONS, "unknown": ["nu"]},
    "regression": {"observation": STATIONS, "estimator": "regression", "max_steps": 6 * STEPS},
}


class AnyViscosity(smdp.Physics):
    """The eddies with each case's viscosity, by Strang splitting around the inviscid flow."""

    dt = Eddies().dt

    def __init__(self):
        super().__init__()
        self.inviscid = Eddies(viscosity=0.0)

    def step(self, x, dt):
        k = torch.fft.fftfreq(32, 1 / 32, device=x.device)
        decay = torch.exp(-self.case_parameters["nu"] * dt / 2 * (k[:, None] ** 2 + k[:17] ** 2))
        x = torch.fft.irfft2(torch.fft.rfft2(x) * decay)
        return torch.fft.irfft2(torch.fft.rfft2(self.inviscid.step(x, dt)) * decay)

    def reverse_step(self, x, dt):
        return self.inviscid.step(x, -dt)


def simulated(cases, seed, physics, unknown):
    rng = np.random.default_rng(seed)
    starts = EddyStarts().draw(range(cases), rng)[0]
    parameters = {"nu": 0.005 * 4 ** rng.random(cases)} if unknown else None
    return smdp.simulate(physics, starts, 5, parameters, periodic=True)


def measured(name, cases, seed):
    """The figures, and each case's squared error and CRPS."""
    settings = {"max_steps": STEPS, "correct": False} | copy.deepcopy(SETTINGS[name])
    physics = AnyViscosity() if "unknown" in settings else Eddies()
    data = simulated(2000, 0, physics, "unknown" in settings)
    began = time.process_time()
    model = smdp.fit(data, physics, **settings)
    figures = {"training_seconds": time.process_time() - began, "estimator": str(model.estimator)}
    states = torch.from_numpy(simulated(cases, seed, physics, "unknown" in settings).state.values)
    y, truth = model.observe(states, seed=seed), states[:, 0]
    samples = model.invert(y, samples=SAMPLES, seed=seed, check=False).samples
    errors = (model.invert(y, check=False).mean - truth).square().mean((1, 2, 3)).numpy()
    scores = {"mse": errors, "crps": crps(samples, truth)}
    for key, values in scores.items():
        figures |= mean(key, values)
    return figures | {"spread_over_skill": float(SpreadOverSkill()(samples, truth))}, scores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(SETTINGS))
    parser.add_argument("--cases", type=int, default=64)
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    figures, scores = {}, {}
    for name in arguments.names:
        figures[name], scores[name] = measured(name, arguments.cases, arguments.seed)
        for key, values in scores[name].items() if "sensors" in scores else ():
            figures[name] |= ratio(f"{key}_ratio", values, scores["sensors"][key])
        print(name, figures[name], flush=True)
    print(json.dumps(figures, default=float))


if __name__ == "__main__":
    main()
