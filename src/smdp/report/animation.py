"""A trajectory as a looping GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes

from smdp.errors import SmdpError
from smdp.files import atomic_path
from smdp.report.arrays import (
    MAX_CHANNELS,
    channel_labels,
    drawable,
    finite_values,
    middle_slice,
    omissions,
    require_shape,
)
from smdp.report.fields import BAR_ROOM, Scale, draw_colour_bar, draw_field, field_size, set_range
from smdp.report.layouts import draw_line, shade_obstacles
from smdp.report.page import MARGIN, Page, colour

MAX_FRAMES = 60
SECONDS = 3.0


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
    require_shape("the trajectory", trajectory, ("frames", "channels", *trajectory.shape[2:]))
    frames, channels, *grid = trajectory.shape
    require_shape("the times", times, (frames,))
    require_shape("the obstacles", solid, grid)
    labels = channel_labels(channel_names, channels)

    notes = omissions(channels, grid)
    if frames > MAX_FRAMES:
        notes.append(f"{MAX_FRAMES} of {frames} frames")
    kept = np.linspace(0, frames - 1, min(frames, MAX_FRAMES)).round().astype(int)
    movies = drawable(middle_slice(trajectory, leading=2)[kept, :MAX_CHANNELS]).swapaxes(0, 1)
    solid = None if solid is None else middle_slice(solid, leading=0)

    is_image = len(grid) >= 2
    width, height = field_size(movies.shape[2:], 2.4) if is_image else (2.8, 1.9)
    left, top = MARGIN if is_image else MARGIN + 0.3, Page.TOP if notes else Page.TOP - 0.25
    across = width + BAR_ROOM
    page = Page(MARGIN + len(labels) * across + 0.1, top + height + MARGIN, "", notes)
    panels = []
    for c, (label, movie) in enumerate(zip(labels, movies, strict=True)):
        place = page.panel if is_image else page.chart
        axes = place(left + c * across, top, width, height, label)
        tame = _tame_frames(movie)
        scale = Scale.fit(tame)
        if is_image:
            draw_colour_bar(page, scale, left + c * across + width + 0.07, top, height)
        else:
            set_range(axes, tame)
            axes.set_xlim(-0.5, (grid[0] if grid else len(kept)) - 0.5)
            shade_obstacles(axes, solid if grid else None)
        panels.append((axes, movie, scale))

    writer = PillowWriter(fps=max(2, round(len(kept) / SECONDS)))
    with atomic_path(path) as temporary, writer.saving(page.figure, temporary, dpi=90):
        for frame, time in enumerate(times[kept]):
            page.heading.set_text(f"t = {time:.4g}")
            for axes, movie, scale in panels:
                _show_frame(axes, movie, frame, scale, solid)
            writer.grab_frame()


def _tame_frames(movie: np.ndarray) -> np.ndarray:
    """The frames that set the scale: not those in which a rollout blows up."""
    peaks = np.array([np.abs(finite_values(np.atleast_1d(frame))).max() for frame in movie])
    # A blow-up can fill most of the frames, so compare with the quieter ones.
    return movie[peaks <= 20 * np.percentile(peaks[peaks > 0], 25)] if peaks.any() else movie


def _show_frame(
    axes: Axes, movie: np.ndarray, frame: int, scale: Scale, solid: np.ndarray | None
) -> None:
    for artist in (*axes.images, *axes.lines, *axes.texts):
        artist.remove()
    if movie.ndim == 3:
        draw_field(axes, movie[frame], scale, solid)
    else:  # A state without a grid is one number, so show its history by frame.
        draw_line(axes, movie[frame] if movie.ndim == 2 else movie[: frame + 1], colour(0))
