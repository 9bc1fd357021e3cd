"""Opening stored models."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from smdp.inference.builder import NetMaker, require_maker
from smdp.method.physics import Physics
from smdp.model.file import LOOSE, MODEL_FILE, REPLAY, Tensors, migrated, read_model
from smdp.model.model import Model
from smdp.model.translation import main_net
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.problem.replay import compare
from smdp.support.devices import Device, chosen_device
from smdp.support.errors import SmdpError, unknown_name, warn
from smdp.support.files import user_path
from smdp.support.memory import require_memory
from smdp.support.solvers import frozen_copy
from smdp.support.specs import LIVE, describe, locate, targets

PRETRAINED = Path(__file__).parents[1] / "pretrained"

_UNCHECKED_BYTES = 10**7


@torch.inference_mode(False)  # Refinement differentiates through the weights.
def load(
    source: str | os.PathLike[str],
    *,
    physics: Physics | None = None,
    net: NetMaker | None = None,
    observation: Any = None,
    trust_code: bool = False,
    device: Device = None,
) -> Model:
    """Open a run folder, a model file or "pretrained:NAME".

    Args:
        physics, net, observation: the objects that `smdp.fit` got, where they are your own. The
            file holds their tensors and the names of their classes, but no code.
        trust_code: allow the file to name classes from outside smdp, such as your own physics.
            Loading then imports and runs that code.
        device: where the model computes. The default is CUDA where there is one.

    Example:
        >>> import smdp
        >>> smdp.load("pretrained:heat").description.layout.state_shape
        [1, 32, 32]

    A `physics` with other plain numbers than in training, such as a viscosity, is taken as it is,
    with a warning.
    """
    path, device = find(source), chosen_device(device)
    description, tensors = read_model(path)
    try:
        if physics is not None:
            _check_physics(description, physics)
            description["physics"] = describe(physics)
            physics = frozen_copy(physics)
        if observation is not None:
            description["observation"] = _handed_over(description, observation)
        # Building a net draws its initial weights, which must not disturb the caller's generator.
        with torch.random.fork_rng(devices=[]):
            model = assemble(description, trust_code, physics, net, observation)
        restore(model, migrated(tensors, description, model))
    except SmdpError as error:
        raise SmdpError(f"Cannot load {path}. {error}") from error
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        fault = (
            "is damaged" if physics is net is observation is None else "does not fit your objects"
        )
        raise SmdpError(f"The model file {path} {fault}: {error}") from error
    model.to(device)
    if physics is not None or observation is not None or _names_foreign_code(description):
        _warn_of_changes(model)
    return model


def _names_foreign_code(description: Mapping[str, Any]) -> bool:
    names = targets([description["physics"], description["observation"]])
    return any(not name.startswith("smdp.") for name in names)


def _warn_of_changes(model: Model) -> None:
    """A user may mean to change a viscosity, so this is no error."""
    found = compare(model.replay, model.dynamics(None), model.operator)
    for name in found.changed:
        warn(
            f"The {name} does not behave as in training: it gives other values on the cases that "
            "the model has stored. Unless you meant that, the answers will be wrong."
        )
    for doubt in found.doubts:
        warn(doubt)


def assemble(
    description: Mapping[str, Any],
    trust_code: bool,
    physics: Physics | None = None,
    net: NetMaker | None = None,
    observation: Observation | ObservationOperator | None = None,
) -> Model:
    """A model with new weights, from its description and the objects that stand in for specs."""
    require_maker(net)
    if net is not None and not main_net(description):
        raise SmdpError("It has no net. Leave net= out.")
    with _SizeGuard():
        return Model(description, trust_code, physics=physics, net=net, observation=observation)


def _handed_over(description: Mapping[str, Any], observation: Any) -> dict[str, Any]:
    stored = description["observation"] or {}
    if not {"_target_", "likelihood"} & stored.keys():
        raise SmdpError("Its Observation is in the file. Leave observation= out.")
    if not isinstance(observation, ObservationOperator if "_target_" in stored else Observation):
        kind = stored.get("_target_", "Observation")
        raise SmdpError(f"observation must be the {kind} that smdp.fit got.")
    if isinstance(observation, ObservationOperator):
        spec = observation.spec()
    else:  # The mask may be in a file that is gone, so the stored one stays.
        facts = (description[key] for key in ("state_shape", "span", "channel_names"))
        spec = {**replace(observation, mask=None).settled(*facts), "mask": stored["mask"]}
    if ("likelihood" in stored) != ("likelihood" in spec):
        had = "a" if "likelihood" in stored else "no"
        raise SmdpError(f"It was trained with {had} likelihood=. Pass what smdp.fit got.")
    compared = (stored.keys() & spec.keys() | {"correlation_time"}) - {"likelihood", LIVE}
    if differing := [key for key in compared if stored.get(key) != spec.get(key)]:
        warn(f"The observation's {', '.join(sorted(differing))} is not that of training.")
    return spec


def _check_physics(description: Mapping[str, Any], physics: Physics) -> None:
    stored = description["physics"]["_target_"]
    if stored.startswith("smdp.") and not getattr(locate(stored), "has_forward", True):
        raise SmdpError("Its physics was learned, and is in the file. Leave physics= out.")
    if stored.rpartition(".")[2] != type(physics).__name__:
        warnings.warn(f"Trained with {stored}, not {type(physics).__name__}.", stacklevel=4)


def restore(model: Model, tensors: Tensors) -> Model:
    """`model`, frozen, with these weights."""
    if tensors["middle"].dtype == torch.float64:
        model.double()
    loose, replay = (_named(tensors, prefix) for prefix in (LOOSE, REPLAY))
    model.load_state_dict({n: x for n, x in tensors.items() if not n.startswith((LOOSE, REPLAY))})
    vars(model.physics).update(loose)
    model.replay = replay
    return model.eval().requires_grad_(False)


def _named(tensors: Tensors, prefix: str) -> Tensors:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}


class _SizeGuard(TorchFunctionMode):
    """Refuses, before they are allocated, tensors that a description makes too large for memory."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.arange):
            size = func(*args, **kwargs | {"device": "meta"}).nbytes
            if size > _UNCHECKED_BYTES:
                require_memory(2 * size, "The net that it describes", "Is the file damaged?")
        return func(*args, **kwargs)


def find(source: str | os.PathLike[str]) -> Path:
    """The model file that `source` stands for."""
    text = os.fspath(source)
    if text.startswith("pretrained:"):
        name = text.removeprefix("pretrained:")
        shipped = {path.stem: path for path in sorted(PRETRAINED.glob("*.safetensors"))}
        if name not in shipped:
            raise unknown_name("pretrained model", name, shipped)
        return shipped[name]
    path = user_path(text)
    path = path / MODEL_FILE if path.is_dir() else path
    if not path.is_file():
        raise SmdpError(
            f"There is no model at {path}. Name a finished run's folder, a .safetensors file or "
            "pretrained:NAME."
        )
    return path
