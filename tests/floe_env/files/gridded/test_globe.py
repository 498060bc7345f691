"""Grids on the globe. All hold one flow that is smooth everywhere: a turn about a tilted axis."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning, Scenario2D

AXIS = np.array([6.0, -7.0, 3.0])
STEREO = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=58 +R=6371000"
STEREO_CF = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 58.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
    "earth_radius": 6371000.0,
}
SVALBARD = (5.0, 79.0)


def east_north(lon, lat):
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], -1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], -1)
    return north @ AXIS, -east @ AXIS


def along_axes(crs, lon, lat):
    """The flow along a conformal map's x and y, by PROJ's own angle between the two norths."""
    turn = np.radians(pyproj.Proj(crs).get_factors(lon, lat).meridian_convergence)
    east, north = east_north(lon, lat)
    return east * np.cos(turn) - north * np.sin(turn), east * np.sin(turn) + north * np.cos(turn)


def box(centre=SVALBARD, **settings):
    return Scenario2D(n_floes=1, centre=centre, **{"length": 2e5} | settings)


def points_in(scenario):
    return scenario.origin + np.random.default_rng(0).uniform(0, scenario.length, (200, 2))


def error(scenario):
    points = points_in(scenario)
    true = along_axes(scenario.crs, *pyproj.Proj(scenario.crs)(*points.T, inverse=True))
    return np.abs(scenario.flow("wind", points).T - true).max()


def degree_grid(lon=None, lat=None):
    lon = np.arange(0, 360, 2.0) if lon is None else lon
    lat = np.arange(90, -91, -2.0) if lat is None else lat
    u, v = east_north(lon, lat[:, None])
    axes = ("latitude", "longitude")
    return xr.Dataset({"u10": (axes, u), "v10": (axes, v)}, {"latitude": lat, "longitude": lon})


def map_grid(mapping=None, *, relative=True, degrees=False):
    x, y = np.arange(-1300e3, -600e3, 20e3), np.arange(-1000e3, -350e3, 20e3)
    lon, lat = pyproj.Proj(STEREO)(*np.meshgrid(x, y), inverse=True)
    values = along_axes(STEREO, lon, lat) if relative else east_north(lon, lat)
    names = ("x_wind", "y_wind") if relative else ("eastward_wind", "northward_wind")
    km = {"units": "km"}
    data = xr.Dataset(coords={"X": ("X", x / 1e3, km), "Y": ("Y", y / 1e3, km)})
    for key, name, part in zip("ab", names, values, strict=True):
        data[key] = ("Y", "X"), part, {"standard_name": name}
        if mapping is not None:
            data[key].attrs["grid_mapping"], data["map"] = "map", ((), 0, mapping)
    return data.assign_coords(lon=(("Y", "X"), lon), lat=(("Y", "X"), lat)) if degrees else data


def curved(**options):
    return map_grid(degrees=True, **options).drop_vars(["X", "Y"]).rename(X="i", Y="j")


def rotated_pole():
    pole = {"grid_north_pole_latitude": 6.55, "grid_north_pole_longitude": 0.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    system = pyproj.CRS.from_cf(pole)
    to_globe = pyproj.Transformer.from_crs(system, system.source_crs, always_xy=True)
    x, y = np.arange(-6, 6, 0.4), np.arange(12, 23, 0.4)
    u, v = east_north(*to_globe.transform(*np.meshgrid(x, y)))
    axes = {"rlon": (x, "grid_longitude"), "rlat": (y, "grid_latitude")}
    return xr.Dataset(
        {"uas": (("rlat", "rlon"), u), "vas": (("rlat", "rlon"), v), "pole": ((), 0, pole)},
        {name: (name, a, {"standard_name": label}) for name, (a, label) in axes.items()},
    )


def false_origin():
    data = map_grid(STEREO_CF | {"false_easting": 4000.0})
    return data.assign_coords(X=("X", data.X.values + 4000, data.X.attrs))


GRIDS = {
    "degrees": degree_grid,
    "from -180, ascending": lambda: degree_grid(np.arange(-180, 181, 2.0), np.arange(60, 90.0)),
    "a cut across Greenwich": lambda: degree_grid(np.r_[0:30:2.0, 340:360:2.0]),
    "transposed": lambda: degree_grid().transpose("longitude", "latitude"),
    "CF mapping": lambda: map_grid(STEREO_CF),
    "false origin in km": false_origin,
    "PROJ text": lambda: map_grid({"proj4_string": STEREO}),
    "PROJ text of the file": lambda: map_grid().assign_attrs(proj4=STEREO + " +units=km"),
    "mapped, east and north": lambda: map_grid(STEREO_CF, relative=False),
    "mapped, descending": lambda: map_grid(STEREO_CF).isel(Y=slice(None, None, -1)),
    "a wrong mapping beside degrees": lambda: map_grid({"proj4": "EPSG:3413"}, degrees=True),
    "curvilinear": curved,
    "curvilinear, from the top": lambda: curved().isel(j=slice(None, None, -1)),
    "curvilinear, east and north": lambda: curved(relative=False),
    "rotated pole": rotated_pole,
}


@pytest.mark.parametrize("kind", GRIDS)
def test_every_kind_of_grid_gives_the_same_wind(kind, saved):
    assert error(box(wind=saved(GRIDS[kind]()), length=1e5)) < 0.01


@pytest.mark.parametrize("centre", [(0, 70), (180, -65), (0, 90), (40, -89.5)])
@pytest.mark.parametrize("kind", ["nodes", "cell centres", "curvilinear"])
def test_seams_and_poles_are_nothing_special(centre, kind, saved):
    centres = np.arange(-179, 180, 2.0), np.arange(-89.9, 90, 0.2)
    data = degree_grid() if kind == "nodes" else degree_grid(*centres)
    if kind == "curvilinear":
        data = data.sel(latitude=slice(centre[1] - 3, centre[1] + 3))
        lat, lon = (part.variable for part in xr.broadcast(data.latitude, data.longitude))
        data = data.drop_vars(["latitude", "longitude"]).assign_coords(lon=lon, lat=lat)
        data = data.rename(u10="uas", v10="vas", latitude="j", longitude="i")
    # A curvilinear grid does not say that its ends meet, so there the nearer end holds.
    assert error(box(centre, wind=saved(data))) < (0.1 if kind == "curvilinear" else 0.02)


@pytest.mark.parametrize("crs", ["EPSG:3413", None])
def test_two_numbers_are_east_and_north_wherever_the_floe_is(crs):
    scenario = box((120, 80), crs=crs, wind=(10, -3), length=1e6)
    points = points_in(scenario)
    found = scenario.projection.turned_to_globe(scenario.flow("wind", points), points)
    np.testing.assert_allclose(found, [[10, -3]] * len(points), atol=1e-3)


def test_components_that_say_nothing_are_not_guessed_in_silence(saved):
    data = curved().rename(a="u10", b="v10").drop_attrs()
    with pytest.warns(FloeWarning, match="taken to point east"):
        assert error(box(wind=saved(data))) > 1
    assert error(box(wind={"file": saved(data), "components": "grid"})) < 0.01


@pytest.mark.parametrize("grid", [curved, lambda: map_grid(STEREO_CF)])
def test_a_grid_may_cover_a_small_part_of_the_box(grid, saved):
    wide = box(wind=saved(grid()), length=4e6)
    near = points_in(box())
    np.testing.assert_allclose(
        wide.flow("wind", near), box(wind=wide.wind).flow("wind", near), atol=0.01
    )
    far = wide.projection.to_plane(-20, 70)
    with pytest.warns(FloeWarning, match=r"off the wind's grid at 70.00°N 20.00°W at time 60"):
        assert np.isfinite(wide.flow("wind", far, 60)).all()
    wide.flow("wind", far)


@pytest.mark.parametrize("grid", [curved, lambda: map_grid(STEREO_CF)])
def test_the_land_is_the_cells_without_values(grid, saved):
    data = grid().rename(a="u", b="v")
    data.u.attrs["standard_name"] = "x_sea_water_velocity"
    data.v.attrs["standard_name"] = "y_sea_water_velocity"
    dry = np.random.default_rng(1).random(data.u.shape) < 0.3
    data.u.values[dry] = np.nan
    scenario = box(current=saved(data))
    points = points_in(scenario)
    x, y = pyproj.Proj(STEREO)(*scenario.projection.to_degrees(points))
    cell = np.rint([(y + 1000e3) / 20e3, (x + 1300e3) / 20e3]).astype(int)
    found = scenario.replace(coast="current").on_land(points)
    np.testing.assert_array_equal(found, dry[*cell])


FAULTS = {
    "does not reach the box": lambda: degree_grid(lat=np.arange(-80, -60.0)),
    "grid mapping 'map' is absent or cannot": lambda: map_grid({"grid_mapping_name": "odd"}),
    "_FillValue": lambda: degree_grid().where(lambda data: data.longitude != 4, -999),
    "only missing values": lambda: degree_grid().where(lambda data: data.latitude < 0),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_grid_that_cannot_serve_the_box_is_refused(cause, saved):
    with pytest.raises(FloeError, match=rf"flow\.nc: .*{cause}"):
        error(box(wind=saved(FAULTS[cause]())))


def test_degrees_can_overrule_a_projection_that_is_nearly_right(saved):
    data = map_grid(STEREO_CF, degrees=True)
    path = saved(data.assign_coords(X=("X", data.X.values + 30, data.X.attrs)))
    assert error(box(wind={"file": path, "placed_by": "degrees"})) < 0.01 < error(box(wind=path))
