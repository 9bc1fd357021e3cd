"""The obstacles of a scene as an array (cases, 3, n, n): fluid cells, open u and v faces."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from smdp.support.errors import SmdpError

# An obstacle's soft mask fades out over half a cell's diagonal. In units of a cell:
SOFT_EDGE = math.sqrt(0.5)


def standard_context(context: Tensor) -> Tensor:
    """The three-channel context, checked, from that or from a fluid mask (cases, 1, n, n)."""
    shape = tuple(context.shape)
    if len(shape) != 4 or shape[1] not in (1, 3) or shape[2] != shape[3] or shape[2] < 2:
        raise SmdpError(
            "The context must be (cases, 3, n, n): fluid cells, open u faces, open v faces; "
            f"or a fluid mask (cases, 1, n, n). It is {shape}."
        )
    if not context.is_floating_point():
        context = context.float()
    fluid, faces = context[:, :1], context[:, 1:]
    checks = ((fluid == 0) | (fluid == 1)).all(), ((faces >= 0) & (faces <= 1)).all()
    binary, fractions = torch.stack(checks).tolist()  # One wait for the device.
    if not binary:
        raise SmdpError("The context's first channel must be 1 in the fluid and 0 in obstacles.")
    if not fractions:
        raise SmdpError("The context's open fractions (channels 1 and 2) must lie in [0, 1].")
    if shape[1] == 3:
        return context
    return torch.cat([fluid, _open_u_faces(fluid), _open_u_faces(fluid.mT).mT], dim=1)


def _open_u_faces(fluid: Tensor) -> Tensor:
    """The open fractions if the obstacles fill exactly the solid cells.

    A face that bounds a solid cell is closed. One alongside it is half a cell away from it.
    """
    padded = F.pad(fluid, (1, 1, 0, 1), value=1.0)
    free = padded[..., :-1, :] * padded[..., 1:, :]
    clear = free[..., :-2] * free[..., 2:]
    return free[..., 1:-1] * clear.clamp(min=0.5 / SOFT_EDGE)
