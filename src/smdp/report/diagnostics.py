"""The strip of charts below a report: is the spread honest, and is the fine detail right?"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from smdp.report.arrays import drawable, require_shape
from smdp.report.page import INK, MARGIN, Page, colour, mark_diverged
from smdp.report.text import for_figure

STRIP_HEIGHT = 2.55


def draw_diagnostics(
    page: Page,
    top: float,
    rank_histogram: np.ndarray | None,
    spectra: Mapping[str, np.ndarray] | None,
    estimates: Sequence[str],
) -> None:
    """Whichever are given of the rank histogram (M + 1,) and the spectra (rings,).

    A spectrum named as one of `estimates` keeps the colour that the estimate has above.
    """
    left, top, height = MARGIN + 0.5, top + 0.4, STRIP_HEIGHT - 0.95
    width = min(4.2, (page.width - 3.3) / 2)
    if rank_histogram is not None:
        draw_ranks(page.chart(left, top, width, height, "rank histogram"), rank_histogram)
        left += width + 0.85
    if spectra:
        axes = page.chart(left, top, width, height, "power spectrum of the start state")
        _draw_spectra(axes, spectra, estimates)
        page.legend(axes, left + width + 0.1, top)


def draw_ranks(axes: Axes, counts: np.ndarray) -> None:
    require_shape("the rank histogram", counts, ("samples + 1",))
    counts = np.nan_to_num(drawable(counts))
    shares, flat = counts / (counts.sum() or 1), 1 / len(counts)
    axes.bar(np.arange(len(counts)), shares, width=0.86, color=colour(0), alpha=0.75)
    if not counts.any():
        axes.text(0.5, 0.3, "samples diverged", ha="center", transform=axes.transAxes)
    axes.axhline(flat, color=INK, linewidth=1, linestyle="--")
    axes.set_ylim(0, max(1.6 * flat, 1.1 * shares.max()))
    axes.set(xlabel="rank of the truth among samples (flat is ideal)", ylabel="share")
    axes.locator_params(axis="x", integer=True)


def _draw_spectra(axes: Axes, spectra: Mapping[str, np.ndarray], estimates: Sequence[str]) -> None:
    powers = {}
    for name, spectrum in spectra.items():
        require_shape(f"the spectrum {name!r}", spectrum, ("rings",))
        power = drawable(spectrum)[1:]
        powers[name] = np.where(power > 0, power, np.nan)
    # Fixed limits keep the truth readable beside a diverging rival, and suit empty spectra too.
    reference = powers.get("truth", np.concatenate(list(powers.values())))
    reference = reference[reference > 0] if (reference > 0).any() else np.ones(1)
    axes.set(xlim=(1, max(2, *map(len, powers.values()))), xlabel="wavenumber", ylabel="power")
    axes.set_ylim(max(reference.min() / 100, reference.max() * 1e-12), reference.max() * 10)
    axes.set(xscale="log", yscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()

    order = [name for name in dict.fromkeys([*estimates, *powers]) if name != "truth"]
    for name, power in powers.items():
        ink, width = (INK, 2.2) if name == "truth" else (colour(order.index(name)), 1.3)
        axes.plot(np.arange(len(power)) + 1, power, c=ink, lw=width, label=for_figure(name, 16))
    if diverged := [name for name in spectra if np.isnan(drawable(spectra[name])[1:]).any()]:
        mark_diverged(axes, f"diverged: {for_figure(', '.join(diverged), 36)}")
