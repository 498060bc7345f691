"""What a checkpoint was trained for: other scenarios are refused, other states warned about."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.scenario import PER_FLOE_SETTINGS, BaseScenario
from floe_env.physics.state import Array, State
from floe_env.runtime.arrays import Mask
from surrogates.checkpoint import Checkpoint

# A scenario has those of them that its number of dimensions needs.
CONTACT_SETTINGS = ("youngs_modulus", "contact", "restitution", "friction", "shear_ratio")
_DOMAIN_SETTINGS = ("length", "width")
_TOLERANCE = 1e-6
_LABELS = {
    "closing": "closing speed",
    "slip": "sliding speed",
    "relative_impulse_error": "validation error of the impulses, relative",
}
# Where a collision starts within a solver step changes its extremes by about this share.
_RANGE_SLACK = 0.02


def covered_scenario(asked: BaseScenario, checkpoint: Checkpoint) -> BaseScenario:
    """The scenario to run when ``asked`` is wanted, or a ``FloeError`` that says how to train.

    Any number of floes, domain and starting speed is covered. Sizes must lie in the checkpoint's
    ``trained_range``, or where that has none, among those of its scenario. The contact
    settings must be those of the DEM that was learned. A law learned from tracks ignores them,
    and supplies its ``dt`` and the tracks' geometry wherever ``asked`` leaves them out.
    """
    trained = checkpoint.scenario
    same: Sequence[str] = CONTACT_SETTINGS
    if asked.dimensions != trained.dimensions:
        raise FloeError(
            f"This checkpoint is for {trained.dimensions}D scenarios, not {asked.dimensions}D. "
            + _how_to_train(checkpoint, [])
        )
    if checkpoint.source == "tracks":
        given = asked.model_dump(exclude_unset=True)
        asked, same = asked.replace(**left_to_tracks(given, trained)), ()
    else:
        asked.check_time_step()
    differing = [
        name
        for name in ("dt", *same)
        if hasattr(trained, name) and not _equal(getattr(asked, name), getattr(trained, name))
    ]
    problems = [f"{n} = {getattr(trained, n)!r}, not {getattr(asked, n)!r}" for n in differing]
    sizes = _size_problems(asked, checkpoint)
    if problems or sizes:
        shown = [*differing, *(name for name in sizes if name in asked.model_fields_set)]
        settings = [f"{name} = {_toml(getattr(asked, name))}" for name in shown]
        raise FloeError(
            f"This {checkpoint.model} checkpoint was trained for "
            f"{'; '.join([*problems, *sizes.values()])}. {_how_to_train(checkpoint, settings)}"
        )
    return asked


class RangeWatch:
    """Warns, once in its life, when it is shown a state outside the trained range."""

    def __init__(self, trained_range: Mapping[str, tuple[float, float]]) -> None:
        self.trained_range = trained_range
        self.warned = False

    def check(self, **extremes: float) -> None:
        """Take the most extreme value of each quantity, named as in ``trained_range``."""
        if self.warned:
            return
        for name, value in extremes.items():
            low, high = self.trained_range.get(name, (-math.inf, math.inf))
            if value > high * (1 + _RANGE_SLACK) or value < min(low, 0.0):
                self.warned = True
                label = label_of(name)
                warn(
                    f"A state is outside the trained range: {label} {value:.4g}, where training "
                    f"reached {high if value > high else low:.4g}. The network extrapolates there. "
                    "To cover it, run `floe train` with a higher speed in the scenario, or on "
                    "tracks of harder collisions."
                )
                return


def too_fast(state: State, trained_range: Mapping[str, tuple[float, float]]) -> Mask:
    """(runs,) whether floes move or could meet faster than any in training, from velocities alone.

    The range of the velocities along an axis is the speed of a head-on collision along it. A wall
    counts as a body at rest.
    """
    velocity = np.atleast_3d(state.velocity)
    highest = np.fmax.reduce(velocity, axis=1, initial=0.0)
    lowest = np.fmin.reduce(velocity, axis=1, initial=0.0)
    reached = {"speed": np.maximum(highest, -lowest), "closing": highest - lowest}
    outside = np.zeros(len(velocity), dtype=bool)
    for name in reached.keys() & trained_range.keys():
        outside |= reached[name].max(axis=1) > trained_range[name][1] * (1 + _RANGE_SLACK)
    return outside


def label_of(name: str) -> str:
    """What reports and warnings call a key of a trained range or of a fit."""
    return _LABELS.get(name, name.replace("_", " "))


def sizes_of(scenario: BaseScenario) -> dict[str, Array]:
    """Each floe's radius, thickness, mass and density, whichever of the last two was given."""
    volumes = np.pi * scenario.radii**2 * scenario.thicknesses
    return {
        "radius": scenario.radii,
        "thickness": scenario.thicknesses,
        "mass": scenario.masses,
        "density": scenario.masses / volumes,
    }


def left_to_tracks(given: Mapping[str, Any], trained: BaseScenario) -> dict[str, Any]:
    """The settings of the tracks that a law was learned from, where ``given`` leaves them out."""
    n_floes = given.get("n_floes", trained.n_floes)
    same_pack = n_floes == trained.n_floes
    names = ["dt", "speed", "density", *PER_FLOE_SETTINGS]
    if same_pack:
        names += ["n_floes", *(name for name in _DOMAIN_SETTINGS if hasattr(trained, name))]
    if "density" in given:
        names.remove("mass")
    if given.get("radius_range"):
        names.remove("radius")
    supplied = {name: getattr(trained, name) for name in names if name not in given}
    for name, value in supplied.items():
        if name in PER_FLOE_SETTINGS and isinstance(value, tuple) and not same_pack:
            if len(set(value)) > 1:
                raise FloeError(
                    f"This checkpoint was trained on {trained.n_floes} floes of unequal {name}. "
                    f"Give the {name} of your {n_floes} floes, or leave n_floes out."
                )
            supplied[name] = value[0]
    return supplied


def _size_problems(asked: BaseScenario, checkpoint: Checkpoint) -> dict[str, str]:
    wanted, seen = sizes_of(asked), sizes_of(checkpoint.scenario)
    weight = "density" if checkpoint.scenario.mass is None else "mass"
    problems = {}
    for name in ("radius", "thickness", weight):
        low, high = checkpoint.trained_range.get(name, (seen[name].min(), seen[name].max()))
        least, most = wanted[name].min(), wanted[name].max()
        if least < low * (1 - _TOLERANCE) or most > high * (1 + _TOLERANCE):
            setting = "mass" if name == "density" and asked.mass is not None else name
            problems[setting] = f"{name} {_span(low, high)}, not {_span(least, most).lstrip('= ')}"
    return problems


def _how_to_train(checkpoint: Checkpoint, settings: list[str]) -> str:
    model = "" if checkpoint.model == "cn" else f" --model {checkpoint.model}"
    model += f" --stride {checkpoint.stride}" * (checkpoint.stride > 1)
    if checkpoint.source == "tracks":
        return (
            "Leave those settings out to get the tracks' own, or learn from other tracks with "
            f"`floe train{model} --data TRACKS --scenario scenario.toml --out mine.safetensors`."
        )
    holding = f" ({', '.join(settings)})" if settings else ""
    return (
        f"Put your settings{holding} in scenario.toml, run `floe train{model} --scenario "
        "scenario.toml --out mine.safetensors`, and give that file as the checkpoint."
    )


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_TOLERANCE)
    return bool(first == second)


def _span(low: float, high: float) -> str:
    return f"= {low:.7g}" if math.isclose(low, high) else f"from {low:.4g} to {high:.4g}"


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(f'{item:g}' for item in value[:4])}{', ...' * (len(value) > 4)}]"
    return f'"{value}"' if isinstance(value, str) else repr(value)
