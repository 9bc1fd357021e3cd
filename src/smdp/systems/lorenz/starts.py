"""Start states on the noisy Lorenz attractor."""

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.support.errors import require_count
from smdp.systems.lorenz.attractor import BURN_IN, on_attractor
from smdp.systems.lorenz.solver import Lorenz


class AttractorStarts(Starts):
    """States (cases, 3) after `burn_in` noisy frames of the default `Lorenz`.

    A draw of a thousand cases takes little longer than a draw of one.
    """

    def __init__(self, burn_in: int = BURN_IN) -> None:
        self.burn_in = require_count("burn_in", burn_in, minimum=0)

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        def noise() -> Tensor:
            return torch.from_numpy(rng.standard_normal((len(cases), 3), dtype=np.float32))

        return on_attractor(Lorenz(), noise, self.burn_in), None
