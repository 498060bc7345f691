from floe_env.physics.plane.rigid import RigidFloes, rigid  # noqa: F401  # forward
