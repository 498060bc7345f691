"""Tracks as GeoJSON, with a feature for each floe and frame (RFC 7946)."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.files.period import date_after, utc
from floe_env.ocean.projection import projection_of
from floe_env.physics.plane.outlines import placed
from floe_env.physics.trajectory import Sightings, Trajectory
from floe_env.report import json_ready

# A feature of 64 vertices beside the 48 bytes that its floe has in the arrays.
BYTES_PER_BYTE = 40
# A centimetre, and less towards the poles.
_DEGREE_DECIMALS = 7


class GeoJsonWriter:
    """Appends frames of outlines, or of points where the tracks have no scenario.

    On the globe they are in degrees, and cut at the date line. Else they keep their coordinates.
    """

    def __init__(self, path: Path, first: Trajectory) -> None:
        if first.dimensions == 1:
            raise FloeError("Floes on a line have no outlines for GeoJSON. Use .nc or .csv.")
        self._first, self._separator = first, "\n"
        self._start = first.start_date and utc(first.start_date).isoformat()
        head: dict[str, Any] = {"type": "FeatureCollection"}
        head |= {} if first.crs else {"crs": None}
        head["provenance"] = json_ready(first.attributes)
        self._file = path.open("w", encoding="utf-8")
        self._file.write(json.dumps(head, default=str)[:-1] + ', "features": [')

    def append(self, chunk: Trajectory) -> None:
        first = self._first
        for run in range(chunk.n_runs):
            rows = chunk.sightings(run)
            rows = rows.select(rows.seen)
            for frame in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows.time)) + 1):
                if not len(frame):
                    continue
                now = rows.select(frame)
                common: dict[str, Any] = {"time": float(now.time[0])}
                if self._start is not None:
                    common = {"date": date_after(self._start, common["time"]) + "Z"} | common
                common |= {"run": run} if chunk.n_runs > 1 else {}
                for floe, geometry in zip(now.floe.tolist(), self._geometries(now), strict=True):
                    own = {"floe": first.names[floe] if first.names else floe} | common
                    self._file.write(
                        f'{self._separator}{{"type":"Feature","properties":{json.dumps(own)},'
                        f'"geometry":{geometry}}}'
                    )
                    self._separator = ",\n"

    def close(self) -> None:
        with self._file:
            self._file.write("\n]}\n")

    abandon = close

    def _geometries(self, rows: Sightings) -> Any:
        import shapely
        from shapely.geometry.polygon import orient

        from floe_env.files.vectors import on_flat_map
        from floe_env.physics.plane.scenario import Scenario2D

        scenario, crs = self._first.scenario, self._first.crs
        if isinstance(scenario, Scenario2D):
            position, angle = np.full(scenario.floe_shape, np.nan), np.zeros(scenario.n_floes)
            position[rows.floe] = rows.position
            angle[rows.floe] = 0 if rows.angle is None else rows.angle
            shapes = placed(scenario.polygons, scenario.radii, position, angle)[rows.floe]
        else:
            shapes = shapely.points(rows.position)
        if crs is not None:
            to_degrees = projection_of(crs).to_degrees
            shapes = shapely.transform(
                shapes, lambda points: np.column_stack(to_degrees(points)).round(_DEGREE_DECIMALS)
            )
            for k in np.flatnonzero(np.ptp(shapely.bounds(shapes)[:, ::2], axis=1) > 180):
                parts = [orient(part) for part in on_flat_map(shapes[k])]
                shapes[k] = parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
        return shapely.to_geojson(shapes)
