"""The smoke equations on a staggered grid. A back end adds advection and a pressure solver."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError
from smdp.systems.buoyancy.context import standard_context
from smdp.systems.buoyancy.poisson import PressureSolver

BOX_SIZE = 100.0
DTYPES = (torch.float32, torch.float64)


class _Domain(NamedTuple):
    """What a step needs of the obstacles, for one dtype and device. Masks are (cases, n, n)."""

    fluid: Tensor
    open_u: Tensor  # The open fractions, and 0 on the wall.
    open_v: Tensor
    free_u: Tensor  # 1 on the faces between two fluid cells, else 0.
    free_v: Tensor
    solver: PressureSolver


class BuoyancyBase(Physics, ABC):
    """Smoke s in an inviscid, incompressible flow w = (u, v), in a closed 100 × 100 box.

        ∂s/∂t + w·∇s = source
        ∂w/∂t + w·∇w = −∇p + (0, buoyancy · s),    ∇·w = 0

    States are (cases, 3, n, n): s at the cell centres, u[i, j] on the face between cells i and
    i + 1, v[i, j] between j and j + 1. The last u and v lie on the wall, and are read as 0.
    The context is (cases, 3, n, n): the fluid cells, and the open fractions of the u and v faces.
    A context of one case serves a batch of any size.
    """

    channel_names = ("smoke", "u", "v")

    def __init__(self, dt: float = 1.0, diffusion: float = 0.0, buoyancy: float = 0.1) -> None:
        super().__init__(dt, diffusion)
        self.buoyancy = buoyancy
        self._domains: dict[tuple[torch.dtype, torch.device], _Domain] = {}

    @abstractmethod
    def advect(self, x: Tensor, dt: float) -> Tensor:
        """The state carried along its own flow: s by MacCormack, u and v semi-Lagrangian."""

    @abstractmethod
    def pressure_solver(self, fluid: Tensor) -> PressureSolver:
        """A differentiable solver for masks (cases, n, n) of 0 and 1, typed like the states."""

    def step(self, x: Tensor, dt: float, source: Tensor | None = None) -> Tensor:
        """Advect, add smoke at the rate `source` (cases, n, n), lift, damp and project."""
        return self._advance(x, dt, source, self._domain(x))

    def _advance(self, x: Tensor, dt: float, source: Tensor | None, domain: _Domain) -> Tensor:
        smoke, u, v = self.advect(x, dt).unbind(1)
        if source is not None:
            smoke = smoke + dt * source.to(x)
        v = v.add(smoke + smoke.roll(-1, 2), alpha=0.5 * dt * self.buoyancy)
        return torch.stack([smoke, *_project(u * domain.open_u, v * domain.open_v, domain)], dim=1)

    def constrain(self, change: Tensor) -> Tensor:
        """The nearest change that has no divergence and leaves walls and obstacles untouched."""
        domain = self._domain(change)
        smoke, u, v = change.unbind(1)
        u, v = _project(u * domain.free_u, v * domain.free_v, domain)
        return torch.stack([smoke * domain.fluid, u, v], dim=1)

    def project(self, x: Tensor) -> Tensor:
        """The nearest states with no divergence, no negative smoke and nothing in obstacles."""
        smoke, u, v = self.constrain(x).unbind(1)
        # `clamp` has no gradient at its bound, so a search could not put smoke in an empty cell.
        return torch.stack([smoke.masked_fill(smoke < 0, 0), u, v], dim=1)

    def standard_context(self, context: Tensor) -> Tensor:
        return standard_context(context)

    def with_context(self, context: Tensor | None) -> Self:
        """A copy for these obstacles. It factorises once for each dtype and device."""
        if context is None:
            return self
        bound = super().with_context(self.standard_context(context))
        bound._domains = {}
        return bound

    def mirror(self, x: Tensor) -> Tensor:
        """States (..., 3, n, n) with left and right exchanged."""
        smoke, u, v = x.flip(-2).unbind(-3)
        # Flipping puts the wall face first, and rolling returns it to the end.
        return torch.stack([smoke, -u.roll(-1, -2), v], dim=-3)

    def mirror_context(self, context: Tensor) -> Tensor:
        """The mirrored obstacles. The wall's open fraction, which no step reads, stays as it is."""
        fluid, open_u, open_v = self.standard_context(context).flip(-2).unbind(-3)
        return torch.stack([fluid, open_u.roll(-1, -2), open_v], dim=-3)

    def solid(self) -> Tensor | None:
        return None if self.context is None else self.context[:, 0] == 0

    def _domain(self, x: Tensor) -> _Domain:
        self._check(x)
        if (x.dtype, x.device) not in self._domains:
            self._prepare(x)
        return self._domains[x.dtype, x.device]

    def _prepare(self, like: Tensor) -> None:
        """Factorise for states with the dtype and device of `like`."""
        if torch.compiler.is_compiling():  # A traced factorisation would lose its full precision.
            return torch.compiler.disable(self._prepare)(like)
        assert self.context is not None
        # Tensors made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False):
            fluid, open_u, open_v = self.context.detach().to(like, copy=True).unbind(1)
            self._domains[like.dtype, like.device] = _Domain(
                fluid=fluid,
                open_u=F.pad(open_u[:, :-1], (0, 0, 0, 1)),
                open_v=F.pad(open_v[:, :, :-1], (0, 1)),
                free_u=F.pad(fluid[:, :-1] * fluid[:, 1:], (0, 0, 0, 1)),
                free_v=F.pad(fluid[:, :, :-1] * fluid[:, :, 1:], (0, 1)),
                solver=self.pressure_solver(fluid),
            )

    def _check(self, x: Tensor) -> None:
        """Refuse a state that does not fit the bound context."""
        context = self.context
        if context is None:
            raise SmdpError(
                "Buoyancy needs the obstacles: pass context=, or call with_context(context). "
                "For an empty box, give a fluid mask of ones, (cases, 1, n, n)."
            )
        if x.shape[1:] != context.shape[1:] or len(context) not in (1, len(x)):
            raise SmdpError(
                f"The state is {tuple(x.shape)} and the context {tuple(context.shape)}. Both must "
                "be (cases, 3, n, n), with a context for each case or one for all."
            )
        if x.dtype not in DTYPES:
            raise SmdpError(f"Buoyancy needs float32 or float64 states, not {x.dtype}.")


def _project(u: Tensor, v: Tensor, domain: _Domain) -> tuple[Tensor, Tensor]:
    """w − ∇p, with p such that no divergence is left beyond each region's mean.

    The cell size cancels. The wall faces are zero, so `roll` brings in the opposite wall.
    """
    inflow = (u.roll(1, 1) - u) + (v.roll(1, 2) - v)
    p = domain.solver(inflow)
    return u.addcmul(domain.free_u, p - p.roll(-1, 1)), v.addcmul(domain.free_v, p - p.roll(-1, 2))
