"""Colliding sea-ice floes as Gymnasium environments. Importing this registers their ids.

The names in ``__all__`` are the public interface. Modules below are internal unless the manual
names them.
"""

from typing import TYPE_CHECKING

from floe_env.envs.registration import register
from floe_env.errors import FloeError, FloeWarning
from floe_env.lazy import lazy_getattr

if TYPE_CHECKING:
    from floe_env.backends import Backend, make_backend, register_backend
    from floe_env.files.scenarios import load_scenario
    from floe_env.kernels.threads import use_threads
    from floe_env.line.scenario import Scenario
    from floe_env.simulation import random_starts, simulate
    from floe_env.state import State
    from floe_env.trajectory import Trajectory

_HOMES = {
    "Backend": ".backends",
    "Scenario": ".line.scenario",
    "State": ".state",
    "Trajectory": ".trajectory",
    "load_scenario": ".files.scenarios",
    "make_backend": ".backends",
    "random_starts": ".simulation",
    "register_backend": ".backends",
    "simulate": ".simulation",
    "use_threads": ".kernels.threads",
}
__all__ = [
    "Backend",
    "FloeError",
    "FloeWarning",
    "Scenario",
    "State",
    "Trajectory",
    "load_scenario",
    "make_backend",
    "random_starts",
    "register_backend",
    "simulate",
    "use_threads",
]
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)

register()
