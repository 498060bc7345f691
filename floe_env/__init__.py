"""Colliding sea-ice floes as Gymnasium environments. Importing this registers their ids.

The names in ``__all__`` are the public interface. Modules below are internal unless the manual
names them.
"""

from typing import TYPE_CHECKING

from floe_env.envs.registration import register
from floe_env.errors import FloeError, FloeWarning
from floe_env.physics.plane.readers import Readers, use_readers
from floe_env.runtime.imports import lazy_getattr, warn_of_hidden_packages

if TYPE_CHECKING:
    from floe_env.drawing.pictures import draw
    from floe_env.files.scenarios import load_scenario
    from floe_env.files.tables.reading import read_tracks
    from floe_env.files.writing import write_tracks
    from floe_env.physics.backends import Backend, Traits, make_backend, register_backend
    from floe_env.physics.line.scenario import Scenario
    from floe_env.physics.plane.free_drift import free_drift
    from floe_env.physics.plane.ice_fields import ice_fields
    from floe_env.physics.plane.scenario import Scenario2D, outlines
    from floe_env.physics.simulation import random_starts, simulate
    from floe_env.physics.state import State
    from floe_env.physics.trajectory import Trajectory
    from floe_env.rollouts.run import rollout
    from floe_env.runtime.threads import use_threads
    from floe_env.tasks.protocol import Task

_HOMES = {
    "Backend": ".physics.backends",
    "Scenario": ".physics.line.scenario",
    "Scenario2D": ".physics.plane.scenario",
    "State": ".physics.state",
    "Task": ".tasks.protocol",
    "Traits": ".physics.backends",
    "Trajectory": ".physics.trajectory",
    "draw": ".drawing.pictures",
    "free_drift": ".physics.plane.free_drift",
    "ice_fields": ".physics.plane.ice_fields",
    "load_scenario": ".files.scenarios",
    "make_backend": ".physics.backends",
    "outlines": ".physics.plane.scenario",
    "random_starts": ".physics.simulation",
    "read_tracks": ".files.tables.reading",
    "register_backend": ".physics.backends",
    "rollout": ".rollouts.run",
    "simulate": ".physics.simulation",
    "use_threads": ".runtime.threads",
    "write_tracks": ".files.writing",
}
__all__ = [
    "Backend",
    "FloeError",
    "FloeWarning",
    "Scenario",
    "Scenario2D",
    "State",
    "Task",
    "Traits",
    "Trajectory",
    "draw",
    "free_drift",
    "ice_fields",
    "load_scenario",
    "make_backend",
    "outlines",
    "random_starts",
    "read_tracks",
    "register_backend",
    "rollout",
    "simulate",
    "use_threads",
    "write_tracks",
]
if not TYPE_CHECKING:
    __getattr__ = lazy_getattr(__name__, _HOMES)


def _file_readers() -> Readers:
    from floe_env.files.gridded import scenario_inputs

    return scenario_inputs


use_readers(_file_readers)
register()
warn_of_hidden_packages()
