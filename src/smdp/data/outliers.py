"""Cases and frames that dwarf all the others, as after a slip of units or a blow-up."""

import warnings

import numpy as np

# An outlier is this many times larger than the largest of the rest, and than their median.
# Heavy tails and exponential growth span wide ranges too, but they leave no such gap.
_OVER_THE_REST, _OVER_THE_MEDIAN = 50, 500
_LARGEST_SHARE = 0.1
_MOST_NAMED = 5
_MOST_CHANNELS = 16  # More are the entries of one long vector, and are judged together.


class Peaks:
    """The largest absolute value of each channel in each frame, gathered while the data is read."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.by_channel = 1 < shape[2] <= _MOST_CHANNELS
        self.sizes = np.zeros((*shape[:2], shape[2] if self.by_channel else 1), np.float32)

    def add(self, case: int, first: int, states: np.ndarray) -> None:
        """`states` (frames, channels, *grid) begin at the frame `first`."""
        values = np.abs(states).reshape(len(states), self.sizes.shape[2], -1)
        peaks = np.fmax.reduce(values, axis=2, initial=0)
        self.sizes[case, first : first + len(states)] = peaks

    def outliers(self, name: str) -> np.ndarray:
        """(cases, frames), true for those to leave out. It warns of them."""
        found = np.zeros(self.sizes.shape[:2], bool)
        for channel, sizes in enumerate(np.moveaxis(self.sizes, 2, 0)):
            # Among several cases, a frame that is large in all of them is part of the dynamics.
            usual = _largest_usual(sizes.max(axis=1))
            if len(sizes) < 3:
                usual = _largest_usual(sizes[sizes <= usual])
            if (new := (sizes > 2 * usual) & ~found).any():
                found |= new
                where = f"channel {channel} of " * self.by_channel + _places(new)
                warnings.warn(
                    f"{name} holds values up to {sizes.max():.3g} in {where} (counting from 0), "
                    f"and at most {usual:.3g} elsewhere. They are left out, and so are their whole "
                    "cases if three others remain. Check their units.",
                    stacklevel=2,
                )
        return found


def _largest_usual(sizes: np.ndarray) -> float:
    """The largest of `sizes` that is no outlier."""
    falling = np.sort(sizes[sizes > 0])[::-1].astype(float)
    ratios = falling[:-1] / falling[1:]
    gaps = np.flatnonzero(ratios[: max(1, int(_LARGEST_SHARE * len(falling)))] > _OVER_THE_REST)
    for last in reversed(gaps):
        if falling[last] > _OVER_THE_MEDIAN * np.median(falling[last + 1 :]):
            return float(falling[last + 1])
    return float(sizes.max(initial=0))


def _places(found: np.ndarray) -> str:
    places = []
    for case in np.flatnonzero(found.any(axis=1)):
        first, last = np.flatnonzero(found[case])[[0, -1]]
        frames = f"frame {first}" if first == last else f"frames {first} to {last}"
        places.append(f"case {case}, {frames}")
    more = len(places) - _MOST_NAMED
    return "; ".join(places[:_MOST_NAMED]) + f"; and {more} more cases" * (more > 0)
