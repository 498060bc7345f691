from floe_env.physics.normal_force import damping_ratio  # noqa: F401  # forward
