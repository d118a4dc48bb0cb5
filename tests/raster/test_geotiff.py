"""A GeoTIFF is read as it and its side files declare, on a disk and in a bucket."""

import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.enums import ColorInterp

import avng_dask
from avng_dask.errors import StoreError
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import GRID, as_array, save_tiff
from tests.support import refused, upload
from tools.proxy import UNAVAILABLE, no_faults, when

COUNTS = np.arange(1, 61, dtype=np.uint16).reshape(3, 4, 5)
IS_HIDDEN = np.broadcast_to(np.arange(5) < 2, (4, 5))
MASK = np.where(IS_HIDDEN, 0, 255).astype(np.uint8)
SHOWN = np.where(IS_HIDDEN, np.nan, COUNTS)
NM = [560, 660, 860]


def read(file):
    image = open_image(file)
    whole = Window(*(slice(0, size) for size in image.frame.shape))
    return np.concatenate([variable.read(whole) for variable in image.variables.values()])


def add_mask(file, mask=MASK, *, is_inside):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_inside), rasterio.open(file, "r+") as tiff:
        tiff.write_mask(mask)
    return file


def add_metadata(file, *of_bands, whole=""):
    bands = "".join(f'<PAMRasterBand band="{band}">{text}</PAMRasterBand>' for band, text in enumerate(of_bands, 1))
    file.with_name(f"{file.name}.aux.xml").write_text(f"<PAMDataset>{whole}{bands}</PAMDataset>")
    return file


def with_alpha(file, values, dtype):
    """As `gdalwarp -dstalpha` leaves it. A pixel that is partly covered still has a value."""
    save_tiff(file, np.concatenate([values, [MASK // 2]]).astype(dtype), NM[: len(values)])
    with rasterio.open(file, "r+") as tiff:
        tiff.colorinterp = [*tiff.colorinterp[:-1], ColorInterp.alpha]
    return file


def with_band_masks(file):
    with rasterio.open(save_tiff(file.with_name("a.tif.msk"), np.where(COUNTS % 7, 255, 0).astype("u1")), "r+") as mask:
        mask.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": 0 for band in mask.indexes})
    return save_tiff(file, COUNTS, NM)


FORMS = {
    "internal mask": (lambda file: add_mask(save_tiff(file, COUNTS, NM), is_inside=True), SHOWN),
    "mask file": (lambda file: add_mask(save_tiff(file, COUNTS, NM), is_inside=False), SHOWN),
    "a mask for each band": (with_band_masks, np.where(COUNTS % 7, COUNTS, np.nan)),
    "mask and no-data value": (
        lambda file: add_mask(save_tiff(file, COUNTS, NM, nodata=5), is_inside=True),
        np.where(COUNTS == 5, np.nan, SHOWN),
    ),
    "alpha of bytes": (lambda file: with_alpha(file, COUNTS, "u1"), SHOWN),
    "alpha that GDAL's masks ignore": (lambda file: with_alpha(file, COUNTS[:2], "f4"), SHOWN[:2]),
    "a fourth band that GDAL calls alpha": (
        lambda file: save_tiff(file, np.concatenate([COUNTS, [MASK]]).astype("u1"), [480, *NM]),
        np.concatenate([COUNTS, [MASK]]),
    ),
    "packing in .aux.xml": (
        lambda file: add_metadata(
            save_tiff(file, COUNTS * ~IS_HIDDEN, NM),
            *["<NoDataValue>0</NoDataValue><Scale>0.5</Scale><Offset>-2</Offset>"] * 3,
        ),
        SHOWN / 2 - 2,
    ),
    "a no-data value for each band": (
        lambda file: add_metadata(
            save_tiff(file, COUNTS, NM), "<NoDataValue>22</NoDataValue>", "<NoDataValue>23</NoDataValue>"
        ),
        np.where(COUNTS == 23, np.nan, COUNTS),
    ),
    "a spectrum of no data": (
        lambda file: add_metadata(
            save_tiff(file, COUNTS, NM), whole='<Metadata><MDI key="NODATA_VALUES">1 21 41</MDI></Metadata>'
        ),
        np.where(COUNTS % 20 == 1, np.nan, COUNTS),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_mark_of_no_data_is_honoured(form, s3, tmp_path):
    save, wanted = FORMS[form]
    file = save(tmp_path / "a.tif")
    for where in (file, f"{upload(tmp_path, s3)}/a.tif"):
        assert len(open_image(where).variables["reflectance"].bands.wavelength) == len(wanted)
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):  # as many users have it
            np.testing.assert_array_equal(read(where), wanted)


@settings(max_examples=25)
@given(
    st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8"]),
    st.sampled_from([None, 0, 3]),
    st.sampled_from([None, True, False]),
    st.sampled_from([(1, 0), (2.75e-5, -0.2), (-0.5, 7)]),
    st.sampled_from([{"interleave": "band"}, {"tiled": True, "compress": "lzw"}]),
)
def test_any_packing_reads_as_gdal_reads_it(tmp_path_factory, dtype, fill, is_inside, terms, layout):
    file = save_tiff(tmp_path_factory.mktemp("tiff") / "a.tif", (COUNTS % 9).astype(dtype), NM, nodata=fill, **layout)
    with rasterio.open(file, "r+") as tiff:
        tiff.scales, tiff.offsets = ([term] * 3 for term in terms)
        wanted = tiff.read(masked=True).astype(float).filled(np.nan) * terms[0] + terms[1]
    if is_inside is not None:
        with rasterio.open(add_mask(file, is_inside=is_inside)) as tiff:
            wanted[tiff.read_masks() == 0] = np.nan
    np.testing.assert_allclose(read(file), wanted, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(("name", "world"), [("a.tif", "a.tfw"), ("A.TIF", "A.TFW"), ("a b.tiff", "a b.wld")])
def test_side_files_give_the_place_and_the_wavelengths(name, world, s3, tmp_path):
    file = tmp_path / name
    with rasterio.open(file, "w", "GTiff", 5, 4, 3, dtype=COUNTS.dtype) as tiff:
        tiff.write(COUNTS)
    add_metadata(file, *(f"<Description>{nm} nm</Description>" for nm in NM), whole=f"<SRS>{GRID.crs}</SRS>")
    assert open_image(file).frame.grid is None
    (tmp_path / world).write_text("5\n0\n")
    with refused(world, "not a world file"):
        open_image(file)
    (tmp_path / world).write_text("5\n0\n0\n-5\n250002.5\n2549997.5\n")
    for where in (file, f"{upload(tmp_path, s3)}/{name}"):
        image = open_image(where)
        assert image.frame.grid == GRID and image.variables["reflectance"].bands.wavelength.tolist() == NM


@pytest.mark.parametrize(
    ("side", "damage", "cause"),
    [
        ("a.tif.aux.xml", lambda side: side.write_text("<PAMDataset><PAMRasterBand"), "not readable XML"),
        ("a.tif.msk", lambda side: side.write_text("<VRTDataset/>"), "not a readable GeoTIFF"),
        ("a.tif.msk", lambda side: save_tiff(side, [MASK]), "does not take it for a mask"),
    ],
)
def test_a_damaged_side_file_is_refused(side, damage, cause, tmp_path):
    file = save_tiff(tmp_path / "a.tif", COUNTS, NM)
    damage(tmp_path / side)
    with refused(side, cause):
        open_image(file)


@pytest.mark.parametrize(("key", "skip"), [("tif$", 2), ("msk$", 2), ("xml$", 1)])
def test_a_failing_store_gives_its_own_error_and_prints_nothing(key, skip, s3, proxy, tmp_path, monkeypatch, capfd):
    add_metadata(add_mask(save_tiff(tmp_path / "a.tif", COUNTS, NM), is_inside=False))
    file, unraisable = f"{upload(tmp_path, s3)}/a.tif", []
    monkeypatch.setattr(sys, "unraisablehook", unraisable.append)
    proxy.rule = when(UNAVAILABLE, action="get", key=key, skip=skip)
    with pytest.raises(StoreError, match=r"a\.tif.*could not read it"):
        read(file)
    assert not unraisable and not capfd.readouterr().err
    proxy.rule = no_faults
    np.testing.assert_array_equal(read(file), SHOWN)


def test_a_real_internal_mask(data):
    values = read(data / "awkward/cubes/tiff-internal-mask/dataset_mask.tif")
    assert np.isfinite(values).sum() == 3588 and np.nanmean(values) == pytest.approx(22, abs=0.5)


def test_gdals_copy_of_a_map_is_the_users_own_file(tmp_path):
    cube = as_array(COUNTS / 100, NM)
    rasterio.shutil.copy(avng_dask.derive(cube, tmp_path / "a.tif", layers="ndvi").file, tmp_path / "copy.tif")
    with refused("copy.tif", "--overwrite"):
        avng_dask.derive(cube, tmp_path / "copy.tif", layers="ndvi")
