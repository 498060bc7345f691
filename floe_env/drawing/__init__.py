"""Figures, frames and video. Each module imports its own drawing library, so import it late."""
