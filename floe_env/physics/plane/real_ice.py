from floe_env.physics.plane.settings import REAL_ICE_RADIUS as RADIUS  # noqa: F401  # forward
