"""What an inversion returns."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from smdp import figures
from smdp.inference.base import misfits
from smdp.inference.check import SUSPECT
from smdp.labels import Labels, to_xarray
from smdp.labels.cases import case_names
from smdp.model.base import ModelBase
from smdp.model.display import Facts, as_html, as_text, counted, listed, state_in_words
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import require_count, unknown_name, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset


@dataclass(frozen=True, repr=False)
class Inversion:
    """Initial states, in the user's units.

    Attributes:
        samples: (samples, cases, channels, *grid).
        diverged: (samples, cases), true for a sample that is not finite or is far outside the
            training range. Such samples stay in `mean` and `std`, so that they cannot hide.
        trajectory: (samples, cases, time, channels, *grid) from the end state back to the start,
            where it was asked for.
        times: the times (time,) of `trajectory`.
        labels: the names, units and coordinates for `to_xarray`, `summary` and `plot`.
        parameters: the samples of each unknown parameter, (samples, cases), or for a field
            (samples, cases, *grid). Those of "sigma" are (samples, cases, measured channels).
        misfit: (samples, cases), the root mean square of (y − H F(x)) / σ; or under other noise,
            of the standard normal numbers that those residuals stand for.
        residuals: y − H F(x) of each case's best sample, laid out like `measurement`.
        p_value: (cases,), how unusual each case is among the model's validation cases.
        measurement: y (cases, ...), with NaN where nothing was measured.
        sigma: its noise, shaped to broadcast against it.
        places: for stations, the channel, the frame and the cell of each reading, which may be
            fractions: (cases, readings, 2 + axes).
        measured_channels: the channels to which the last axis of `parameters["sigma"]` belongs.
        frame_times: (span + 1,), from the initial state to the end state; or further, to the last
            reading.
        solid: (cases, *grid), true inside obstacles.
        context, span: the context as the nets saw it, and the frames gone back, for `forecast`.
        effective_size: (cases,), how many independent draws the samples are worth, where they
            come from weighted particles.
        converged: (cases,), whether the correction has converged, if it can tell.
        log_evidence: (cases,), log p(y) under the prior, from SMC.
        solver_runs: (cases,), over the whole span, where a gradient counts as two.
        forcing: all that was given, by name: (cases, frames) or (cases, frames, *grid).
        forcing_times: (frames,), those of the longest forcing.
        normal_scores: under a declared likelihood, `residuals` as standard normal numbers.

    Example:
        >>> import smdp, torch
        >>> result = smdp.load("pretrained:toy").invert(torch.zeros(1, 1), "sde", 100, seed=0)
        >>> bool(result.mean.abs() < 0.3 and result.samples.abs().median() > 0.9)
        True

    As there, the mean of samples from two modes is not itself a likely state.
    """

    samples: Tensor
    diverged: Tensor
    trajectory: Tensor | None = None
    times: Tensor | None = None
    labels: Labels | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    misfit: Tensor | None = None
    residuals: Tensor | None = None
    p_value: Tensor | None = None
    measurement: Tensor | None = None
    sigma: Tensor | None = None
    places: Tensor | None = None
    measured_channels: list[int] | None = None
    frame_times: Tensor | None = None
    solid: Tensor | None = None
    context: Tensor | None = None
    span: int | None = None
    effective_size: Tensor | None = None
    converged: Tensor | None = None
    log_evidence: Tensor | None = None
    solver_runs: Tensor | None = None
    forcing: dict[str, Tensor] = field(default_factory=dict)
    forcing_times: Tensor | None = None
    normal_scores: Tensor | None = None

    def with_problem(self, problem: Problem) -> Self:
        """With what was measured. The problem itself is not kept, as a solver may not pickle."""
        operator, measurement, dynamics = problem.operator, problem.measurement, problem.dynamics
        y, sigma, layout = measurement.values, operator.noise(measurement), dynamics.layout
        # Stations are written as a table, which has no shape for the residuals to share.
        if measurement.places is None and isinstance(
            written := operator.write(measurement), Tensor
        ):
            y = written
        tensors = {
            "measurement": y,
            "sigma": sigma[:, 0] if sigma.ndim > y.ndim else sigma,
            "places": measurement.places,
            "context": dynamics.context,
            "solid": None if dynamics.context is None else dynamics.physics.solid(),
        }
        kept: dict[str, Any] = {
            name: x.to(self.samples.device) for name, x in tensors.items() if x is not None
        }
        if layout.forcing:
            kept |= _forcing_of(problem, self.samples.device)
        channels = operator.measured_channels()
        frames = torch.arange(max(layout.span, *operator.frames) + 1)
        times = layout.start_time + layout.dt * frames.double()
        return replace(
            self, measured_channels=channels, frame_times=times, span=problem.span, **kept
        )

    def with_misfit(self, problem: Problem, ensemble: Ensemble) -> Self:
        """With each sample's misfit, and the residuals of each case's best sample."""
        if ensemble.residuals is None:
            return self
        misfit = misfits(problem, ensemble)
        cases = torch.arange(len(problem), device=misfit.device)
        best = ensemble.take(misfit.nan_to_num(torch.inf).argmin(0), cases)
        assert best.residuals is not None
        result = self
        if SIGMA in best.parameters:  # Its noise is that against which those residuals count.
            problem = problem.given({SIGMA: best.parameters[SIGMA][0]})
            result = self.with_problem(problem)
        device = self.samples.device
        if not problem.likelihood.gaussian:
            scores = _laid_out(problem, problem.standardised(best.residuals[0]))
            result = replace(result, normal_scores=scores.to(device))
        return replace(
            result,
            misfit=misfit.expand(len(self.samples), -1).contiguous().to(device),
            residuals=_laid_out(problem, best.residuals[0]).to(device),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that an earlier release pickled has no parameters and no forcing."""
        vars(self).update({"parameters": {}, "forcing": {}} | state)

    @property
    def suspect(self) -> Tensor | None:
        """(cases,), true where `p_value` is below 0.01."""
        return None if self.p_value is None else self.p_value < SUSPECT

    @property
    def mean(self) -> Tensor:
        return self.samples.mean(0)

    @property
    def std(self) -> Tensor:
        """The unbiased standard deviation of the samples; zero where there is only one."""
        return Ensemble(self.samples).spread

    def to_xarray(self) -> "Dataset":
        """The result on the input's coordinates and in its units, or on the training data's.

        Each variable and each unknown parameter gives NAME (the mean), NAME_std and NAME_samples.
        Each forcing keeps its name, and lies along forcing_time.
        Where the result has them, there are also NAME_trajectory, NAME_residuals, diverged, misfit,
        p_value and suspect. The tensors, in contrast, keep the training data's order and units.
        """
        return to_xarray(self.labels, self.arrays())

    def summary(self) -> "DataFrame":
        """A row for each case and each channel, unknown parameter or forcing, in the input's units.

        A number has its mean, its std and its 5% and 95% quantiles. A field has the average, the
        min and the max of its mean over the cells, and the root mean square of its std. Each row
        also has its case's count of diverged samples, median misfit, p_value and suspect. A
        forcing has its average, min and max over all its frames.
        """
        from smdp.model.summary import summarise  # It imports pandas.

        return summarise(self.arrays(), self.labels)

    def plot(self, case: int | str = 0, title: str | None = None, truth: Any = None) -> "Figure":
        """A picture of one case, by its index or its name, in the input's own terms.

        A field shows its measurement, its mean, a few samples and their spread. Vectors and unknown
        numbers get a pair plot, and a forcing a chart in time. A notebook shows the figure where it
        is a cell's last value.

        `truth` adds the true initial states of all cases: an array laid out like `mean`, or an
        xarray object. If a Dataset also holds the unknown parameters, they are marked too.
        """
        cases = self.samples.shape[1]
        names = self._names()
        if isinstance(case, str):
            if case not in names:
                raise unknown_name("case", case, names)
            case = names.index(case)
        case = require_count("case", case, -cases, cases - 1) % cases
        notes = [f"case {names[case]} (of {cases} cases)"] * (cases > 1)
        notes += [counted(len(self.samples), "sample")] * (len(self.samples) > 1)
        notes += [f"{name}: {text}" for name, text in self._checks([case]).items() if text]
        title = "Initial state" if title is None else title
        return figures.draw_result(self.arrays(), self.labels, case, title, notes, truth)

    def arrays(self) -> dict[str, Any]:
        """The attributes that are not None, by name, with NumPy arrays for tensors."""
        names = [entry.name for entry in fields(self)] + ["mean", "std", "suspect"]
        found = {name: x for name in names if (x := getattr(self, name)) is not None}
        found["parameters"] = {name: x.numpy(force=True) for name, x in self.parameters.items()}
        found["forcing"] = {name: x.numpy(force=True) for name, x in self.forcing.items()}
        return {name: x.numpy(force=True) if torch.is_tensor(x) else x for name, x in found.items()}

    def _names(self) -> list[str]:
        """The cases' names, or else their indices."""
        names = case_names(self.labels, self.samples.shape[1])
        return list(map(str, range(self.samples.shape[1]) if names is None else names))

    def _checks(self, cases: list[int]) -> Facts:
        """What speaks for or against the answers to these cases, in words."""
        diverged = self.diverged[:, cases]
        found = {"diverged": f"{diverged.sum()} of {diverged.numel()}" if diverged.any() else ""}
        if self.misfit is not None:
            misfit = self.misfit[:, cases]
            found["misfit"] = f"median {misfit.quantile(0.5):.3g}, largest {misfit.max():.3g}"
        if self.p_value is not None:
            found["p_value"] = f"{'least ' * (len(cases) > 1)}{self.p_value[cases].min():.2g}"
            names = self._names()
            suspects = [names[case] for case in cases if self.p_value[case] < SUSPECT]
            found["suspect"] = f"case {listed(suspects)}" if suspects else "no case"
        return found

    def _in_words(self) -> tuple[str, Facts]:
        samples, cases, *shape = self.samples.shape
        heading = f"smdp.Inversion: {counted(samples, 'sample')} of the initial state"
        return f"{heading}, for {counted(cases, 'case')}", {
            "state": state_in_words(self.labels, shape),
            "parameters": listed(list(self.parameters)),
            "forcing": listed(list(self.forcing)),
            "trajectory": "" if self.times is None else counted(len(self.times), "frame"),
            **self._checks(list(range(cases))),
            "see": ".samples, .mean, .std, .summary(), .plot(), .to_xarray()",
        }

    def __repr__(self) -> str:
        return as_text(*self._in_words())

    def _repr_html_(self) -> str:
        table = self.summary().to_html(max_rows=12, float_format="{:.4g}".format)
        return as_html(*self._in_words()) + table


def _laid_out(problem: Problem, values: Tensor) -> Tensor:
    """A number for each reading, like a result's `measurement`."""
    values = values.where(problem.measured, torch.nan)
    written = problem.operator.write(problem.measurement._replace(values=values))
    return written if isinstance(written, Tensor) else values


def _forcing_of(problem: Problem, device: torch.device) -> dict[str, Any]:
    """The attributes `forcing` and `forcing_times`."""
    forcing = problem.dynamics.forcing
    layout = problem.dynamics.layout
    assert forcing is not None
    first = layout.first_forcing_frame(problem.span)
    series = {}
    for name, values in forcing.series.items():
        values = values[:, first - forcing.first :]
        values = values if name in layout.fields else values.flatten(1)
        series[name] = values.to(device).expand(len(problem), *values.shape[1:])
    frames = first + torch.arange(max(x.shape[1] for x in series.values())).double()
    return {"forcing": series, "forcing_times": layout.start_time + layout.dt * frames}


def result_of(
    model: ModelBase,
    ensemble: Ensemble,
    samples: int,
    p_value: Tensor | None,
    labels: Labels,
    device: torch.device,
) -> Inversion:
    def delivered(x: Tensor) -> Tensor:
        x = x.expand(samples, *x.shape[1:]) if len(x) == 1 else x
        return x.contiguous().to(device)

    space, layout, states = model.space, model.layout, ensemble.states
    diverged = delivered(space.diverged(states.flatten(0, 1)).view(states.shape[:2]))
    if count := int(diverged.sum()):
        warn(f"{count} of {diverged.numel()} samples diverged.")
    path = times = None
    if ensemble.path is not None:
        path = delivered(space.without_land(ensemble.path))
        frames = model.estimator.stride * torch.arange(path.shape[2])
        times = layout.end_time - layout.dt * frames
    states = delivered(space.without_land(states))
    parameters = {name: delivered(values) for name, values in ensemble.parameters.items()}
    by_case: dict[str, Any] = {
        "p_value": p_value,
        "effective_size": ensemble.effective_size,
        "converged": ensemble.converged,
        "log_evidence": ensemble.log_evidence,
    }
    by_case = {name: x.to(device) for name, x in by_case.items() if x is not None}
    return Inversion(states, diverged, path, times, labels, parameters, **by_case)
