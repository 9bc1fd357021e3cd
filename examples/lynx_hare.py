"""Fit the Lotka-Volterra equations to the Hudson's Bay Company's pelts of 1900 to 1920."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import truncnorm

import smdp

CASES = 5000  # They only show smdp the prior, since six unknowns need no net.
hare = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1]
hare += [40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
lynx = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4]
lynx += [8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
pelts = np.array([hare, lynx]).T  # in thousands, (years, species)


def step(state, dt, alpha, beta, gamma, delta):
    """Leapfrog steps for the logarithms of both populations, of all cases at once."""
    hares, lynxes, h = state[:, 0], state[:, 1], dt / 16
    for _ in range(16):
        hares = hares + h / 2 * (alpha - beta * np.exp(lynxes))
        lynxes = lynxes + h * (delta * np.exp(hares) - gamma)
        hares = hares + h / 2 * (alpha - beta * np.exp(lynxes))
    return np.stack([hares, lynxes], axis=1)


rng = np.random.default_rng(0)
priors = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
rates = {k: truncnorm(-m / s, np.inf, m, s).rvs(CASES, rng) for k, (m, s) in priors.items()}
physics = smdp.Simulator(step, dt=1.0, batched=True)
starts = rng.normal(np.log(10), 1, (CASES, 2))
data = smdp.simulate(physics, starts, 21, rates, coords={"channel": ["log hare", "log lynx"]})

yearly = smdp.Observation(interval=1, sigma={"low": 0.05, "high": 1.0})
model = smdp.fit(data, physics, observation=yearly, unknown=[*rates, "sigma"], max_steps=0)
result = model.invert(np.log(pelts)[None], samples=400, seed=0)
print(result.summary())

paths = model.forecast(result, 8)[:, 0].exp().numpy()  # (samples, years, species)
figure, axes = plt.subplots(figsize=(8, 3.2), layout="constrained")
for species, name in enumerate(["hare", "lynx"]):
    low, high = np.quantile(paths[..., species], [0.05, 0.95], axis=0)
    axes.fill_between(1900 + np.arange(29), low, high, alpha=0.3, label=f"{name}, 90% of samples")
    axes.plot(1900 + np.arange(21), pelts[:, species], "o", label=f"{name}, pelts")
axes.set(xlabel="year", ylabel="thousands")
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("lynx_hare.png")
