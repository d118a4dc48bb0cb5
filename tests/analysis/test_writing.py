"""What each verb may replace, and what a failure leaves."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from avng_dask.raster.writing import OutputVariable
from avng_dask.raster.zarr_dataset import open_foreign, open_stored
from avng_dask.storage.location import Location
from tests.analysis.cubes import as_array, save_envi, save_table, save_tiff
from tests.support import digests, refused
from tools.proxy import DENIED, no_faults, when

NM = np.array([550.0, 660.0, 860.0])
VALUES = np.random.default_rng(0).uniform(0.1, 0.5, (3, 6, 5))
CUBE = as_array(VALUES, NM)


def derive(file, value=1, source=CUBE, **options):
    return avng_dask.derive(source, file, formula=f"f=0*R660+{value}", **options)


def classify(file, **options):
    return avng_dask.classify(CUBE, file, method="kmeans", clusters=2, components=2, **options)


def value_in(file):
    (value,) = np.unique(open_image(file).variables["f"].read(Window(slice(0, 6), slice(0, 5))))
    return value


def names(folder):
    return sorted(file.name for file in folder.iterdir() if not file.name.endswith(".avng"))


def forget(folder):
    """Makes the outputs in `folder` like those of the releases that kept no manifest."""
    for manifest in folder.glob(".*.avng"):
        manifest.unlink()


def edit(file):
    if file.suffix == ".zarr":
        xr.Dataset({"mine": ("z", [1])}).to_zarr(file, mode="a")
    elif file.suffix == ".nc":
        with h5py.File(file, "r+") as root:
            root["f"][0, 0] = 7
    else:
        options = {"IGNORE_COG_LAYOUT_BREAK": "YES"} if file.suffix == ".tif" else {}
        with rasterio.open(file if options else file.with_suffix(".img"), "r+", **options) as raster:
            raster.write(raster.read() + 7)


@pytest.mark.parametrize("name", ["a.tif", "a.hdr", "a.nc", "a.zarr"])
def test_a_map_of_any_release_is_replaced_until_it_is_edited(name, tmp_path):
    derive(file := tmp_path / name)
    forget(tmp_path)
    with refused(name, "no earlier map of `avng classify`"):
        classify(file)
    assert Path(derive(file, 2).picture).name == "a.png"
    edit(file)
    before = digests(tmp_path)
    with refused("has changed since avng wrote it", "--overwrite"):
        derive(file, 3)
    assert digests(tmp_path) == before
    assert value_in(derive(file, 3, overwrite=True)) == 3


def test_added_overviews_and_variables_show_without_a_manifest_too(tmp_path):
    with rasterio.open(derive(tmp_path / "a.tif").file, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.build_overviews([2])
    edit(Path(derive(tmp_path / "a.zarr").file))
    forget(tmp_path)
    for name in ("a.tif", "a.zarr"):
        with refused(name, "no earlier map"):
            derive(tmp_path / name)


def test_a_copy_that_other_software_saved_is_not_ours(tmp_path):
    rasterio.shutil.copy(derive(tmp_path / "a.tif").file, tmp_path / "mine.tif")
    xr.load_dataset(derive(tmp_path / "a.nc").file).to_netcdf(tmp_path / "mine.nc", engine="h5netcdf")
    for name in ("mine.tif", "mine.nc"):
        with refused(name, "no earlier map"):
            derive(tmp_path / name)


def test_stored_maps_and_models_of_an_earlier_release_are_replaced_by_their_own_verb(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored/maps-and-models-format-1.zip", tmp_path)
    with refused("unmix-purity.npz", "no earlier model of `avng classify`"):
        classify(None, save_model=tmp_path / "unmix-purity.npz")
    classify(tmp_path / "classify-sam.zarr", save_model=tmp_path / "classify-sam.npz")


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_map_leaves_the_report_and_picture_of_its_namesake(has_manifest, tmp_path):
    classify(tmp_path / "crops.tif")
    if not has_manifest:
        forget(tmp_path)
    before = digests(tmp_path)
    assert derive(tmp_path / "crops.nc", overwrite=True).picture.endswith("crops.nc.png")
    assert before.items() < digests(tmp_path).items() and "crops.report.json" in before


def test_an_edited_report_is_kept(tmp_path):
    classify(tmp_path / "a.nc")
    (tmp_path / "a.report.json").write_text('{"source": "avng-dask", "note": "mine"}')
    classify(tmp_path / "a.nc")
    assert names(tmp_path) == ["a.nc", "a.nc.report.json", "a.png", "a.report.json"]
    derive(tmp_path / "a.nc", overwrite=True)
    assert json.loads((tmp_path / "a.nc.report.json").read_text())["provenance"]["command"].startswith("avng derive")
    assert json.loads((tmp_path / "a.report.json").read_text())["note"] == "mine"


def test_edited_tables_and_models_are_kept(tmp_path):
    table = save_table(tmp_path / "in.csv", {"a": VALUES[:, 0, 0], "b": VALUES[:, 0, 1]}, NM)
    for name, write in {
        "derived.csv": lambda file, **options: derive(file, source=table, **options),
        "summary.csv": lambda file, **options: avng_dask.summarise(derive(None), file, **options),
        "library.csv": lambda file, **options: avng_dask.library(table, file, **options),
        "model.npz": lambda file, **options: classify(None, save_model=file, **options),
    }.items():
        for _ in range(2):
            write(file := tmp_path / name)
        file.write_bytes(file.read_bytes() + b"mine\n")
        with refused(name, "has changed"):
            write(file)
        write(file, overwrite=True)
        assert b"mine\n" not in file.read_bytes()


def test_an_input_that_xarray_opened_is_never_replaced(tmp_path):
    CUBE.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    CUBE.to_zarr(tmp_path / "a.zarr")
    save_tiff(tmp_path / "a.tif", VALUES, NM)
    from_tiff = rioxarray.open_rasterio(tmp_path / "a.tif", chunks={}).rename(band="wavelength")
    for name, source in (
        ("a.nc", xr.load_dataset(tmp_path / "a.nc")),
        ("a.nc", xr.open_dataset(tmp_path / "a.nc", chunks={}).reflectance / 2),
        ("a.zarr", xr.open_zarr(tmp_path / "a.zarr").reflectance / 2),
        ("a.zarr", xr.open_zarr(tmp_path / "a.zarr", chunks=None).reflectance),
        ("a.tif", from_tiff.assign_coords(wavelength=NM) / 2),
    ):
        for verb in (lambda cube, file, **options: derive(file, source=cube, **options), avng_dask.mosaic):
            with refused(name, "is an input"):
                verb(source, tmp_path / name, overwrite=True)
    derive(tmp_path / "a.nc", source=CUBE.assign_attrs(see=str(tmp_path / "a.nc")), overwrite=True)


def test_a_model_replaces_neither_an_input_nor_the_map(tmp_path):
    source, options = save_tiff(tmp_path / "a.tif", VALUES, NM), {"to": "pca", "components": 2, "overwrite": True}
    with refused("a.tif", "is an input"):
        avng_dask.transform(source, save_model=source, **options)
    with refused("b.nc", "both"):
        avng_dask.transform(source, tmp_path / "b.nc", save_model=tmp_path / "b.nc", **options)


def test_a_mosaic_of_mosaics_does_not_take_the_last_for_its_file(tmp_path):
    lines = [derive(tmp_path / f"line{number}.zarr") for number in range(2)]
    first, last = (avng_dask.mosaic(line, tmp_path / f"site{number}.zarr") for number, line in enumerate(lines))
    with refused("site1.zarr", "a mosaic of other lines"):
        avng_dask.mosaic([first], last)
    for _ in range(2):
        avng_dask.mosaic([first, last], tmp_path / "both.zarr")


@pytest.mark.parametrize("has_manifest", [True, False])
def test_the_second_files_of_the_earlier_map_go(has_manifest, tmp_path):
    avng_dask.mosaic(CUBE, tmp_path / "a.tif", brdf=False)
    assert "a_layers.tif" in names(tmp_path)
    for ending in (".aux.xml", ".ovr", ".msk"):
        (tmp_path / f"a.tif{ending}").write_text("stale")
    if not has_manifest:
        forget(tmp_path)
    avng_dask.mosaic(derive(None), tmp_path / "a.tif")
    assert names(tmp_path) == ["a.png", "a.report.json", "a.tif", "a.tif.aux.xml"]
    assert (tmp_path / "a.tif.aux.xml").read_text().startswith("<PAMDataset>")  # the names of its lines


def test_bands_cannot_be_chosen_from_a_labelled_stack(tmp_path):
    components = avng_dask.transform(CUBE, tmp_path / "a.zarr", to="pca", components=2)
    with refused("'pca' has no bands to choose from"):
        OutputVariable.of(open_stored(Location.of(components)), "pca", "1")


def test_the_commands_take_overwrite(tmp_path):
    source, table = save_envi(tmp_path / "in.hdr", VALUES, NM), save_table(tmp_path / "in.csv", {"a": NM / 1e3}, NM)
    for arguments in (
        ["derive", source, tmp_path / "a.nc", "--layers", "ndvi"],
        ["summarise", tmp_path / "a.nc", tmp_path / "b.csv"],
        ["library", "compare", table, tmp_path / "c.csv"],
    ):
        (file := [each for each in arguments if isinstance(each, Path)][-1]).write_text("mine")
        assert "give --overwrite" in str(CliRunner().invoke(app, list(map(str, arguments))).exception)
        assert CliRunner().invoke(app, [*map(str, arguments), "--overwrite"]).exit_code == 0
        assert file.read_bytes() != b"mine"


@pytest.mark.parametrize(
    ("name", "failing"),
    [("a.zarr", "/f/c"), ("a.zarr", "png"), ("a.hdr", r"/a\.hdr")],
)
def test_a_failed_upload_leaves_the_earlier_map(name, failing, s3, proxy):
    derive(file := s3 / name)
    before = digests(s3)
    proxy.rule = when(DENIED, action="put", key=failing, times=1)
    with pytest.raises(avng_dask.AvngError, match="not allowed to write"):
        derive(file, 2)
    proxy.rule = no_faults
    assert digests(s3) == before


def test_a_store_in_a_bucket_is_whole_while_two_runs_change_its_chunks(s3, proxy, tmp_path):
    derive(file := s3 / "a.zarr")
    seen, looking = [], threading.Lock()

    def look(request):
        if request.action in ("put", "delete") and "a.zarr/f/c" in request.key:
            with looking:
                seen.append(value_in(file))

    proxy.rule = look
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda value: derive(file, value), (2, 3)))
    proxy.rule = no_faults
    assert [seen[0], *sorted(set(seen))] == [1, 1, 2, 3] and (
        open_foreign(file, consolidated=False).f == seen[-1]
    ).all()
    assert digests(file) == digests(derive(tmp_path / "a.zarr", int(seen[-1])))


def test_a_cube_whose_planes_did_not_arrive_is_refused(s3, proxy):
    has_failed = threading.Event()

    def fail_from_the_layers_on(request):
        if request.action == "put" and request.key.endswith("_layers.tif"):
            has_failed.set()
        return DENIED if has_failed.is_set() and request.action in ("put", "delete") else None

    proxy.rule = fail_from_the_layers_on
    with pytest.raises(avng_dask.AvngError):
        avng_dask.mosaic(CUBE, s3 / "a.tif", brdf=False)
    proxy.rule = no_faults
    with refused("lacks a_layers.tif"):
        open_image(s3 / "a.tif")
    assert "source_line" in open_image(avng_dask.mosaic(CUBE, s3 / "a.tif", brdf=False)).variables
    assert not any(".avng-" in name for name in s3.files())
