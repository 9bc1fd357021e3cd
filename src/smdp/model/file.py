"""The model file: safetensors, with the description and a format version as JSON metadata."""

import json
from dataclasses import asdict
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from smdp.model.description import Description
from smdp.problem.observation import channel_indices
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path, user_path
from smdp.support.memory import require_memory
from smdp.support.specs import renamed

FORMAT_VERSION = 4
MODEL_FILE = "model.safetensors"
LOOSE = "loose."  # The prefix of the tensors that the physics holds in plain attributes.

# Version 1 lacks the tensors with these endings. These values leave its answers as they were.
_SINCE_VERSION_2 = {"context_mean": 0, "context_std": 1, "unit": 1, "blank": 0}
_SINCE_VERSION_2 |= {"land": 0, "vanishes": 0}

Tensors = dict[str, Tensor]


def write_model(path: Path, description: Description, tensors: Tensors, loose: Tensors) -> None:
    header = {"format_version": FORMAT_VERSION, "description": asdict(description)}
    tensors = tensors | {LOOSE + name: value for name, value in loose.items()}
    # A copy, because safetensors refuses tensors that share memory.
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    with atomic_path(user_path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, {"smdp": json.dumps(header)}))


def read_model(path: Path) -> tuple[Description, Tensors]:
    require_memory(2 * path.stat().st_size, f"The model file {path}", "Use a larger machine.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["smdp"])
            require_known_version(path, header["format_version"], FORMAT_VERSION)
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
            return _with_channel_order(Description(**renamed(header["description"]))), tensors
    except SmdpError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise SmdpError(
            f"{path} is not an smdp model file, or is cut off ({error}). Name the {MODEL_FILE} "
            "of a run."
        ) from error


def _with_channel_order(description: Description) -> Description:
    """Before version 4, only a command's recipe has the order of the measured channels."""
    settled, layout = description.parts.observation, description.layout
    chosen = description.recipe.get("observation", {}).get("channels")
    if settled and "_target_" not in settled and chosen is not None:
        settled["channels"] = channel_indices(chosen, layout.channels, layout.channel_names)
    return description


def require_known_version(path: object, version: int, newest: int) -> None:
    if version > newest:
        raise SmdpError(
            f"{path} has format version {version}, and this smdp reads up to version {newest}. "
            "Upgrade smdp."
        )


def migrated(tensors: Tensors, module: nn.Module) -> Tensors:
    """Stored tensors, completed with those of `module` that an earlier format lacks."""
    defaults = {}
    for name, value in module.state_dict().items():
        if (ending := name.rpartition(".")[2]) in _SINCE_VERSION_2:
            defaults[name] = torch.full_like(value, _SINCE_VERSION_2[ending])
        elif ending == "mixing":  # Before version 4, the channels' noise is independent.
            defaults[name] = torch.eye(len(value)).to(value)
    return defaults | tensors
