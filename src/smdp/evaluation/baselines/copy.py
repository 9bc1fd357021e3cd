"""Persistence, the least that any method must beat: the end state itself."""

from smdp.evaluation.bench import Bench, Method
from smdp.evaluation.cases import NotApplicable


def _method(bench: Bench) -> Method:
    if bench.model.flow is not None:
        raise NotApplicable("It needs whole end states, which this model does not estimate.")
    return lambda cases, _: cases.end[None]


METHODS = {"copy": _method}
