from floe_env.files.units import parse_duration  # noqa: F401  # forward
