"""The table of contacts that is the state's memory."""

from dataclasses import replace

import numpy as np
import pytest

from floe_env import Scenario2D, make_backend, random_starts
from floe_env.physics.plane.contacts import LOAD, SPRING, migrated

ICE = {"density": 910.0, "youngs_modulus": 1e5, "restitution": 0.3, "dt": 1.0, "speed": (0, 0.2)}
PRESSED = Scenario2D(**ICE, n_floes=20, radius_range=(40.0, 160.0), length=800.0, wind=(12.0, 3.0))


def pressed(backend):
    made = make_backend(backend, PRESSED)
    return made, made.advance(random_starts(PRESSED, 2, seed=0), 3000)


def as_released(memory, backend):
    """Rows of (key, tangential), or a first row and then (key, normal, tangential, lasting)."""
    if backend == "dem":
        return memory[..., [1, 4]]
    rows = memory[..., [1, 3, 4, 0]] * [1, 4, 4, 0.25 / LOAD]
    rows[:, 0] = np.pad(memory[:, 0, 3:], ((0, 0), (0, 2)))
    return rows


@pytest.mark.parametrize("backend", ["dem", "rigid"])
def test_a_released_layout_goes_on_as_the_present_one(backend, assert_identical):
    made, state = pressed(backend)
    earlier = replace(state, memory=as_released(state.memory, backend))
    np.testing.assert_array_equal(migrated(earlier.memory), state.memory)
    after = made.advance(state, 20)
    assert_identical(made.advance(earlier, 20), after)
    assert not np.array_equal(made.advance(replace(state, memory=None), 20).spin, after.spin)


@pytest.mark.parametrize(
    ("first", "second", "kind"), [("dem", "rigid", SPRING), ("rigid", "dem", LOAD)]
)
def test_another_solvers_rows_are_a_fresh_start(first, second, kind):
    (_, state), made = pressed(first), make_backend(second, PRESSED)
    assert (state.memory[..., 0] == kind).any()
    after, fresh = (made.advance(each, 20) for each in (state, replace(state, memory=None)))
    np.testing.assert_array_equal(after.position, fresh.position)
    assert not (after.memory[..., 0] == kind).any()
