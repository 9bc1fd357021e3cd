"""A trajectory as a looping GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter

from smdp.figures import fields
from smdp.figures.coordinates import MAX_CHANNELS, Axis, Coordinates
from smdp.figures.page import drawable, finite, lay_out, new_page, padded_range, styled
from smdp.labels import Labels
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path

MAX_FRAMES, SECONDS = 60, 3.0


@styled
def draw_animation(
    path: str | Path,
    trajectory: np.ndarray,
    times: np.ndarray,
    solid: np.ndarray | None,
    channel_names: Sequence[str] | None = None,
    labels: Labels | None = None,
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
    coordinates = Coordinates(labels, states.shape[1:], channel_names)
    states, notes = coordinates.arranged(states), fields.omissions(coordinates)
    land = fields.find_land(*coordinates.arranged(trajectory), dims=len(grid))
    solid = np.zeros(grid) if solid is None else drawable("the obstacles", solid, *grid)
    solid = land | coordinates.obstacles(solid)
    notes += [f"{MAX_FRAMES} of {frames} frames"] * (frames > MAX_FRAMES)
    kept = np.linspace(0, frames - 1, min(frames, MAX_FRAMES)).round().astype(int)
    states = fields.flag_divergence(states[kept], land)
    planes, channels = coordinates.planes(~land[0]), range(min(states.shape[1], MAX_CHANNELS))
    views = [(0, *plane) for plane in planes] + [(c, *planes[0]) for c in channels[1:]]
    tame = [_tame_frames(states[:, c]) for c in channels]
    scales = [fields.Scale.fit(movie) for movie in tame]
    clock = Axis("t", coordinates.time_units, times[kept])

    width, height, stacked = fields.image_size(planes[0][2], 2.4) if grid[1:] else (2.6, 2, False)
    rows, columns = (len(views), 1) if stacked else (1, len(views))
    page = new_page(columns * (width + 1.6), rows * (height + 0.8), "t", notes)
    panels = page.subplots(rows, columns, squeeze=False).ravel()
    for axes, (c, name, cut, plane) in zip(panels, views, strict=True):
        axes.set_title(f"{coordinates.label(c)}  {name}".strip())
        if len(grid) > 1:
            fields.draw_image(axes, states[0, c, *cut], plane, scales[c])
            fields.add_colour_bar(axes, scales[c], coordinates.label(c))
            axes.set(box_aspect=fields.aspect(plane), xlabel=plane[0].label, ylabel=plane[1].label)
        else:
            axes.set(ylim=padded_range(tame[c]), ylabel=coordinates.label(c))
            fields.frame_line(
                axes, (plane or [clock])[0], solid[c] if grid else np.zeros(len(kept))
            )
    lay_out(page)

    writer = PillowWriter(fps=max(2, round(len(kept) / SECONDS)))
    with atomic_path(path) as temporary, writer.saving(page.figure, temporary, dpi=90):
        for frame, time in enumerate(times[kept]):
            page.figure.texts[0].set_text(f"t = {time:.4g} {clock.units}")
            for axes, (c, _, cut, plane) in zip(panels, views, strict=True):
                movie = states[:, c, *cut]
                for artist in [*axes.images, *axes.collections, *axes.lines, *axes.texts]:
                    artist.remove()
                if len(grid) > 1:
                    fields.draw_image(axes, movie[frame], plane, scales[c], solid[c, *cut])
                elif grid:
                    fields.draw_line(axes, plane[0].centres, movie[frame], "C0")
                else:  # A state without a grid is one number, so show its history.
                    fields.draw_line(axes, clock.cells[: frame + 1], movie[: frame + 1], "C0")
            writer.grab_frame()


def _tame_frames(movie: np.ndarray) -> np.ndarray:
    """The frames that set the scale: not those in which a rollout blows up."""
    peaks = np.array([np.abs(finite(np.atleast_1d(frame))).max() for frame in movie])
    # A blow-up can fill most of the frames, so compare with the quieter ones.
    return movie[peaks <= 20 * np.percentile(peaks[peaks > 0], 25)] if peaks.any() else movie
