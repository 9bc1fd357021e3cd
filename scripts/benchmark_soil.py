"""A soil column under measured temperatures, with correlated errors: is the posterior exact?

python scripts/benchmark_soil.py gaussian|record [--cases N]

`gaussian` draws the profiles from a known Gaussian, so the exact posterior is known. `record` takes
them from years of a simulated logger, and tests on later years. They are far from Gaussian, and the
reference is the exact posterior under a Gaussian with their mean and covariance.
The last line of the output holds the figures as JSON.
"""

import argparse
import json
import time
import warnings

import numpy as np
import pandas as pd
import torch
from benchmark_problems import crps, mean, ratio
from scipy.signal import lfilter

import smdp

DEPTHS = np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0])  # metres
Z = DEPTHS[1:-1]  # The top and the bottom are the forcing.
SENSORS = np.array([2, 5, 7, 9])  # indices into Z
FRAMES, DAYS = 11, np.arange(5, 11)  # The last six days are read.
KAPPA = (0.015, 0.08)  # m² a day
SIGMA, CORRELATION_TIME = 0.2, 3.0
SAMPLES, YEAR = 500, 365


def laplacian():
    gaps = np.diff(DEPTHS)
    gradient = np.diff(np.eye(len(DEPTHS)), axis=0) / gaps[:, None]
    return 2 * np.diff(gradient, axis=0)[:, 1:-1] / (gaps[1:] + gaps[:-1])[:, None]


RATES, MODES = np.linalg.eig(laplacian())


def conduct(profile, dt, kappa, top, bottom):
    """T′ = κ T″ for profiles (cases, 1, z), exactly, while the top and the bottom stay constant."""
    share = (Z - DEPTHS[0]) / np.ptp(DEPTHS)
    steady = top[:, None] + (bottom - top)[:, None] * share
    amplitudes = np.linalg.solve(MODES, (profile[:, 0] - steady).T).T
    return (steady + amplitudes * np.exp(dt * kappa[:, None] * RATES) @ MODES.T)[:, None]


def paths(profiles, kappa, top, bottom):
    """(cases, frames, z), from profiles (cases, z) and a forcing (cases or 1, frames)."""
    states = [profiles[:, None]]
    for day in range(top.shape[1] - 1):
        middle = (series[:, day : day + 2].mean(1) for series in (top, bottom))
        states.append(conduct(states[-1], 1.0, kappa, *middle))
    return np.concatenate(states, axis=1)


def weather(days, rng):
    """The top and the bottom (days,): seasons, and at the top spells of a week that frost caps."""
    phase = 2 * np.pi * np.arange(days) / YEAR
    spells = lfilter([1.2], [1, -0.85], rng.normal(size=days))
    years = lfilter([0.02], [1, -0.998], rng.normal(size=days))
    return np.maximum(10 - 9 * np.cos(phase) + spells, 0), 10 - 4 * np.cos(phase - 0.9) + years


def windows(series, firsts):
    return series[firsts[:, None] + np.arange(FRAMES)]


def error_covariance():
    """Of one case's readings, ordered by day and then by sensor."""
    in_time = np.exp(-np.abs(DAYS[:, None] - DAYS) / CORRELATION_TIME)
    return SIGMA**2 * np.kron(in_time, np.eye(len(SENSORS)))


def at_sensors(states):
    return states[:, DAYS][..., SENSORS].reshape(len(states), -1)


def with_errors(exact, rng):
    return exact + rng.normal(size=exact.shape) @ np.linalg.cholesky(error_covariance()).T


def exact_samples(y, top, bottom, centre, root, rng, count=20000):
    """(count, z + 1), with κ last. Given κ, y is linear in the u of a profile centre + u · root."""
    kappas = KAPPA[0] + np.ptp(KAPPA) * (np.arange(400) + 0.5) / 400
    starts = centre + np.r_[np.zeros((1, len(Z))), root]
    read = paths(np.tile(starts, (len(kappas), 1)), kappas.repeat(len(starts)), top, bottom)
    read = at_sensors(read).reshape(len(kappas), len(starts), -1)
    whiten = np.linalg.inv(np.linalg.cholesky(error_covariance())).T
    G = (read[:, 1:] - read[:, :1]) @ whiten
    r = (y - read[:, 0]) @ whiten
    covariance = np.linalg.inv(np.eye(len(root)) + G @ G.mT)
    pull = np.einsum("kur,kr->ku", G, r)
    means = np.einsum("kuv,kv->ku", covariance, pull)
    log_evidence = ((means * pull).sum(1) - (r**2).sum(1) + np.linalg.slogdet(covariance)[1]) / 2
    weights = np.exp(log_evidence - log_evidence.max())
    k = rng.choice(len(kappas), count, p=weights / weights.sum())
    white = rng.normal(size=(count, len(root)))
    u = means[k] + np.einsum("nuv,nv->nu", np.linalg.cholesky(covariance)[k], white)
    return np.c_[centre + u @ root, kappas[k]]


def fitted(profiles, top, bottom, rng):
    physics = smdp.Simulator(conduct, dt=1.0, batched=True)
    kappa = {"kappa": rng.uniform(*KAPPA, len(profiles))}
    forcing = {"top": top, "bottom": bottom}
    data = smdp.simulate(
        physics, profiles[:, None], FRAMES, kappa, coords={"z": Z}, periodic=False, forcing=forcing
    )
    sensors = smdp.Stations(
        places=Z[SENSORS],
        readings=len(DAYS),
        times=DAYS[[0, -1]],
        sigma=SIGMA,
        correlation_time=CORRELATION_TIME,
    )
    return smdp.fit(data, physics, observation=sensors, unknown=["kappa"], max_steps=0)


def scores(model, truth, readings, top, bottom, centre, root, rng):
    """`truth` is (cases, z + 1), with κ last."""
    places = {"t": DAYS.repeat(len(SENSORS)), "z": np.tile(Z[SENSORS], len(DAYS))}
    ours, exact, seconds, runs, suspect = [], [], [], [], 0
    for case, y in enumerate(readings):
        forcing = {"top": top[[case]], "bottom": bottom[[case]]}
        began = time.process_time()
        table = pd.DataFrame(places | {"value": y})
        result = model.invert(table, samples=SAMPLES, seed=case, forcing=forcing)
        seconds.append(time.process_time() - began)
        runs.append(float(result.solver_runs))
        suspect += int(result.suspect)
        ours.append(np.c_[result.samples[:, 0, 0], result.parameters["kappa"]])
        exact.append(exact_samples(y, *forcing.values(), centre, root, rng))
    ours, exact = np.stack(ours, 1), np.stack(exact, 1)
    widths = ours.std(0) / exact.std(0)
    figures = {"offset": (abs(ours.mean(0) - exact.mean(0)) / exact.std(0)).max()}
    figures |= {"least_width": widths.min(), "most_width": widths.max()}
    profiles = [torch.tensor(x[..., None, :-1]) for x in (ours, exact[:SAMPLES], truth)]
    figures |= ratio("crps", *(crps(x, profiles[2]) for x in profiles[:2]))
    low, high = np.quantile(ours, [0.05, 0.95], axis=0)
    figures |= mean("coverage", ((low < truth) & (truth < high)).mean(1))
    figures |= {"suspect": suspect, "most_seconds": max(seconds), "runs": np.mean(runs)}
    deviations = np.linalg.svd(root, compute_uv=False)
    return figures | {"range_of_deviations": deviations[0] / deviations[-1]}


def gaussian(cases, rng):
    """Profiles whose principal deviations fall from 12 K by a factor of 2,000."""
    smooth = np.linalg.eigh(np.exp(-np.abs(Z[:, None] - Z)))[1].T[::-1]
    root = np.geomspace(12, 12 / 2000, len(Z))[:, None] * smooth
    centre = np.full(len(Z), 10.0)
    count = 4000 + cases
    profiles = centre + rng.normal(size=(count, len(Z))) @ root
    firsts = rng.integers(10 * YEAR - FRAMES, size=count)
    top, bottom = (windows(series, firsts) for series in weather(10 * YEAR, rng))
    model = fitted(profiles[cases:], top[cases:], bottom[cases:], rng)
    profiles, top, bottom = profiles[:cases], top[:cases], bottom[:cases]
    kappa = rng.uniform(*KAPPA, cases)
    readings = with_errors(at_sensors(paths(profiles, kappa, top, bottom)), rng)
    return scores(model, np.c_[profiles, kappa], readings, top, bottom, centre, root, rng)


def record(cases, rng, years=3):
    """Each day of three years is a training case, as a logger has rounded it to 0.01 K."""
    top, bottom = weather((1 + years + 5) * YEAR, rng)
    kappa = np.array([0.04])
    true = paths(np.full((1, len(Z)), 10.0), kappa, top[None], bottom[None])[0]
    past = YEAR + np.arange(years * YEAR)
    profiles = true[past].round(2)
    model = fitted(profiles, windows(top, past), windows(bottom, past), rng)
    firsts = rng.integers(past[-1] + FRAMES, len(top) - FRAMES, cases)
    readings = with_errors(at_sensors(windows(true, firsts)), rng)
    truth = np.c_[true[firsts], kappa.repeat(cases)]
    root = np.linalg.cholesky(np.cov(profiles.T)).T
    forcing = windows(top, firsts), windows(bottom, firsts)
    return scores(model, truth, readings, *forcing, profiles.mean(0), root, rng)


def main():
    tasks = {"gaussian": gaussian, "record": record}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--cases", type=int, default=16)
    parser.add_argument("--seed", type=int, default=11)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", smdp.SuspectWarning)
    figures = tasks[arguments.task](arguments.cases, np.random.default_rng(arguments.seed))
    print(json.dumps(figures, default=float))


if __name__ == "__main__":
    main()
