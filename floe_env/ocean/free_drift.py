from floe_env.physics.plane.free_drift import free_drift  # noqa: F401  # forward
