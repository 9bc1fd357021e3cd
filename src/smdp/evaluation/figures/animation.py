"""A trajectory as a looping GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter

from smdp.errors import SmdpError
from smdp.evaluation.figures import fields
from smdp.evaluation.figures.page import LAYOUT, drawable, finite, new_page, styled
from smdp.files import atomic_path

MAX_FRAMES, SECONDS = 60, 3.0


@styled
def draw_animation(
    path: str | Path,
    trajectory: np.ndarray,
    times: np.ndarray,
    solid: np.ndarray | None,
    channel_names: Sequence[str] | None,
) -> None:
    """Animate `trajectory`, (frames, channels, *grid) in playing order, with a panel a channel.

    `times` is (frames,), and `solid`, (*grid), is true inside obstacles.
    """
    path = Path(path)
    if path.suffix.lower() != ".gif":
        raise SmdpError(f"Cannot write an animation to {path.name!r}. End the name with .gif.")
    trajectory = drawable("the trajectory", trajectory, "frames", "channels", *trajectory.shape[2:])
    frames, _, *grid = trajectory.shape
    times = drawable("the times", times, frames)
    solid = drawable("the obstacles", np.zeros(grid) if solid is None else solid, *grid) != 0
    labels, notes = fields.describe(channel_names, trajectory.shape[1:])
    notes += [f"{MAX_FRAMES} of {frames} frames"] * (frames > MAX_FRAMES)
    kept = np.linspace(0, frames - 1, min(frames, MAX_FRAMES)).round().astype(int)
    cut = fields.middle_slice(grid)
    movies = [trajectory[kept][:, c, *cut] for c in range(len(labels))]
    scales = [fields.Scale.fit(_tame_frames(movie)) for movie in movies]

    width, height = size = fields.field_size(grid, 2.4) if len(grid) > 1 else (2.8, 2.1)
    page = new_page(len(labels) * (width + 0.75), height + 0.3, "t", notes)
    panels = page.subplots(1, len(labels), squeeze=False)[0]
    for axes, label, movie, scale in zip(panels, labels, movies, scales, strict=True):
        if len(grid) > 1:
            fields.frame_fields(axes, [label], scale, size)
        else:
            axes.set_title(label)
            fields.set_range(axes, _tame_frames(movie))
            fields.frame_line(axes, solid if grid else np.zeros(len(kept)))
    LAYOUT.execute(page.figure)
    backdrop = page.findobj()

    writer = PillowWriter(fps=max(2, round(len(kept) / SECONDS)))
    with atomic_path(path) as temporary, writer.saving(page.figure, temporary, dpi=90):
        for frame, time in enumerate(times[kept]):
            page.figure.texts[0].set_text(f"t = {time:.4g}")
            for axes, movie, scale in zip(panels, movies, scales, strict=True):
                for artist in {*axes.images, *axes.lines, *axes.texts}.difference(backdrop):
                    artist.remove()
                if len(grid) > 1:
                    fields.draw_fields(axes, [movie[frame]], scale, solid[cut])
                else:  # A state without a grid is one number, so show its history.
                    fields.draw_line(axes, movie[frame] if grid else movie[: frame + 1], "C0")
            writer.grab_frame()


def _tame_frames(movie: np.ndarray) -> np.ndarray:
    """The frames that set the scale: not those in which a rollout blows up."""
    peaks = np.array([np.abs(finite(np.atleast_1d(frame))).max() for frame in movie])
    # A blow-up can fill most of the frames, so compare with the quieter ones.
    return movie[peaks <= 20 * np.percentile(peaks[peaks > 0], 25)] if peaks.any() else movie
