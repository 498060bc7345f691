from floe_env.runtime.compiler.jit import Pointer, pointer  # noqa: F401  # forward
