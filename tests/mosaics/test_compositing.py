from dataclasses import replace

import numpy as np
import pyproj
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster.locating import projected
from avng_dask.raster.mapgrid import WGS84
from avng_dask.retrieval.quality import Quality
from tests.mosaics.support import made
from tests.support import refused
from tools.mosaics import CRS, Pass, abreast

SMALL = Pass(lines=40, samples=30)
ZONE_EDGE = tuple(np.ravel(projected(WGS84, CRS, np.array([78.0]), np.array([23.0]))))


def numbered(flown, first):
    """Every pixel is a mark of its own."""
    line = flown.dataset()
    line.reflectance[0] = line.reflectance[0] * 0 + (first + np.arange(line.quality.size).reshape(flown.shape)) * 1e-4
    return line


@pytest.mark.parametrize("geometry", ["raw", "rotated", "north-up"])
@pytest.mark.parametrize("heading", [180, 135, 72])
@pytest.mark.parametrize("crs", [CRS, "EPSG:32644"])
def test_every_pixel_lands_within_half_a_pixel_and_none_is_lost(geometry, heading, crs):
    west = replace(SMALL, origin=ZONE_EDGE, east=-150, geometry="north-up")
    east = replace(SMALL, origin=ZONE_EDGE, east=91.3, north=7.1, geometry=geometry, heading=heading, crs=crs)
    lines = [numbered(west, 1), numbered(east, 10_000)]
    mosaic, _ = made(lines, brdf=False)
    found = np.rint(mosaic.reflectance[0].values * 1e4)
    numbers, cells = found[np.isfinite(found)].astype(int), np.meshgrid(mosaic.x, mosaic.y)
    for flown, line in zip((west, east), lines, strict=True):
        has_data = line.quality.values == 0
        marks = np.rint(line.reflectance[0].values[has_data] * 1e4).astype(int)
        counts = np.bincount(numbers)[marks]
        assert counts.all()
        centres = flown.centres(pyproj.CRS.from_cf(mosaic.crs.attrs).to_wkt())
        landed = [np.bincount(numbers, axis[np.isfinite(found)])[marks] / counts for axis in cells]
        assert np.hypot(*(at - true[has_data] for at, true in zip(landed, centres, strict=True))).max() < 3.5 / 2


def test_lines_on_one_grid_keep_it_and_their_spectra():
    first, second = (each.dataset() for each in abreast(replace(SMALL, geometry="north-up"), overlap=0.4))
    mosaic, _ = made([first, second])
    assert mosaic.source_line[0].values.tolist() == [1] * 24 + [2] * 24
    for line, own in ((first, slice(24)), (second, slice(-24, None))):
        kept = line.reflectance.isel(x=own)
        np.testing.assert_allclose(mosaic.reflectance.sel(x=kept.x, y=kept.y), kept, atol=5.1e-5)
    assert mosaic.source_line.flag_meanings == "none line_1 line_2"


@pytest.mark.parametrize(("geometry", "heading"), [("raw", 150), ("rotated", 20), ("north-up", 90), ("north-up", 160)])
def test_without_angles_the_seam_still_runs_between_the_tracks(geometry, heading):
    first = Pass(lines=120, samples=30, geometry=geometry, heading=heading)
    lines = [each.dataset() for each in abreast(first, overlap=0.5)]
    told, guessed = (made(given)[0].source_line for given in (lines, [line.drop_vars("view_zenith") for line in lines]))
    assert (told != guessed).sum() < 0.03 * (told > 0).sum()


@pytest.mark.parametrize("blend", [False, True])
def test_clear_beats_flagged_beats_cloud(blend):
    first, second = (each.dataset() for each in abreast(replace(SMALL, geometry="north-up"), overlap=0.4))
    first.quality[:30], second.quality[10:20], second.quality[20:30] = Quality.CLOUD, Quality.SHADOW, Quality.CLOUD
    first.reflectance[:, :30] = 0.9
    mosaic = made([first, second], blend=blend)[0].isel(x=19)
    assert mosaic.source_line.values.tolist() == [2] * 20 + [1] * 20 and (mosaic.reflectance[:, :20] < 0.7).all()
    assert mosaic.quality[::10].values.tolist() == [0, Quality.SHADOW, Quality.CLOUD, 0]


def test_spectra_are_mixed_only_when_asked():
    lines = [each.dataset() for each in abreast(SMALL, overlap=0.5)]
    lines[0].reflectance[:], lines[1].reflectance[:] = 0.2, 0.4
    plain, blended = (made(lines, brdf=False, blend=blend)[0].reflectance[0, 25].dropna("x") for blend in (False, True))
    assert set(plain.values.round(4)) == {0.2, 0.4}
    assert 0 <= np.diff(blended).min() < np.diff(blended).max() < 0.02 and np.ptp(blended.values) == pytest.approx(0.2)


def test_many_lines_over_one_place():
    passes = [replace(SMALL, east=20 * step, geometry="north-up") for step in range(8)]
    source = made(passes)[0].source_line[5].values
    assert source.tolist() == [1] * 13 + np.repeat(np.arange(1, 9), 4).tolist() + [8] * 13


def test_a_box_and_a_resolution():
    line = SMALL.dataset()
    west, east = line.longitude.values[0, [5, 15]]
    mosaic, _ = made([line], bbox=(west, -80, east, 80), resolution=10)
    assert np.diff(mosaic.x).tolist() in ([10] * 5, [10] * 4, [10] * 6) and mosaic.sizes["y"] in (20, 21, 22)
    assert made([line], bbox=(-180, -90, 180, 90))[0].sizes == made([line])[0].sizes
    with refused("no line has a pixel with data in the box"):
        made([line], bbox=(10, 10, 11, 11))
    with refused("give a box or a resolution"):
        made([line], resolution=1e-4)


def test_across_the_antimeridian():
    line = SMALL.dataset()
    line["longitude"] = (line.longitude - line.longitude.mean()) % 360 - 180
    whole, cut = (made([line], **box)[0].source_line.values for box in ({}, {"bbox": (180, 0, 181, 80)}))
    assert cut.sum() == pytest.approx(whole.sum() / 2, rel=0.15) and whole.size < 4000


def test_empty_ground_is_neither_computed_nor_stored(tmp_path):
    lines = [SMALL.dataset(), replace(SMALL, east=60_000, north=60_000).dataset()]
    result = avng_dask.mosaic(lines, tmp_path / "far.zarr")
    assert len([file for file in (tmp_path / "far.zarr" / "reflectance" / "c").rglob("*") if file.is_file()]) <= 5
    stored = xr.open_zarr(result.file)
    assert stored.sizes["x"] > 17_000 and stored.source_line[20, -20] == 2 and stored.quality[9000, 9000] == 1
    assert stored.reflectance[0, 9000, 9000].isnull()


def test_tasks_leave_no_trace_and_lazy_lines_give_the_same(tmp_path):
    flown = Pass(lines=260, samples=40, heading=130)
    lines = [each.dataset(np.linspace(450, 900, 30)) for each in abreast(flown)]
    mosaic, _ = made(lines)
    stored = xr.open_zarr(avng_dask.mosaic([line.chunk(y=64) for line in lines], tmp_path / "m.zarr").file)
    xr.testing.assert_equal(stored, mosaic)
    assert (mosaic.source_line > 0).sum() * 3.5**2 == pytest.approx(260 * 68 * 25, rel=0.02)
