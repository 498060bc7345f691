"""The Gymnasium environments. Names are imported on first use, so registering them is cheap."""

import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from floe_env.envs.single import FloeEnv
    from floe_env.envs.vector import FloeVectorEnv, make_vector_env

__all__ = ["FloeEnv", "FloeVectorEnv", "make_vector_env"]

_MODULES = {"FloeEnv": "single", "FloeVectorEnv": "vector", "make_vector_env": "vector"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_MODULES[name]}:{name}")
