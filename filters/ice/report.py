"""The released path of ``IceAssimilation``."""

from filters.drift.report import IceAssimilation

__all__ = ["IceAssimilation"]
