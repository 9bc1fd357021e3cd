"""How a model and a result show in a terminal and in a notebook: a heading, and a few facts."""

import html
from collections.abc import Mapping, Sequence

from smdp.labels import Labels, default_labels
from smdp.model.base import ModelBase
from smdp.support.console import listed, plain

Facts = Mapping[str, str]  # One without a text is left out.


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


def describe_model(model: ModelBase) -> tuple[str, Facts]:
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
        "measures": model.operator.in_words([about["name"] for about in labels["channels"]]),
        "context": context if layout.given_context else "",
        "parameters": listed(ranges),
        "forcing": listed(list(layout.forcing)),
        "infers": listed(layout.unknown),
        "solver": "" if model.physics.has_forward else "none",
        "estimator": str(model.estimator),
        "sampler": str(model.sampler),
        "correction": model.correction.name
        if model.correction and model.corrects_by_default
        else "",
        "nets": f"{weights}, {str(model.middle.dtype).removeprefix('torch.')} on {model.device}",
    }
