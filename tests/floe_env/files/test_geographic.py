"""Longitudes and latitudes, in the forms that buoys, archives and people write."""

import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pyproj
import pytest
import xarray as xr

from floe_env import FloeError, FloeWarning
from floe_env.files import match_tracks, read_tracks, write_tracks
from floe_env.ocean.projection import projection_of

# Two buoys in the Ross Sea that cross the date line and the end of a leap year.
START = datetime(2020, 12, 31, 15)
FIXES = [
    (f, 3 * k, 179.5 + f / 4 + k / 8, -75.25 - f / 2 + k / 64) for k in range(6) for f in (0, 1)
]
FLOE, HOURS, EAST, LAT = map(np.array, zip(*FIXES, strict=True))
LON = (EAST + 180) % 360 - 180


def table(header, form):
    rows = [header]
    for f, hours, east, lon, lat in zip(FLOE, HOURS.tolist(), EAST, LON, LAT, strict=True):
        t = START + timedelta(hours=hours)
        rows.append(
            form.format(
                f=f + 71, t=t, east=east, lon=lon, lat=lat, south=-lat, size=abs(lon),
                side="WE"[int(lon > 0)], whole=int(-lat), minutes=-lat % 1 * 60,
                doy=t.timetuple().tm_yday + t.hour / 24, unix=t.replace(tzinfo=UTC).timestamp(),
                hours=hours, seconds=-lat * 60 % 1 * 60, full=int(-lat % 1 * 60),
            )
        )  # fmt: skip
    return "\n".join(rows) + "\n"


def assert_fixes(tracks, names=("71", "72")):
    rows = tracks.sightings()
    lon, lat = projection_of(tracks.crs).to_degrees(rows.position)
    np.testing.assert_allclose([lon % 360, lat], [EAST, LAT], atol=1e-7, rtol=0)
    np.testing.assert_equal([rows.floe, rows.time], [FLOE, 3600 * HOURS])
    assert (tracks.names, tracks.start_date) == (names, START.isoformat())


CLEAN = table("date,floe,lon,lat", "{t},{f},{lon},{lat}")
FORMS = {
    "clean": CLEAN,
    "units": table("Buoy;UTC;Latitude (deg N);Longitude [°E]", "{f};{t};{lat};{lon}"),
    "degrees as x and y": table("time,id,x (deg),y (deg)", "{t},{f},{lon},{lat}"),
    "letters": table("time,id,lon,lat", "{t},{f},{size}°{side},{south} S"),
    "minutes": table("time,id,lon,lat", "{t},{f},{lon},S {whole}°{minutes}'"),
    "seconds": table("time,id,lon,lat", "{t},{f},{lon},{whole}°{full}'{seconds}″ S"),
    "columns of letters": table("time,id,lon,EW,lat,NS", "{t},{f},{size},{side},{south},S"),
    "counted south": table("time,id,lon,lat (°S)", "{t},{f},{lon},{south}"),
    "day of the year": table("BuoyID Year POS_DOY Lat Lon", "{f} {t.year} {doy} {lat} {east}")
    + "71 2021 1.5 -999 -999\n72 2021 1.5 -90 -180\n",
    "year and day": table("%id year day lon(E+) lat(N+)", "{f} {t.year} {doy} {lon} {lat}")
    + "%endofdat\n",
    "calendar": table("id YYYY MM DD hh mm lat lon", "{f} {t:%Y %m %d %H %M} {lat} {lon}"),
    "hhmm": table("id YY MM DD hhmm lat lon", "{f} {t:%y %m %d %H%M} {lat} {lon}"),
    "epoch": table("Epoch Time,Asset Name,Latitude,Longitude", "{unix},{f},{lat},{lon}"),
    "hours since": table("t (h since 2020-12-31 15:00),id,lon,lat", "{hours},{f},{lon},{lat}"),
    "ERDDAP": table(
        "ID,longitude,latitude,time,ve\n,degrees_east,degrees_north,UTC,m/s",
        "{f},{lon},{lat},{t:%Y-%m-%dT%H:%M:%SZ},0.1",
    ),
    "Argos": table("Platform ID No.;Lat;Lon;Loc. date;Msg Date", "{f};{lat};{lon};{t};x"),
    "other positions": table("date,id,x_pixel,y_pixel,lon,lat", "{t},{f},3,4,{lon},{lat}"),
    "unsorted and repeated": "\n".join(CLEAN.split("\n")[:1] + CLEAN.split("\n")[:0:-1] * 2) + "\n",
}  # fmt: skip


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_table_gives_the_fixes(read, content):
    assert_fixes(read(content))


def test_parts_of_a_date_by_number(read):
    text = table("", "{f} {t:%Y%m%d} {t:%H%M} {lat} {east}")
    assert_fixes(read(text, columns="floe=1,date=2,hhmm=3,lat=4,lon=5"))


def cf(layout):
    """A CF file whose names say nothing, so that only its attributes do."""
    order = np.argsort(FLOE, kind="stable") if layout != "indexed" else slice(None)
    values = {
        "a": (LON[order], {"standard_name": "longitude"}),
        "b": (LAT[order], {"units": "degrees_north"}),
        "c": (HOURS[order] / 24, {"standard_name": "time", "units": f"days since {START}"}),
    }
    data = xr.Dataset({"who": ("n", ["71", "72"], {"cf_role": "trajectory_id"})})
    if layout == "padded":
        unwritten = np.full((2, 2), 9.969209968386869e36)
        padded = {k: (np.hstack([v.reshape(2, -1), unwritten]), a) for k, (v, a) in values.items()}
        return data.assign({name: (("n", "obs"), *pair) for name, pair in padded.items()})
    links = {
        "contiguous": {"count": ("n", [6, 6], {"sample_dimension": "obs"})},
        "indexed": {"owner": ("obs", FLOE, {"instance_dimension": "n"})},
        "unmarked": {"rowsize": ("n", [6, 6])},
    }
    return data.assign({name: ("obs", *pair) for name, pair in values.items()} | links[layout])


@pytest.mark.parametrize("layout", ["padded", "contiguous", "indexed", "unmarked"])
def test_cf_trajectories_give_the_fixes(tmp_path, layout):
    cf(layout).to_netcdf(tmp_path / "buoys.nc", engine="h5netcdf")
    assert_fixes(read_tracks(tmp_path / "buoys.nc"))


def test_a_file_for_each_buoy(saved, tmp_path):
    header, *rows = table("date,lon,lat", "{t},{lon},{lat}").splitlines()
    for f, name in enumerate(("71", "72")):
        saved("\n".join([header, *rows[f::2], ""]), f"{name}.csv")
    assert_fixes(read_tracks(tmp_path / "7*.csv"))


@pytest.mark.parametrize(
    ("lons", "lat"), [((179.9, -179.9), -70), ((10, 190), 89.9), ((359, 1), 60)]
)
def test_lengths_are_those_on_the_globe(read, lons, lat):
    tracks = read("date,id,lon,lat\n" + "".join(f"2022-01-01,{x},{x},{lat}\n" for x in lons))
    true = pyproj.Geod(ellps="WGS84").inv(lons[0], lat, lons[1], lat)[2]
    assert np.linalg.norm(np.diff(tracks.sightings().position, axis=0)) == pytest.approx(true, 5e-3)


def test_a_size_needs_a_unit(read):
    text = table("date,floe,lon,lat,area", "{t},{f},{lon},{lat},400")
    assert read(text).sightings().radius is None
    assert "--pixel-size" in read(text).attributes["notes"][0]
    radius = 250 * np.sqrt(400 / np.pi)
    np.testing.assert_allclose(read(text, pixel_size=250).sightings().radius, radius)
    np.testing.assert_allclose(
        read(text.replace("area", "area (km2)")).sightings().radius, 4 * radius
    )


@pytest.mark.parametrize(("names", "wind"), [("u10,v10", "5,0"), ("wind_speed,wind_dir", "5,270")])
def test_a_westerly_is_turned_into_the_plane(read, names, wind):
    # At 45 degrees east, east runs along y in this plane.
    tracks = read(f"date,lon,lat,{names}\n2022-01-01,45,80,{wind}\n", crs="EPSG:3413")
    np.testing.assert_allclose(tracks.sightings().wind, [[0, 5]], atol=1e-4)


def test_a_period_and_requests(read):
    tracks = read(CLEAN + "2021-01-02 00:00:00,71,,\n", since="2021-01-01")
    assert tracks.start_date == "2021-01-01T00:00:00"
    assert tracks.sightings().seen.tolist() == [True] * 6 + [False]
    assert len(read(CLEAN, until="2020-12-31").sightings()) == 6


def test_what_may_be_misread_is_said(read):
    with pytest.raises(FloeError, match="columns are swapped"):
        read(CLEAN.replace("lon,lat", "lat,lon"))
    with pytest.raises(FloeError, match="XML or JSON"):
        read('{"type": "FeatureCollection",\n"features": []}')
    with pytest.warns(FloeWarning, match="could be degrees"):
        assert read(CLEAN.replace("lon,lat", "X,Y")).crs is None
    with pytest.warns(FloeWarning, match="took the floes from 'sn'"):
        read(table("sn,date,lon,lat", "{f},{t:%F %H}:{f:.1f},{lon},{lat}").replace(":7", ":00:0"))


@pytest.mark.parametrize("ending", [".csv", ".nc"])
def test_memory_follows_the_sightings(saved, tmp_path, ending):
    def peak(count):
        dates = np.datetime64("2022-01-01T00:00:00") + 60 * np.arange(count)
        rows = (f"{date},{row // 2},{row / count},80\n" for row, date in enumerate(dates))
        path = saved("date,floe,lon,lat\n" + "".join(rows))
        tracemalloc.start()
        write_tracks(out := tmp_path / f"out{ending}", match_tracks(read_tracks(path)))
        assert read_tracks(out).n_floes == count // 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(3000) < 8e6  # Times by floes would take 72 MB.


def test_a_period_may_be_given_in_any_zone(read):
    assert read(CLEAN, since="2020-12-31T23:30+05:00").start_date == "2020-12-31T21:00:00"


def test_a_sentinel_is_no_size(read):
    sized = table("date,floe,lon,lat,radius_m", "{t},{f},{lon},{lat},500")
    tracks = read(sized.replace(",500", ",-999", 1))
    np.testing.assert_array_equal(tracks.sightings().radius[:3], [np.nan, 500, 500])
