"""Turning a caller's arrays into checked tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from smdp.support.errors import SmdpError


def as_tensor(array: ArrayLike | Tensor, name: str) -> Tensor:
    """A real tensor: float64 if `array` is at least that wide, else float32. Masked is NaN."""
    if not isinstance(array, Tensor):
        try:
            values: np.ma.MaskedArray = np.ma.asarray(array)
        except (ValueError, TypeError, RuntimeError) as error:
            raise SmdpError(f"The {name} is not an array of numbers: {error}") from error
        if values.dtype.kind not in "fiub":
            raise SmdpError(f"The {name} must hold real numbers, not {values.dtype}.")
        wide = values.dtype.kind == "f" and values.dtype.itemsize >= 8
        # The copy also takes care of byte order, negative strides and read-only memory.
        plain = np.array(values.data, np.float64 if wide else np.float32, order="C")
        plain[np.ma.getmaskarray(values)] = np.nan
        return torch.from_numpy(plain)
    if isinstance(array, torch.masked.MaskedTensor):
        array = as_tensor(array.get_data(), name).where(array.get_mask(), torch.nan)
    if array.is_complex():
        raise SmdpError(f"The {name} must hold real numbers, not {array.dtype}.")
    return array if array.dtype == torch.float64 else array.float()


def check_batch(x: Tensor, shape: Sequence[int], name: str, gaps: bool = False) -> None:
    """Raise unless x is a finite array (cases, *shape). `gaps` lets NaN through."""
    if tuple(x.shape[1:]) != tuple(shape) or len(x) == 0:
        expected = ", ".join(map(str, ["cases", *shape]))
        hint = " Add an axis for the case: x[None]." if tuple(x.shape) == tuple(shape) else ""
        raise SmdpError(
            f"The {name} has shape {tuple(x.shape)}, and this model takes ({expected}).{hint}"
        )
    if (bad := x.isinf() if gaps else ~x.isfinite()).any():
        where = tuple(bad.nonzero()[0].tolist())
        raise SmdpError(
            f"The {name} holds {x[where].item()} at index {where}. Remove "
            f"{'' if gaps else 'NaN, masked entries and '}infinity."
        )
