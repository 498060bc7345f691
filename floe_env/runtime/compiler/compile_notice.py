from floe_env.runtime.compiler.jit import announcing_in_logs  # noqa: F401  # forward
