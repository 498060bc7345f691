"""Scoring backends against the DEM or a user's tracks, and drawing what they have learned."""
