import math

import pytest
import torch

from smdp.method.losses import (
    ImplicitScoreMatching,
    MultiStep,
    OneStep,
    SlicedScoreMatching,
)
from smdp.method.window import Window
from smdp.model.description import Description
from smdp.model.model import Model

RATE, G, DT = 0.5, 0.4, 0.02
ONE = torch.ones(1)


def affine_model():
    physics = {"_target_": "smdp.systems.toy.AffineDrift", "diffusion": G, "rate": RATE}
    net = {"_target_": "smdp.nets.mlp.MLP", "in_channels": 1, "out_channels": 1, "odd": True}
    torch.manual_seed(0)
    return Model(Description(physics, net | {"widths": [16, 16]}, [1], DT, 100))


def moments(t):
    return math.exp(-RATE * t), G**2 * (1 - math.exp(-2 * RATE * t)) / (2 * RATE)


def windows(cases, S):
    """Windows that begin at t = 1, on paths from ±1. Their noise comes in pairs ±z."""
    mean, variance = moments(1.0)
    x = mean * torch.randn(cases // 2, 1).sign() + variance**0.5 * torch.randn(cases // 2, 1)
    states = [x.repeat(2, 1)]
    for _ in range(S - 1):
        z = torch.randn_like(x)
        states.append(states[-1] * (1 - RATE * DT) + G * DT**0.5 * torch.cat([z, -z]))
    times = (1 + DT * torch.arange(S)).expand(cases, S)
    return Window(torch.stack(states, 1), times, (1,) * (S - 1), None)


@pytest.mark.parametrize(
    ("objective", "share"),
    [
        (OneStep(), 1.0),
        (OneStep(bidirectional=True), 0.5),
        (ImplicitScoreMatching(), 1.0),
        (SlicedScoreMatching(), 1.0),
    ],
)
def test_the_net_learns_the_analytic_score_of_the_affine_sde(objective, share):
    model = affine_model()
    optimizer = torch.optim.Adam(model.parameters(), 2e-2, eps=1e-12)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        optimizer.zero_grad()
        objective.loss(model.reverse_step(None), windows(2048, 2), 2, ONE).backward()
        optimizer.step()
        decay.step()
    x, (mean, variance) = windows(2000, 2).states[:, 1], moments(1 + DT)
    exact = share * G**2 * (mean * torch.tanh(mean * x / variance) - x) / variance
    learned = model.score([x], torch.full((len(x),), 1 + DT), None)
    assert (learned - exact).norm() < 0.15 * exact.norm()


def gradient(objective, S, states):
    model = affine_model()
    loss = objective.loss(model.reverse_step(None), windows(8, states), S, ONE)
    return loss, torch.cat([g.flatten() for g in torch.autograd.grad(loss, model.parameters())])


def test_the_multi_step_loss_is_the_error_of_the_unrolled_window():
    model = affine_model()
    batch, step = windows(8, 3), model.reverse_step(None)
    middle = step(batch.states[:, 2], batch.times[:, 2], 1)
    first = step(middle, batch.times[:, 1], 1)
    expected = (torch.stack([first, middle], 1) - batch.states[:, :2]).square().mean()
    expected_gradient = torch.autograd.grad(expected, model.parameters())
    loss, got = gradient(MultiStep(), 3, 3)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(got, torch.cat([g.flatten() for g in expected_gradient]))


def test_checkpointing_changes_neither_loss_nor_gradient():
    plain = gradient(MultiStep(bidirectional=True, noise=0.1), 5, 5)
    saved = gradient(MultiStep(bidirectional=True, noise=0.1, gradient_checkpointing=True), 5, 5)
    torch.testing.assert_close(saved, plain, rtol=1e-5, atol=0)


def test_drift_follows_the_same_path_with_shorter_gradients():
    whole, chained = gradient(MultiStep(), 5, 5), gradient(MultiStep(drift=4), 2, 5)
    assert chained[0] == whole[0]
    assert (chained[1] - whole[1]).norm() > 0.1 * whole[1].norm()


def test_score_matching_works_without_gradient_mode():
    with torch.no_grad():
        loss = ImplicitScoreMatching().loss(
            affine_model().reverse_step(None), windows(8, 2), 2, ONE
        )
    assert loss == gradient(ImplicitScoreMatching(), 2, 2)[0]


def test_resimulation_adds_the_misfit_of_the_estimate_run_forward():
    model = affine_model()
    batch, step = windows(8, 3), model.reverse_step(None)
    first = step(step(batch.states[:, 2], batch.times[:, 2], 1), batch.times[:, 1], 1)
    misfit = (first * (1 - RATE * DT) ** 2 - batch.states[:, 2]).square().mean()
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(misfit, model.parameters())])
    plain, both = gradient(MultiStep(), 3, 3), gradient(MultiStep(resimulation=1e6), 3, 3)
    torch.testing.assert_close((both[0] - plain[0]) / 1e6, misfit, rtol=1e-2, atol=0)
    assert ((both[1] - plain[1]) / 1e6 - expected).norm() < 1e-2 * expected.norm()
