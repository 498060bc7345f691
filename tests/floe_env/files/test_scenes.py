"""Masks and outlines as starts, and GeoJSON as output."""

import json

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image

from floe_env import (
    FloeError,
    FloeWarning,
    Scenario2D,
    Trajectory,
    outlines,
    read_tracks,
    write_tracks,
)
from floe_env.files import masks
from floe_env.files.scenes import is_scene, read_scene, start_from_scene

PIXEL, CORNER = 100.0, (6e5, -9e5)
ROW, COLUMN = np.mgrid[:60, :80]


@pytest.fixture
def tiff(tmp_path):
    def save(values, name="mask.tif", tags=None, **options):
        bands = np.array(values, ndmin=3)
        place = rasterio.Affine(PIXEL, 0, CORNER[0], 0, -PIXEL, CORNER[1])
        options = {"crs": "EPSG:3413", "transform": place, "dtype": bands.dtype} | options
        sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        with rasterio.open(tmp_path / name, "w", driver="GTiff", **sizes, **options) as file:
            file.write(bands)
            file.update_tags(**tags or {})
        return tmp_path / name

    return save


@pytest.fixture
def geojson(tmp_path):
    def save(shapes, properties=None, name="floes.geojson"):
        features = [
            {"type": "Feature", "geometry": shape.__geo_interface__, "properties": own}
            for shape, own in zip(shapes, properties or [{}] * len(shapes), strict=True)
        ]
        (tmp_path / name).write_text(
            json.dumps({"type": "FeatureCollection", "features": features})
        )
        return tmp_path / name

    return save


def three_floes():
    """An L, a disk with a hole, and a square that meets the L at a corner; and a speck."""
    mask = (np.hypot(ROW - 40, COLUMN - 55) < 15).astype(np.uint8)
    mask[5:25, 5:15] = mask[15:25, 15:30] = mask[25:31, 30:36] = mask[55, 2:4] = 1
    mask[38:41, 53:56] = 0
    return mask


def shapes_of(start):
    return np.array(outlines(start.scenario, start.state))


def test_a_mask_gives_its_floes_where_they_are_with_their_areas(tiff):
    start = start_from_scene(tiff(three_floes(), "fram_2021-06-05.tif"))
    square, bent, disk = sorted(shapes_of(start), key=lambda shape: shape.area)
    pixels = [36, 350, np.sum(np.hypot(ROW - 40, COLUMN - 55) < 15)]
    assert shapely.area([square, bent, disk]) == pytest.approx(np.multiply(pixels, PIXEL**2))
    assert square.bounds == pytest.approx((603_000, -903_100, 603_600, -902_500))
    assert (len(bent.exterior.coords), disk.centroid.x) == (7, pytest.approx(605_550))
    assert len(disk.exterior.coords) < 25
    assert (start.scenario.crs, start.scenario.start_date) == ("EPSG:3413", "2021-06-05T00:00:00")
    assert "Dropped 1 floe as too small" in start.notes[0]
    assert start.notes[1] == "Filled the holes in 1 floe."


def test_a_mask_may_be_turned_on_its_map(tiff):
    place = rasterio.Affine(80, -60, CORNER[0], 60, 80, CORNER[1])
    square = min(read_scene(tiff(three_floes(), transform=place)).polygons, key=shapely.area)
    assert square.centroid.coords[0] == pytest.approx(np.add(CORNER, (960, 4220)), abs=1e-3)


@pytest.mark.parametrize("dtype", [np.uint16, np.int64, np.float32])
def test_labels_part_floes_that_touch_and_simplifying_makes_no_overlap(dtype, tiff):
    sites = np.random.default_rng(3).uniform(0, (60, 80), (12, 2))
    labels = 10 + np.hypot(ROW[..., None] - sites[:, 0], COLUMN[..., None] - sites[:, 1]).argmin(-1)
    labels[:3] = 999
    start = start_from_scene(tiff(labels.astype(dtype), nodata=999))
    shapes = shapes_of(start)
    assert sorted(start.names) == [str(label) for label in range(10, 22)]
    assert shapely.area(shapes).sum() == pytest.approx(57 * 80 * PIXEL**2, rel=0.02)
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "tags", "given", "date"),
    [
        ("a_20200229T1215_b.tif", {"TIFFTAG_DATETIME": "2025:01:01 00:00:00"}, None, "02-29T12:15"),
        ("MOD.A2020061.0835.tif", {}, None, "03-01T08:35"),
        ("a_2019-01-01.tif", {"ACQUISITION_DATE": "2020-05-06T09:00+02:00"}, None, "05-06T07:00"),
        ("a.tif", {"TIFFTAG_DATETIME": "2020:07:08 10:11:00"}, None, "07-08T10:11"),
        ("tile_12345678.tif", {}, "2020-04-05 06:00", "04-05T06:00"),
        ("2020_04_05.tif", {}, "2020-04-05 13:00", "04-05T13:00"),
    ],
)
def test_the_file_or_its_name_dates_a_scene_or_else_the_start_time(name, tags, given, date, tiff):
    assert read_scene(tiff(three_floes(), name, tags), given).date == f"2020-{date}:00"


def test_a_start_time_that_the_scene_overrules_says_so(tiff):
    with pytest.warns(FloeWarning, match="start_time has no effect"):
        assert read_scene(tiff(three_floes(), "20200405.tif"), "2021-01-01").date[:4] == "2020"


def test_a_date_that_cannot_be_read_says_so_and_names_are_plain_text(geojson):
    path = geojson([shapely.box(5, 80, 6, 80.1)], [{"date": "03/04/2020", "name": "\x1b[32mA\n1"}])
    with pytest.warns(FloeWarning, match="'03/04/2020' is not used"):
        assert read_scene(path).names == ("A 1",)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_a_map_that_stretches_gives_way_to_one_that_does_not(crs, tiff):
    # At 70°N, a pixel of 0.001° is 38.19 by 111.56 m, and one of 100 m of Mercator is 34.28 m.
    degrees = crs == "EPSG:4326"
    size, corner = (1e-3, (179.97, 70.02)) if degrees else (100.0, (0, 11_070_700))
    place = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    scene = read_scene(tiff(three_floes(), crs=crs, transform=place))
    each = 38.19 * 111.56 if degrees else 34.28**2
    assert sorted(shapely.area(scene.polygons))[1] == pytest.approx(350 * each, rel=3e-3)


NO_MASKS = {
    "shades of grey": np.random.default_rng(0).integers(1, 255, ROW.shape, np.uint8),
    "picture in shades": (1 + (ROW + COLUMN) // 5).astype(np.uint8),
    "picture of 3 bands": np.array([three_floes(), 0 * ROW, 0 * ROW], np.uint8),
    "values such as 0.6": 0.6 * three_floes(),
    "holds no floe": 0 * three_floes(),
    "as water would": 1 - three_floes(),
    "Every floe .* is too small": ((ROW + COLUMN) % 2).astype(np.uint8),
}


@pytest.mark.parametrize("cause", NO_MASKS)
def test_a_picture_that_is_no_mask_is_refused(cause, tiff):
    with pytest.raises(FloeError, match=cause):
        read_scene(tiff(NO_MASKS[cause]))


def test_a_picture_with_no_place_or_past_the_limit_is_refused(tiff, tmp_path, monkeypatch):
    for name in ("plain.tif", "plain.png"):
        Image.fromarray(three_floes()).save(tmp_path / name)
        assert is_scene(tmp_path / name)
        with pytest.raises(FloeError, match="no place on Earth"):
            read_scene(tmp_path / name)
    with pytest.raises(FloeError, match="names no projection"):
        read_scene(tiff(three_floes(), crs=None))
    assert read_scene(tiff(three_floes(), crs=None), crs="EPSG:3976").crs == "EPSG:3976"
    (path := tiff(three_floes(), "cut.tif")).write_bytes(path.read_bytes()[:2000])
    with pytest.raises(FloeError, match="cannot be read as a GeoTIFF"):
        read_scene(path)
    monkeypatch.setattr(masks, "MAX_PIXELS", 4000)
    with pytest.raises(FloeError, match="80 by 60 pixels, past the limit"):
        read_scene(tiff(three_floes()))


@pytest.mark.parametrize("name", ["floes.shp", "floes.gpkg"])
def test_outlines_come_with_their_names_and_date(name, tmp_path):
    shapes = shapely.to_wkb(
        [shapely.box(1e6, 1e6, 1.002e6, 1.001e6), shapely.box(9e5, 1e6, 9.1e5, 1.01e6)]
    )
    fields = [np.array([7, 9]), np.array(["2022-11-03"] * 2, "datetime64[D]")]
    options = {"geometry_type": "Polygon", "crs": "EPSG:3976"}
    pyogrio.raw.write(tmp_path / name, shapes, fields, ["Floe_ID", "date"], **options)
    start = start_from_scene(tmp_path / name, {"start_date": "2022-11-02", "radius": 5.0})
    assert (start.names, start.state.time) == (("7", "9"), 86_400)
    assert start.scenario.radii == pytest.approx(np.sqrt(np.array([2e6, 1e8]) / np.pi))
    assert "radius had no effect" in start.notes[-1]
    assert Scenario2D(outlines=tmp_path / name).outlines == start.scenario.outlines


def test_the_sample_scene_starts_by_its_name():
    start = start_from_scene("ice-edge")
    assert is_scene("ice-edge")
    assert start.scenario.start_date == "2024-03-15T12:00:00"
    assert not len(start.scenario.overlaps(start.state.position, angle=start.state.angle)[0])


def test_faulty_outlines_are_mended_or_dropped_and_small_overlaps_stay(geojson):
    bow = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    squares = [shapely.box(x, 0, x + side, 4) for x, side in ((10, 4), (13.9, 4), (14, 3))]
    path = geojson([bow, *squares, shapely.box(20, 0, 30, 1e-4)], [{"name": n} for n in "abcde"])
    start = start_from_scene(path, {"width": 40, "length": 40, "origin": (-5, -5)})
    assert not start.scenario.geographic
    assert start.names == ("a", "a.2", "b", "c")
    assert shapely.area(shapes_of(start)) == pytest.approx([4, 4, 16, 16], rel=1e-4)
    assert [note.split()[0] for note in start.notes[:3]] == ["Repaired", "Dropped", "Dropped"]


def test_a_run_across_the_date_line_goes_out_as_geojson_and_comes_back(tmp_path):
    bent = 1e3 * np.array([(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)])
    scenario = Scenario2D(outlines=[bent, None], centre=(180, -70), length=1e5)
    position = np.array([[[[-9e3, 0], [9e3, 0]], [[0, 500], [np.nan] * 2]]])
    angle = np.array([[[0, 0], [2.0, np.nan]]])
    labels = {"names": ("L", "O"), "start_date": "2021-02-03T00:00:00", "crs": scenario.crs}
    tracks = Trajectory(
        np.array([0, 60.0]), position, 0 * position, angle, angle, scenario=scenario, **labels
    )
    write_tracks(path := tmp_path / "run.geojson", tracks)

    features = json.loads(path.read_text())["features"]
    assert [(f["properties"]["floe"], f["properties"]["date"][11:]) for f in features] == [
        ("L", "00:00:00Z"),
        ("O", "00:00:00Z"),
        ("L", "00:01:00Z"),
    ]
    cut = shapely.geometry.shape(features[2]["geometry"])
    assert all(part.exterior.is_ccw and part.length < 1 for part in cut.geoms)
    scene = read_scene(path, crs=scenario.crs)
    (true, _), (found,) = outlines(scenario, tracks.states(1)), scene.polygons
    assert (found ^ true).area < 1e-3 * true.area
    assert (scene.names, scene.date) == (("L",), "2021-02-03T00:01:00")
    assert read_scene(path, "2021-02-03").names == ("L", "O")


def test_geojson_dates_are_in_utc_whatever_zone_the_tracks_have(tmp_path):
    start = "2021-02-03T00:30:00+02:00"
    tracks = Trajectory(np.zeros(1), np.ones((1, 1, 1, 2)), start_date=start)
    write_tracks(path := tmp_path / "points.geojson", tracks)
    (feature,) = json.loads(path.read_text())["features"]
    assert feature["properties"]["date"] == "2021-02-02T22:30:00Z"


def test_a_mask_given_as_tracks_names_the_commands_that_take_it(tiff):
    with pytest.raises(FloeError, match=r"a mask or outlines, and holds no tracks\. `floe link`"):
        read_tracks(tiff(three_floes()))
