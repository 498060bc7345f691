from floe_env.files.matching import (  # noqa: F401  # forward
    MARGIN,
    is_geographic,
    match_geographic,
    on_clock,
)
