"""The settings of a 2D scenario, and the floes, land and flows that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime
from os import PathLike, fspath
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from floe_env.errors import FloeError, warn
from floe_env.ocean.flows import Flow, Flows, flow_settings, map_scale
from floe_env.ocean.projection import Projection, Region, projection_of, suited_crs
from floe_env.physics.plane.coast import NO_COAST
from floe_env.physics.plane.domain import Domain, into_box
from floe_env.physics.plane.outlines import Outlines, natural_outlines
from floe_env.physics.plane.packing import count_covering, power_law_radii
from floe_env.physics.plane.readers import readers
from floe_env.physics.scenario import BaseScenario, NonNegative, Positive
from floe_env.runtime import limits
from floe_env.runtime.arrays import Array, Mask

if TYPE_CHECKING:
    from shapely import MultiPolygon, Polygon

    from floe_env.physics.plane.land import Land

FlowSetting = Annotated[Flow | None, BeforeValidator(flow_settings)]
OutlinesSetting = Annotated[
    Outlines | None,
    PlainValidator(lambda given: given),
    PlainSerializer(lambda given, how: given.tolist() if given and how.mode_is_json() else given),
]
Longitude = Annotated[float, Field(ge=-180, le=360)]
Latitude = Annotated[float, Field(ge=-90, le=90)]

MOST_CONCENTRATION = 0.95
# Values of ``coast`` that name no file.
NAMED_COASTS = ("current", "world")
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".SHX", ".DBF", ".PRJ", ".CPG")
# ``settings`` lists these only where they matter, so that stored scenarios keep their identity.
_OPTIONAL_SETTINGS = ("origin", "edges", "tilt", "turning_angle")

# What a geographic scenario takes for the settings that it leaves out, in SI units.
_REAL_ICE: dict[str, Any] = {
    "thickness": 1.5,
    "density": 910.0,
    "restitution": 0.3,
    "speed": (0.0, 0.2),
    # With these the ice drifts at 2% of the 10 m wind, as it is observed to.
    "water_drag": 5.5e-3,
    "air_drag": 1.8e-3,
    "turning_angle": 20.0,
    "coriolis": None,
}
REAL_ICE_RADIUS = 1000.0
# Ten thousand times softer than ice. Floes of any size that meet at 0.4 m/s dent by under a tenth
# of their radius, and the step can be a hundred times longer.
_SOFT_MODULUS = 1e5
# The share of the stability limit that a step may take, which leaves room for more damping.
_STEP_SHARE = 0.5
_STEPS = (120.0, 60.0, 30.0, 20.0, 10.0, 5.0, 2.0)


def _crs_text(given: Any) -> Any:
    if isinstance(given, int):
        return f"EPSG:{given}"
    return given.to_string() if hasattr(given, "to_string") else given


def _path_text(given: Any) -> Any:
    return fspath(given) if isinstance(given, PathLike) else given


def _utc_text(given: Any) -> str | None:
    """A date in one spelling. One without a time zone is in UTC."""
    if given is None:
        return None
    try:
        moment = datetime.fromisoformat(given.isoformat() if isinstance(given, date) else given)
    except (TypeError, ValueError):
        raise FloeError(
            f'start_date cannot be {given!r:.60}. Write it as "2020-03-01" or "2020-03-01 06:00".'
        ) from None
    return (moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment).isoformat()


class PlaneSettings(BaseScenario):
    dimensions: ClassVar[int] = 2

    n_floes: int = 25
    length: Positive = Field(default_factory=lambda given: _default_side(given.get("n_floes", 1)))
    width: Positive = Field(default_factory=lambda given: given.get("length", 1.0))
    periodic: bool = False
    radius_range: tuple[Positive, Positive] | None = None
    size_exponent: NonNegative = 2.0
    friction: NonNegative = 0.4
    shear_ratio: Positive = 2 / 7

    current: FlowSetting = None
    wind: FlowSetting = None
    coriolis: float | None = 0.0
    water_density: Positive = 1027.0
    air_density: Positive = 1.275
    water_drag: NonNegative = 3e-3
    air_drag: NonNegative = 1e-3
    tilt: bool = True
    turning_angle: Annotated[float, Field(ge=0, le=60)] = 0.0

    origin: tuple[float, float] = (0.0, 0.0)
    edges: Literal["wall", "periodic", "open"] = "wall"
    coast: Annotated[str | None, BeforeValidator(_path_text)] = None
    crs: Annotated[str | None, BeforeValidator(_crs_text)] = None
    centre: tuple[Longitude, Latitude] | None = None
    start_date: Annotated[str | None, BeforeValidator(_utc_text)] = None

    outlines: OutlinesSetting = None
    shape: Literal["disk", "natural", "voronoi"] = "disk"
    # Left out, it is the share of the box that the floes cover.
    concentration: NonNegative = 0.0

    def __init__(self, /, **settings: Any) -> None:
        if settings.get("outlines") is not None:
            settings["outlines"] = outlines = _outlines_of(settings)
            settings.setdefault("n_floes", len(outlines))
        super().__init__(**settings)

    @model_validator(mode="after")
    def _fill_in(self) -> Self:
        """Settings that follow from others. They stay left out, so ``replace`` finds them anew."""
        given = self.model_fields_set
        if {"edges", "periodic"} <= given and self.periodic != (self.edges == "periodic"):
            raise FloeError(f'edges = "{self.edges}" contradicts periodic. Give only edges.')
        self._default(edges=self._implied_edges())
        self._default(periodic=self.edges == "periodic")
        if self.geographic:
            self._default(**_REAL_ICE)
            if self.radius_range is None:
                self._default(radius=REAL_ICE_RADIUS)
        self._check_sizes()
        if self.outlines is not None and self.shape == "disk":
            self._size_by(self.outlines)
        if self.geographic or self.outlines is not None:
            radii = self.radii
            side = max(_default_side(self.n_floes) * math.sqrt(np.mean(radii**2)), 5 * radii.max())
            self._default(length=float(f"{side:.3g}"))
            self._default(width=self.length)
        if self.geographic:
            self._place_on_globe()
        if "concentration" in given and "n_floes" not in given:
            self._count_floes()
        elif "concentration" in given and self.coast is None:
            self._check_cover()
        self._default(concentration=self._ice_area() / (self.length * self.width))
        self._check_fit()
        if self.outlines is None and self.shape != "disk":
            made = natural_outlines(self.radii) if self.shape == "natural" else self._cells()[0]
            vars(self)["outlines"] = made
            self._check_fit()
        if self.geographic:
            self._soften()
        return self

    def _check_sizes(self) -> None:
        if self.outlines is not None and len(self.outlines) != self.n_floes:
            raise FloeError(
                f"outlines has {len(self.outlines)} floes but n_floes is {self.n_floes}. "
                "Give one for each floe, or leave n_floes out."
            )
        if self.radius_range is not None:
            if self.radius != 1.0:
                raise FloeError("radius and radius_range both set the sizes. Give only one.")
            if self.radius_range[0] > self.radius_range[1]:
                raise FloeError(
                    f"radius_range is [smallest, largest]. Use {sorted(self.radius_range)}."
                )

    def _count_floes(self) -> None:
        if not 0 < self.concentration <= MOST_CONCENTRATION:
            raise FloeError(
                f"concentration cannot be {self.concentration:g}. Give the share of the sea that "
                f"floes cover, above 0 and up to {MOST_CONCENTRATION}."
            )
        area = self.concentration * self._sea_area()
        vars(self)["n_floes"] = count_covering(area, self._asked_radii, limits.MAX_FLOES)
        if self.n_floes > limits.MAX_FLOES:
            raise FloeError(
                f"concentration = {self.concentration:g} needs more than the limit of "
                f"{limits.MAX_FLOES:,} floes. Use larger floes or a smaller box."
            )
        if abs((cover := self._ice_area() / self._sea_area()) - self.concentration) > 0.05:
            raise FloeError(
                f"concentration = {self.concentration:g} cannot be met: with floes of these sizes "
                f"the nearest is {cover:.0%} of the sea. Use smaller floes or a larger box."
            )

    def _check_cover(self) -> None:
        """A saved scenario has both ``concentration`` and ``n_floes``, and they agree."""
        ice, sea = self._ice_area(), self._sea_area()
        if abs(ice - self.concentration * sea) > np.pi * self.radii.max() ** 2:
            raise FloeError(
                f"concentration is {self.concentration:g}, but {self.n_floes} floes cover "
                f"{ice / sea:.1%} of the sea. It stands in place of n_floes, so give only one."
            )

    def _ice_area(self) -> float:
        return float(np.pi * (self.radii**2).sum())

    def _sea_area(self) -> float:
        return self.length * self.width - (0.0 if self.land is None else self.land.area)

    def _cells(self) -> tuple[Outlines, Array]:
        from floe_env.physics.plane.voronoi import voronoi_pack

        radii = tuple(self._asked_radii(self.n_floes).tolist())
        return voronoi_pack(radii, self.region, None if self.coast is None else self._land())

    def _size_by(self, outlines: Outlines) -> None:
        """A shaped floe's radius is that of a disk of its area."""
        if self.radius_range is not None:
            raise FloeError("outlines and radius_range both set the sizes. Give only one.")
        shaped, stated = outlines.areas > 0, self.radii
        radii = np.where(shaped, np.sqrt(outlines.areas / np.pi), stated)
        if shaped.all() and "radius" in self.model_fields_set and not np.allclose(radii, stated):
            warn("radius has no effect, since the outlines give every floe its size.")
        vars(self)["radius"] = tuple(radii.tolist())

    def _default(self, **values: Any) -> None:
        vars(self).update({n: v for n, v in values.items() if n not in self.model_fields_set})

    def _implied_edges(self) -> str:
        return "periodic" if self.periodic else "open" if self.geographic else "wall"

    def _place_on_globe(self) -> None:
        if self.crs is None and self.centre is not None:
            vars(self)["crs"] = suited_crs(*self.centre)
        projection = projection_of(str(self.crs))
        if self.centre is None:
            return
        if "origin" in self.model_fields_set:
            raise FloeError("centre and origin both place the box. Give only one.")
        corner = projection.to_plane(*self.centre) - np.array(self.extent) / 2
        if not (np.abs(corner) < 1e8).all():
            raise FloeError(
                f"centre = {list(self.centre)} is off the map of this crs. Give [longitude, "
                "latitude] in that order, or leave crs out."
            )
        self._default(origin=tuple(corner.tolist()))

    def _soften(self) -> None:
        """A step that suits the modulus, or where the step is given, a modulus that suits it."""
        self._default(youngs_modulus=_SOFT_MODULUS, dt=math.inf)
        self._default(dt=_round_step(_STEP_SHARE * self.stable_dt()))
        if "youngs_modulus" not in self.model_fields_set:
            while self.dt > _STEP_SHARE * self.stable_dt():
                self._default(youngs_modulus=self.youngs_modulus / 2)

    def _check_fit(self) -> None:
        if self.edges == "open":
            return
        largest = (self.bounding_radii if self.periodic else self.radii).max()
        # In a periodic box, two floes must not be able to touch on both sides at once.
        needed = (4 if self.periodic else 2) * largest
        if min(self.extent) <= needed:
            raise FloeError(
                f"A floe of radius {largest:g} does not fit in a {self.length:g} by {self.width:g} "
                f"box. Use a length and a width above {needed:g}, or smaller floes."
            )
        if not (cover := self._ice_area() / (self.length * self.width)) < 1:
            side = math.sqrt(2 * self._ice_area())
            raise FloeError(
                f"{self.n_floes} floes would cover {cover:.0%} of the box and do not "
                f"fit. Use a length and a width such as {side:.3g}, or fewer or smaller floes."
            )

    @model_validator(mode="after")
    def _check_eddies(self) -> Self:
        for name, flow in (("current", self.current), ("wind", self.wind)):
            if flow is None or flow.eddy_speed == 0:
                continue
            if flow.eddy_size is None:
                raise FloeError(f"The {name} has an eddy_speed. Give it an eddy_size too.")
            repeats = np.array(self.extent) / (2 * flow.eddy_size)
            if self.periodic and not np.allclose(repeats, np.rint(repeats), rtol=1e-6, atol=0):
                raise FloeError(
                    f"The {name}'s eddies do not join up across the periodic edges. Make length "
                    f"and width multiples of twice eddy_size, which is {2 * flow.eddy_size:g}."
                )
        return self

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        if self.centre is not None:
            del settings["origin"]
        if self.shape == "disk":
            del settings["shape"]
        if "concentration" not in self.model_fields_set:
            del settings["concentration"]
        if self.edges == self._implied_edges():
            del settings["edges"]
        for name in () if self.geographic else _OPTIONAL_SETTINGS:
            if getattr(self, name) == PlaneSettings.model_fields[name].default:
                settings.pop(name, None)
        return settings

    @property
    def geographic(self) -> bool:
        return self.crs is not None or self.centre is not None

    @property
    def projection(self) -> Projection | None:
        """The way between positions and degrees, where the scenario is geographic."""
        return None if self.crs is None else projection_of(self.crs)

    @property
    def start_seconds(self) -> float | None:
        """``start_date`` in seconds since 1970."""
        if self.start_date is None:
            return None
        return datetime.fromisoformat(self.start_date).replace(tzinfo=UTC).timestamp()

    def coriolis_at(self, points: ArrayLike) -> Array:
        """f at (..., 2) points: ``coriolis`` where that is given, or else that of the latitude."""
        if self.coriolis is None and self.projection is not None:
            return self.projection.coriolis(points)
        return np.full(np.shape(points)[:-1], self.coriolis or 0.0)

    @property
    def hemisphere(self) -> int:
        """1 in the north and −1 in the south, by the sign of f or else by the box's latitude."""
        if not self.coriolis and self.projection is not None:
            return -1 if self.projection.coriolis(self.middle) < 0 else 1
        return -1 if (self.coriolis or 0) < 0 else 1

    @property
    def middle(self) -> Array:
        return np.add(self.origin, np.divide(self.extent, 2))

    @property
    def corner(self) -> tuple[float, ...]:
        return self.origin

    @property
    def extent(self) -> tuple[float, ...]:
        return (self.length, self.width)

    @property
    def radii(self) -> Array:
        asked = self._asked_radii(self.n_floes)
        if self.shape == "disk" or self.outlines is None:
            return asked
        # Land can cut a cell short.
        found = np.sqrt(self.outlines.areas / np.pi)
        return np.where(np.isclose(found, asked, rtol=1e-9, atol=0), asked, found)

    def _asked_radii(self, count: int) -> Array:
        if self.radius_range is None:
            return np.full(count, self.radius, dtype=np.float64)
        return power_law_radii(count, *self.radius_range, self.size_exponent)

    @property
    def inertias(self) -> Array:
        if (polygons := self.polygons) is None:
            return self.masses * self.radii**2 / 2
        return self.masses * np.where(polygons.areas > 0, polygons.gyration, self.radii**2 / 2)

    @property
    def polygons(self) -> Outlines | None:
        """Each floe's outline at angle 0. None where all floes are disks."""
        return self.outlines if self.outlines and len(self.outlines.vertices) else None

    @property
    def bounding_radii(self) -> Array:
        """How far each floe reaches from its centroid."""
        polygons = self.polygons
        return self.radii if polygons is None else np.maximum(polygons.bounding_radii, self.radii)

    @property
    def forced(self) -> bool:
        return self.current is not None or self.wind is not None or self.coriolis != 0

    @property
    def region(self) -> Region:
        low = complex(*self.origin)
        return Region(low, low + complex(*self.extent), self.periodic, self.crs)

    @property
    def map_scale(self) -> float:
        """Metres of the map to one of the Earth amid the box, as far as runs allow for that."""
        return map_scale(self.region) if self.geographic else 1.0

    def named_files(self) -> list[str]:
        names = [name for flow in (self.current, self.wind) if flow for name in flow.files]
        if self.coast is None or self.coast in NAMED_COASTS:
            return names
        beside = SHAPEFILE_PARTS if self.coast.lower().endswith(".shp") else ()
        return [*names, self.coast, *(self.coast[:-4] + ending for ending in beside)]

    def flows(self) -> Flows:
        """The current and the wind for one backend, which warns of each of their faults once."""
        flows, by_date = {"current": self.current, "wind": self.wind}, self.start_date is not None
        grids = {
            role: readers().open_grid(role, flow, self.region, by_date)
            for role, flow in flows.items()
            if flow and flow.files
        }
        return Flows(flows, grids, self.region, self.start_seconds, self.dt)

    def flow(
        self, name: Literal["current", "wind"], points: ArrayLike, time: ArrayLike = 0.0
    ) -> Array:
        """The velocity of the current or the wind at (..., 2) points; zeros if there is none."""
        flows = next((found for known, found in _RECENT_FLOWS if known is self), None)
        if flows is None or not flows.fresh:
            flows = self.flows()
            _RECENT_FLOWS[:] = [(self, flows), *_RECENT_FLOWS[:2]]
        return flows.at(name, points, time)

    @property
    def land(self) -> MultiPolygon | None:
        """The land inside the box, in the scenario's coordinates, where there is a ``coast``."""
        return None if self.coast is None else self._land().shapes

    @property
    def land_parts(self) -> tuple[tuple[str, Polygon | MultiPolygon], ...]:
        """The land by the names of the coast's features. The rest is "coast 0", "coast 1"..."""
        return () if self.coast is None else self._land().parts

    def on_land(self, points: ArrayLike) -> Mask:
        """Which of (..., 2) points are on the land inside the box."""
        points = np.asarray(points, dtype=np.float64)
        if self.coast is None:
            return np.zeros(points.shape[:-1], dtype=bool)
        import shapely

        points = into_box(points, self.domain)
        return np.asarray(shapely.contains_xy(self.land, points[..., 0], points[..., 1]))

    @property
    def domain(self) -> Domain:
        coast = NO_COAST if self.coast is None else self._land().coast
        return Domain(
            *self.origin, self.length, self.width, self.periodic, self.edges == "wall", coast
        )

    def _land(self) -> Land:
        from floe_env.physics.plane.land import land_in

        # A power of two, so that packs of other floes in the same box share their land.
        own = self.bounding_radii if self.shape == "disk" else self._asked_radii(self.n_floes)
        region, reach = self.region, 2.0 ** np.ceil(np.log2(4 * own.max()))
        if self.coast != "current":
            features = readers().read_land(str(self.coast), region, reach)
        elif self.current is None or not self.current.files:
            raise FloeError('coast = "current" takes the land from the current\'s file. Give one.')
        else:
            features = readers().land_of_current(self.current, region, self.start_date is not None)
        return land_in(features, region, reach)


# By identity, since hashing a scenario with thousands of radii would cost more than the answer.
_RECENT_FLOWS: list[tuple[PlaneSettings, Flows]] = []


def _outlines_of(settings: dict[str, Any]) -> Outlines:
    """A file is read here, once, so that the scenario carries its shapes wherever it goes."""
    given = settings["outlines"]
    if isinstance(given, str | PathLike):
        crs, centre = _crs_text(settings.get("crs")), settings.get("centre", ())
        if crs is None and np.shape(centre) == (2,):
            crs = suited_crs(*centre)
        return readers().read_outlines(fspath(given), crs and projection_of(str(crs)).crs)
    if isinstance(given, Outlines):
        return given
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise FloeError(f"outlines cannot be {given!r:.60}. Give a file, or a list of arrays.")
    return Outlines(given)


def _round_step(longest: float) -> float:
    """The longest step up to ``longest`` that divides an hour, and at most two minutes."""
    step = next((step for step in _STEPS if step <= longest), 1.0)
    while step > longest:
        step /= 2
    return step


def _default_side(n_floes: int) -> float:
    return 5.0 * math.ceil(math.sqrt(n_floes))
