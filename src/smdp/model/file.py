"""The model file: safetensors, with the description and a format version as JSON metadata."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from smdp.model.description import Description
from smdp.model.translation import renamed_tensors
from smdp.problem.observation import channel_indices
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path, user_path
from smdp.support.memory import require_memory
from smdp.support.specs import renamed

FORMAT_VERSION = 5
MODEL_FILE = "model.safetensors"
LOOSE = "loose."  # The prefix of the tensors that the physics holds in plain attributes.
REPLAY = "replay."

# Earlier formats may lack the tensors with these endings. These values leave their answers as they
# were. The first row is new in version 2, and the second in version 5.
_ADDED = {"context_mean": 0, "context_std": 1, "unit": 1, "blank": 0, "land": 0, "vanishes": 0}
_ADDED |= {"gain": 1, "score_gain": 1, "score_size": 1, "power": 1, "quantiles": 0}

Tensors = dict[str, Tensor]


def write_model(path: Path, description: Mapping[str, Any], tensors: Tensors) -> None:
    header = {"format_version": FORMAT_VERSION, "description": description}
    # A copy, because safetensors refuses tensors that share memory.
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    try:
        text = json.dumps(header)
    except TypeError as error:
        raise SmdpError(f"The settings of a model's parts must be plain values: {error}") from error
    with atomic_path(user_path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, {"smdp": text}))


def read_model(path: Path) -> tuple[dict[str, Any], Tensors]:
    """The description, and the tensors under the names that they have in the file."""
    require_memory(2 * path.stat().st_size, f"The model file {path}", "Use a larger machine.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["smdp"])
            require_known_version(path, header["format_version"], FORMAT_VERSION)
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
            return current(header["description"]), tensors
    except SmdpError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise SmdpError(
            f"{path} is not an smdp model file, or is cut off ({error}). Name the {MODEL_FILE} "
            "of a run."
        ) from error


def current(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored description with today's names of classes, and with the keys that it lacks."""
    description = renamed(dict(stored))
    if "parts" in description:
        return description
    description = asdict(Description(**description))
    # Before version 4, only a command's recipe has the order of the measured channels.
    settled = description["observation"]
    chosen = description["recipe"].get("observation", {}).get("channels")
    if settled and "_target_" not in settled and chosen is not None:
        count = description["state_shape"][0]
        settled["channels"] = channel_indices(chosen, count, description["channel_names"])
    return description


def require_known_version(path: object, version: int, newest: int) -> None:
    if version > newest:
        raise SmdpError(
            f"{path} has format version {version}, and this smdp reads up to version {newest}. "
            "Upgrade smdp."
        )


def migrated(
    tensors: Mapping[str, Tensor], description: Mapping[str, Any], model: nn.Module
) -> Tensors:
    """Stored tensors under today's names, with those of `model` that an earlier format lacks."""
    if "parts" in description:
        return dict(tensors)
    defaults = {}
    for name, value in model.state_dict().items():
        ending = name.rpartition(".")[2]
        if ending in _ADDED:
            defaults[name] = torch.full_like(value, _ADDED[ending])
        elif ending == "mixing":  # Before version 4, the channels' noise is independent.
            defaults[name] = torch.eye(len(value)).to(value)
    return defaults | renamed_tensors(tensors, description)
