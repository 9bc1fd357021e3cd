"""How often the check of a result warns: on a model's own world, and on worlds that differ.

python scripts/benchmark_check.py heat sparse_flow [--cases 50]

A case is safe if it is suspect, or if its error is under twice its spread. The last line of the
output holds the figures as JSON.
"""

import argparse
import json
import math
import warnings

import torch

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.cli.rescoring import merged
from smdp.metrics import spread_and_error

SAMPLES, FRESH_SEED = 4, 11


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
    for name, changed in {"amplitude": 3 * starts, "sharp": sharp(starts)}.items():
        yield name, changed, measured(model, changed, context)
    yield "stuck", starts, stuck(y, 10 * size)
    yield "noise", starts, y + 0.2 * size * torch.randn(y.shape, generator=torch.manual_seed(0))


def share(flags):
    mean = float(flags.float().mean())
    return mean, math.sqrt(mean * (1 - mean) / len(flags))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--cases", type=int, default=90, help="a third of them for each shift")
    arguments, figures = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in arguments.names:
        model, found = smdp.load(f"pretrained:{name}"), figures.setdefault(name, {})
        starts, context = fresh_starts(model, arguments.cases)
        for world, truth, y in worlds(model, starts, context):
            own = None if context is None else context[: len(y)]
            result = model.invert(y, "sde", SAMPLES, 0, context=own, correct=False)
            spread, error = spread_and_error(result.samples[:, :, :1], truth[:, :1])
            flags = result.suspect if world == "own" else result.suspect | (error < 2 * spread)
            found[world], found[f"{world}_se"] = share(flags)
            print(f"{name} {world}: {found[world]:.2f}; suspect {share(result.suspect)[0]:.2f}")
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
