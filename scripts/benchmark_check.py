"""How often the check of a result warns: on a model's own world, and on worlds that differ.

python scripts/benchmark_check.py heat sparse_flow release [--cases 90]

A case is safe if it is suspect, or if its error is under twice its spread. The worlds twice, moved,
gain and drift played no part in the design of the check. The release's samples are corrected, and
the others are not. The last line of the output holds the figures as JSON.
"""

import argparse
import json
import math
import warnings

import numpy as np
import pandas as pd
import torch
from benchmark_problems import readings

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.cli.rescoring import merged
from smdp.metrics import spread_and_error
from smdp.systems import release

SAMPLES, STATIONS_SAMPLES, FRESH_SEED = 4, 64, 11


def fresh_starts(model, cases):
    changes = {"dataset": {"seed": FRESH_SEED, "cases": {"test": cases}}}
    splits = open_data(Recipe(merged(model.recipe, changes)))[0].splits
    starts, _, contexts = zip(*splits.end_points("test", cases, model.middle), strict=True)
    return torch.cat(starts), None if contexts[0] is None else torch.cat(contexts)


def measured(model, starts, context):
    """The solver's end states, with process noise where the system has it, as they are measured."""
    result = smdp.Inversion(starts[None], starts, context=context, span=model.layout.span)
    return model.observe(model.forecast(result, 0, seed=0)[0], seed=0)


def sharp(x):
    """The first channel, with two levels only: its own mean in the upper half and in the lower."""
    field = x[:, :1]
    upper = field > field.mean((-2, -1), keepdim=True)
    levels = [
        field.where(side, torch.nan).nanmean((-2, -1), keepdim=True) for side in (upper, ~upper)
    ]
    return torch.cat([torch.where(upper, *levels), x[:, 1:]], dim=1)


def stuck(y, value):
    """One reading of each case stays at `value`."""
    flat = y.clone().flatten(1)
    chosen = torch.multinomial((~flat.isnan()).float(), 1, generator=torch.manual_seed(0))
    return flat.scatter(1, chosen, value).view_as(y)


def worlds(model, starts, context):
    """For each world: its name, the true initial states and the measurement."""
    y, size = measured(model, starts, context), float(starts[:, 0].std())
    yield "own", starts, y
    few = len(starts) // 3
    starts, y, context = starts[:few], y[:few], None if context is None else context[:few]
    for name, changed in {
        "amplitude": 3 * starts,
        "sharp": sharp(starts),
        "twice": 2 * starts,
    }.items():
        yield name, changed, measured(model, changed, context)
    yield "stuck", starts, stuck(y, 10 * size)
    yield "noise", starts, y + 0.2 * size * torch.randn(y.shape, generator=torch.manual_seed(0))
    yield "moved", starts, y.roll(3, -2)
    yield "gain", starts, 1.5 * y


def release_worlds(cases, seed):
    """The same for stations. Each case's table has 16 stations, with 4 readings each."""
    rng, starts = np.random.default_rng(seed), release.PuffStarts()
    truth = starts.draw(range(cases), rng)[0]
    theta = starts.parameters(range(cases), rng)

    def table(states, **changed):
        parameters = [{k: v[i] for k, v in theta.items()} | changed for i in range(len(states))]
        tables = [readings(x.numpy(), p, rng) for x, p in zip(states, parameters, strict=True)]
        return pd.concat((t.assign(case=i) for i, t in enumerate(tables)), ignore_index=True)

    own = table(truth)
    yield "own", truth, own
    truth = truth[: cases // 4]
    y = own[own.case < len(truth)]
    row = y.index % 64  # The stations are in a random order.
    changes = {
        "outlier": 15 * y.sigma * (row == 0),
        "noise": math.sqrt(2.5**2 - 1) * y.sigma * rng.normal(size=len(y)),
        "station": 8 * y.sigma * (row < 4),
        "gain": 0.5 * y.value,
        "drift": 0.1 * y.t,
    }
    for name, change in changes.items():
        yield name, truth, y.assign(value=y.value + change)
    yield "wind", truth, table(truth, u=0.45)
    yield "twice", 2 * truth, table(2 * truth)


def share(flags):
    mean = float(flags.float().mean())
    return mean, math.sqrt(mean * (1 - mean) / len(flags))


def results(name, cases, seed):
    """For each world: its name, the true initial states and the result."""
    model = smdp.load(f"pretrained:{name}")
    if name == "release":
        for world, truth, table in release_worlds(cases, seed):
            yield world, truth, model.invert(table, "sde", STATIONS_SAMPLES, 0)
        return
    starts, context = fresh_starts(model, cases)
    for world, truth, y in worlds(model, starts, context):
        own = None if context is None else context[: len(y)]
        yield world, truth, model.invert(y, "sde", SAMPLES, 0, context=own, correct=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--cases", type=int, default=90, help="each shift takes a part of them")
    parser.add_argument("--seed", type=int, default=FRESH_SEED, help="of the release's cases")
    arguments, figures = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in arguments.names:
        found = figures.setdefault(name, {})
        for world, truth, result in results(name, arguments.cases, arguments.seed):
            spread, error = spread_and_error(result.samples[:, :, :1], truth[:, :1])
            flags = result.suspect if world == "own" else result.suspect | (error < 2 * spread)
            found[world], found[f"{world}_se"] = share(flags)
            found[f"{world}_suspect"], found[f"{world}_suspect_se"] = share(result.suspect)
            if world == "own":
                found["highest_peak"] = float(result.samples.max())
            print(f"{name} {world}: {found[world]:.2f}; suspect {found[f'{world}_suspect']:.2f}")
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
