from floe_env.physics.trajectory import DENSE_FIELDS as FIELDS  # noqa: F401  # forward
