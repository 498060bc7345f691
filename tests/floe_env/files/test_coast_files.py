"""Coasts in each format and on any part of the globe."""

import json
import pickle
import zipfile

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

from floe_env import FloeError, FloeWarning, Scenario2D, load_scenario
from floe_env.runtime import shipping

ISLAND, PIER = shapely.box(60.0, 81.0, 61.0, 81.2), shapely.box(60.4, 80.95, 60.5, 81.05)
PROBES = [(60.2, 81.1), (60.45, 80.97), (60.2, 80.97)]


def box(coast, centre=(60.5, 81.0), length=1e5):
    return Scenario2D(n_floes=1, centre=centre, length=length, coast=coast)


def dry(scenario, points):
    return scenario.on_land(scenario.projection.to_plane(*np.transpose(points))).tolist()


def by_gdal(path, crs="EPSG:4326", **options):
    into = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = shapely.transform(
        shapely.segmentize([ISLAND, PIER], 0.01), lambda points: np.column_stack(into(*points.T))
    )
    names = [np.array([None, "Pier Ø"], dtype=object)]
    options |= {"geometry_type": "Polygon", "crs": crs}
    pyogrio.raw.write(path, shapely.to_wkb(shapes), names, ["NAME"], **options)
    return path


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
@pytest.mark.parametrize("name", ["land.shp", "land.gpkg", "land.geojson"])
def test_every_format_gives_the_same_land_with_its_names(name, crs, tmp_path):
    scenario = box(by_gdal(tmp_path / name, crs))
    assert dry(scenario, PROBES) == [True, True, False]
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter((ISLAND | PIER).segmentize(0.01))[0]
    assert scenario.land.area == pytest.approx(abs(true), rel=1e-4)
    parts = dict(scenario.land_parts)
    assert list(parts) == ["coast 0", "Pier Ø"]
    assert sum(part.area for part in parts.values()) == pytest.approx(scenario.land.area, rel=1e-5)


def test_a_shapefile_may_be_zipped_alone_or_on_a_worker_without_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(shipping, "_ARRIVED", {})
    path = by_gdal(tmp_path / "a.shp", "EPSG:3413")
    parts, sent = list(tmp_path.iterdir()), shipping.pack_with_files(box(path))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"data/{part.name}")
            part.unlink()
    lone = by_gdal(tmp_path / "b.shp")
    for ending in (".shx", ".dbf", ".prj"):
        lone.with_suffix(ending).unlink()
    for scenario in (pickle.loads(sent), box(tmp_path / "a.zip"), box(lone)):
        assert dry(scenario, PROBES) == [True, True, False]
    assert not lone.with_suffix(".shx").exists()
    lone.write_bytes(lone.read_bytes()[:-40])
    with pytest.raises(FloeError, match="cut off"):
        dry(box(lone), PROBES)


def test_among_layers_only_one_that_is_called_land_is_taken(tmp_path):
    path = by_gdal(by_gdal(tmp_path / "map.gpkg", layer="sea"), layer="lakes")
    with pytest.raises(FloeError, match="2 layers of polygons: sea, lakes"):
        dry(box(path), PROBES)
    assert dry(box(by_gdal(path, layer="Land")), PROBES) == [True, True, False]


RINGS = {
    "across the date line, with a lake": (
        [
            [(176, -71), (-177, -71), (-177, -69), (176, -69)],
            [(179.8, -70.1), (-179.8, -70.1), (-179.8, -69.9), (179.8, -69.9)],
        ],
        (180, -70),
        [(179, -70), (-178, -70)],
        [(180, -70), (174, -70)],
    ),
    "across Greenwich, from 0 to 360": (
        [[(357, 75), (2, 75), (2, 76), (357, 76)]],
        (0, 75),
        [(0, 75.5)],
        [(5, 75.5)],
    ),
    "round a pole": (
        [[(lon, -88 + 0.3 * np.sin(np.radians(lon))) for lon in range(-180, 181, 20)]],
        (0, -90),
        [(0, -89.99), (180, -88.5), (90, -87.8)],
        [(-90, -88.2)],
    ),
    "a belt that was cut to a flat map": (
        [[(-180, 87), (180, 87), (180, 88), (0, 88.5), (-180, 88)]],
        (0, 90),
        [(180, 87.5), (0, 88.2)],
        [(0, 89.9), (90, 86.8)],
    ),
    "a wide box": (
        [[(-100, 87), (100, 87), (100, 88), (-100, 88)]],
        (0, 90),
        [(0, 87.5)],
        [(180, 87.5)],
    ),
}


@pytest.mark.parametrize("kind", RINGS)
def test_a_ring_encloses_what_it_is_meant_to(kind, tmp_path):
    (shell, *holes), centre, land, sea = RINGS[kind]
    (path := tmp_path / "land.json").write_text(shapely.to_geojson(shapely.Polygon(shell, holes)))
    assert dry(box(path, centre, 8e5), land + sea) == [True] * len(land) + [False] * len(sea)


def test_features_may_come_one_on_each_line(tmp_path):
    lines = [
        json.dumps({"type": "Feature", "geometry": s.__geo_interface__}) for s in (ISLAND, PIER)
    ]
    (path := tmp_path / "land.geojsonl").write_text("\n".join(lines))
    assert dry(box(path), PROBES) == [True, True, False]


@pytest.mark.parametrize(
    ("centre", "land", "sea"),
    [
        ((180, 71), [(179.5, 71.2), (-179, 71.2)], [(178, 70.4)]),
        ((-87, 47), [(-88, 46)], [(-87, 47.5)]),
    ],
)
def test_the_world_has_wrangel_island_and_lake_superior(centre, land, sea, tmp_path):
    (path := tmp_path / "a.toml").write_text(
        f'centre = {list(centre)}\nlength = 4e5\ncoast = "World"'
    )
    scenario = load_scenario(path)
    assert dry(scenario, land + sea) == [True] * len(land) + [False] * len(sea)
    assert scenario.named_files() == []


def test_the_world_needs_a_place_and_a_box_that_it_can_resolve():
    with pytest.raises(FloeError, match="needs a place on the globe"):
        Scenario2D(coast="world").on_land([0, 0])
    with pytest.warns(FloeWarning, match="coarse for a box of 15 km"):
        box("world", (15.6, 78.25), 15e3).on_land([0, 0])


def test_floes_that_start_on_land_are_named(tmp_path):
    scenario = box(by_gdal(tmp_path / "land.gpkg"))
    position = scenario.projection.to_plane(*np.transpose(PROBES[::-1]))
    scenario.warn_if_on_land(position[:1])
    with pytest.warns(FloeWarning, match=r"2 floe.* on land.*, such as floe b at 80\.97°N"):
        scenario.warn_if_on_land(position[None], "abc")
