"""The picture of one case of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smdp.figures.coordinates import Coordinates, units_of, with_units
from smdp.figures.forcing import forcing_charts
from smdp.figures.page import Section, beside, chart_column, chart_rows, compose, styled
from smdp.figures.pairs import Variable, pair_plot
from smdp.figures.readings import measurement_charts
from smdp.figures.states import state_rows
from smdp.figures.truth import read_truth
from smdp.labels import Labels
from smdp.labels.results import field_labels, is_field, lies_on_grid, parameter_columns

_CHART_HEIGHT = 2.9  # inches, with room for a list of outliers
_FORCING_HEIGHT = 2.1


@styled
def draw_result(
    arrays: Mapping[str, Any],
    labels: Labels | None,
    case: int,
    title: str,
    notes: list[str],
    truth: Any = None,
) -> Figure:
    """`arrays` has the attributes of an `Inversion` by name, in the model's order and units.

    `truth` is the initial states of all cases, in any form that `read_truth` takes.
    """
    samples = arrays["samples"]
    coordinates = Coordinates(labels, samples.shape[2:])
    fields = [name for name, x in arrays.get("parameters", {}).items() if is_field(name, x)]
    true = None if truth is None else read_truth(truth, samples, labels, fields)
    known = {} if true is None else {name: x[case] for name, x in true.parameters.items()}
    variables = [
        Variable(with_units(name, units_of(attrs)), x[:, case], known.get(name))
        for name, attrs, x in parameter_columns(labels, arrays)
    ]
    sections = []
    if coordinates.axes:
        sections.append(_fields(arrays, coordinates, case, None if true is None else true.states))
        for name in fields:
            own = arrays["parameters"][name][:, case]
            sections.append(_parameter(name, own, labels, known.get(name)))
    else:
        columns = coordinates.arranged(samples[:, case]).T
        state = None if true is None else coordinates.arranged(true.states[case])
        variables += [
            Variable(coordinates.label(c), x, None if state is None else state[c])
            for c, x in enumerate(columns)
        ]
    charts = measurement_charts(arrays, case, coordinates) if "measurement" in arrays else []
    if variables and 0 < len(charts) <= 2:
        sections.append(beside(pair_plot(variables), chart_column(charts, _CHART_HEIGHT)))
    else:
        sections += [pair_plot(variables)] if variables else []
        sections += chart_rows(charts, _CHART_HEIGHT)
    sections += chart_rows(forcing_charts(arrays, labels, case), _FORCING_HEIGHT)
    return compose(title, notes, sections)


def _parameter(
    name: str, samples: np.ndarray, labels: Labels | None, truth: np.ndarray | None
) -> Section:
    """An unknown field, from the samples (samples, *grid) of one case."""
    grid = samples.shape[1:]
    coordinates = Coordinates(field_labels(labels, name, len(grid)), (1, *grid))
    samples = samples[:, None, None]
    several = len(samples) > 1
    return state_rows(
        coordinates,
        end=None,
        estimates={"mean" if several else "estimate": samples.mean(0)},
        samples=samples if several else None,
        solid=None,
        places=None,
        truth=None if truth is None else truth[None, None],
        subject="unknown field",
    )


def _fields(
    arrays: Mapping[str, Any], coordinates: Coordinates, case: int, truth: np.ndarray | None
) -> Section:
    one = slice(case, case + 1)
    samples = arrays["samples"][:, one]
    several = len(samples) > 1 and not np.array_equal(samples.min(0), samples.max(0), True)
    places = None
    if "places" in arrays:
        places = [arrays["places"][case][~np.isnan(arrays["measurement"][case])]]
    rows = state_rows(
        coordinates,
        end=arrays["measurement"][one] if lies_on_grid(arrays) else None,
        estimates={"mean" if several else "estimate": arrays["mean"][one]},
        samples=samples if several else None,
        solid=arrays["solid"][one] if "solid" in arrays else None,
        places=places,
        truth=None if truth is None else truth[one],
    )
    return rows._replace(notes=[note for note in rows.notes if "diverged" not in note])
