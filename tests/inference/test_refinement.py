import contextlib

import pytest
import torch
from smdp.method.refine import refine

from smdp.support.errors import SmdpError

TRUTH = torch.randn(3, 2, 8, generator=torch.Generator().manual_seed(0))


def blur(x):
    return x + 0.4 * torch.tanh(x.roll(1, -1))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e6])
def test_recovers_the_start_in_any_units(unit):
    x = refine(0 * TRUTH, unit * blur(TRUTH), lambda case: lambda x: unit * blur(x / unit), 10)
    torch.testing.assert_close(x / unit, TRUTH, atol=1e-4, rtol=0)


def test_each_case_has_its_own_physics_and_its_own_search():
    def forward(case):
        return lambda x: blur(x) + case

    target = blur(TRUTH) + torch.arange(3).view(3, 1, 1)
    together = refine(0 * TRUTH, target, forward, 1)
    assert torch.equal(together[2:], refine(0 * TRUTH[2:], target[2:], lambda _: forward(2), 1))


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_works_in_every_grad_mode_without_side_effects(mode):
    weight = torch.tensor(2.0, requires_grad=True)
    with mode():
        start, target = torch.ones_like(TRUTH), 2 * TRUTH
        x = refine(start, target, lambda case: weight.mul, 2)
    torch.testing.assert_close(x, TRUTH)
    assert not x.requires_grad
    assert weight.grad is None
    assert (start == 1).all()


def test_steps_back_from_states_where_the_solver_fails():
    failures = []

    def root(x):
        failures.append((x < 0).any())
        return x.sqrt()

    truth = torch.tensor([[0.01, 0.3, 2.0]])
    x = refine(torch.full_like(truth, 5), truth.sqrt(), lambda case: root, 30)
    assert any(failures)
    torch.testing.assert_close(x, truth, atol=1e-3, rtol=0)


def test_misleading_gradients_never_make_the_fit_worse():
    def identity_with_wrong_gradient(x):
        return 2 * x.detach() - x

    x = refine(TRUTH + 1, TRUTH, lambda case: identity_with_wrong_gradient, 3)
    assert torch.equal(x, TRUTH + 1)


def test_exact_and_non_finite_cases_are_returned_as_they_are():
    start, target = TRUTH.clone(), blur(TRUTH)
    start[0, 0, 0], target[1, 0, 0] = torch.nan, torch.inf
    x = refine(start, target, lambda case: blur, 2)
    torch.testing.assert_close(x, start, equal_nan=True, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("target", "simulate", "steps", "message"),
    [
        (TRUTH[:2], blur, 1, "one for each"),
        (TRUTH[:, :1], blur, 1, "shape"),
        (TRUTH, blur, -1, "whole number"),
        (TRUTH + 1, torch.Tensor.detach, 1, "needs gradients"),
    ],
)
def test_bad_input_is_named(target, simulate, steps, message):
    with pytest.raises(SmdpError, match=message):
        refine(TRUTH, target, lambda case: simulate, steps)
