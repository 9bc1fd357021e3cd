"""How many test cases each method gets, where the solver's runs are limited."""

import math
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
    count = bench.count
    if protocol.runs is not None and not isinstance(protocol.cases, int):
        beyond = _FEWEST_CASES * sum(costs.values()) > protocol.runs
        if beyond and costs.get("ode", 0) > costs.get("sde", math.inf):
            say(
                "Leaving out ode. Without a net it is the mean of more samples than sde draws, "
                "which evaluation.runs does not afford."
            )
            del costs["ode"], counts["ode"]
        count = min(count, max(_FEWEST_CASES, int(protocol.runs / sum(costs.values()))))
    say(
        f"Scoring {', '.join(costs)} on {count} of {bench.count} test cases: about "
        f"{count * sum(costs.values()):,.0f} runs of the solver."
    )
    if count < bench.count:
        say("For more cases, set evaluation.cases or evaluation.runs, or call smdp.assess.")
    return counts | dict.fromkeys(costs, count)
