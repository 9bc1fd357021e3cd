"""Problems whose exact posterior is known: how close do smdp's samples come?

python scripts/benchmark_problems.py release|lynx_hare|integrals|magnitude|epidemic [--cases N]

The last line of the output holds the figures as JSON. A ratio of two means over the cases has the
standard error of the delta method.
"""

import argparse
import contextlib
import json
import math
import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import smdp
from smdp.inference.corrections.kalman import KalmanCorrection, updated
from smdp.metrics import CRPS, SpreadOverSkill
from smdp.systems import release
from smdp.systems.heat import Heat
from smdp.systems.shared.gaussian_fields import PowerLawField

SAMPLES = 64
# The means and standard deviations of Stan's samples for posteriordb's lotka_volterra.
STAN = {
    "alpha": (0.547, 0.063),
    "beta": (0.0278, 0.0042),
    "gamma": (0.800, 0.089),
    "delta": (0.0241, 0.0035),
    "hare": (34.0, 2.9),
    "lynx": (5.94, 0.53),
    "sigma_hare": (0.248, 0.043),
}


def crps(samples, truth):
    """Of each case."""
    return np.array([float(CRPS()(samples[:, [i]], truth[[i]])) for i in range(len(truth))])


def mean(name, values):
    values = np.asarray(values, float)
    return {name: values.mean(), f"{name}_se": values.std(ddof=1) / math.sqrt(len(values))}


def ratio(name, ours, exact):
    value = ours.mean() / exact.mean()
    return {name: value, f"{name}_se": mean("", (ours - value * exact) / exact.mean())["_se"]}


def run_release(arguments):
    model, rng = smdp.load(arguments.model), np.random.default_rng(arguments.seed)
    starts, cases = release.PuffStarts(), range(arguments.cases)
    truth = starts.draw(cases, rng)[0]
    theta = {k: np.asarray(v, float) for k, v in starts.parameters(cases, rng).items()}
    tables = [readings(truth[i].numpy(), {k: v[i] for k, v in theta.items()}, rng) for i in cases]
    table = pd.concat(t.assign(case=i) for i, t in enumerate(tables))
    theta = {name: torch.from_numpy(values).float() for name, values in theta.items()}

    exact = [release.reference_posterior(t.t, t.x, t.y, t.value, t.sigma) for t in tables]
    found = {
        "exact": smdp.Ensemble(
            torch.stack([torch.as_tensor(e.fields[:256]).float() for e in exact], 1),
            {
                k: torch.stack([torch.as_tensor(e.parameters[k][:256]).float() for e in exact], 1)
                for k in theta
            },
        )
    }
    for name, correct in (("net", False), ("corrected", True)):
        result = model.invert(table, "sde", SAMPLES, 0, correct=correct, check=False)
        found[name] = smdp.Ensemble(result.samples, result.parameters)
    problem, generator, rows = model.problem(table), torch.manual_seed(0), torch.arange(200)
    drawn = {
        k: torch.as_tensor(v).float()[:, None]
        for k, v in starts.parameters(range(200), rng).items()
    }
    prior = smdp.Ensemble(starts.draw(range(200), rng)[0][:, None], drawn)
    es_mda = KalmanCorrection(rounds=8, neighbours=None)
    smoothed = [updated(es_mda, problem.take(torch.tensor([i])), prior, generator) for i in cases]
    found["es_mda"] = smdp.Ensemble.joined([e.take(rows, 0 * rows) for e in smoothed], len(rows))

    def quantities(ensemble):
        flat = {k: v.flatten().double().numpy() for k, v in ensemble.parameters.items()}
        x = ensemble.states
        ahead = torch.from_numpy(release.step(x.flatten(0, 1).double().numpy(), 1.25, **flat))
        wind = torch.stack([ensemble.parameters[k] for k in "uv"], -1)
        return {"state": x, "wind": wind, "forecast": ahead.view(x.shape)}

    true = quantities(smdp.Ensemble(truth[None], {k: v[None] for k, v in theta.items()}))
    scores = {
        m: {k: crps(x, true[k][0]) for k, x in quantities(e).items()} for m, e in found.items()
    }
    figures = {}
    for method, ensemble in found.items():
        own = figures[method] = mean("crps", scores[method]["state"])
        for key, values in scores[method].items():
            own |= ratio(key, values, scores["exact"][key])
        members = [{k: v[m] for k, v in ensemble.parameters.items()} for m in range(16)]
        misfits = [problem.given(p).misfit(ensemble.states[m]) for m, p in enumerate(members)]
        own |= mean("misfit", torch.stack(misfits).mean(0))
        own["spread_over_skill"] = float(SpreadOverSkill()(ensemble.states, truth))
    return figures


def readings(start, parameters, rng):
    """16 stations with 4 readings each, from the Fourier series at the exact place and time."""
    x, y = rng.random((2, 16)).repeat(4, axis=1)
    t, sigma = rng.uniform(0.25, 1, 64), (0.01 * 5 ** rng.random(16)).repeat(4)
    modes = np.fft.fft2([release.step(start.astype(float), time, **parameters)[0] for time in t])
    along_x, along_y = (
        np.exp(2j * np.pi * np.outer(p, np.fft.fftfreq(32, 1 / 32))) for p in (x, y)
    )
    value = np.einsum("rij,ri,rj->r", modes, along_x, along_y).real / 32**2
    value += sigma * rng.normal(size=64)
    return pd.DataFrame({"t": t, "x": x, "y": y, "value": value, "sigma": sigma})


def run_lynx_hare(arguments):
    """For each unknown: the distance from Stan's mean, and the width, in Stan's deviations."""
    script = Path(__file__).parents[1] / "examples" / "lynx_hare.py"
    with contextlib.chdir(arguments.folder or tempfile.mkdtemp()):
        result = runpy.run_path(str(script))["result"]
    found = {name: values[:, 0] for name, values in result.parameters.items()}
    found |= dict(zip(("hare", "lynx"), result.samples[:, 0].exp().T, strict=True))
    found["sigma_hare"] = found["sigma"][:, 0]
    figures = {
        name: {"offset": float(found[name].mean() - m) / s, "width": float(found[name].std()) / s}
        for name, (m, s) in STAN.items()
    }
    sizes = result.effective_size
    return figures | {"effective_size": None if sizes is None else float(sizes[0])}


def diffused(operator, arguments):
    """A model of a Gaussian field that diffuses, fresh initial states, and their samples."""
    physics, rng = Heat(dt=0.05, diffusion=0.0), np.random.default_rng(arguments.seed)
    starts = PowerLawField().draw(range(2000 + arguments.cases), rng)[0]
    data = smdp.simulate(physics, starts[:2000], 2, periodic=True)
    model = smdp.fit(data, physics, observation=operator, max_steps=arguments.steps)
    truth = starts[2000:]
    y = model.observe(model.simulate(truth), seed=0)
    return model, truth, y, model.invert(y, "sde", 16, seed=0)


def run_integrals(arguments):
    """40 random lines through the torus. The posterior is Gaussian, and has a closed form."""
    generator, sigma, cells = torch.manual_seed(0), 0.02, torch.arange(32.0) - 15.5
    angle, offset = torch.rand(2, 40, 1, 1, generator=generator)
    across = cells[:, None] * (math.pi * angle).cos() + cells * (math.pi * angle).sin()
    lines = (1 - (across - 24 * (offset - 0.5)).abs()).clamp(min=0).flatten(1) / 32
    operator = smdp.Operator(lambda x: x.flatten(1) @ lines.T, sigma)
    model, truth, y, result = diffused(operator, arguments)

    basis, power = torch.eye(1024).view(-1, 1, 32, 32), PowerLawField().mode_variance()
    K = torch.fft.irfft2(torch.fft.rfft2(basis.double()) * power).flatten(1)
    A = operator.function(model.simulate(basis)).T.double()
    gain = K @ A.T @ torch.linalg.inv(A @ K @ A.T + sigma**2 * torch.eye(40))
    prior = PowerLawField().draw(range(256), np.random.default_rng(1))[0].flatten(1).double()
    missed = y - (prior @ A.T + sigma * torch.randn(256, 40, generator=generator))[:, None]
    exact = (prior[:, None] + missed @ gain.T).view(256, *truth.shape)
    figures = ratio("crps", crps(result.samples, truth), crps(exact, truth))
    return figures | mean("misfit", result.misfit.mean(0))


def run_magnitude(arguments):
    """|x| on every fourth point. x and −x are equally likely, so half of the samples have each."""
    operator = smdp.Operator(lambda x: x[..., ::4, ::4].abs(), 0.05)
    _, truth, _, result = diffused(operator, arguments)
    positive = ((result.samples * truth).sum((2, 3, 4)) > 0).float().mean(0)
    both = (positive > 0) & (positive < 1)
    return mean("misfit", result.misfit.mean(0)) | mean("both_signs", both)


class Epidemic(smdp.Physics):
    """The SIR model. Its state is log I, log S, and the constant log β and log γ."""

    def step(self, x, dt):
        infected, susceptible, beta, gamma = x.clamp(max=2).exp().unbind(1)
        rates = torch.stack([beta * susceptible - gamma, -beta * infected], dim=1)
        return x + dt * torch.nn.functional.pad(rates, (0, 2))


def run_epidemic(arguments):
    """The largest error of a posterior correlation, against importance sampling from the prior."""

    def draw(cases, seed):
        white = torch.randn(cases, 4, generator=torch.manual_seed(seed))
        x = torch.tensor([-4.5, -0.1, -0.6, -1.7]) + torch.tensor([0.5, 0.03, 0.25, 0.3]) * white
        return Epidemic().rollout(x, 1.0, range(17))

    seen = smdp.Observation(channels=[0], interval=4, sigma=0.2)
    model = smdp.fit(draw(2000, 0), Epidemic(), observation=seen, max_steps=arguments.steps)
    y, prior = model.observe(draw(arguments.cases, arguments.seed), seed=0), draw(400_000, 99)
    weights = [(-((prior[:, ::4, 0] - v[::4, 0]) ** 2).sum(1) / 0.08).softmax(0) for v in y]
    exact = [prior[:, 0].T.cov(aweights=w) for w in weights]
    exact = [c / (c.diag()[:, None] * c.diag()).sqrt() for c in exact]
    samples = model.invert(y, "sde", 1000, seed=0).samples
    errors = [(samples[:, i].T.corrcoef() - c).abs().max() for i, c in enumerate(exact)]
    return mean("correlation_error", errors)


def main():
    tasks = {name[4:]: task for name, task in globals().items() if name.startswith("run_")}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--cases", type=int, default=32)
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--steps", type=int, help="of training; by default, smdp.fit chooses")
    parser.add_argument("--model", default="pretrained:release")
    parser.add_argument("--folder", help="for the picture of lynx_hare")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", smdp.SuspectWarning)
    print(json.dumps(tasks[arguments.task](arguments), default=float))


if __name__ == "__main__":
    main()
