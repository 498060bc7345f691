"""``backend="cn"`` with a checkpoint that was learned from measured collisions."""

from __future__ import annotations

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.backends import Backend, Traits
from floe_env.physics.line.events import RigidLine
from floe_env.physics.line.scenario import Scenario
from floe_env.physics.parameters import FORCING_PARAMETERS
from floe_env.physics.plane.rigid import ImpulseLaw, RigidFloes
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario, overlaid
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask
from floe_env.runtime.compiler.jit import separate
from surrogates.checkpoint import Checkpoint
from surrogates.coverage import CONTACT_SETTINGS, left_to_tracks, sizes_of, too_fast
from surrogates.engines.collisions.compiled import constants_of, material_at, respond
from surrogates.engines.collisions.law import CollisionLaws

# In radii for each long step: so little that a collision's normal is right to about a degree.
_TRAVEL = 0.02
# The speed to warn at, over the fastest closing speed measured.
_TOO_FAST = 1.5
# Floes this many times larger or smaller, in radius or mass, are other floes.
_OTHER_SIZE = 1.25


def measured_backend(scenario: BaseScenario, checkpoint: Checkpoint) -> Backend:
    scenario, laws = _completed(scenario, checkpoint), CollisionLaws.of(checkpoint.tensors)
    _warn_of_other_floes(scenario, checkpoint.scenario)
    if isinstance(scenario, Scenario2D):
        return MeasuredPlane(scenario, laws)
    assert isinstance(scenario, Scenario)
    return MeasuredLine(scenario, laws)


class _MeasuredBackend:
    """Warns, once in its life, of floes far faster than any collision that was measured."""

    own_contact_law, _warned_of_speed = True, False
    _top_speed: float

    def advance(self, state: State, n_steps: int) -> State:
        after: State = super().advance(state, n_steps)  # type: ignore[misc]
        speed = (
            0.0 if self._warned_of_speed else np.fmax.reduce(abs(state.velocity), None, initial=0.0)
        )
        if _TOO_FAST * self._top_speed < speed < np.inf:
            self._warned_of_speed = True
            warn(
                f"A state is outside the trained range: a speed of {speed:.4g}, where the measured "
                f"collisions reached {self._top_speed:.4g}. Faster ones rebound as those did. To "
                "cover them, run `floe train` on tracks of harder collisions."
            )
        return after

    def outside_training(self, state: State) -> Mask:
        return too_fast(state, {"speed": (0.0, _TOO_FAST * self._top_speed)})


class MeasuredPlane(_MeasuredBackend, RigidFloes):
    """The sweeps of rigid floes, with what each contact does learned from measurements."""

    traits = Traits(parameters=FORCING_PARAMETERS, rest=True, own_contact_law=True)

    def __init__(self, scenario: Scenario2D, laws: CollisionLaws) -> None:
        self._top_speed = laws.fastest
        super().__init__(scenario, ImpulseLaw(respond, constants_of(laws), _TRAVEL))


class MeasuredLine(_MeasuredBackend, RigidLine):
    """Instant impacts on a line, with their rebound learned from measurements."""

    traits = Traits(own_contact_law=True)

    def __init__(self, scenario: Scenario, laws: CollisionLaws) -> None:
        self._top_speed = laws.fastest
        super().__init__(scenario, _measured_rebound, constants_of(laws), laws.fastest)


@separate
def _measured_rebound(
    constants: Array, restitution: float, wall: bool, closing: float, result: Array
) -> None:
    result[0] = material_at(constants, wall, closing, 0.0)[0]


def _completed(asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
    """``asked``, with the recordings' floes, domain and ``dt`` wherever it leaves them out."""
    trained, given = checkpoint.scenario, asked.model_dump(exclude_unset=True)
    # A scenario that says nothing of its domain is a line only by default.
    if asked.dimensions > trained.dimensions or (
        asked.dimensions < trained.dimensions and "length" in given
    ):
        raise FloeError(
            f"This checkpoint is for {trained.dimensions}D scenarios, not {asked.dimensions}D. "
            "Leave the scenario out to get the tracks' own, or learn from other tracks with "
            "`floe train --data TRACKS --scenario scenario.toml --out mine.safetensors`."
        )
    supplied = left_to_tracks(given, trained)
    own = trained.model_dump(exclude_unset=True)
    # The contact settings serve only the DEM that this backend may be compared with.
    supplied |= {name: own[name] for name in CONTACT_SETTINGS if name in own}
    if "length" in supplied:
        supplied = own | supplied
        if "density" in given:
            supplied.pop("mass", None)
        if given.get("radius_range"):
            supplied.pop("radius", None)
    elif "length" not in given:
        # Another number of floes gets as much room each as the recorded ones had.
        growth = (asked.n_floes / trained.n_floes) ** (1 / trained.dimensions)
        sides = zip(("length", "width"), trained.extent, strict=False)
        supplied |= {name: growth * side for name, side in sides}
    return type(trained)(**overlaid(supplied, given))


def _warn_of_other_floes(scenario: BaseScenario, trained: BaseScenario) -> None:
    wanted, seen = sizes_of(scenario), sizes_of(trained)
    for name in ("radius", "mass"):
        low, high = seen[name].min(), seen[name].max()
        sizes = wanted[name]
        if len(other := sizes[(sizes < low / _OTHER_SIZE) | (sizes > high * _OTHER_SIZE)]):
            warn(
                f"This checkpoint was learned from floes of {name} about "
                f"{np.median(seen[name]):.4g}, not {other[0]:.4g}. These will rebound as those did "
                "at the same speed."
            )
            return
