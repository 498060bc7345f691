from floe_env.runtime.shipping import (  # noqa: F401  # forward
    ShippedFile,
    local_files,
    local_path,
    pack_with_files,
    ship,
)
