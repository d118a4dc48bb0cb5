import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.maps import classes
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tests.analysis.cubes import GRID, as_array, save_envi, save_tiff
from tests.mosaics.support import made
from tests.support import avng, digests, refused
from tools.mosaics import BRIGHTENINGS, Ground, Pass, abreast, score
from tools.scenes import NM

BESIDE = MapGrid(GRID.crs, (5.0, 0.0, 250020.0, 0.0, -5.0, 2550000.0))
LINES = ["ang20160210t060000", "ang20160211t060100"]


def soil(wavelength, grid=GRID):
    return as_array(np.tile(surfaces.clay(wavelength)[:, None, None], (1, 5, 6)), wavelength, grid)


def plane(values, grid=GRID, **attrs):
    placed = as_array(np.zeros((1, 5, 6)), [500], grid).isel(wavelength=0, drop=True)
    return placed.copy(data=np.broadcast_to(values, (5, 6)).copy()).assign_attrs(attrs)


def coded(codes, names, grid):
    attrs = {"flag_values": list(names), "class_names": json.dumps(list(names.values()))}
    return plane(np.uint8(codes), grid, **attrs).rename("class")


def test_other_peoples_files_in_their_own_units_and_band_order(tmp_path):
    values = soil(NM[::4]).values
    values[:, 0, 0] = 0
    envi = save_envi(tmp_path / "a.hdr", np.int16(values[::-1] * 1e4 + 0.5), NM[::4][::-1] / 1000, "bip")
    tiff = save_tiff(tmp_path / "b.tif", values, NM[::4], BESIDE)
    mosaic = xr.open_zarr(avng_dask.mosaic([envi, tiff, envi], tmp_path / "m.zarr").file)
    assert mosaic.source_line.flag_meanings == "none a b" and mosaic.source_line[0, 0] == 0
    assert mosaic.reflectance.encoding["dtype"] == "int16" and "quality" not in mosaic
    np.testing.assert_allclose(mosaic.reflectance[:, 2].T, np.tile(values[:, 1, 1], (10, 1)), atol=1e-4)


def test_another_years_bands_are_brought_to_the_first_lines():
    later = NM[2:] + 2.2
    mosaic, _ = made([soil(NM), soil(later, BESIDE)])
    good = mosaic.good_band.values
    assert (mosaic.wavelength == NM).all() and not good[:3].any() and good.sum() > 350
    np.testing.assert_allclose(mosaic.reflectance[good, 0, -1], surfaces.clay(NM)[good], atol=5e-4)
    assert mosaic.reflectance[:2, 0, -1].isnull().all()


@pytest.mark.parametrize("other", [NM[::2], NM[:120], np.array([480.0, 560, 660, 860])])
def test_truly_different_bands_are_refused(other):
    with refused("its bands", "are not those of"):
        made([soil(NM), soil(other, BESIDE)])


def test_classes_merge_by_name_and_never_blend():
    first = coded([1, 1, 2, 2, 2, 0], {0: "none", 1: "rice", 2: "bare soil"}, GRID)
    second = coded([1, 1, 2, 2, 7, 7], {0: "none", 1: "bare soil", 2: "wheat", 7: "sea"}, BESIDE)
    mosaic, report = made([first, second], blend=True)
    assert classes(mosaic["class"].attrs) == {0: "none", 1: "rice", 2: "bare soil", 3: "wheat", 7: "sea"}
    assert mosaic["class"][0].values.tolist() == [1, 1, 2, 2, 2, 2, 3, 3, 7, 7]
    assert report["overlaps"][0]["percent_alike"] == 100


def test_fractions_merge_by_label_and_whole_numbers_stay_whole():
    def unmixed(shares, zone, grid):
        fraction = xr.concat([plane(share, grid) for share in shares.values()], "endmember")
        return xr.Dataset({"fraction": fraction.assign_coords(endmember=list(shares)), "zone": plane(zone, grid)})

    first = unmixed({"soil": 0.25, "crop": 0.75}, 0, GRID)
    mosaic, _ = made([first, unmixed({"crop": 0.75, "soil": 0.25}, 70_000, BESIDE)], blend=True)
    assert np.allclose(mosaic.fraction.sel(endmember="soil"), 0.25) and np.unique(mosaic.zone).tolist() == [0, 70_000]
    with refused("'fraction' holds the layers rock, soil"):
        made([first, unmixed({"rock": 0.75, "soil": 0.25}, 1, BESIDE)])


def test_a_map_is_not_lost_when_the_file_is_forgotten(tmp_path):
    first, last = (avng_dask.derive(soil(NM), tmp_path / name, layers="ndvi") for name in ("a.zarr", "b.zarr"))
    with refused("b.zarr", "no earlier mosaic"):
        avng_dask.mosaic([first], last)


def test_refusals(tmp_path):
    cube = soil(NM[::8])
    for lines, options, words in [
        ([], {}, "at least one"),
        ([cube, plane(1.0)], {}, "is a map"),
        ([plane(1.0).rename("a"), plane(1.0).rename("b")], {}, "no variable in common"),
        ([cube, cube.rename("rrs")], {}, "holds rrs"),
        ([soil(NM, None)], {}, "cannot be placed"),
        ([plane(np.nan)], {}, "no line has a pixel with data"),
        ([tmp_path], {}, "holds none"),
        ([tmp_path / "nothing"], {}, "no such file"),
        ([cube], {"start": "2016-02-10"}, "cannot be chosen by date"),
        ([cube], {"end": "10/2/2016"}, "must be written as"),
        ([cube], {"bbox": (3, 2, 1, 4)}, "must be west, south"),
        ([cube], {"resolution": 0}, "must be positive"),
    ]:
        with refused(words):
            made(lines, **options)


@pytest.mark.parametrize("name", ["m.zarr", "m.tif", "m.hdr", "m.nc"])
def test_a_mosaic_is_a_cube_whose_flags_are_honoured(name, tmp_path):
    lines = [each.dataset() for each in abreast(Pass(lines=20, samples=20))]
    lines[0].quality[:8] = lines[1].quality[:8] = Quality.CLOUD
    result = avng_dask.mosaic(lines, tmp_path / name, sun_zenith=30)
    assert avng_dask.mosaic(lines, tmp_path / name, sun_zenith=30) == result
    ndvi = avng_dask.derive(result, layers="ndvi").ndvi.values
    assert np.isnan(ndvi[:10]).all() and np.isfinite(ndvi[16:24, 4:-4]).all() and Path(result.picture).exists()


@pytest.fixture(scope="module")
def out(tmp_path_factory, cluster):
    """Two products, raw and rotated, whose ground brightens by 25% across the track."""
    folder = tmp_path_factory.mktemp("site")
    first, second = abreast(Pass(lines=50, samples=60, brightening=BRIGHTENINGS["linear in the column"]))
    for flown, line in zip((first, replace(second, geometry="rotated")), LINES, strict=True):
        avng_dask.process(flown.deliver(folder / line, line), folder / "out", **cluster)
    return folder / "out"


@pytest.mark.slow
def test_products_join_through_the_command(out, tmp_path):
    run = avng("mosaic", out, tmp_path / "m.zarr", "--json")
    assert run.returncode == 0, run.stderr
    report, mosaic = json.loads(run.stdout), xr.open_zarr(tmp_path / "m.zarr").load()
    figures = score(mosaic, Ground(), report)
    assert figures.before > 15 and figures.after < 3 and figures.seam < 3 and figures.worst < 5
    assert mosaic.source_line.flag_meanings.split() == ["none", *LINES]
    assert np.nanmedian(mosaic.angles.sel(angle="sun_zenith")) == 35


@pytest.mark.slow
def test_workers_do_not_change_a_byte(out, tmp_path, cluster):
    avng_dask.mosaic(out, tmp_path / "a.zarr", workers=1)
    avng_dask.mosaic(out, tmp_path / "b.zarr", **cluster)
    assert digests(tmp_path / "a.zarr") == digests(tmp_path / "b.zarr")


@pytest.mark.slow
def test_products_without_l1_are_normalised_by_their_swath(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns("l1.zarr"))
    for lines in ([copy], [avng_dask.open_l2(out / line) for line in LINES]):
        report = json.loads(avng_dask.mosaic(lines).report)
        assert report["brdf"][0]["view_angles"] == "guessed" and report["overlap_difference"]["percent_after"] < 3


@pytest.mark.slow
def test_an_out_with_a_box_and_dates_and_its_maps(out, tmp_path):
    def chosen(products=out, **options):
        return avng_dask.mosaic(products, **options).source_line.flag_meanings.split()[1:]

    west, south, _, north = json.loads((out / LINES[0] / "item.json").read_text())["bbox"]
    assert chosen(bbox=(west, south, west + 5e-4, north)) == chosen(end="2016-02-10") == LINES[:1]
    assert chosen(start="2016-02-11") == LINES[1:]
    with refused(str(out), "no published line"):
        chosen(start="2017-01-01")
    maps = [avng_dask.derive(out / line, tmp_path / f"{n}.zarr", layers="ndvi") for n, line in enumerate(LINES)]
    assert chosen(maps) == LINES and avng_dask.mosaic(maps).ndvi.notnull().mean() > 0.8


def test_another_makers_quality_is_a_value_and_no_flags():
    lines = [as_array(np.ones((1, 4, 5)), [550], GRID)[0].drop_vars("wavelength").to_dataset(name="quality")]
    mosaic, _ = made(lines)
    assert (mosaic.source_line == 1).all() and (mosaic.quality == 1).all()
