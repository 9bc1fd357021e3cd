"""Forcing and unknown fields: how close do smdp's answers come?

python scripts/benchmark_forcing.py sources|sources_net|diffusion [--cases N]

The last line of the output holds the figures as JSON. A ratio of two means over the cases has the
standard error of the delta method.
"""

import argparse
import json
import math
import warnings

import numpy as np
import pandas as pd
import torch
from benchmark_problems import crps, mean, ratio

import smdp

CELLS, SPAN, LATER, SAMPLES = 16, 8, 2, 32
SIGMA = 0.2
STATIONS = np.c_[[1, 2, 5, 6, 7, 9, 11, 12, 14, 15], [3, 10, 6, 14, 1, 9, 4, 13, 0, 8]]
K = 2 * math.pi * torch.fft.fftfreq(CELLS, dtype=torch.float64)
K2 = K[:, None] ** 2 + K**2


class Plume(smdp.Physics):
    """c′ + (u, v) · ∇c = 0.1 Δc − 0.1 c + source, on a torus, by Strang splitting."""

    dt = 1.0

    def step(self, x, dt):
        wind, k = self.case_forcing, K.to(x)
        rate = -0.1 * K2.to(x) - 0.1 - 1j * (wind["u"] * k[:, None] + wind["v"] * k)
        half = dt / 2 * self.case_parameters["source"]
        return torch.fft.ifft2(torch.fft.fft2(x + half) * torch.exp(dt * rate)).real + half


class Diffusion(smdp.Physics):
    """c′ = 0.1 Δc + heating, on a torus, in explicit steps."""

    dt = 1.0

    def step(self, x, dt):
        neighbours = sum(x.roll(shift, axis) for shift in (1, -1) for axis in (-1, -2))
        return x + dt * (0.1 * (neighbours - 4 * x) + self.case_forcing.get("heating", 0))


def smoothed(white, length):
    """Fields of unit variance, whose correlation at a distance r is exp(−r² / 2 length²)."""
    amplitude = torch.exp(-K2 * length**2 / 4).numpy()
    return np.fft.ifft2(np.fft.fft2(white) * amplitude / np.sqrt(np.mean(amplitude**2))).real


def releases(cases, frames, rng):
    """A map of sources, and a wind of 0.5 to 1.5 cells a frame that turns by up to 0.3 a frame."""
    sources = smoothed(rng.normal(size=(cases, CELLS, CELLS)), 2.0)
    turning = rng.uniform(-0.3, 0.3, (cases, 1)) * np.arange(frames)
    angle = rng.uniform(0, 2 * np.pi, (cases, 1)) + turning
    speed = rng.uniform(0.5, 1.5, (cases, 1))
    return sources, {"u": speed * np.cos(angle), "v": speed * np.sin(angle)}


def plumes(sources, wind):
    starts = np.zeros((len(sources), 1, CELLS, CELLS), np.float32)
    frames = wind["u"].shape[1]
    return smdp.simulate(Plume(), starts, frames, {"source": sources}, periodic=True, forcing=wind)


def at_stations(data):
    """(cases, frames, stations), from frame 1 on."""
    return data["state"].values[:, 1:, 0, *STATIONS.T]


def source_model(steps, seed):
    data = plumes(*releases(4000, SPAN + 1, np.random.default_rng([seed, 0])))
    stations = smdp.Stations(places=STATIONS, readings=SPAN, times=(1, SPAN), sigma=SIGMA)
    settings = {"observation": stations, "unknown": ["source"], "max_steps": steps}
    return smdp.fit(data, Plume(), correct="rml", **settings)


def as_table(readings):
    case, frame, station = np.indices(readings.shape).reshape(3, -1)
    x, y = STATIONS[station].T
    return pd.DataFrame({"case": case, "x": x, "y": y, "t": frame + 1, "value": readings.ravel()})


def exact_samples(readings, wind, rng):
    """The map is a linear function of standard normal numbers, and so are the readings."""
    basis = smoothed(np.eye(CELLS**2).reshape(-1, CELLS, CELLS), 2.0)
    samples = []
    for case, y in enumerate(readings):
        own = {name: values[[case], : len(y) + 1] for name, values in wind.items()}
        G = at_stations(plumes(basis, own)).reshape(len(basis), -1).astype(float)
        u = rng.normal(size=(SAMPLES, len(basis)))
        innovation = y.ravel() + SIGMA * rng.normal(size=(SAMPLES, y.size)) - u @ G
        u += innovation @ np.linalg.solve(G.T @ G + SIGMA**2 * np.eye(y.size), G.T)
        samples.append(np.tensordot(u, basis, 1))
    return torch.tensor(np.stack(samples, 1)).float()


def source_scores(model, arguments, frames, **options):
    rng = np.random.default_rng([arguments.seed, 1])
    sources, wind = releases(arguments.cases, SPAN + LATER + 1, rng)
    readings = at_stations(plumes(sources, wind))
    readings = (readings + SIGMA * rng.normal(size=readings.shape))[:, :frames]
    result = model.invert(as_table(readings), samples=SAMPLES, seed=0, forcing=wind, **options)
    samples = result.parameters["source"]
    truth = torch.tensor(sources).float()
    prior = smoothed(rng.normal(size=samples.shape), 2.0)
    ours, exact, blind = (
        crps(x[:, :, None], truth[:, None])
        for x in (samples, exact_samples(readings, wind, rng), torch.tensor(prior).float())
    )
    variance = samples.var(0).mean((1, 2)).numpy() * (1 + 1 / SAMPLES)
    error = (samples.mean(0) - truth).square().mean((1, 2)).numpy()
    squared = ratio("", variance, error)
    spread = math.sqrt(squared[""])
    scores = (
        mean("crps", ours) | ratio("over_exact", ours, exact) | ratio("over_prior", ours, blind)
    )
    scores |= {"spread_over_skill": spread, "spread_over_skill_se": squared["_se"] / (2 * spread)}
    return scores | mean("solver_runs", result.solver_runs)


def run_sources(arguments):
    model = source_model(0, arguments.seed)
    spans = {"span": SPAN, "later": SPAN + LATER}
    return {name: source_scores(model, arguments, frames) for name, frames in spans.items()}


def run_sources_net(arguments):
    model = source_model(arguments.steps, arguments.seed)
    ways = {"net": False, "corrected": True}
    return {name: source_scores(model, arguments, SPAN, correct=on) for name, on in ways.items()}


def run_diffusion(arguments):
    """The same initial states, without and with a heating that is three times their size."""
    rng = np.random.default_rng([arguments.seed, 2])
    cases = 400 + arguments.cases
    starts = smoothed(rng.normal(size=(cases, 1, CELLS, CELLS)), 1.0).astype(np.float32)
    heating = 3 * smoothed(rng.normal(size=(cases, 5, CELLS, CELLS)), 1.0).astype(np.float32)
    errors = {}
    for name, forcing in (("unforced", None), ("forced", {"heating": heating})):
        data = smdp.simulate(Diffusion(), starts, 5, periodic=True, forcing=forcing)
        model = smdp.fit(data.isel(case=slice(400)), Diffusion(), max_steps=arguments.steps)
        tests = data.isel(case=slice(400, None))
        for way, options in (("steps", {"passes": 1}), ("default", {})):
            found = model.invert(tests, **options).mean.numpy()
            errors[way, name] = np.mean((found - starts[400:]) ** 2, axis=(1, 2, 3))
    return {
        way: mean("unforced", errors[way, "unforced"])
        | mean("forced", errors[way, "forced"])
        | ratio("ratio", errors[way, "forced"], errors[way, "unforced"])
        for way in ("steps", "default")
    }


def main():
    tasks = {
        "sources": run_sources,
        "sources_net": run_sources_net,
        "diffusion": run_diffusion,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--cases", type=int, default=16)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--steps", type=int, help="of training; by default, smdp.fit chooses")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", smdp.SuspectWarning)
    print(json.dumps(tasks[arguments.task](arguments), default=float))


if __name__ == "__main__":
    main()
