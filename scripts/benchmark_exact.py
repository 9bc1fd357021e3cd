"""Problems on which a textbook method is exact: do the corrections match it?

python scripts/benchmark_exact.py TASK

TASK is eddies, wave, lotka_volterra, sir, pendulum, outliers, lynx_hare or two_modes.

lotka_volterra and sir take `--data FOLDER`, with sbibm's TASK_N_observation.csv and
TASK_N_posterior.csv. pendulum and outliers take `--data FILE`, a table of t, p and q at steps
of 0.05 s. The last line of the output holds the figures as JSON.
"""

import argparse
import inspect
import json
import math
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmark_problems import crps, mean, ratio, run_lynx_hare
from scipy.stats import norm

import smdp
from smdp.metrics import SpreadOverSkill
from smdp.systems.eddies import Eddies, EddyStarts

# The uniform priors of the pendulum's angles and their rates, and of its parameters.
PENDULUM = {"p": (-1, 1), "q": (-1.3, 1.3), "dp": (-8, 8), "dq": (-10, 10)}
PENDULUM |= {"w1": (45, 70), "w2": (45, 58), "c": (0.4, 0.55), "f": (0, 0.15)}


def inverted(model, y, samples, seed):
    """The result, and what it has cost."""
    began = time.process_time()
    result = model.invert(y, samples=samples, seed=seed)
    seconds = (time.process_time() - began) / len(y)
    return result, {"runs": float(result.solver_runs.mean()), "cpu_seconds": seconds}


def runge_kutta(rates, x, dt, steps):
    """Classical RK4 for NumPy states (cases, channels). `rates` takes and gives the channels."""
    x, h = x.T.astype(float), dt / steps
    with np.errstate(all="ignore"):
        for _ in range(steps):
            k1 = np.array(rates(*x))
            k2 = np.array(rates(*(x + h / 2 * k1)))
            k3 = np.array(rates(*(x + h / 2 * k2)))
            k4 = np.array(rates(*(x + h * k3)))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x.T


def metropolis(residual, log_prior, start, widths, rng, chains=256, steps=300):
    """Reference samples (chains, size) of one mode, by a random walk that shares no code with smdp.

    `residual` takes points (rows, size) to (y − H F) / σ. The proposal has the shape of the
    Gauss-Newton covariance at `start`, where the prior has about these `widths`.
    """
    shifts = 1e-3 * np.diag(widths)
    jacobian = (residual(start + shifts) - residual(start - shifts)).T / (2e-3 * widths)
    root = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian + np.diag(widths**-2.0)))

    def log_density(x):
        return log_prior(x) - (residual(x) ** 2).sum(1) / 2

    x = np.tile(start, (chains, 1))
    density = log_density(x)
    for _ in range(steps):
        proposed = x + 2 / math.sqrt(len(start)) * rng.normal(size=x.shape) @ root.T
        new = log_density(proposed)
        accepted = np.log(rng.random(chains)) < new - density
        x[accepted] = proposed[accepted]
        density[accepted] = new[accepted]
    return x


def c2st(ours, reference):
    """The five-fold accuracy of sbibm's classifier, which tells two equal sets of samples apart."""
    torch.manual_seed(0)
    x = (torch.cat([ours, reference]) - reference.mean(0)) / reference.std(0)
    labels = (torch.arange(len(x)) < len(ours)).float()
    folds, width, right = torch.randperm(len(x)) % 5, 10 * x.shape[1], 0
    for fold in range(5):
        layers = [torch.nn.Linear(x.shape[1], width), torch.nn.ReLU()]
        layers += [torch.nn.Linear(width, width), torch.nn.ReLU(), torch.nn.Linear(width, 1)]
        net, train = torch.nn.Sequential(*layers), folds != fold
        optimizer = torch.optim.Adam(net.parameters(), 0.005)
        for _ in range(300):
            optimizer.zero_grad()
            logits = net(x[train])[:, 0]
            torch.nn.functional.binary_cross_entropy_with_logits(logits, labels[train]).backward()
            optimizer.step()
        right += int(((net(x[~train])[:, 0] > 0) == labels[~train]).sum())
    return right / len(x)


def compared(samples, means, deviations):
    """The largest error of a mean, and the extreme widths, in the reference's deviations."""
    widths = samples.std(0) / deviations
    offset = (abs(samples.mean(0) - means) / deviations).max()
    return {"offset": offset, "least_width": widths.min(), "most_width": widths.max()}


def eddies(cases=32, seed=11, steps=0, samples=4):
    """A nonlinear flow with a Gaussian prior, read by 200 sensors at the end."""
    starts = EddyStarts().draw(range(2000), np.random.default_rng(0))[0]
    data = smdp.simulate(Eddies(), starts, 5, periodic=True)
    sensors = smdp.Observation(sensors=200, sigma=0.05)
    model = smdp.fit(data, Eddies(), observation=sensors, max_steps=steps)
    truth = EddyStarts().draw(range(cases), np.random.default_rng(seed))[0]
    end = model.simulate(truth)
    y = model.observe(end, seed=seed)
    result, cost = inverted(model, y, samples, seed)
    ends, read = torch.stack([model.simulate(x) for x in result.samples]), ~y.isnan()
    readings = ends[:, read].view(samples, cases, -1), end[read].view(cases, -1)
    figures = mean("crps", crps(result.samples, truth)) | mean("misfit", result.misfit.mean(0))
    figures["spread_over_skill"] = float(SpreadOverSkill()(result.samples, truth))
    figures["of_readings"] = float(SpreadOverSkill()(*readings))
    return figures | cost | {"runs_a_sample": cost["runs"] / samples}


class Burgers(smdp.Physics):
    """The tutorial's solver."""

    dt = 0.05

    def step(self, u, dt, viscosity=0.01):
        h = 1 / u.shape[-1]
        for _ in range(8):
            left, right = u.roll(1, -1), u.roll(-1, -1)
            advection = (right - left) * (left + u + right) / (6 * h)
            u = u + dt / 8 * (viscosity * (left - 2 * u + right) / h**2 - advection)
        return u

    def reverse_step(self, u, dt):
        return self.step(u, -dt, viscosity=0)


def wave(cases=32, seed=11, steps=0, samples=64):
    """The tutorial's four sine waves, with uniform amplitudes and phases, from 16 sensors."""
    x, k = np.arange(64) / 64, np.arange(1, 5)
    angles, most = 2 * np.pi * np.outer(k, x), 0.6 / np.sqrt(k)
    basis = np.concatenate([np.sin(angles), np.cos(angles)])

    def drawn(count, rng):
        waves = most * rng.random((count, 4)) * np.exp(2j * np.pi * rng.random((count, 4)))
        return np.concatenate([waves.real, waves.imag], axis=1)

    def states(coefficients):
        return torch.from_numpy(coefficients @ basis).float()[:, None]

    def log_prior(coefficients):
        amplitudes = np.hypot(coefficients[:, :4], coefficients[:, 4:])
        return np.where(amplitudes < most, -np.log(amplitudes), -np.inf).sum(1)

    starts = states(drawn(900, np.random.default_rng(0)))
    data = smdp.simulate(Burgers(), starts, 5, coords={"x": x}, periodic=True)
    sensors = smdp.Observation(sensors=16, sigma=0.02)
    model = smdp.fit(data, Burgers(), observation=sensors, max_steps=steps)
    rng = np.random.default_rng(seed)
    true = drawn(cases, rng)
    y = model.observe(model.simulate(states(true)), seed=seed)
    result, cost = inverted(model, y, samples, seed)

    def exact(start, readings):
        def residual(coefficients):
            end = Burgers().rollout(states(coefficients), Burgers.dt, [4])[:, 0]
            return ((readings - end) / 0.02)[:, ~readings.isnan()].double().numpy()

        return states(metropolis(residual, log_prior, start, np.tile(most, 2) / 2, rng, 64))

    reference = torch.stack([exact(*case) for case in zip(true, y, strict=True)], dim=1)
    return ratio("crps", crps(result.samples, states(true)), crps(reference, states(true))) | cost


def predation(state, dt, alpha, beta, gamma, delta):
    """The Lotka-Volterra equations, for the logarithms of the prey and the predators."""

    def rates(prey, predators):
        return alpha - beta * np.exp(predators), delta * np.exp(prey) - gamma

    return runge_kutta(rates, state, dt, math.ceil(20 * dt))


def against_sbibm(task, model, folder, as_measurement, samples, seed):
    """The C2ST and the cost of each of a task's observations."""
    figures = {}
    for path in sorted(Path(folder).glob(f"{task}_*_observation.csv")):
        y = as_measurement(pd.read_csv(path).to_numpy()[0])[None]
        reference = pd.read_csv(str(path).replace("observation.csv", "posterior.csv"))
        reference = torch.tensor(reference.to_numpy()).float()
        result, cost = inverted(model, y, samples, seed)
        ours = torch.cat([result.parameters[name] for name in model.layout.unknown], dim=1)
        found = {"c2st": c2st(ours, reference[:samples])} | cost
        figures[path.name.split("_")[-2]] = found | compared(
            ours, reference.mean(0), reference.std(0)
        )
    return figures


def lotka_volterra(data, seed=11, steps=0, samples=500):
    """sbibm's task: four log-normal rates, from ten noisy counts of both species."""
    rng, cases = np.random.default_rng(0), 4000
    centres = {"alpha": -0.125, "beta": -3, "gamma": -0.125, "delta": -3}
    rates = {name: rng.lognormal(centre, 0.5, cases) for name, centre in centres.items()}
    physics = smdp.Simulator(predation, dt=2.1, batched=True)
    runs = smdp.simulate(physics, np.tile(np.log([30, 1]), (cases, 1)), 10, rates)
    counts = smdp.Observation(interval=1, sigma=0.1)
    model = smdp.fit(runs, physics, observation=counts, unknown=[*rates], max_steps=steps)
    return against_sbibm(
        "lotka_volterra", model, data, lambda y: np.log(y).reshape(2, 10).T, samples, seed
    )


def infection(state, dt, beta, gamma):
    """The SIR model, for the susceptible and the infected among a thousand."""

    def rates(susceptible, infected):
        new = beta * susceptible * infected / 1000
        return -new, new - gamma * infected

    return runge_kutta(rates, state, dt, 68)


def binomial(predicted, sigma):
    return torch.distributions.Binomial(1000, (predicted / 1000).clamp(0, 1))


def sir(data, seed=11, steps=0, samples=500):
    """sbibm's task: two log-normal rates, from ten binomial counts of the infected."""
    rng, cases = np.random.default_rng(0), 4000
    rates = {"beta": rng.lognormal(np.log(0.4), 0.5, cases)}
    rates["gamma"] = rng.lognormal(np.log(0.125), 0.2, cases)
    physics = smdp.Simulator(infection, dt=17.0, batched=True)
    runs = smdp.simulate(physics, np.tile([999.999, 0.001], (cases, 1)), 10, rates)
    counts = smdp.Observation(channels=[1], interval=1, likelihood=binomial)
    model = smdp.fit(runs, physics, observation=counts, unknown=[*rates], max_steps=steps)
    return against_sbibm("sir", model, data, lambda y: np.c_[np.nan * y, y], samples, seed)


def swing(state, dt, w1, w2, c, f):
    """A double pendulum with friction. Its state is both angles, and then their rates."""
    e = w2 / 56.79

    def rates(p, q, dp, dq):
        joint, s, k = 0.00177 * (dp - dq), np.sin(p - q), np.cos(p - q)
        upper = -c * s * dq**2 - w1 * np.sin(p) - f * dp - joint
        lower = e * s * dp**2 - w2 * np.sin(q) + joint * e / c
        determinant = 1 - c * e * k**2
        return dp, dq, (upper - c * k * lower) / determinant, (lower - e * k * upper) / determinant

    return runge_kutta(rates, state, dt, 5)


def pendulum_model(steps, likelihood=None):
    low, high = np.transpose(list(PENDULUM.values()))
    drawn = np.random.default_rng(0).uniform(low, high, (4000, 8))
    parameters = dict(zip(list(PENDULUM)[4:], drawn.T[4:], strict=True))
    physics = smdp.Simulator(swing, dt=0.05, batched=True)
    runs = smdp.simulate(physics, drawn[:, :4], 21, parameters)
    camera = smdp.Observation(channels=[0, 1], interval=1, sigma=0.002, likelihood=likelihood)
    return smdp.fit(runs, physics, observation=camera, unknown=[*parameters], max_steps=steps)


def first_second(angles):
    """The measurement (1, frames, channels), which lacks the rates."""
    return np.c_[angles[:21], np.full((21, 2), np.nan)][None]


def pendulum(data, seed=11, steps=0, samples=500):
    """A real double pendulum: eight uniform numbers from its first second, and a forecast."""
    angles = pd.read_csv(data)[["p", "q"]].to_numpy()
    rng, names = np.random.default_rng(0), list(PENDULUM)[4:]
    low, high = np.transpose(list(PENDULUM.values()))
    model, y = pendulum_model(steps), first_second(angles)
    result, cost = inverted(model, y, samples, seed)
    ours = torch.cat([result.samples[:, 0], *(result.parameters[n] for n in names)], 1).numpy()

    def paths(x, frames):
        states = [x[:, :4]]
        for _ in range(frames - 1):
            states.append(swing(states[-1], 0.05, *x.T[4:]))
        return np.stack(states, axis=1)[..., :2]

    def residual(x):
        return (angles[:21] - paths(x, 21)).reshape(len(x), -1) / 0.002

    def log_prior(x):
        return np.where((low < x) & (x < high), 0, -np.inf).sum(1)

    exact = metropolis(residual, log_prior, ours[0].astype(float), (high - low) / 3, rng, 512)
    error = (paths(ours, len(angles)).mean(0) - angles)[21:]
    figures = compared(ours, exact.mean(0), exact.std(0))
    return figures | {"forecast_error": np.sqrt(np.mean(error**2))} | cost


def student(predicted, sigma):
    return torch.distributions.StudentT(4, predicted, sigma)


def outliers(data, cases=8, seed=11, steps=0, samples=500):
    """The same record, with 2 of its 42 angles off by 0.1 to 1 rad: how far do w₁ and w₂ move?"""
    clean = first_second(pd.read_csv(data)[["p", "q"]].to_numpy())
    rng, y = np.random.default_rng(seed), clean.repeat(cases, 0)
    for record in y:
        frames, channels = np.divmod(rng.choice(42, 2, replace=False), 2)
        record[frames, channels] += rng.choice([-1, 1], 2) * rng.uniform(0.1, 1, 2)
    gaussian = pendulum_model(steps)
    reference = inverted(gaussian, clean, samples, seed)[0].parameters

    def shifts(result):
        """(cases,), the larger of the two, in the deviations of the clean record's posterior."""
        moved = [
            (result.parameters[name].mean(0) - reference[name].mean()) / reference[name].std()
            for name in ("w1", "w2")
        ]
        return torch.stack(moved).abs().amax(0).numpy()

    result, cost = inverted(pendulum_model(steps, student), y, samples, seed)
    figures = mean("shift", shifts(result)) | {"most_shift": shifts(result).max()}
    # Even one who knew the outliers would lose what the clean readings there had told.
    removed = np.where(y == clean, y, np.nan)
    figures["most_if_removed"] = shifts(inverted(gaussian, removed, samples, seed)[0]).max()
    figures["if_gaussian"] = shifts(inverted(gaussian, y[:1], samples, seed)[0])[0]
    return figures | cost


def lynx_hare():
    """The example of that name, with an unknown noise, against Stan's posterior."""
    return run_lynx_hare(argparse.Namespace(folder=None))


class Square(smdp.Physics):
    reversible = False

    def step(self, x, dt):
        return torch.cat([x[:, :1] ** 2, x[:, 1:] + x[:, :1]], dim=1)


def two_modes(cases=8, seed=11, steps=0, samples=500):
    """Four normal numbers, the first of which is seen only as its square and in noisy sums."""
    rng, sigma = np.random.default_rng(0), 0.02
    data = smdp.simulate(Square(), rng.normal(size=(4000, 4)), 2)
    model = smdp.fit(data, Square(), observation=smdp.Observation(sigma=sigma), max_steps=steps)
    sums = np.linspace(-0.25, 0.25, cases)
    y = np.c_[np.ones(cases), sums, sums, sums]
    result, cost = inverted(model, y, samples, seed)
    x = np.linspace(-2, 2, 4001)
    density = norm.pdf(x) * norm.pdf(1, x**2, sigma)
    density = density * norm.pdf(sums[:, None], x, math.hypot(1, sigma)) ** 3
    exact = density[:, x > 0].sum(1) / density.sum(1)
    ours = (result.samples[..., 0] > 0).double().mean(0).numpy()
    weights = {"exact": exact.round(3).tolist(), "ours": ours.tolist()}
    return weights | {"error": abs(ours - exact).max()} | cost


def main():
    tasks = (eddies, wave, lotka_volterra, sir, pendulum, outliers, lynx_hare, two_modes)
    tasks = {task.__name__: task for task in tasks}
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], argument_default=argparse.SUPPRESS
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--data", help="the file or the folder of the task's measurements")
    parser.add_argument("--steps", type=int, help="of training; by default 0, which is no net")
    for name in ("--cases", "--samples", "--seed"):
        parser.add_argument(name, type=int)
    arguments = vars(parser.parse_args())
    task = tasks[arguments.pop("task")]
    try:
        inspect.signature(task).bind(**arguments)
    except TypeError as error:
        parser.error(f"{task.__name__}: {error}")
    warnings.simplefilter("ignore", smdp.SuspectWarning)
    print(json.dumps(task(**arguments), default=float))


if __name__ == "__main__":
    main()
