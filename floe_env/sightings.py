"""The public path of ``Sightings``."""

from floe_env.physics.trajectory import Sightings

__all__ = ["Sightings"]
