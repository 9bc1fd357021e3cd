"""4D-Var with spin-up, on a linear system whose 4D-Var answer has a closed form."""

import pytest
import torch

import smdp
from smdp.inference.estimators.analysis import Analysed, Analysis
from smdp.model.description import Description
from smdp.model.model import Model
from smdp.problem.operator import Measurement

N, SPAN, LEAD = 6, 2, 1
A = torch.eye(N) + 0.4 * torch.eye(N).roll(1, 0)
SPECTRUM = torch.linspace(0.5, 2, N)
GUESS, SEEN = torch.randn(2, 3, N, generator=torch.Generator().manual_seed(0))


class Mixing(smdp.Physics):
    def step(self, x, dt):
        return torch.where(x.abs().amax(1, True) < 1e3, x @ A.T, torch.nan)

    def reverse_step(self, x, dt):
        return x @ A.inverse().T


def mixing_model(unit):
    net = {"_target_": "smdp.nets.mlp.MLP", "in_channels": N, "out_channels": N}
    description = Description({}, net | {"zero_output": True}, [N], 1.0, SPAN, lead=LEAD)
    model = Model(description, physics=Mixing()).requires_grad_(False)
    model.estimator.error_spectrum.copy_(unit * SPECTRUM)
    model.score.std.fill_(unit)
    model.std.fill_(unit)
    return model


@torch.no_grad()
def passes(guess, seen, sigma, count, unit=1.0):
    model, noise = mixing_model(unit), torch.full_like(seen, unit * sigma)
    problem = model.posed(Measurement(unit * seen[:, None], noise), None)
    first = Analysed(unit * guess[None], analysis=Analysis(seen), first_guess=unit * guess)
    return (
        model.estimator.later_passes(model.estimator.ode(), count + 1)(problem, first, None).states[
            0
        ]
        / unit
    )


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_it_reaches_the_kalman_smoothers_mean(unit):
    seen, sigma = SEEN.index_fill(1, torch.tensor([1, 4]), torch.nan), 0.7
    found = passes(GUESS, seen, sigma, 4, unit)
    H = torch.linalg.matrix_power(A, SPAN)[[0, 2, 3, 5]]
    prior = A @ SPECTRUM.square().diag() @ A.T
    for x, guess, y in zip(found, GUESS, seen[:, [0, 2, 3, 5]], strict=True):
        misfit = y - H @ guess
        noise = (sigma**2 + (0.1 * misfit) ** 2).diag()
        exact = guess + prior @ H.T @ torch.linalg.solve(H @ prior @ H.T + noise, misfit)
        torch.testing.assert_close(x, exact, atol=2e-3, rtol=0)


def test_a_case_whose_solver_blows_up_keeps_its_estimate_and_harms_no_other():
    wild = torch.cat([GUESS[:2], 1e4 * GUESS[2:]])
    found = passes(wild, SEEN, 0.0, 1)
    assert torch.equal(found[2], wild[2])
    torch.testing.assert_close(found[:2], passes(GUESS, SEEN, 0.0, 1)[:2])
