"""Drawing the training batch of one step."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smdp.data.windows import Windows
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.problem.gaps import with_gaps
from smdp.problem.operator import Measurement
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError


@dataclass(frozen=True)
class StepBatches:
    """See `smdp.inference.stage.Batches`."""

    source: Windows
    model: Model
    cases: np.ndarray
    rng: np.random.Generator
    thinning: int

    def windows(self, states: int) -> Window:
        states = min(states, self.source.states)
        return self.source.draw(self.cases, states, self.rng, self.thinning)

    def starts(self) -> Window:
        return self.source.draw_starts(self.cases, self.rng)

    def measured(self, gaps: bool = False) -> Window:
        """A record of several frames always gets gaps."""
        if self.thinning != 1:
            raise SmdpError("A curriculum that thins its windows needs whole end states.")
        operator = self.model.operator
        gaps = not operator.whole and (gaps or len(operator.frames) > 1)
        measure = partial(_measured, self.model, gaps)
        return self.source.draw_measured(self.cases, self.rng, operator.frames, measure)


def _measured(model: Model, gaps: bool, states: Tensor, rng: np.random.Generator) -> Measurement:
    operator = model.operator
    if not operator.runs_on_host:
        states = states.to(model.middle)
    measurement = operator.measure(states, rng)
    if SIGMA in model.layout.unknown:  # An unknown noise has one level for each channel.
        low, high = operator.sigma_bounds.to(measurement.sigma)
        shares = torch.from_numpy(rng.random((len(states), len(low)))).to(low)
        sigma = torch.lerp(low, high, shares).gather(1, operator.channel_of(measurement))
        exact = operator.predict(states, measurement.places)
        exact = exact.where(~measurement.values.isnan(), torch.nan)
        measurement = operator.with_noise(Measurement(exact, sigma, measurement.places), rng)
    return with_gaps(operator, measurement, rng) if gaps else measurement
