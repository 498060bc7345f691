"""Real ice: floes that enter and leave, each seen at its own times, in an estimated flow."""

from filters.drift.run import assimilate_ice

__all__ = ["assimilate_ice"]
