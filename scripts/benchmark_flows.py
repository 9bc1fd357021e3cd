"""The tables of the two public flow benchmarks, on fresh cases, beside the published rows.

It trains our direct nets if the folder lacks them.
"""

import argparse
import subprocess
import sys
import time
from itertools import islice, product
from pathlib import Path

import numpy as np
import torch
from smdp.model.inversion import widening
from torch import Tensor

import smdp
from smdp.data.starts import Starts
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.inference.outer_iterations import Estimator
from smdp.inference.variational import ITERATIONS
from smdp.metrics import CRPS, RelativeL2, SpreadOverSkill
from smdp.model.description import Description
from smdp.model.given import checked_measurement
from smdp.problem.observation import Instrument
from smdp.support.specs import build

SETTINGS = {
    "sparse_flow": [{"sensors": 500}],
    "kolmogorov": [{"spacing": f, "sigma": s} for f, s in product((2, 4, 8), (0, 1, 2))],
}
DIRECT_STEPS = {"sparse_flow": 1500, "kolmogorov": 24000}  # as long as the model's own training
# The relative L2 of one output, and the seconds of a case on an A100.
PUBLISHED = {
    "sparse_flow": {
        "DiffusionPDE": "0.095; 275 s",
        "FunDPS": "0.082; 14.5 s",
        "FunBCS": "0.059; 16.5 s",
    },
    "kolmogorov": {  # at a spacing of 2, and σ = 0, 1, 2
        "a direct U-Net": "0.585, 0.702, 0.709",
        "conditional diffusion": "0.653, 0.873, 1.043",
        "EnKG": "0.120, 0.191, 0.294",
        "Blade": "0.110, 0.229, 0.306",
        "Blade, diagonal": "0.080, 0.162, 0.217",
    },
}
COLUMNS = [
    "setting",
    "method",
    "estimate",
    "one sample",
    "CRPS",
    "spread over skill",
    "solver runs",
    "s a case",
]
SAMPLES, BATCH, TIMED = 8, 10, 3


@torch.no_grad()
def row(model: smdp.Model, passes: int, truth: Tensor, seen: Tensor, sigma: float) -> list[str]:
    """The estimate is made once for both scores, where `invert` would make it twice."""
    assert model.deviations is not None
    estimate = Scorecard({"l2": Measure(RelativeL2())}, model, standard_errors=True)
    metrics = {"l2": RelativeL2(), "crps": CRPS(), "ratio": SpreadOverSkill()}
    drawn = Scorecard({name: Measure(m) for name, m in metrics.items()}, model, True)
    generator = torch.Generator(model.device).manual_seed(0)
    for start, y in zip(truth.split(BATCH), seen.split(BATCH), strict=True):
        known = model.known(checked_measurement(model, y, sigma, False), None)
        estimator = Estimator(model, known, model.description.C["ode"])
        x = next(islice(estimator.estimates(), passes - 1, None))
        probes = [estimator.probe(generator) for _ in range(SAMPLES)]
        deviations = torch.stack([model.deviations(x, known, generator, p) for p in probes])
        samples = x + widening(model.description, passes) * deviations
        estimate.update(x[None], start, None)
        drawn.update(samples, start, None)
    seconds = []
    for y in seen[:TIMED]:
        began = time.perf_counter()
        model.invert(y[None], "sde", seed=0, sigma=sigma, passes=passes).samples.cpu()
        seconds.append(time.perf_counter() - began)
    scores = [(estimate.compute(), "l2"), *((drawn.compute(), name) for name in metrics)]
    cells = [f"{values[name]:.3g} ± {values[f'{name}_se']:.1g}" for values, name in scores]
    return [*cells, f"{solver_runs(model.description, passes):.0f}", f"{np.median(seconds):.2f}"]


def solver_runs(d: Description, passes: int) -> float:
    """Spans of the task, forward or backward. A gradient counts as two."""
    if d.update == "direct":
        return 0
    if not d.lead or passes == 1:
        return 3 * passes - 2 + d.probes
    gradients = ITERATIONS * (passes - 1) + 1
    return (2 + 2 * gradients) * (1 + d.lead / d.reverse_steps) + d.probes


def direct_net(task: str, folder: Path, steps: int) -> smdp.Model:
    run = folder / f"{task}_direct"
    if not (run / "metrics.json").exists():
        options = [f"experiment={task}", "+rival=direct", f"curriculum.steps={steps}"]
        places = [f"output_dir={run}", f"resume={run}"]
        subprocess.run([sys.executable, "-m", "smdp.train", *options, *places], check=True)
    return smdp.load(run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--folder", type=Path, default=Path("outputs/flows"))
    parser.add_argument("--direct-steps", type=int, help="0 leaves the direct net out")
    parser.add_argument("--passes", type=int, help="ours, in place of the model's default")
    parser.add_argument("--settings", type=int, nargs="+", help="their numbers, from 0")
    args = parser.parse_args()

    for task in args.tasks:
        ours, rng = smdp.load(f"pretrained:{task}"), np.random.default_rng(args.seed)
        models, d = {"smdp": ours}, ours.description
        if steps := DIRECT_STEPS[task] if args.direct_steps is None else args.direct_steps:
            models["our direct net"] = direct_net(task, args.folder, steps)
        starts = build(d.recipe["dataset"]["starts"], Starts)
        truth = starts.draw(range(args.cases), rng)[0].to(ours.device)
        end = ours.simulate(truth)
        print(
            f"\n{task}, {args.cases} cases\n\n| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|"
        )
        for number, setting in enumerate(SETTINGS[task]):
            observation = smdp.Observation(**d.recipe["observation"] | setting)
            settled = observation.settled(d.state_shape, d.span, d.channel_names)
            seen = Instrument(settled, d.state_shape, d.span)(end[:, None], rng).values[:, 0]
            if args.settings and number not in args.settings:
                continue  # after the draw, so that each setting keeps its noise
            label = ", ".join(f"{key} {value}" for key, value in setting.items())
            for name, model in models.items():
                passes = (args.passes if model is ours else None) or model.description.passes
                cells = row(model, passes, truth, seen, setting.get("sigma", 0))
                print(f"| {' | '.join([label, name, *cells])} |", flush=True)
        for name, figures in PUBLISHED[task].items():
            print(f"| published | {name} | | {figures} | | | | |")


if __name__ == "__main__":
    main()
