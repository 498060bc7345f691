"""Moved."""

from surrogates.engines.collisions.law import CollisionLaws  # noqa: F401  # forward
