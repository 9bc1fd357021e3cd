"""The picture of one case of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smdp.figures.coordinates import Coordinates, units_of, with_units
from smdp.figures.page import chart_rows, compose, styled
from smdp.figures.pairs import pair_plot
from smdp.figures.readings import measurement_charts
from smdp.figures.states import state_rows
from smdp.labels import Labels
from smdp.labels.results import lies_on_grid, parameter_columns


@styled
def draw_result(
    arrays: Mapping[str, Any], labels: Labels | None, case: int, title: str, notes: list[str]
) -> Figure:
    """`arrays` has the attributes of an `Inversion` by name, in the model's order and units."""
    one, samples = slice(case, case + 1), arrays["samples"]
    coordinates, several = Coordinates(labels, samples.shape[2:]), len(samples) > 1
    variables = [
        (with_units(name, units_of(attrs)), x[:, case])
        for name, attrs, x in parameter_columns(labels, arrays)
    ]
    sections = []
    if coordinates.axes:
        places = None
        if "places" in arrays:
            places = [arrays["places"][case][~np.isnan(arrays["measurement"][case])]]
        rows = state_rows(
            coordinates,
            end=arrays["measurement"][one] if lies_on_grid(arrays) else None,
            estimates={"mean" if several else "estimate": arrays["mean"][one]},
            samples=samples[:, one] if several else None,
            solid=arrays["solid"][one] if "solid" in arrays else None,
            places=places,
        )
        sections.append(rows._replace(notes=[n for n in rows.notes if "diverged" not in n]))
    else:
        columns = coordinates.arranged(samples[:, case]).T
        variables += [(coordinates.label(channel), x) for channel, x in enumerate(columns)]
    if variables:
        sections.append(pair_plot(variables))
    if "measurement" in arrays:
        height = 3.1 if "residuals" in arrays else 2.4
        sections += chart_rows(measurement_charts(arrays, case, coordinates), height)
    return compose(title, notes, sections)
