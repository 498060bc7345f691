"""What contacts and coasts do to floes, from an ensemble that the environment steps.

Each member has a flow of its own. The ensemble finds what no linear model can: how contacts turn
floes from the flow. Kriging takes those displacements as known, and the ensemble is then
recentred on the kriged positions.

Real floes are not disks, so disks of their areas can overlap where the floes do not. An overlap
that a sighting or an analysis makes is that pair's rest distance. Only what a forecast has pressed
into a contact, its load, pushes back.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from filters.drift.covariance import DAY, Covariance
from filters.drift.evidence import as_pairs
from filters.ensemble.forecast import ensemble_env
from filters.ensemble.localisation import Taper
from filters.ensemble.schemes import SCHEMES
from filters.problems.ragged import look_up
from floe_env.envs import FloeVectorEnv
from floe_env.ocean.projection import as_complex
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Complex, Indices
from floe_env.runtime.atomic import PathArg
from floe_env.runtime.limits import MAX_FLOES

# The radius of a floe of no known size. A guess would invent collisions, above all between buoys.
POINT = 1.0
_WAVES = 24
# Floes go by their numbers in the whole record, and the boundaries follow those.
_NAMES = 2 * MAX_FLOES
_BYTES_PER_MEMBER_AND_FLOE = 1000
# The rows of what each member knows of each floe. Its velocity is counted from its flow, and its
# push is how far contacts have moved it since it was last seen.
_POSITION, _VELOCITY, _PUSH, _SPIN = range(4)


@dataclass(frozen=True)
class EnsembleMethod:
    """``filter`` is a key of ``SCHEMES``. A ``half_width`` of ``None`` means no localisation."""

    filter: str
    members: int
    half_width: float | None
    backend: str
    checkpoint: PathArg | None


class FloesInWindow(NamedTuple):
    """Some floes, each of which stays within ``reach`` of its ``place`` for a window of time."""

    floes: Indices
    place: Complex
    reach: Array


def can_touch(scenario: Scenario2D, snapshots: Iterable[FloesInWindow]) -> bool:
    """Whether a floe could ever meet another, land or a wall."""
    import shapely
    from scipy.spatial import cKDTree

    radii, land, walled = scenario.radii, scenario.land, scenario.edges == "wall"
    sized = radii.max() > POINT
    for floes, place, room in snapshots if sized or walled or land is not None else ():
        points, reach = as_pairs(place), room + radii[floes]
        points, reach = points[np.isfinite(place)], reach[np.isfinite(place)]
        inside = points - scenario.corner
        if walled and (np.minimum(inside, scenario.extent - inside).min(axis=1) < reach).any():
            return True
        if land is not None and shapely.dwithin(land, shapely.points(points), reach).any():
            return True
        # Of two that touch, the one with the longer reach has the other within twice that.
        if sized and (cKDTree(points).query(points, 2)[0][:, 1] < 2 * reach).any():
            return True
    return False


class ContactEnsemble:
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

    def forecast(self, flow: Complex, growth: Array, seconds: float) -> tuple[Complex, Array]:
        """Step through equal spans of time, with a row of mean ``flow`` for each.

        The members' flows differ by enough to add ``growth`` to the variance of the positions.
        Returns the mean push of the contacts, and its variance.
        """
        position, slip, push, spin = self._members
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
        moved = np.where(np.isfinite(ended := as_complex(state.position)), ended, carried)
        self._loads = loads_of(scenario, state, self.floes)
        pushed, before = moved - carried, push.var(axis=0)
        assert state.spin is not None
        now = moved, as_complex(state.velocity), push + pushed, state.spin
        self._members = np.nan_to_num(np.stack(now))
        # Floes are not disks, so a push is as uncertain as it is large.
        variance = np.maximum(self._members[_PUSH].var(axis=0) - before, 0.0) / 2
        return pushed.mean(axis=0), variance + np.abs(pushed.mean(axis=0)) ** 2

    def analyse(self, floes: Indices, age: Array, place: Complex, error: Array) -> Complex:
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
        added = (self._members[_PUSH] - members[_PUSH]).mean(axis=0)
        added[which] = self._members[_PUSH][:, which] = 0.0
        return added

    def go_on_with(self, floes: Indices, centre: Complex, variance: Array, seen: Indices) -> None:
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
        scenario = Scenario2D(**self._settings, **sizes)
        env = ensemble_env(scenario, method.members, method.backend, method.checkpoint)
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


def flow_errors(
    model: Covariance, place: Complex, members: int, rng: np.random.Generator
) -> Complex:
    """(members, places) with no mean, and a variance of about 1 along each axis.

    Each part counts by how far it moves a floe in a day. The shared ones are random Fourier
    features, from the spectrum of 1/(1 + r²/length²): a normal with an exponential variance.
    """
    variance, length, memory, frequency = model.parts.T
    weight = variance.clip(0) * np.minimum(2 * memory / (1 + (frequency * memory) ** 2), DAY)
    shared = weight * (length > 0)
    lengths = rng.choice(length, _WAVES, p=shared / shared.sum())
    waves = _normal(rng, _WAVES) * np.sqrt(2 * rng.exponential(size=_WAVES)) / lengths
    pattern = np.exp(1j * (waves[:, None].conj() * place).real) / np.sqrt(_WAVES)
    share = shared.sum() / weight.sum()
    errors = np.sqrt(share) * _normal(rng, members, _WAVES) @ pattern
    errors += np.sqrt(1 - share) * _normal(rng, members, len(place))
    return errors - errors.mean(axis=0)


def _normal(rng: np.random.Generator, *shape: int) -> Complex:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


class Loads(NamedTuple):
    """A depth for each key, which names a member and a pair. Keys are in ascending order."""

    keys: Indices = np.empty(0, np.int64)
    depth: Array = np.empty(0)

    def without_pairs_among(self, floes: Indices) -> Loads:
        first, second = np.divmod(self.keys % _NAMES**2, _NAMES)
        kept = ~(np.isin(first, floes) & (np.isin(second, floes) | (second >= MAX_FLOES)))
        return Loads(self.keys[kept], self.depth[kept])


def loads_of(scenario: Scenario2D, members: State, floes: Indices) -> Loads:
    """How far each overlap is past its rest distance."""
    overlaps = _table(scenario.at_rest(members).rest, floes)
    at_rest = look_up(*_table(members.rest, floes), overlaps.keys)
    return Loads(overlaps.keys, np.maximum(overlaps.depth - at_rest, 0))


def rest_under(scenario: Scenario2D, position: Array, floes: Indices, loads: Loads) -> Array:
    """The ``State.rest`` with which members at ``position`` bear just these loads."""
    rest = scenario.at_rest(State(position, position)).rest
    assert rest is not None
    rest[..., 2] = np.maximum(rest[..., 2] - look_up(*loads, _keys(rest, floes)), 0.0)
    return rest


def _keys(rest: Array, floes: Indices) -> Indices:
    pair = rest[..., :2].astype(np.int64)
    names = np.where(
        pair < len(floes), floes.take(pair, mode="clip"), pair - len(floes) + MAX_FLOES
    )
    return (np.arange(len(rest))[:, None] * _NAMES + names[..., 0]) * _NAMES + names[..., 1]


def _table(rest: Array | None, floes: Indices) -> Loads:
    if rest is None:
        return Loads()
    used = rest[..., 2] > 0
    keys = _keys(rest, floes)[used]
    order = np.argsort(keys)
    return Loads(keys[order], rest[..., 2][used][order])
