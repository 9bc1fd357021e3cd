"""Telling whether the training cases are the successive states of one short record."""

from torch import Tensor

from smdp.problem.prior.subspace import channel_units

_FEWEST_DRAWS = 100  # independent ones, that it takes to show the shape of a distribution
_WANDERING = (1.2, 3.9)  # Independent draws have 1, a random walk has 2, and a sweep has 4.


def is_short_record(states: Tensor) -> bool:
    """Whether states (cases, channels, *grid), in their order, wander and are worth few draws.

    A thousand days of a soil profile are three summers and three winters. A mixture would learn
    those by heart, and take the warmest day for a bound. The next year does not keep to either.

    Both tests use γ(k), the median squared distance of cases that are k apart. The cases wander if
    γ(2) / γ(1) is about a random walk's. They are worth few draws if a hundredth of the record
    takes γ to less than a quarter of the mean squared distance of any two.
    """
    lag = len(states) // _FEWEST_DRAWS
    if lag < 1:
        return False
    x = (states / channel_units(states)).flatten(1)
    one, two, far = ((x[k:] - x[:-k]).square().sum(1).median() for k in (1, 2, lag))
    least, most = _WANDERING
    return bool(least * one < two < most * one and far < x.var(0).sum() / 2)
