from floe_env.physics.trajectory import Sightings  # noqa: F401  # forward
