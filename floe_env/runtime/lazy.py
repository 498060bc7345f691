from floe_env.runtime.imports import lazy_getattr  # noqa: F401  # forward
