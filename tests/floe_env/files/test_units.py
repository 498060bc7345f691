"""Units and durations as they are written, and the times of CF files."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from floe_env import FloeError
from floe_env.files import cf
from floe_env.files.units import factor, parse_duration
from floe_env.ocean.flows import date_text

HOURS = {"36h": 36, "2d": 48, "90min": 1.5, " 1 Day 12 hrs": 36, ".5w": 84, "1e1h": 10, "7200": 2}


@pytest.mark.parametrize("text", HOURS)
def test_a_duration_is_read_with_its_units(text):
    assert parse_duration(text) == 3600 * HOURS[text]


def test_numbers_and_timedeltas_are_durations_too():
    assert parse_duration(90) == parse_duration(timedelta(minutes=1.5)) == 90


@pytest.mark.parametrize(
    "text", ["", "3m", "h", "-2d", "0h", "2 months", "1h30", "nan", True, None]
)
def test_anything_else_is_refused(text):
    with pytest.raises(FloeError, match="forecast cannot be"):
        parse_duration(text, "forecast")


SPELLINGS = {
    "m/s": {
        1.0: "m/s|M/S|ms-1|m s-1|m.s-1|m*s^-1|m s**-1|m·s⁻¹|meter second-1|Metres per Second|m_s",
        0.01: "cm s-1|cms-1|0.01 m/s|1e-2 m s-1|(10 mm)/sec",
        1 / 86.4: "km day-1|km/d|km per (24 hours)",
        1 / 3.6: "kmh|km.h-1|km/hr",
        1852 / 3600: "knots|kts|KT|nmile/h",
        0.44704: "mph|mi/h",
    },
    "m": {1e5: "100km|10^5 m", 1e6: "Mm", 1e-3: "mm", 0.3048: "ft|FEET", 1.0: "m2/m"},
    "m^2": {1e6: "km2|km²|sq km|sq_km|km^2", 1e4: "hectares"},
    "s": {3600.0: "hrs|HOURS|h", 1e-3: "ms|msec|milliseconds"},
    "Pa": {100.0: "hPa|mbar|millibars"},
}


@pytest.mark.parametrize("target", SPELLINGS)
def test_each_spelling_of_a_unit_gives_its_factor(target):
    for expected, spellings in SPELLINGS[target].items():
        found = {spelling: factor(spelling, target) for spelling in spellings.split("|")}
        assert found == pytest.approx(dict.fromkeys(found, expected))


@pytest.mark.parametrize("unit", ["s/m", "degrees", "m", "m/", "(m/s", "m/s)", "0 m/s", "moons/s"])
def test_a_unit_of_another_kind_gives_no_factor(unit):
    assert factor(unit, "m/s") is None


@pytest.mark.parametrize(
    "epoch",
    [
        *("since 2021-03-04 05:30", "since 2021-3-4 5:30:0.0 UTC", "after 2021-03-04T05:30Z"),
        *("since 2021-03-04 05:30:00 0:00", "since 2021-03-04 07:30:00 2", "@ 20210304T053000"),
        *("since 2021-03-04 11:00 5:30", "since 2021-03-03 23:30 -6:00", "since 4 Mar 2021 5:30"),
        *("since 2021-03-04 11:00:00+0530", "since 2021-03-04 00:30:00 UTC-5"),
    ],
)
def test_an_epoch_may_be_in_any_zone(epoch):
    counted = cf.time_units("time", f"hours {epoch}")
    assert (counted.step, date_text(counted.epoch)) == (3600, "2021-03-04 05:30")


def test_a_variable_is_masked_alike_before_and_after_xarray_unpacks_it():
    attrs = {"scale_factor": 0.1, "add_offset": 5.0, "_FillValue": np.int16(-1)}
    attrs["valid_range"] = np.int16([0, 300])
    stored = xr.Dataset({"wind": ("time", np.int16([10, -1, 300, 301, -32767]), attrs)})
    for data in (stored, xr.decode_cf(stored)):
        np.testing.assert_allclose(cf.unpacked(data.wind), [6, np.nan, 35, np.nan, np.nan])
