"""Trajectories whose context includes their parameters and their land."""

from typing import Any

import numpy as np

from smdp.data.trajectories import Trajectories
from smdp.support.errors import SmdpError
from smdp.support.inputs import as_tensor, check_batch


class Conditioned(Trajectories):
    """Trajectories with the context that the nets see: the user's, the parameters, and the land."""

    def __init__(self, source: Trajectories, context: Any, land: np.ndarray | None) -> None:
        self.source, self.land, self.contexts = source, land, None
        for name in ("shape", "lengths", "channel_names", "context_names", "labels", "parameters"):
            setattr(self, name, getattr(source, name))
        self.forcings = dict(source.forcings)
        if context is not None:
            if source.context(0) is not None:
                raise SmdpError("The data has a context of its own. Leave context= out.")
            tensor = as_tensor(context, "context").detach().cpu()
            check_batch(tensor, (*(tensor.shape[1:2] or (1,)), *source.shape[3:]), "context")
            if len(tensor) not in (1, len(source)):
                raise SmdpError(f"The context has {len(tensor)} cases, and the data {len(source)}.")
            self.contexts = np.broadcast_to(tensor.numpy(), (len(source), *tensor.shape[1:]))

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.read(case, frames)

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.forcing(case, frames)

    def context(self, case: int) -> np.ndarray:
        given = self.source.context(case) if self.contexts is None else self.contexts[case]
        planes = [np.full((1, *self.shape[3:]), x[case]) for x in self.parameters.values()]
        planes += [] if self.land is None else [np.max(self.land, axis=0)[None]]
        return np.concatenate([*([] if given is None else [given]), *planes], dtype=np.float32)
