"""A trajectory as a looping GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter

from smdp.figures import fields
from smdp.figures.page import drawable, finite, lay_out, new_page, styled
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path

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

    `times` is (frames,), and `solid`, (*grid), is true inside obstacles. A cell that is NaN in
    every frame is land. A 3D grid shows three slices of its first channel, and one of the others.
    """
    path = Path(path)
    if path.suffix.lower() != ".gif":
        raise SmdpError(f"Cannot write an animation to {path.name!r}. End the name with .gif.")
    states = drawable("the trajectory", trajectory, "frames", "channels", *trajectory.shape[2:])
    frames, _, *grid = states.shape
    times = drawable("the times", times, frames)
    land = fields.find_land(*trajectory, dims=len(grid))
    solid = land | (False if solid is None else drawable("the obstacles", solid, *grid) != 0)
    labels, notes = fields.describe(channel_names, states.shape[1:])
    notes += [f"{MAX_FRAMES} of {frames} frames"] * (frames > MAX_FRAMES)
    kept = np.linspace(0, frames - 1, min(frames, MAX_FRAMES)).round().astype(int)
    states = fields.flag_divergence(states[kept], land)
    planes = fields.planes(~land[0])
    views = [(0, *plane) for plane in planes] + [(c, *planes[0]) for c in range(1, len(labels))]
    tame = [_tame_frames(states[:, c]) for c in range(len(labels))]
    scales = [fields.Scale.fit(movie) for movie in tame]

    tiles = fields.Tiles.fit(grid if len(grid) > 1 else (4, 3), 2.4)
    rows, columns = (len(views), 1) if tiles.stacked else (1, len(views))
    width = columns * (tiles.width + 0.75) + tiles.stacked
    page = new_page(width, rows * (tiles.height + 0.3), "t", notes)
    panels = page.subplots(rows, columns, squeeze=False).ravel()
    for axes, (c, plane, _) in zip(panels, views, strict=True):
        if len(grid) > 1:
            tiles.frame(axes, [f"{labels[c]}  {plane}".strip()], scales[c])
        else:
            axes.set_title(labels[c])
            fields.set_range(axes, tame[c])
            fields.frame_line(axes, solid[c] if grid else np.zeros(len(kept)))
    lay_out(page)
    backdrop = page.findobj()

    writer = PillowWriter(fps=max(2, round(len(kept) / SECONDS)))
    with atomic_path(path) as temporary, writer.saving(page.figure, temporary, dpi=90):
        for frame, time in enumerate(times[kept]):
            page.figure.texts[0].set_text(f"t = {time:.4g}")
            for axes, (c, _, cut) in zip(panels, views, strict=True):
                movie = states[:, c, *cut]
                for artist in {*axes.images, *axes.lines, *axes.texts}.difference(backdrop):
                    artist.remove()
                if len(grid) > 1:
                    tiles.draw(axes, [movie[frame]], scales[c], solid[c, *cut])
                else:  # A state without a grid is one number, so show its history.
                    fields.draw_line(axes, movie[frame] if grid else movie[: frame + 1], "C0")
            writer.grab_frame()


def _tame_frames(movie: np.ndarray) -> np.ndarray:
    """The frames that set the scale: not those in which a rollout blows up."""
    peaks = np.array([np.abs(finite(np.atleast_1d(frame))).max() for frame in movie])
    # A blow-up can fill most of the frames, so compare with the quieter ones.
    return movie[peaks <= 20 * np.percentile(peaks[peaks > 0], 25)] if peaks.any() else movie
