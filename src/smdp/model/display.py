"""How a model and a result show in a terminal and in a notebook: a heading, and a few facts."""

import html
from collections.abc import Mapping, Sequence

from smdp.labels import Labels, default_labels
from smdp.model.components import Components
from smdp.problem.grid import GridOperator
from smdp.support.console import plain

Facts = Mapping[str, str]  # One without a text is left out.
_MOST_LISTED = 6


def as_text(heading: str, facts: Facts) -> str:
    lines = [f"  {name + ':':<12} {text}" for name, text in facts.items() if text]
    return "\n".join(map(plain, [heading, *lines]))


def as_html(heading: str, facts: Facts) -> str:
    cell = '<td style="text-align: left">{}</td>'
    rows = [
        f"<tr><th>{name}</th>{cell.format(html.escape(plain(text)))}</tr>"
        for name, text in facts.items()
        if text
    ]
    return f"<p><strong>{html.escape(plain(heading))}</strong></p><table>{''.join(rows)}</table>"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[object]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + f" and {rest:,} more" * (rest > 0)


def state_in_words(labels: Labels | None, shape: Sequence[int]) -> str:
    """Such as "u (m/s), v (m/s) on a grid of 64 × 32 cells (lon, lat)"."""
    channels, *grid = shape
    labels = labels or default_labels(None, channels, len(grid))
    names = [
        about["name"] + (f" ({units})" if (units := about["attrs"].get("units")) else "")
        for about in labels["channels"]
    ]
    if not grid:
        return f"{counted(channels, 'number')} ({listed(names)})"
    size, dims = " × ".join(map(str, grid)), ", ".join(labels["grid"])
    return f"{listed(names)} on a grid of {size} cells ({dims})"


def describe_model(model: Components) -> tuple[str, Facts]:
    layout, labels = model.layout, model.layout.training_labels()
    units = (labels["time"] or {}).get("units") or ""
    times = f"from t = {layout.start_time:g} to {layout.end_time:g} {units}".strip()
    context = listed(layout.context_names or []) or counted(layout.given_context, "channel")
    ranges = [
        f"{name} ({low:.4g} to {high:.4g})" for name, (low, high) in layout.parameters.items()
    ]
    weights = counted(sum(p.numel() for p in model.parameters()), "weight")
    physics = type(model.physics).__name__
    return f"smdp.Model of {physics}", {
        "state": state_in_words(labels, layout.state_shape),
        "goes back": f"{counted(layout.span, 'frame')}, {times}",
        "measures": _observation_in_words(model, [about["name"] for about in labels["channels"]]),
        "context": context if layout.given_context else "",
        "parameters": listed(ranges),
        "infers": listed(layout.unknown),
        "solver": "" if model.physics.has_forward else "none",
        "nets": f"{weights}, {str(model.middle.dtype).removeprefix('torch.')} on {model.device}",
    }


def _observation_in_words(model: Components, names: Sequence[str]) -> str:
    operator = model.operator
    if not isinstance(operator, GridOperator):
        settings = [f"{k}={v}" for k, v in operator.spec().items() if k[0] != "_" and v is not None]
        return f"{type(operator).__name__}({listed(settings)})"
    if operator.whole:
        return "the whole end state"
    settled = operator.settled
    least, most = operator.sigma_range[:, operator.channels].aminmax()
    words = [listed([names[channel] for channel in operator.channels])]
    words += [f"{key}={settled[key]}" for key in ("sensors", "interval") if settled[key]]
    words += [f"spacing={settled['spacing']}"] * (settled["spacing"] != 1)
    words += ["within a mask"] * (settled["mask"] is not None)
    return "; ".join([*words, f"sigma={least:g}" + f" to {most:g}" * bool(least < most)])
