"""The pack that a vessel crosses, with its start and its goal. All are in SI units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.plane.outlines import Outlines
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.runtime import limits

CONCENTRATION = 0.3
# The vessel starts this many of its radii inside the box, and its goal is as far from the end.
_MARGIN = 5.0
# What the scenario takes for the settings that it leaves out.
PACK: dict[str, Any] = {
    "length": 480.0,
    "width": 200.0,
    "edges": "periodic",
    "radius_range": (10.0, 30.0),
    "thickness": 1.0,
    "density": 910.0,
    "youngs_modulus": 1e9,
    "restitution": 0.3,
    "speed": (0.0, 0.1),
    "current": (0.0, 0.15),
    "water_drag": 5.5e-3,
    "air_drag": 1.8e-3,
    "long_step": 1.0,
}
_IMPLIED_BY = {
    "radius_range": ("radius", "outlines"),
    "width": ("n_floes", "outlines"),
    "edges": ("periodic",),
}
_LONGEST_DT = 0.004
_SHARE_OF_STABLE_DT = 0.8


class Hull(NamedTuple):
    radius: float
    mass: float


def completed(given: dict[str, Any], concentration: float | None, vessel: Hull) -> dict[str, Any]:
    """Every setting of the scenario, whose floe 0 is the vessel.

    A ``radius`` for each floe is taken as a finished pack, with the vessel already in it.
    """
    values = {"width": PACK["width"]} | with_defaults(given)
    if np.ndim(given.get("radius", 0)) == 0:
        stated, shape = values.pop("concentration", None), values.pop("shape", "disk")
        concentration = stated if concentration is None else concentration
        values = _with_vessel(values, concentration, vessel, "width" in given)
        if shape != "disk" and "outlines" not in values and values["n_floes"] > 1:
            values["outlines"] = [None, *_made_up_outlines(values, shape)]
    if "dt" not in given:
        stable, dt = Scenario2D(**values, dt=_LONGEST_DT).stable_dt(), _LONGEST_DT
        while dt > _SHARE_OF_STABLE_DT * stable:
            dt /= 2
        values["dt"] = dt
    return values


def _with_vessel(
    values: dict[str, Any], concentration: float | None, vessel: Hull, has_width: bool
) -> dict[str, Any]:
    """Two of ``concentration``, ``n_floes`` and ``width`` give the third."""

    def ice(count: int | None) -> Scenario2D:
        # Open edges spare the ice the checks of its fit, which come with the vessel.
        loose: dict[str, Any] = values | {"n_floes": count, "edges": "open", "periodic": False}
        return Scenario2D(**{name: value for name, value in loose.items() if value is not None})

    if values.get("outlines") is not None:
        # They are those of the ice alone.
        outlines = ice(None).outlines
        assert outlines is not None
        values = values | {"outlines": outlines, "n_floes": len(outlines) + 1}
    for name in ("thickness", "mass"):
        if np.ndim(values.get(name, 0)):
            raise FloeError(f"A {name} for each floe needs a radius for each, vessel first.")
    wanted = CONCENTRATION if concentration is None else concentration
    if "n_floes" in values:
        count = limits.check_count("n_floes", values["n_floes"], limits.MAX_FLOES) - 1
    else:
        count = round(min(1000 * wanted / ice(1000).concentration, 1e18))
        limits.check_count("The number of floes", count + 1, limits.MAX_FLOES)
    floes, scale, width = ice(max(count, 1)), 1.0, values["width"]
    if count and "n_floes" not in values:
        scale = np.sqrt(wanted / floes.concentration)
    elif count and wanted and not has_width:
        width *= floes.concentration / wanted
    masses = floes.masses * (scale**2 if floes.mass is None else 1.0)
    if floes.outlines is not None:
        values = values | {"outlines": [None, *floes.outlines]}
    return {name: value for name, value in values.items() if name != "radius_range"} | {
        "n_floes": count + 1,
        "width": width,
        "radius": (vessel.radius, *(scale * floes.radii[:count]).tolist()),
        "mass": (vessel.mass, *masses[:count].tolist()),
    }


def _made_up_outlines(values: dict[str, Any], shape: Any) -> Outlines:
    radii, box = values["radius"][1:], {name: values[name] for name in ("length", "width")}
    outlines = Scenario2D(
        n_floes=len(radii), radius=radii, shape=shape, periodic=True, **box
    ).outlines
    assert outlines is not None
    return outlines


def with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """``given``, with each setting of ``PACK`` that it neither states nor implies."""
    left = (name for name in PACK if given.keys().isdisjoint(_IMPLIED_BY.get(name, ())))
    return {name: PACK[name] for name in left} | given


def margin_of(scenario: Scenario2D) -> float:
    return min(_MARGIN * float(scenario.radii[0]), scenario.length / 4)


def goal_of(scenario: Scenario2D) -> float:
    """The x that the vessel's centre must reach."""
    return scenario.origin[0] + scenario.length - margin_of(scenario)


def ice_concentration(scenario: Scenario2D) -> float:
    """The share of the box that floes cover, not counting the vessel."""
    return float(np.pi * (scenario.radii[1:] ** 2).sum() / (scenario.length * scenario.width))
