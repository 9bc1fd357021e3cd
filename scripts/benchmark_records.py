"""Long records: what does a solver run cost with ten times the frames, or the readings?

python scripts/benchmark_records.py

The problem is the map of sources of benchmark_forcing.py, with independent and with correlated
errors. The last line of the output holds the ratios of the time and of the peak memory as JSON.
"""

import json
import time
from functools import partial

import numpy as np
import torch
from benchmark_forcing import CELLS, SIGMA, STATIONS, Plume, plumes, releases
from benchmark_problems import ratio
from torch.profiler import profile

import smdp

ROWS, REPEATS = 32, 5
# The frames, and the readings of each of the ten stations.
SHORT, LONG = (30, 30), {"frames": (300, 30), "readings": (30, 300), "both": (300, 300)}


def posed(frames, readings, correlation_time):
    """The problem of one case, and its true map."""
    rng = np.random.default_rng(0)
    stations = smdp.Stations(
        places=STATIONS,
        readings=readings,
        times=(1, frames),
        sigma=SIGMA,
        correlation_time=correlation_time,
    )
    data = plumes(*releases(50, frames + 1, rng))
    settings = {"observation": stations, "unknown": ["source"], "max_steps": 0, "correct": "rml"}
    model = smdp.fit(data, Plume(), **settings)
    sources, wind = releases(1, frames + 1, rng)
    table = model.observe(plumes(sources, wind), seed=0)
    return model.problem(table, forcing=wind), torch.tensor(sources).float()


def run(problem, source, gradient):
    """A batch of runs with their likelihood, as a correction makes them."""
    maps = source.repeat(ROWS, 1, 1).requires_grad_(gradient)
    rows = problem.take(torch.zeros(ROWS, dtype=torch.long)).given({"source": maps})
    fit = rows.log_likelihood(torch.zeros(ROWS, 1, CELLS, CELLS)).sum()
    if gradient:
        fit.backward()


def cost(work):
    """The CPU seconds of each repeat, and the peak bytes of torch's tensors."""
    work()
    seconds = []
    for _ in range(REPEATS):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    with profile(profile_memory=True) as profiled:
        work()
    events = profiled.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return np.array(seconds), np.cumsum([size for _, size in changes]).max()


def costs(size, correlation_time):
    problem, source = posed(*size, correlation_time)
    ways = {"run": False, "gradient": True}
    return {way: cost(partial(run, problem, source, gradient)) for way, gradient in ways.items()}


def main():
    figures = {}
    for errors, correlation_time in (("independent", None), ("correlated", 3.0)):
        short = costs(SHORT, correlation_time)
        for name, size in LONG.items():
            found = figures[f"{errors}_{name}"] = {}
            for way, (seconds, peak) in costs(size, correlation_time).items():
                found |= ratio(f"{way}_time", seconds, short[way][0])
                found[f"{way}_memory"] = peak / short[way][1]
    print(json.dumps(figures, default=float))


if __name__ == "__main__":
    main()
