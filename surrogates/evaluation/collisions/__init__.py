"""Scores and pictures of a law that was learned from measured collisions."""
