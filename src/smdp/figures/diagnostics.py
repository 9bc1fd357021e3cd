"""The charts below a report: is the spread honest, and is the fine detail right?"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from smdp.figures.page import (
    INK,
    drawable,
    finite,
    legend_label,
    mark_diverged,
    use_log_scale,
)
from smdp.figures.text import shorten


def draw_ranks(axes: Axes, counts: np.ndarray) -> None:
    counts = np.nan_to_num(drawable("the rank histogram", counts, "samples + 1"))
    shares, flat = counts / (counts.sum() or 1), 1 / len(counts)
    axes.bar(np.arange(len(counts)), shares, width=0.86, alpha=0.75)
    axes.axhline(flat, color=INK, lw=1, linestyle="--")
    axes.set(title="rank histogram", ylim=(0, max(1.6 * flat, 1.1 * shares.max())))
    axes.set(xlabel="rank of the truth (flat is ideal)", ylabel="share")
    axes.locator_params(axis="x", integer=True)
    if not counts.any():
        mark_diverged(axes, "samples diverged")


def draw_spread(axes: Axes, spread: np.ndarray, error: np.ndarray) -> None:
    """Each case's error against its spread. Honest error bars scatter about the diagonal."""
    spread = drawable("the spread", spread, "cases")
    error = drawable("the error", error, len(spread))
    axes.scatter(spread, error, 12, alpha=0.6, lw=0)
    axes.axline((0, 0), slope=1, color=INK, lw=1, linestyle="--")
    limits = (0, 1.08 * finite(spread, error).max() or 1.0)
    axes.set(title="spread against error", xlim=limits, ylim=limits, ylabel="error of a case")
    axes.set_xlabel("its spread (the diagonal is ideal)")
    if lost := np.isnan(spread + error).sum():
        mark_diverged(axes, f"{lost} of {len(spread)} cases diverged")


def draw_spectra(axes: Axes, spectra: Mapping[str, np.ndarray], estimates: Sequence[str]) -> None:
    """A spectrum named as one of `estimates` keeps the colour that the estimate has above."""
    powers = {n: drawable(f"the spectrum {n!r}", s, "rings")[1:] for n, s in spectra.items()}
    # Fixed limits keep the truth readable beside a diverging rival, and suit empty spectra too.
    reference = powers.get("truth", np.concatenate(list(powers.values()))).astype(float)
    reference = reference[reference > 0] if (reference > 0).any() else np.ones(1)
    axes.set(title="power spectrum of the initial state", xlabel="wavenumber", ylabel="power")
    axes.set_xlim(1, max(2, *map(len, powers.values())))
    axes.set_ylim(max(reference.min() / 100, reference.max() * 1e-12), reference.max() * 10)
    use_log_scale(axes, "x")
    use_log_scale(axes, "y")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))

    order = [name for name in dict.fromkeys([*estimates, *powers]) if name != "truth"]
    for name, power in powers.items():
        colour, width = (INK, 2.2) if name == "truth" else (f"C{order.index(name)}", 1.3)
        shown = np.where(power > 0, power, np.nan)
        axes.plot(np.arange(len(power)) + 1, shown, c=colour, lw=width, label=legend_label(name))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0, labelspacing=0.2)
    if diverged := [name for name, power in powers.items() if np.isnan(power).any()]:
        mark_diverged(axes, f"diverged: {shorten(', '.join(diverged), 36)}")
