"""What a picture of a crossing shows beside the ice."""

from __future__ import annotations

from typing import cast

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array
from floe_env.physics.trajectory import Trajectory
from floe_env.tasks.crossing.settings import goal_of
from floe_env.tasks.protocol import Mark

VESSEL_COLOUR, TRACK_COLOUR, GOAL_COLOUR = "#e8590c", "#ffd43b", "#37b24d"


def crossing_marks(scenario: Scenario2D, vessel: Array, track: Array) -> list[Mark]:
    """The goal, the (points, 2) ``track``, and the vessel at the position ``vessel``."""
    (left, bottom), (length, width) = scenario.origin, scenario.extent
    radius, goal = scenario.radii[0], goal_of(scenario)

    def wrapped(points: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return (points - (left, bottom)) % (length, width) + np.array([left, bottom])

    return [
        Mark([[goal, bottom], [goal, bottom + width]], GOAL_COLOUR),
        Mark(wrapped(track), TRACK_COLOUR, radius / 7),
        Mark(wrapped(vessel) + np.outer([0, 1, -1], [0, width]), VESSEL_COLOUR, radius),
    ]


def marks_of_first_run(trajectory: Trajectory, frame: int) -> list[Mark]:
    track = trajectory.position[0, : frame + 1, 0]
    return crossing_marks(cast(Scenario2D, trajectory.scenario), track[-1], track)
