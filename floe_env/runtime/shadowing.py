from floe_env.runtime.imports import resolve, warn_of_hidden_packages  # noqa: F401  # forward
