"""The Gymnasium environments. Names are imported on first use, so registering them is cheap."""

from typing import TYPE_CHECKING

from floe_env.runtime.imports import lazy_getattr

if TYPE_CHECKING:
    from floe_env.envs.sb3 import FloeVecEnv
    from floe_env.envs.single import FloeEnv
    from floe_env.envs.vector import FloeVectorEnv, make_vector_env

__all__ = ["FloeEnv", "FloeVecEnv", "FloeVectorEnv", "make_vector_env"]

_HOMES = {
    "FloeEnv": ".single",
    "FloeVecEnv": ".sb3",
    "FloeVectorEnv": ".vector",
    "make_vector_env": ".vector",
}
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)
