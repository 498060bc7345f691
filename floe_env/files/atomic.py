from floe_env.runtime.atomic import (  # noqa: F401  # forward
    PathArg,
    atomic_path,
    check_not_output,
    check_writable,
    file_identity,
    nearest_folder,
    user_path,
    writing_to,
)
