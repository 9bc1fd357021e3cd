"""Compare the score that a model has learned of the affine SDE with its closed form.

From a start x₀ = ±1, the state is Gaussian with mean x₀e^(−λt) and variance g²(1 − e^(−2λt))/2λ.
The states are drawn from that mixture, so the comparison covers the region that has data. The model
must be trained on backward windows, which teach its net g²∇log p.
"""

import argparse
import json

import torch
from torch import Tensor

import smdp

PERIODS = [(0.1, 1), (1, 4), (4, 7), (7, 10)]
STATES = 20_000


def states_and_scores(t: Tensor, rate: float, g: float) -> tuple[Tensor, Tensor]:
    """One state x at each of the times t, and ∇log p(x) there."""
    mean = torch.exp(-rate * t)
    variance = g**2 * (1 - mean**2) / (2 * rate)
    x = mean * torch.randn_like(t).sign() + variance.sqrt() * torch.randn_like(t)
    return x, (mean * torch.tanh(mean * x / variance) - x) / variance


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    model = smdp.load(parser.parse_args().model, device="cpu")
    rate, g = model.physics.rate, model.physics.diffusion
    torch.manual_seed(0)
    figures = {}
    for first, last in PERIODS:
        t = torch.empty(STATES).uniform_(first, last)
        x, exact = states_and_scores(t, rate, g)
        learned = model.score([x[:, None]], t, None)[:, 0] / g**2
        figures[f"{first}-{last}"] = {
            "relative_l2": float((learned - exact).norm() / exact.norm()),
            "slope": float(learned @ exact / (exact @ exact)),
        }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
