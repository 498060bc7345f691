from floe_env.physics.line.scenario import Springs as Contacts  # noqa: F401  # forward
