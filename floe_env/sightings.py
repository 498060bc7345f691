"""The public path of ``Sightings``."""

from floe_env.physics.sightings import Sightings

__all__ = ["Sightings"]
