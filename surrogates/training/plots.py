"""Moved."""

from surrogates.training.report import plot_history  # noqa: F401  # forward
