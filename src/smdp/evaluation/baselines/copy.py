"""Persistence, the least that any method must beat: the end state itself."""

from smdp.evaluation.bench import Bench, Method
from smdp.evaluation.cases import require_analysis


def _method(bench: Bench) -> Method:
    require_analysis(bench.model)
    return lambda cases, _: cases.end[None]


METHODS = {"copy": _method}
