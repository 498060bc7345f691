"""Runs that differ by what is not known of a start and of its forcing."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array, State
from floe_env.rollouts.starts import Start
from floe_env.runtime.seeds import Purpose, stream

# Standard deviations. A sighting on the globe is off by so many metres, and one in a laboratory
# by this share of the floe's radius. Velocities are off by a share of the floes' mean speed.
_FIX_ERROR = 200.0
_RADIUS_SHARE = 0.01
_SPEED_SHARE = 0.05
_LOG_DRAG = 0.25
# A current that no file holds: in m/s for each component, alike over so many metres.
_CURRENT = 0.04
_CURRENT_LENGTH = 80e3
_WAVES = 64


def perturbed(start: Start, runs: int, seed: int, obeyed: Collection[str]) -> State:
    """``runs`` copies of one run. The first is left as it is, and each has a stream of its own.

    ``obeyed`` names the parameters that the backend can vary by run.
    """
    scenario, one = start.scenario, start.state.select(0)
    dragged = isinstance(scenario, Scenario2D) and bool(scenario.wind or scenario.current)
    names = {"air_drag", "water_drag", *["current"] * scenario.geographic} if dragged else set()
    settings, own = dict(scenario), one.named_parameters()
    neutral = {
        name: own.get(name, np.zeros(one.position.shape) if name == "current" else settings[name])
        for name in sorted(names & set(obeyed))
    }
    position_error = _position_error(start)
    speed = np.sqrt(np.nanmean(one.velocity**2))

    def member(run: int) -> State:
        rng = stream(seed, Purpose.PERTURBATION, run)
        shift, push = rng.normal(size=(2, *one.position.shape))
        changed = {
            name: value + _smooth_current(one.position, rng)
            if name == "current"
            else value * rng.lognormal(0.0, _LOG_DRAG)
            for name, value in neutral.items()
        }
        position = one.position + position_error * shift
        if isinstance(scenario, Scenario2D) and not scenario.periodic:
            position = np.clip(position, scenario.origin, np.add(scenario.origin, scenario.extent))
        velocity = one.velocity + _SPEED_SHARE * speed * push
        return replace(one, position=position, velocity=velocity).with_parameters(**changed)

    return State.stack([one.with_parameters(**neutral), *map(member, range(1, runs))])


def _position_error(start: Start) -> Array:
    scenario = start.scenario
    if not start.observed:
        return np.zeros(())
    usual = np.full(scenario.n_floes, _FIX_ERROR)
    usual = usual if scenario.geographic else _RADIUS_SHARE * scenario.radii
    usual = usual if scenario.dimensions == 1 else usual[:, None]
    return usual if start.spread is None else np.where(np.isnan(start.spread), usual, start.spread)


def _smooth_current(position: Array, rng: np.random.Generator) -> Array:
    """Random waves, whose sum has a Gaussian correlation, so that neighbours drift alike."""
    waves = rng.normal(size=(2, _WAVES)) / _CURRENT_LENGTH
    phases, sizes = rng.uniform(0, 2 * np.pi, _WAVES), rng.normal(size=(_WAVES, 2))
    current = np.zeros(position.shape)
    for wave, phase, size in zip(waves.T, phases, sizes, strict=True):
        current += np.cos(np.nan_to_num(position * wave).sum(axis=1) + phase)[:, None] * size
    return _CURRENT * np.sqrt(2 / _WAVES) * current


def spread_of(position: Array) -> float:
    """The root mean square distance of (runs, floes, ...) positions from each floe's mean.

    Only floes that are left in two runs or more count.
    """
    points = position.reshape(*position.shape[:2], -1)
    points = points[:, (~np.isnan(points[..., 0])).sum(axis=0) > 1]
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.nanvar(points, axis=0, ddof=1).sum(axis=-1)
    return float(np.sqrt(variance.mean())) if variance.size else np.nan
