from floe_env.runtime.compiler.jit import borrowing  # noqa: F401  # forward
