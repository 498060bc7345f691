from floe_env.runtime.threads import in_lockstep  # noqa: F401  # forward
