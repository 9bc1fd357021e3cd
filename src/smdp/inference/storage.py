"""Model files: safetensors, with the description and a format version as JSON metadata."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from smdp.errors import SmdpError, unknown_name
from smdp.files import atomic_path
from smdp.inference.description import Description
from smdp.inference.model import Model
from smdp.memory import require_memory
from smdp.specs import refuse_foreign_code

FORMAT_VERSION = 2
MODEL_FILE = "model.safetensors"
PRETRAINED = Path(__file__).parents[1] / "pretrained"

_UNCHECKED_BYTES = 10**7
# Version 1 lacks these tensors. A new model's values for them leave its answers as they were.
_SINCE_VERSION_2 = (".context_mean", ".context_std", "noise.unit")


def save(model: Model, path: Path) -> None:
    header = {"format_version": FORMAT_VERSION, "description": asdict(model.description)}
    tensors = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {"smdp": json.dumps(header)}))


@torch.inference_mode(False)  # Refinement differentiates through the weights.
def load(
    source: str | os.PathLike[str],
    *,
    trust_code: bool = False,
    device: str | torch.device | None = None,
) -> Model:
    """Open a run folder, a model file or "pretrained:NAME".

    Args:
        trust_code: allow the file to name classes from outside smdp, such as your own physics.
            Loading then imports and runs that code.
        device: where the model computes. The default is CUDA where there is one.
    """
    path = find(source)
    description, tensors = read(path)
    try:
        model = assemble(description, tensors, trust_code)
    except SmdpError as error:
        raise SmdpError(f"Cannot load {path}. {error}") from error
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise SmdpError(f"The model file {path} is damaged: {error}") from error
    return model.to(device or ("cuda" if torch.cuda.is_available() else "cpu"))


def assemble(description: Description, tensors: dict[str, Tensor], trust_code: bool) -> Model:
    """A frozen model with these weights."""
    if not trust_code:
        refuse_foreign_code({"physics": description.physics, "net": description.net})
    # Building a net draws its initial weights, which must not disturb the caller's generator.
    with torch.random.fork_rng(devices=[]), _SizeGuard():
        model = Model(description, trust_code)
    if tensors["middle"].dtype == torch.float64:
        model.double()
    model.load_state_dict(migrated(tensors, model))
    return model.eval().requires_grad_(False)


def migrated(tensors: dict[str, Tensor], module: torch.nn.Module) -> dict[str, Tensor]:
    """Stored tensors, completed with those that an earlier format lacks."""
    added = [name for name in module.state_dict() if name.endswith(_SINCE_VERSION_2)]
    neutral = {
        name: torch.full_like(module.get_buffer(name), not name.endswith("mean")) for name in added
    }
    return neutral | tensors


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
    path = Path(text).expanduser()
    path = path / MODEL_FILE if path.is_dir() else path
    if not path.is_file():
        raise SmdpError(
            f"There is no model at {path}. Name a finished run's folder, a .safetensors file or "
            "pretrained:NAME."
        )
    return path


def read(path: Path) -> tuple[Description, dict[str, Tensor]]:
    require_memory(2 * path.stat().st_size, f"The model file {path}", "Use a larger machine.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["smdp"])
            if header["format_version"] > FORMAT_VERSION:
                raise SmdpError(
                    f"{path} has format version {header['format_version']}, and this smdp reads "
                    f"up to version {FORMAT_VERSION}. Upgrade smdp."
                )
            names = file.keys()
            return Description(**header["description"]), {n: file.get_tensor(n) for n in names}
    except SmdpError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise SmdpError(
            f"{path} is not an smdp model file, or is cut off ({error}). Name the {MODEL_FILE} "
            "of a run."
        ) from error
