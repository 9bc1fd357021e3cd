"""Physics written with PhiFlow: the conversion between state tensors and PhiFlow's grids."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from phi import math
from phi.field import CenteredGrid, Field, StaggeredGrid
from phi.geom import Box
from phi.torch import TORCH
from phiml import backend
from torch import Tensor

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError, unknown_name

Fields: TypeAlias = Field | Sequence[Field]

_CASES = math.batch("cases")
_KINDS = ("scalar", "vector", "staggered")
_BOUNDARIES = {
    "periodic": math.extrapolation.PERIODIC,
    "zero": math.extrapolation.ZERO,
    "zero_gradient": math.extrapolation.ZERO_GRADIENT,
}


class PhiFlowPhysics(Physics):
    """A system whose step is a PhiFlow function of grids.

    The state (cases, channels, *grid) holds the fields in order: one channel for a scalar, and
    one for each axis of a vector. On a staggered grid, u[i] is on the face between cells i and
    i + 1. A state has no room for the face before cell 0, so where that boundary is open, the
    face is filled with u[0].

    Pass the function and its fields:

        PhiFlowPhysics(
            lambda heat, dt: diffuse.explicit(heat, 0.1, dt),
            fields={"heat": {"boundary": "periodic", "size": [1.0, 1.0]}},
            dt=1e-3,
        )

    Or subclass, and write `advance` and `templates`. A subclass can also read `self.context`.

    Args:
        step: `step(*fields, dt=dt)` returns the fields a time dt later. Each has a batch
            dimension named "cases".
        fields: a mapping from each field's name to the arguments of `template_grid`, in which
            case the resolution follows the state. Or a function that returns one grid for each
            field, whose values are ignored.
    """

    def __init__(
        self,
        step: Callable[..., Fields] | None = None,
        fields: Mapping[str, Mapping[str, Any]] | Callable[[], Fields] | None = None,
        dt: float | None = None,
        diffusion: float | None = None,
    ) -> None:
        super().__init__(dt, diffusion)
        if step is not None and not callable(step):
            raise SmdpError(
                f"step must be a function, not {step!r}. "
                "In a config, write {_target_: your.module.function, _partial_: true}."
            )
        self.step_function, self.fields = step, fields

    def advance(self, *fields: Field, dt: float) -> Fields:
        """The fields a time `dt` later."""
        if self.step_function is None:
            raise SmdpError(f"{type(self).__name__} needs a step function, or an advance method.")
        return self.step_function(*fields, dt=dt)

    def templates(self, resolution: tuple[int, ...]) -> Fields:
        """One grid for each field, for states whose grid has this resolution."""
        if callable(self.fields):
            return self.fields()
        if not isinstance(self.fields, Mapping):
            raise SmdpError(
                f"{type(self).__name__} needs a templates method, or fields such as "
                f"{{'smoke': {{'kind': 'scalar', 'boundary': 'zero'}}}}, not {self.fields!r}."
            )
        for settings in self.fields.values():
            for name in settings:
                if name not in (valid := ("kind", "boundary", "size")):
                    raise unknown_name("field setting", name, valid)
        return [template_grid(resolution, **settings) for settings in self.fields.values()]

    def step(self, x: Tensor, dt: float) -> Tensor:
        _use_torch_on(x.device)
        with math.precision(64 if x.dtype == torch.float64 else 32):
            fields = to_fields(x, _as_list(self.templates(tuple(x.shape[2:]))))
            advanced = _as_list(self.advance(*fields, dt=dt))
            before, after = _describe(fields), _describe(advanced)
            if after != before:
                raise SmdpError(
                    f"The PhiFlow step must return the fields that it takes ({before}), "
                    f"but it returned: {after}."
                )
            return to_state(advanced).to(x).expand_as(x)


def template_grid(
    resolution: Sequence[int],
    kind: str = "scalar",
    boundary: str | float = "periodic",
    size: float | Sequence[float] | None = None,
) -> Field:
    """A grid of zeros, with axes named x, y and z.

    Args:
        kind: "scalar" or "vector" at the cells' centres, or "staggered" on their faces.
        boundary: "periodic", "zero", "zero_gradient", or the constant value outside.
        size: the domain's length, for all axes or for each. The default makes cells of size 1.
    """
    if not 1 <= len(resolution) <= 3:
        raise SmdpError(
            f"PhiFlow needs states (cases, channels, *grid) with 1 to 3 grid axes, "
            f"not the grid {tuple(resolution)}."
        )
    if kind not in _KINDS:
        raise unknown_name("kind of field", kind, _KINDS)
    if isinstance(boundary, str) and boundary not in _BOUNDARIES:
        raise unknown_name("boundary", boundary, _BOUNDARIES)
    lengths = [size] * len(resolution) if isinstance(size, int | float) else size or resolution
    if len(lengths) != len(resolution):
        raise SmdpError(f"size needs one length for each of {len(resolution)} axes, not {size}.")

    cells = dict(zip("xyz", resolution, strict=False))
    bounds = Box(**dict(zip(cells, lengths, strict=True)))
    outside = _BOUNDARIES[boundary] if isinstance(boundary, str) else boundary
    if kind == "staggered":
        return StaggeredGrid(0, outside, bounds, **cells)
    zero = math.zeros(math.channel(vector=tuple(cells))) if kind == "vector" else 0
    return CenteredGrid(zero, outside, bounds, **cells)


def to_fields(x: Tensor, templates: Sequence[Field]) -> list[Field]:
    """States (cases, channels, *grid) as grids like the `templates`."""
    counts = [_channels(template) for template in templates]
    if any(x.shape[1:] != (sum(counts), *grid.resolution.sizes) for grid in templates):
        raise SmdpError(
            f"States of shape {tuple(x.shape)} do not match the PhiFlow fields "
            f"({_describe(templates)}), which need {sum(counts)} channels on that grid."
        )
    return [_to_field(*pair) for pair in zip(x.split(counts, dim=1), templates, strict=True)]


def to_state(fields: Sequence[Field]) -> Tensor:
    """Grids as states (cases, channels, *grid). The inverse of `to_fields`."""
    channels = [channel for field in fields for channel in _to_channels(field)]
    return torch.stack(torch.broadcast_tensors(*channels), dim=1)


def _to_field(x: Tensor, template: Field) -> Field:
    axes = template.resolution
    if not template.is_staggered:
        components = math.channel(template.values)
        return template.with_values(math.reshaped_tensor(x, [_CASES, components, *axes]))
    faces = []
    for i, axis in enumerate(axes.names):
        # PhiFlow stores only those outer faces that the boundary does not determine.
        has_first, has_last = template.boundary.valid_outer_faces(axis)
        u = math.wrap(x[:, i], _CASES, axes)
        if has_first:
            u = math.pad(u, {axis: (1, 0)}, template.boundary[{"vector": axis}])
        faces.append(u if has_last else u[{axis: slice(-1)}])
    return template.with_values(math.stack(faces, math.dual(vector=axes.names)))


def _to_channels(field: Field) -> list[Tensor]:
    axes = field.resolution.names
    if field.is_staggered:
        padded = field.staggered_tensor()  # n + 1 entries along every axis
        parts = [
            padded.vector[axis][{a: slice(1, None) if a == axis else slice(-1) for a in axes}]
            for axis in axes
        ]
    else:
        parts = [field.values[index] for index in math.channel(field.values).meshgrid()]
    return [math.convert(part, TORCH).native(["cases", *axes]) for part in parts]


def _channels(field: Field) -> int:
    return field.spatial_rank if field.is_staggered else math.channel(field.values).volume


def _as_list(fields: Fields) -> list[Field]:
    listed = list(fields) if isinstance(fields, tuple | list) else [fields]
    if not listed or not all(isinstance(field, Field) and field.is_grid for field in listed):
        found = ", ".join(type(field).__name__ for field in listed) or "nothing"
        raise SmdpError(f"Expected PhiFlow CenteredGrids or StaggeredGrids, but got {found}.")
    return listed


def _describe(fields: Sequence[Field]) -> str:
    return "; ".join(
        f"{_channels(field)}-channel {'staggered' if field.is_staggered else 'centred'} grid "
        + "×".join(map(str, field.resolution.sizes))
        for field in fields
    )


def _use_torch_on(device: torch.device) -> None:
    """Make PhiFlow create torch tensors on this device.

    The setting is global and stays, because the backward pass of a linear solve reads it later.
    """
    backend.set_global_default_backend(TORCH)
    for candidate in TORCH.list_devices():
        if candidate.ref == str(device):
            TORCH.set_default_device(candidate)
