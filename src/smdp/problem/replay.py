"""Telling whether a model's solver and observation operator are still those that it trained with.

`record` stores what they make of two states, and `compare` gives them these states again.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smdp.problem.agreement import Verdict, readings_differ, states_differ
from smdp.problem.dynamics import Dynamics
from smdp.problem.operator import ObservationOperator
from smdp.problem.simulator import Simulator
from smdp.support.devices import full_precision
from smdp.support.generators import kept_random_state
from smdp.support.solvers import call_step

_LARGE_STATE = 2**16  # values, from which on one state is stored instead of two
_MOST_VALUES = 2**12  # that are stored of each channel of a result
_VISIBLE_MOTION = 0.05  # of a state's size. A thousandth of less is lost in float32's rounding.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass
class Comparison:
    """What `compare` found of the "physics" and of the "observation".

    Attributes:
        changed: the names of those that behave differently now.
        doubts: a sentence for each that could not be compared, which says why.
    """

    changed: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def record(dynamics: Dynamics, operator: ObservationOperator, starts: Tensor) -> dict[str, Tensor]:
    """Small tensors on the CPU, from initial states (cases, channels, *grid) with their context.

    It runs one case to its end, because a state at rest hides most of the physics. Then it runs
    that end state and another initial state for a frame, or for more if they hardly move.
    """
    cases = min(len(starts), 1 if starts[0].numel() > _LARGE_STATE else 2)
    dynamics = dynamics.take(torch.arange(cases))
    states = dynamics.space.completed(starts[:cases].to(dynamics.space.mean), gaps=True).clone()
    stored = {}
    with _undisturbed(states.device):
        if dynamics.system.has_forward:
            end = _advanced(dynamics.take(torch.arange(1)), states[:1], dynamics.layout.span)
            if end.isfinite().all():
                states[:1] = end.to(states)
            stored = _physics_record(dynamics, states)
        places = operator.example(_frames(operator, states)).places
        stored["readings"] = _readings(operator, states, places)
    stored |= {"states": states, "frames_read": torch.tensor(operator.frames)}
    if places is not None:
        stored["places"] = places
    if dynamics.context is not None:
        stored["context"] = dynamics.context
    return {name: x.detach().cpu().contiguous().clone() for name, x in stored.items()}


def compare(
    stored: Mapping[str, Tensor], dynamics: Dynamics, operator: ObservationOperator
) -> Comparison:
    """Run a `record` again. The context of `dynamics` is not used, and an empty record passes."""
    found = Comparison()
    if not stored:
        return found
    like = dynamics.space.mean
    states = stored["states"].to(like)
    context = stored["context"].to(like) if "context" in stored else None
    with _undisturbed(states.device):
        verdicts = {
            "physics": _judge_physics(stored, replace(dynamics, context=context), states),
            "observation": _judge_operator(stored, operator, states),
        }
    for name, verdict in verdicts.items():
        if verdict is Verdict.CHANGED:
            found.changed.append(name)
        elif verdict is not Verdict.SAME:
            found.doubts.append(
                f"smdp cannot tell whether the {name} is that of the training: {verdict.value}."
            )
    return found


@contextmanager
def _undisturbed(device: torch.device) -> Iterator[None]:
    with torch.no_grad(), kept_random_state(), full_precision(device):
        yield


def _physics_record(dynamics: Dynamics, states: Tensor) -> dict[str, Tensor]:
    frames = 1
    moved = _moved(dynamics, states, frames)
    start = moved[:, 0]
    after = moved[:, 1]
    motion = ((after - start).abs().amax(-1) / start.abs().amax(-1)).nan_to_num(0).max().item()
    if 0 < motion < _VISIBLE_MOTION and dynamics.layout.span > 1:
        frames = min(dynamics.layout.span, math.ceil(_VISIBLE_MOTION / motion))
        moved = _moved(dynamics, states, frames)
    diffusion = torch.tensor(float(dynamics.system.diffusion))
    return {"moved": moved, "frames": torch.tensor(frames), "diffusion": diffusion}


def _judge_physics(stored: Mapping[str, Tensor], dynamics: Dynamics, states: Tensor) -> Verdict:
    if "moved" not in stored or not dynamics.system.has_forward:
        return Verdict.SAME
    if not math.isclose(dynamics.system.diffusion, stored["diffusion"].item(), rel_tol=1e-6):
        return Verdict.CHANGED
    run = partial(_moved, dynamics, states, int(stored["frames"]))
    before = stored["moved"].cpu().numpy()
    fresh = run().numpy()
    if before.shape != fresh.shape:
        return Verdict.CHANGED
    ran = np.isfinite(before[:, 1] + fresh[:, 1]).all(axis=(1, 2))
    if not ran.any():
        return Verdict.FAILED
    if not states_differ(before[ran], fresh[ran]):
        return Verdict.SAME
    again = run(twice=True).numpy()
    return Verdict.UNREPEATABLE if states_differ(fresh[ran], again[ran]) else Verdict.CHANGED


def _judge_operator(
    stored: Mapping[str, Tensor], operator: ObservationOperator, states: Tensor
) -> Verdict:
    if stored["frames_read"].tolist() != list(operator.frames):
        return Verdict.CHANGED
    places = operator.example(_frames(operator, states)).places
    if (places is None) == ("places" in stored):
        return Verdict.CHANGED
    if places is not None:
        places = stored["places"].to(places)
    fresh = _readings(operator, states, places).numpy()
    if not readings_differ(stored["readings"].cpu().numpy(), fresh):
        return Verdict.SAME
    again = _readings(operator, states, places).numpy()
    return Verdict.UNREPEATABLE if readings_differ(fresh, again) else Verdict.CHANGED


def _advanced(dynamics: Dynamics, states: Tensor, frames: int, twice: bool = False) -> Tensor:
    if isinstance(dynamics.system, Simulator):
        dynamics = replace(dynamics, system=dynamics.system.for_checks(twice))
        states = states.cpu().double()  # It computes in float64, where smaller changes show.
    return dynamics.advance(states, frames).cpu()


def _moved(dynamics: Dynamics, states: Tensor, frames: int, twice: bool = False) -> Tensor:
    """(cases, 2 or 3, channels, cells): the states, those later, and those a reverse step back."""
    results = [states, _advanced(dynamics, states, frames, twice)]
    if dynamics.system.reversible:
        dt = dynamics.layout.dt / dynamics.layout.substeps
        results.append(call_step(dynamics.for_step(states).reverse_step, states, dt))
    stacked = torch.stack([x.cpu().to(results[1].dtype) for x in results], dim=1)
    return _thinned(stacked.reshape(*stacked.shape[:3], -1))


def _frames(operator: ObservationOperator, states: Tensor) -> Tensor:
    """Stand-ins (cases, frames read, channels, *grid) for trajectories. No two frames are alike."""
    factors = torch.linspace(1, 0.5, len(operator.frames)).tolist()
    return torch.stack([factor * states for factor in factors], dim=1)


def _readings(operator: ObservationOperator, states: Tensor, places: Tensor | None) -> Tensor:
    readings = operator.predict(_frames(operator, states), places)
    return _thinned(readings.reshape(len(states), -1).cpu())


def _thinned(values: Tensor) -> Tensor:
    """Some of the last axis. Equal gaps could fall in step with the rows of a grid."""
    if values.shape[-1] <= _MOST_VALUES:
        return values
    shares = np.arange(_MOST_VALUES) * _GOLDEN_RATIO % 1
    return values[..., torch.from_numpy(shares * values.shape[-1]).long()]
