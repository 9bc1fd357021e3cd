"""Do reverse steps help on the release, whose wind is unknown? Both get the same training time.

python scripts/benchmark_release_steps.py [--cases 96]

The reverse steps get a differentiable solver, which the shipped model does not have. The last line
of the output holds the figures as JSON.
"""

import argparse
import json
import time
import warnings

import numpy as np
import torch
from benchmark_problems import crps, mean, ratio

import smdp
from smdp.metrics import SpreadOverSkill
from smdp.systems.release import PuffStarts

STATIONS = smdp.Stations(16, readings=4, times=(0.25, 1.0), sigma={"low": 0.01, "high": 0.05})
STEPS = {"regression": 1500, "reverse_steps": 300}  # of each stage, for equal time in all
SAMPLES = 16


class Transport(smdp.Physics):
    """The release's solver in torch. It goes back by the wind alone."""

    dt = 0.125

    def step(self, x, dt):
        kappa, u, v = (self.case_parameters[name] for name in ("kappa", "u", "v"))
        k = 2 * torch.pi * torch.fft.fftfreq(32, 1 / 32, device=x.device)
        kx = k[:, None]
        ky = k[:17].abs()
        exponent = -max(dt, 0) * kappa * (kx**2 + ky**2) - 1j * dt * (u * kx + v * ky)
        return torch.fft.irfft2(torch.fft.rfft2(x) * exponent.exp())


def simulated(cases, seed):
    rng = np.random.default_rng(seed)
    starts = PuffStarts().draw(range(cases), rng)[0]
    parameters = PuffStarts().parameters(range(cases), rng)
    coords = dict.fromkeys("xy", np.arange(32) / 32)
    return smdp.simulate(Transport(), starts, 9, parameters, coords=coords, periodic=True)


def measured(estimator, data, test):
    """The figures, and each case's CRPS."""
    settings = {"observation": STATIONS, "unknown": ["kappa", "u", "v"], "correct": False}
    began = time.process_time()
    model = smdp.fit(data, Transport(), estimator=estimator, max_steps=STEPS[estimator], **settings)
    figures = {"training_seconds": time.process_time() - began}
    states = torch.from_numpy(test.state.values)
    result = model.invert(model.observe(states, seed=0), samples=SAMPLES, seed=0, check=False)
    wind = torch.stack([result.parameters[name] for name in "uv"], dim=-1)
    true_wind = torch.from_numpy(np.stack([test[name] for name in "uv"], axis=-1)).float()
    scores = crps(result.samples, states[:, 0])
    figures |= mean("crps", scores) | mean("wind_crps", crps(wind, true_wind))
    figures["spread_over_skill"] = float(SpreadOverSkill()(result.samples, states[:, 0]))
    return figures, scores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=96)
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    data = simulated(4000, 0)
    test = simulated(arguments.cases, arguments.seed)
    figures = {}
    scores = {}
    for estimator in STEPS:
        figures[estimator], scores[estimator] = measured(estimator, data, test)
        figures[estimator] |= ratio("crps_ratio", scores[estimator], scores["regression"])
    print(json.dumps(figures, default=float))


if __name__ == "__main__":
    main()
