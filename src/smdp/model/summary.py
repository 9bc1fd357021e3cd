"""A result as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smdp.labels import Labels, default_labels, on_input_grid
from smdp.labels.cases import case_names
from smdp.labels.results import forcing_series, parameter_columns, parameter_fields


@np.errstate(all="ignore")  # A sample that diverged makes its row NaN or infinite.
def summarise(arrays: Mapping[str, Any], labels: Labels | None) -> pd.DataFrame:
    """`arrays` has the attributes of an `Inversion` by name. See its `summary`."""
    samples, diverged = on_input_grid(labels, arrays["samples"]), arrays["diverged"]
    _, cases, channels, *grid = samples.shape
    labels = labels or default_labels(None, channels, len(grid))
    variables = [
        (c["name"], c["attrs"], samples[:, :, i]) for i, c in enumerate(labels["channels"])
    ]
    variables += parameter_columns(labels, arrays) + parameter_fields(labels, arrays)
    # A forcing is known, so it counts as the one sample of a field that has an axis of time.
    variables += [(name, attrs, x[None]) for name, attrs, x in forcing_series(labels, arrays)]
    checks = {"diverged": diverged.sum(0)}
    checks |= {"misfit": np.median(arrays["misfit"], 0)} if "misfit" in arrays else {}
    checks |= {name: arrays[name] for name in ("p_value", "suspect") if name in arrays}

    tables = []
    for name, attrs, x in variables:
        columns = _statistics(x.astype(float), diverged.all(0))
        units = {"units": str(attrs["units"])} if attrs.get("units") else {}
        tables.append(pd.DataFrame({"case": range(cases), "variable": name} | columns | units))
    table = pd.concat(tables).sort_values("case", kind="stable")
    if "units" in table:
        table["units"] = table.pop("units").fillna("")
    table = table.join(pd.DataFrame(checks), on="case")
    if (names := case_names(labels, cases)) is not None:
        table["case"] = names[table["case"]]
    return table.set_index(["case", "variable"])


def _statistics(x: np.ndarray, lost: np.ndarray) -> dict[str, np.ndarray]:
    """Of samples (samples, cases, *grid). `lost` is true for a case where all have diverged."""
    mean, variance = x.mean(0), x.var(0, ddof=min(1, len(x) - 1))
    if x.ndim == 2:
        low, high = np.quantile(x, [0.05, 0.95], axis=0)
        return {"mean": mean, "std": np.sqrt(variance), "5%": low, "95%": high}
    mean, variance = mean.reshape(len(lost), -1), variance.reshape(len(lost), -1)
    # Land is NaN in every sample. Any other NaN is a divergence, which must not be hidden.
    sea = ~np.isnan(x).all(0).reshape(mean.shape) | lost[:, None]
    return {
        "mean": mean.mean(1, where=sea),
        "std": np.sqrt(variance.mean(1, where=sea)),
        "min": mean.min(1, where=sea, initial=np.inf),
        "max": mean.max(1, where=sea, initial=-np.inf),
    }
