"""Choosing what the figures show."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp import figures
from smdp.evaluation.bench import Bench
from smdp.evaluation.scoring import Evaluation
from smdp.labels.results import lies_on_grid
from smdp.metrics import ring_spectrum
from smdp.model.result import Inversion

_PATHS = 60
_MOST_ESTIMATES = 6


@torch.no_grad()
def draw_evaluation(path: Path, title: str, bench: Bench, evaluation: Evaluation) -> None:
    model, ranks = bench.model, _array(evaluation.ranks)
    scalar = model.layout.state_shape == [1] and model.layout.context_shape is None
    if scalar and model.operator.whole and "plain" in model.samplers:
        _draw_scalar_system(path, title, bench, ranks)
        return
    shown = min((x.shape[1] for x in evaluation.examples.values()), default=bench.count)
    cases = next(bench.first(shown))
    truth = cases.start
    exact = Inversion(truth[None], truth.new_zeros(1, len(truth), dtype=torch.bool))
    given, places = exact.with_problem(cases.problem).arrays(), None
    if "places" in given:
        places = [
            p[~np.isnan(y)] for p, y in zip(given["places"], given["measurement"], strict=True)
        ]
    examples = {name: x[:, :shown] for name, x in evaluation.examples.items()}
    spreads = _array(evaluation.spreads)
    single = [name for name, samples in examples.items() if len(samples) == 1][:_MOST_ESTIMATES]
    ensemble = next((samples for samples in examples.values() if len(samples) > 1), None)
    spectra = None
    if truth.ndim > 2:
        fields = {"truth": truth[None]} | examples
        spectra = {
            name: _spectrum(model.space.completed(x.flatten(0, 1), gaps=True))
            for name, x in fields.items()
            if not model.space.diverged(x.flatten(0, 1)).any()
        }
    figures.draw_report(
        path,
        title=title,
        end=given["measurement"] if lies_on_grid(given) else None,
        truth=_array(truth),
        estimates={name: examples[name][0].cpu().numpy() for name in single},
        samples=_array(ensemble),
        solid=given.get("solid"),
        labels=model.layout.training_labels(),
        places=places,
        rank_histogram=ranks,
        spectra=spectra,
        spread_and_error=None if spreads is None else (spreads[0], spreads[1]),
    )


def _draw_scalar_system(path: Path, title: str, bench: Bench, ranks: np.ndarray | None) -> None:
    model = bench.model
    estimator: Any = model.estimator
    stride = estimator.stride
    states = next(bench.splits.whole_cases("test", stride, _PATHS, model.middle))[0][..., 0]
    reach = 1.25 * float(model.half_range)
    x = model.middle + torch.linspace(-reach, reach, 401, device=model.device)[:, None]
    times = np.linspace(model.layout.start_time, model.layout.end_time, states.shape[1])
    views = 1 + estimator.sees_before
    field = torch.stack(
        [estimator.score([x] * views, x.new_full((len(x),), t), None) for t in times]
    )
    g = model.physics.diffusion
    end = torch.linspace(float(states[:, -1].min()), float(states[:, -1].max()), _PATHS)[:, None]
    paths = {}
    with warnings.catch_warnings(action="ignore"):
        for method in ("ode", "sde"):
            trajectory = model.invert(end, method, seed=0, trajectory=True, check=False).trajectory
            assert trajectory is not None
            paths[method] = trajectory[0, :, :, 0].flip(1).cpu().numpy()
    figures.draw_score_field(
        path,
        title=title,
        times=times,
        positions=x[:, 0].cpu().numpy(),
        score=(field[..., 0] * (estimator.C["sde"] / g**2 if g else 1.0)).cpu().numpy(),
        data_paths=states.cpu().numpy(),
        paths=paths,
        rank_histogram=ranks,
    )


def _spectrum(x: Tensor) -> np.ndarray:
    """The first channel's mean power at each wavenumber, with nothing at wavenumber 0."""
    return np.r_[np.nan, ring_spectrum(x[:, :1], rings=None).mean((0, 1)).cpu().numpy()]


def _array(x: Tensor | None) -> np.ndarray | None:
    return None if x is None else x.cpu().numpy()
