"""How many test cases each method gets, where the solver's runs are limited."""

from collections.abc import Mapping

from smdp.evaluation.bench import Bench, Costly, Method
from smdp.support.console import say

_FEWEST_CASES = 3


def cases_for_each(methods: Mapping[str, Method | None], bench: Bench) -> dict[str, int]:
    """The costly methods all get the same cases, so that they compare. It says what they cost."""
    protocol = bench.protocol
    counts = dict.fromkeys(methods, bench.count)
    costs = {name: method.runs for name, method in methods.items() if isinstance(method, Costly)}
    if not costs:
        return counts
    each = sum(costs.values())
    count = bench.count
    if protocol.runs is not None and not isinstance(protocol.cases, int):
        count = min(count, max(_FEWEST_CASES, int(protocol.runs / each)))
    say(
        f"Scoring {' and '.join(costs)} on {count} of {bench.count} test cases: about "
        f"{count * each:,.0f} runs of the solver."
    )
    if count < bench.count:
        say("For more cases, set evaluation.cases or evaluation.runs, or call smdp.assess.")
    return counts | dict.fromkeys(costs, count)
