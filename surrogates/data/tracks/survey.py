"""Moved."""

from surrogates.data.resolution import DROWNED  # noqa: F401  # forward
