"""Figures, frames and video. Matplotlib and pygame are imported only when something is drawn."""

from floe_env.drawing.formats import check_drawing_path, check_figure_path

__all__ = ["check_drawing_path", "check_figure_path"]
