"""What a report compares: end states, true start states, estimates and samples."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smdp.report.arrays import drawable, finite_values, middle_slice, require_shape


@dataclass(frozen=True)
class Comparison:
    """Arrays of one shape, but for `samples`, which has one more axis in front.

    The first of `estimates` is the main one, and the others are its rivals.
    """

    end: np.ndarray
    truth: np.ndarray | None
    estimates: Mapping[str, np.ndarray]
    samples: np.ndarray | None

    def check(self) -> None:
        """Check that all are states of one shape, (cases, channels, *grid)."""
        require_shape("the end state", self.end, ("cases", "channels", *self.end.shape[2:]))
        require_shape("the truth", self.truth, self.end.shape)
        require_shape("the samples", self.samples, ("samples", *self.end.shape))
        for name, estimate in self.estimates.items():
            require_shape(f"the estimate {name!r}", estimate, self.end.shape)

    def select(self, case: int | slice, channel: int) -> "Comparison":
        """One channel of a case, or of a range of cases, ready to draw."""

        def cut(states: np.ndarray) -> np.ndarray:
            return drawable(middle_slice(states, leading=2)[case, channel])

        return Comparison(
            cut(self.end),
            None if self.truth is None else cut(self.truth),
            {name: cut(estimate) for name, estimate in self.estimates.items()},
            None if self.samples is None else np.stack([cut(sample) for sample in self.samples]),
        )

    @property
    def main(self) -> np.ndarray | None:
        return next(iter(self.estimates.values()), None)

    @property
    def references(self) -> list[np.ndarray]:
        """What sets the scale. Never a rival: one that diverges would wash out the rest."""
        if self.truth is not None:
            return [self.truth]
        if self.main is None:
            return [self.end]
        end_peak, main_peak = (np.abs(finite_values(a)).max() for a in (self.end, self.main))
        # An end state that has far outgrown the start would wash it out too.
        return [self.main] if 0 < 3 * main_peak < end_peak else [self.end, self.main]

    @property
    def error(self) -> np.ndarray | None:
        return None if self.main is None or self.truth is None else self.main - self.truth

    def spread(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and standard deviation of the samples that did not diverge, given several."""
        if self.samples is None or len(self.samples) < 2:
            return None
        kept = np.ma.masked_invalid(self.samples)
        return kept.mean(axis=0).filled(np.nan), kept.std(axis=0, ddof=1).filled(np.nan)

    def diverged_samples(self) -> int:
        """How many (sample, case) pairs hold a value that diverged."""
        if self.samples is None:
            return 0
        by_case = (drawable(sample).reshape(len(sample), -1) for sample in self.samples)
        return sum(int(np.isnan(sample).any(axis=1).sum()) for sample in by_case)
