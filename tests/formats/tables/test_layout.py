"""One spectrum and one table of stations in many layouts: each gives the same values or a refusal, never others."""

import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from avng_dask import AvngError
from avng_dask.formats.field.spectra import read_bare_spectrum
from avng_dask.storage.location import Location
from tests.formats.field.support import read

LAYOUTS = 100
NM = np.arange(400, 1000, 50)
TRUTH = np.array([11, 12, 14, 13, 12, 10, 9, 8, 9, 11, 13, 12]) / 1000
"""So dark that in percent it still looks like a fraction."""
NOTES = [
    "Panel: Spectralon 99%",
    "# 25 scans, mean and sd; cloud 10 %",
    "Reflectance of the lawn",
    "# lat 34.1 lon -118.1",
    "Measured 2017-11-08 10:42",
    "Wavelength range: 400-950 nm",
    "",
]
VALUE_TITLES = ["reflectance", "Mean Reflectance", "refl_mean", "target_reflectance", "lawn", "a00001.asd", "R", "avg"]
EXTRAS = [
    (["sd", "refl_sd", "Std Dev", "reflectance stdev", "uncertainty"], TRUTH / 10),
    (["min", "refl_min", "Minimum Reflectance", "p05"], TRUTH * 0.8),
    (["max", "reflectance_max", "upper"], TRUTH * 1.2),
    (["panel", "panel_reflectance", "White Reference", "Spectralon 99%"], np.full(len(NM), 0.99)),
    (["fwhm", "FWHM (um)", "bandwidth"], np.full(len(NM), 0.01)),
    (["radiance", "Target Radiance"], TRUTH * 30),
    (["n", "flag", "count"], np.ones(len(NM))),
    (["band", "Channel", "index"], np.arange(1, len(NM) + 1)),
    (["remark"], ["ok"] * len(NM)),
]


def written(rng, columns, notes):
    """Columns of a title (or None) and cells, with any separator, decimal mark, preamble and encoding."""
    separator = rng.choice([",", ", ", ";", "\t", "|", " ", "aligned"])
    decimal = rng.choice(".,") if separator in (";", "\t", "aligned") else "."

    def text(cell):
        return cell if isinstance(cell, str) else f"{cell:.8g}".replace(".", decimal)

    rows = [list(map(text, cells)) for cells in zip(*(cells for _, cells in columns), strict=True)]
    if is_titled := columns[0][0] is not None:
        rows.insert(0, [title for title, _ in columns])
    lines = ["".join(f"{cell:>32}" for cell in row) if separator == "aligned" else separator.join(row) for row in rows]
    if is_titled and rng.random() < 0.2:
        lines[0] = f"# {lines[0]}"
    lines = rng.sample(notes, rng.randrange(4)) + lines + rng.choice([[], [""], ["", "# end"]])
    return rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def spectrum_layout(rng):
    """The file, and the values that it holds."""
    is_titled, unit = rng.random() < 0.85, rng.choice(["", "", "title", "cells"])
    unit = "" if unit == "title" and not is_titled else unit
    cells = [f"{100 * value:.1f}%" for value in TRUTH] if unit == "cells" else list(TRUTH * (100 if unit else 1))
    expected = TRUTH.copy()
    for hole in rng.sample(range(len(NM)), rng.randrange(3)):
        cells[hole], expected[hole] = rng.choice(["", "", "NaN", "NA", "-9999"]), np.nan
    suffix = rng.choice([" (%)", "_pct", " [percent]", "%"]) if unit == "title" else ""
    axis = rng.choice([("wavelength", NM), ("Wavelength (nm)", NM), ("wl_um", NM / 1000), ("nm", NM)])
    columns = [axis, (rng.choice(VALUE_TITLES) + suffix, cells)]
    if is_titled:
        columns += [(rng.choice(titles), values) for titles, values in rng.sample(EXTRAS, rng.randrange(4))]
        rng.shuffle(columns)
    else:
        columns = [(None, values) for _, values in columns] + rng.choice([[], [(None, TRUTH / 10)]])
    step = rng.choice([1, 1, -1])
    return written(rng, [(title, values[::step]) for title, values in columns], NOTES), expected


@pytest.mark.parametrize("seed", range(4))
def test_a_spectrum(seed, tmp_path):
    rng, file, accepted = random.Random(seed), tmp_path / "s.txt", 0
    for _ in range(LAYOUTS):
        content, expected = spectrum_layout(rng)
        file.write_bytes(content)
        try:
            found = read_bare_spectrum(Location.of(file))
        except AvngError:
            continue
        known = np.isfinite(found.values)
        pairs = np.array([found.wavelength, found.values])[:, known]
        np.testing.assert_allclose(pairs, np.array([NM, expected])[:, np.isfinite(expected)], err_msg=repr(content))
        accepted += 1
    assert accepted > 0.8 * LAYOUTS


WHEN = [datetime(2017, 11, 8, 18, 42, tzinfo=UTC), datetime(2017, 11, 9, 1, 5, tzinfo=UTC)]
NORTH, EAST = np.array([-34.125, -33.5]), np.array([-118.25, -117.75])
AOD, WATER, EXPONENT = np.array([0.06, 0.31]), np.array([0.5, 0.7]), 1.3


def angle_columns(rng, title, angles, letter, word):
    size = abs(angles)
    return rng.choice(
        [
            [(title, angles)],
            [(f"{title} (deg {letter})", size)],
            [(f"{title}_{word}", size)],
            [(title, [f"{angle}{letter}" for angle in size])],
            [(title, size), (f"{title}_hemisphere", [letter] * 2)],
            [(f"{title}_deg", size // 1), (f"{title}_min", size % 1 * 60), (f"{title}_dir", [letter] * 2)],
        ]
    )


def time_columns(rng):
    def clocks(form, hours=0):
        return [f"{when + timedelta(hours=hours):{form}}" for when in WHEN]

    local = clocks("%Y-%m-%dT%H:%M", -8)
    zone = rng.choice(["-08:00", "-8", "UTC-8", "-0800", "America/Los_Angeles", "PST"])
    return rng.choice(
        [
            [("time", clocks("%Y-%m-%dT%H:%MZ"))],
            [("time", clocks("%Y-%m-%dT%H:%M-08:00", -8))],
            [("Date", clocks("%Y-%m-%d")), ("Time (UTC)", clocks("%H:%M:%S"))],
            [("date(dd/mm/yyyy)", clocks("%d/%m/%Y")), ("time(hh:mm)", clocks("%H:%M"))],
            [(rng.choice(["time(UTC-8)", "time_PST", "Local time (UTC-08:00)"]), local)],
            [(rng.choice(["time", "local_time"]), local), (rng.choice(["tz", "Time Zone", "utc_offset"]), [zone] * 2)],
            [("time", local), ("utc_offset_min", [-480] * 2)],
            [("time_local", local), ("time_utc", clocks("%Y-%m-%dT%H:%M"))],
        ]
    )


def measure_columns(rng):
    def aod(nm):
        return AOD * (nm / 550) ** -EXPONENT

    aerosol = [
        [(rng.choice(["aod550", "AOD", "AOT_550nm", "AOD (0.55 um)"]), AOD)],
        [("aod_500", aod(500)), ("aod_675", aod(675))],
        [("aod870", aod(870)), ("angstrom", [EXPONENT] * 2)],
        [("aod", aod(500)), ("wavelength_nm", [500] * 2), ("Angstrom exponent", [EXPONENT] * 2)],
        [("aod", AOD), ("wavelength", [0.55] * 2)],
    ]
    water = [[("water_vapour", WATER)], [("PWV (mm)", WATER * 10)], [("pwv", WATER * 10), ("unit", ["mm"] * 2)]]
    return rng.choice(aerosol) + rng.choice(water)


def station_layout(rng):
    extras = [
        ("aod_sd", AOD / 9),
        ("pwv_sd", WATER / 9),
        ("wind_dir", ["N", "E"]),
        ("zone", ["11S"] * 2),
        ("n", ["", 3]),
    ]
    columns = [
        (rng.choice(["name", "Station", "site_id"]), ["Roof", "Lawn"]),
        *angle_columns(rng, rng.choice(["lat", "Latitude"]), NORTH, "S", "south"),
        *angle_columns(rng, rng.choice(["lon", "Longitude"]), EAST, "W", "west"),
        *time_columns(rng),
        *measure_columns(rng),
        *rng.sample(extras, rng.randrange(3)),
    ]
    rng.shuffle(columns)
    return written(rng, columns, NOTES)


@pytest.mark.parametrize("seed", range(4))
def test_a_table_of_stations(seed, tmp_path):
    rng, accepted = random.Random(seed), 0
    expected = [
        (name, quantity, pytest.approx([NORTH[row], EAST[row], values[row]], rel=1e-6), [WHEN[row].timestamp()])
        for row, name in enumerate(["Roof", "Lawn"])
        for quantity, values in (("aod550", AOD), ("water_vapour", WATER))
    ]
    for _ in range(LAYOUTS):
        content = station_layout(rng)
        try:
            found = read(tmp_path / "t.csv", content)
        except AvngError:
            continue
        assert [(o.name, o.quantity, [o.latitude, o.longitude, *o.values], o.times) for o in found] == expected, content
        accepted += 1
    assert accepted > 0.8 * LAYOUTS
