"""Kriging through any operator, against the matrices written out."""

import numpy as np
import pytest
import torch

import smdp
from smdp.problem import adjoint
from smdp.problem.dynamics import Dynamics
from smdp.problem.layout import Layout
from smdp.problem.modes import Modes
from smdp.problem.space import StateSpace

STD = torch.tensor([2.0, 1e-4])


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(
    "observation",
    [
        smdp.Stations(3, readings=2, times=(0, 2), sigma=[0.2, 2e-5]),
        smdp.Operator(lambda x: (x / STD[:, None]).cumsum(-1).sum(1)[:, ::3], 0.3, interval=2),
    ],
    ids=["stations", "operator"],
)
def test_it_is_the_gaussian_conditional_mean(observation, periodic, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(adjoint, "_DENSE_VALUES", 1)
    layout = Layout([2, 12], 1.0, 2, periodic=[periodic])
    operator, modes = observation.settle(layout), Modes([12], [periodic])
    shape = (len(operator.frames), 2, 12)
    states = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0)) * STD[:, None]
    measurement = operator.measure(states, np.random.default_rng(0))
    measurement.values.flatten(1)[1, 2] = torch.nan
    dynamics = Dynamics(smdp.Physics(), layout, StateSpace(0 * STD, STD, 0 * STD, STD))
    problem = smdp.Problem(dynamics, operator, measurement, 2)
    covariance = smdp.Covariance(modes, 1 / (1 + modes.wavenumbers()))
    found = adjoint.krige(
        problem, covariance, measurement.values, tolerance=1e-6 if dense else 1e-4
    )

    basis = torch.eye(states[0].numel()).view(-1, *shape)
    K = covariance.times(basis).flatten(1).double()
    noise = operator.noise(measurement).expand_as(measurement.values).flatten(1).double()
    for case, y in enumerate(measurement.values.flatten(1).double()):
        places = measurement.places
        places = None if places is None else places[[case] * len(basis)]
        seen = ~y.isnan()
        H = operator(basis * STD[:, None], places).flatten(1).T.double()[seen]
        exact = (
            K @ H.T @ torch.linalg.solve(H @ K @ H.T + noise[case, seen].square().diag(), y[seen])
        )
        torch.testing.assert_close(found[case].flatten().double(), exact, atol=1e-2, rtol=0)
