"""Figures and tables, made from plain NumPy arrays and numbers."""

from smdp.report.animation import draw_animation
from smdp.report.score_field import draw_score_field
from smdp.report.states import draw_report
from smdp.report.sweep import gather
from smdp.report.table import format_table
from smdp.report.text import plain

__all__ = ["draw_animation", "draw_report", "draw_score_field", "format_table", "gather", "plain"]
