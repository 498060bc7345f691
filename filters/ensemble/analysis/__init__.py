"""Ensemble analyses as pure functions of arrays. Nothing here knows of floes."""
