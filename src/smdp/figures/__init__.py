"""Figures and tables, made from plain NumPy arrays and numbers."""

from importlib import import_module
from typing import TYPE_CHECKING

from smdp.figures.text import format_table, plain

__all__ = [
    "draw_animation",
    "draw_report",
    "draw_result",
    "draw_score_field",
    "format_table",
    "gather",
    "plain",
]

if TYPE_CHECKING:
    from smdp.figures.animation import draw_animation
    from smdp.figures.result import draw_result
    from smdp.figures.score_field import draw_score_field
    from smdp.figures.states import draw_report
    from smdp.figures.sweep import gather
else:

    def __getattr__(name: str) -> object:
        """Only those who draw or gather wait for matplotlib and pandas to load."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = {"draw_report": "states", "gather": "sweep"}.get(name, name.removeprefix("draw_"))
        return getattr(import_module(f"{__name__}.{module}"), name)
