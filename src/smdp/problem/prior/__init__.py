"""The prior of the initial state and the unknown parameters, fitted to the training data."""

from smdp.problem.prior.prior import Prior

__all__ = ["Prior"]
