"""The members: the floes that are present, each member in a flow of its own, in the environment.

The ensemble finds what no linear model can: how contacts and coasts turn floes from the flow. Its
mean position is then put on the exact estimate, which takes those pushes as given.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from filters.drift.flow.covariance import Covariance
from filters.drift.flow.evidence import Indices
from filters.drift.flow.sampling import flow_errors
from filters.drift.rest import Loads, loads_of, rest_under
from filters.drift.vectors import Vectors, as_pairs, as_vectors
from filters.ensemble.analysis.localisation import Taper
from filters.ensemble.cycle.method import SCHEMES
from floe_env.envs import FloeVectorEnv, make_vector_env
from floe_env.files.atomic import PathArg
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array
from floe_env.runtime import limits

_BYTES_PER_MEMBER_AND_FLOE = 1000
# The rows of what each member knows of each floe. Its velocity is counted from its flow, and its
# bump is how far contacts have moved it since it was last seen.
_POSITION, _VELOCITY, _BUMP, _SPIN = range(4)


@dataclass(frozen=True)
class EnsembleMethod:
    """``filter`` is a key of ``SCHEMES``. A ``half_width`` of ``None`` means no localisation."""

    filter: str
    members: int
    half_width: float | None
    backend: str
    checkpoint: PathArg | None


class Ensemble:
    """Holds a vector environment of just the floes that are present.

    Attributes:
        floes: Their numbers, in order.
        blown_up: The most members at once that the environment found broken.
    """

    def __init__(
        self,
        scenario: Scenario2D,
        method: EnsembleMethod,
        model: Covariance,
        rng: np.random.Generator,
    ) -> None:
        self.floes: Indices = np.empty(0, np.int64)
        self.blown_up = 0
        self._method, self._model, self._rng = method, model, rng
        self._sizes = {"radius": scenario.radii, "thickness": scenario.thicknesses}
        self._sizes |= {} if scenario.mass is None else {"mass": scenario.masses}
        self._settings = _carried_settings(scenario)
        self._members = np.empty((4, method.members, 0), complex)
        self._flow = np.empty((method.members, 0), complex)
        self._loads = Loads()

    def forecast(self, flow: Vectors, growth: Array, seconds: float) -> tuple[Vectors, Array]:
        """Step through equal spans of time, with a row of mean ``flow`` for each.

        The members' flows differ by enough to add ``growth`` to the variance of the positions.
        Returns the mean push of the contacts, and the doubt that goes with it.
        """
        position, slip, bump, spin = self._members
        errors = flow_errors(self._model, position.mean(axis=0), len(position), self._rng)
        errors *= np.sqrt(growth) / seconds
        env, span = self._env, seconds / len(flow)
        scenario = cast(Scenario2D, env.scenario)
        env.substeps = steps = max(round(span / scenario.dt), 1)
        state = env.state
        state.position, state.velocity = as_pairs(position), as_pairs(slip)
        state.spin, state.rest = spin.real, self._rest
        for mean in flow:
            self._flow = mean + errors
            # Where whole steps do not fill the span, the flow makes up for it.
            current = as_pairs(self._flow * span / (steps * scenario.dt))
            state.velocity, state.parameters = state.velocity + current, {"current": current}
            info = env.step(np.zeros(env.action_space.shape or ()))[-1]
            self.blown_up = max(self.blown_up, int(np.sum(info.get("diverged", 0))))
            state = env.state
            state.velocity = state.velocity - current
        carried = position + seconds * (flow.mean(axis=0) + errors)
        # A floe outside the scenario's box is retired there, and meets nothing.
        moved = np.where(np.isfinite(ended := as_vectors(state.position)), ended, carried)
        self._loads = loads_of(scenario, state, self.floes)
        pushed, before = moved - carried, bump.var(axis=0)
        assert state.spin is not None
        now = moved, as_vectors(state.velocity), bump + pushed, state.spin
        self._members = np.nan_to_num(np.stack(now))
        # Floes are not disks, so a push is as doubtful as it is large.
        doubt = np.maximum(self._members[_BUMP].var(axis=0) - before, 0.0) / 2
        return pushed.mean(axis=0), doubt + np.abs(pushed.mean(axis=0)) ** 2

    def analyse(self, floes: Indices, age: Array, place: Vectors, error: Array) -> Vectors:
        """Take in a sighting of each of ``floes``, made ``age`` ago.

        Returns what that adds to the mean push of the contacts on each floe that was not seen.
        """
        members, which = self._members, np.searchsorted(self.floes, floes)
        if not len(floes):
            return np.zeros(len(self.floes), complex)
        method, centre = self._method, as_pairs(members[_POSITION].mean(axis=0))
        then = members[_POSITION][:, which] - age * self._flow[:, which]
        # A miss far outside the ensemble is the flow's or a jump, and says nothing of contacts.
        noise = np.maximum(error, np.abs(place - then.mean(axis=0)) / 2 - 2 * then.std(axis=0))
        taper = None
        if method.half_width is not None:
            taper = Taper.by_distance(centre, centre[which].repeat(2, axis=0), method.half_width)
        columns = np.ascontiguousarray(members.transpose(1, 2, 0)).view(np.float64)
        analysed = SCHEMES[method.filter](
            columns,
            as_pairs(place).ravel(),
            lambda _: as_pairs(then).reshape(len(then), -1),
            noise.repeat(2),
            taper=taper,
            # The ETKF's random rotation would part each member from its own contacts.
            rng=self._rng if method.filter == "enkf" else None,
        )
        self._members = np.ascontiguousarray(analysed).view(complex).transpose(2, 0, 1)
        added = (self._members[_BUMP] - members[_BUMP]).mean(axis=0)
        added[which] = self._members[_BUMP][:, which] = 0.0
        return added

    def go_on_with(self, floes: Indices, centre: Vectors, variance: Array, seen: Indices) -> None:
        """Keep these floes, or take them in, with the members about ``centre``."""
        count, known = self._method.members, np.isin(floes, self.floes)
        size = count * len(floes) * _BYTES_PER_MEMBER_AND_FLOE
        limits.check_size("The ensemble", size, "Use fewer members.")
        members = np.zeros((4, count, len(floes)), complex)
        members[..., known] = self._members[..., np.searchsorted(self.floes, floes[known])]
        fresh = flow_errors(self._model, centre[~known], count, self._rng)
        members[_POSITION][:, ~known] = fresh * np.sqrt(variance[~known])
        members[_POSITION] += centre - members[_POSITION].mean(axis=0)
        changed = len(floes) != len(self.floes) or not known.all()
        self._members, self.floes = members, floes
        if not len(floes):
            return
        position, loads = as_pairs(members[_POSITION]), self._loads.without_pairs_among(seen)
        if changed:
            self._env = self._environment(floes, position)
        self._rest = rest_under(cast(Scenario2D, self._env.scenario), position, floes, loads)

    def _environment(self, floes: Indices, position: Array) -> FloeVectorEnv:
        method = self._method
        sizes: dict[str, Any] = {name: values[floes] for name, values in self._sizes.items()}
        env = make_vector_env(
            Scenario2D(**self._settings, **sizes),
            method.members,
            backend=method.backend,
            checkpoint=method.checkpoint,
            max_episode_steps=None,
            autoreset_mode="Disabled",
        )
        low = np.array(env.scenario.corner)
        # The episode only has to be open: each forecast puts the members in.
        inside = np.clip(position[0], low, low + env.scenario.extent)
        env.reset(options={"position": inside, "velocity": 0 * inside, "rest": True})
        return env


def _carried_settings(scenario: Scenario2D) -> dict[str, Any]:
    """The scenario for any of its floes, driven by nothing but each member's own flow."""
    own = {"n_floes", "radius", "radius_range", "thickness", "mass", "wind"}
    settings = {name: value for name, value in scenario.settings().items() if name not in own}
    return settings | {"current": (0.0, 0.0), "air_drag": 0.0, "tilt": True}
