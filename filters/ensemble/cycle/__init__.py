"""The cycle of forecast and analysis on floes."""
