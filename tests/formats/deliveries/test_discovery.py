"""Files are chosen by what they hold, and the user can overrule or supply what names do not say."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster.line import Obs
from avng_dask.raster.mapgrid import WGS84, transformer
from tests.formats.deliveries.support import (
    GRID,
    IMG,
    LOC,
    OBS,
    assert_reads_as,
    orthorectify,
    remove,
    write_netcdf,
    zipped,
)
from tests.support import avng, refused, small_scene, upload
from tools.scenes import LINE, write_envi

OTHER = "ang20160211t070000"


def laid_out(root, radiance, obs, loc, scene=None):
    scene = scene or small_scene()
    write_envi(root / radiance, scene.radiance, scene.spectral_fields)
    write_envi(root / obs, scene.obs)
    write_envi(root / loc, scene.loc)
    return root


def other_scene():
    scene = small_scene().noisy(7)
    scene.obs[:, Obs.SUN_ZENITH] = 50
    return scene


@pytest.mark.parametrize(
    "names",
    [
        (f"{LINE}_cube", f"{LINE}_angles", f"{LINE}_ground"),
        (f"{LINE}_rdn_img", f"{LINE}_rdn_geometry.img", f"{LINE}_rdn_latlon.img"),
        (IMG, LOC, OBS),
        (f"{LINE}.rdn", f"{LINE}.obs", f"{LINE}.loc"),
        (IMG, "obs", "loc"),
        (f"radiance/{LINE}", f"geometry/{LINE}", f"places/{LINE}"),
    ],
)
def test_names_are_only_hints(names, folder, tmp_path):
    root = laid_out(tmp_path / "other", *names)
    assert_reads_as(root, folder)
    assert_reads_as(root / names[0], folder)


def test_masks_pictures_and_twins_on_other_grids_are_passed_over(folder, tmp_path):
    root, scene = shutil.copytree(folder, tmp_path / "other"), small_scene()
    write_envi(root / f"{LINE}_rdn_v2_BANDMASK", np.zeros((6, 54, 8), "u1"))
    write_envi(root / f"{LINE}_rdn_v2_rgb", scene.radiance[:, :3])
    write_envi(root / f"{OBS}_ort", np.zeros((9, 11, 9)), GRID.header_fields())
    write_envi(root / f"{LOC}_ort", np.zeros((6, 3, 8)), GRID.header_fields())
    for name in ("eph", "rcc", "spc", "gain"):
        (root / f"{LINE}_rdn_v2_{name}").write_text("300 1\n")
    assert_reads_as(root, folder)


def test_files_with_no_id_neither_displace_nor_spoil_a_lines_own(tmp_path):
    for place in ("igm", None):
        plain, crowded = (orthorectify(tmp_path / f"{name}-{place}", place) for name in ("plain", "crowded"))
        write_envi(
            crowded / "export_loc", np.ones((6, 3, 8) if place else (7, 3, 7)), {} if place else GRID.header_fields()
        )
        assert_reads_as(crowded, plain)


def test_the_grid_outweighs_the_name(folder, tmp_path):
    root = laid_out(tmp_path / "other", IMG, f"{OBS}_clip", f"{LOC}_clip")
    write_envi(root / OBS, np.zeros((20, 11, 8)))
    write_envi(root / LOC, np.zeros((20, 3, 8)))
    assert_reads_as(root, folder)


def test_2023_names_with_orthorectified_radiance(tmp_path):
    usual, root = orthorectify(tmp_path / "usual"), tmp_path / "other"
    root.mkdir()
    for old, new in {"img": "RDN_ab_RDN_ORT", "obs": "ORT_cd_OBS", "obs_ort": "ORT_cd_OBS_ORT"}.items():
        for suffix in ("", ".hdr"):
            shutil.copy(usual / f"{LINE}_rdn_v2_{old}{suffix}", root / f"{LINE}_000_L1B_{new}{suffix}")
    for file in [*usual.glob("*_loc*"), *usual.glob("*_glt*")]:
        shutil.copy(file, root / file.name.replace("rdn_v2", "000_L1B_ORT_cd"))
    assert_reads_as(root, usual)
    assert f"{LINE}_000_L1B_ORT_cd_OBS_ORT" in avng_dask.open_delivery(root).source_files


@pytest.mark.slow
def test_a_folder_for_each_kind(folder, tmp_path, s3):
    for line, scene in ((LINE, small_scene()), (OTHER, other_scene())):
        root = laid_out(tmp_path / "kinds", f"rdn/{line}_rdn", f"obs/{line}_obs", f"loc/{line}_loc", scene)
    for kind in root.iterdir():
        upload(kind, s3 / kind.name)
    assert_reads_as(root / "rdn" / f"{LINE}_rdn.hdr", folder)
    assert_reads_as(str(s3 / "rdn" / f"{LINE}_rdn"), folder)
    assert_reads_as(root, folder, line=LINE.upper())
    assert_reads_as(root / "rdn", folder, line=LINE)


def test_info_takes_the_same_overrides(folder):
    crowded = other_scene().write(folder, OTHER)
    for source in (crowded, zipped(crowded, name="order.zip", inner="")):
        assert avng_dask.info(source, line=OTHER)["flight_id"] == OTHER


def test_geometry_is_not_borrowed_from_another_delivery_of_the_line(folder, tmp_path):
    other_scene().write(tmp_path / "earlier")
    remove(OBS, f"{OBS}.hdr")(folder)
    with refused(IMG, "obs file", "missing"):
        avng_dask.open_delivery(folder / IMG)


def test_two_equally_good_files_are_refused_until_one_is_named(folder, tmp_path):
    root = laid_out(tmp_path / "other", IMG, f"{OBS}_a", LOC)
    write_envi(root / f"{OBS}_b", other_scene().obs)
    with refused("2 obs files", "--obs-file"):
        avng_dask.open_delivery(root)
    assert_reads_as(root, folder, obs_file=root / f"{OBS}_a.hdr")


def test_envi_geometry_can_be_named_for_netcdf_radiance(folder, tmp_path):
    scene = other_scene()
    scene.radiance, scene.loc = small_scene().radiance, scene.loc + 1
    named = avng_dask.open_delivery(write_netcdf(tmp_path / "nc", scene), obs_file=folder / OBS, loc_file=folder / LOC)
    for name in ("sun_zenith", "latitude"):
        np.testing.assert_array_equal(named[name], avng_dask.open_delivery(folder)[name])


@pytest.mark.slow
def test_named_files_are_used_and_not_stored_as_settings(folder, tmp_path, cluster, clean):
    elsewhere = laid_out(tmp_path / "far" / "away", "a", "b", "c")
    write_envi(folder / OBS, other_scene().obs)
    for source in (folder, zipped(folder)):
        first = avng_dask.process(source, tmp_path / "out", **cluster)
        overrides = {"line": LINE, "obs_file": elsewhere / "b", "loc_file": elsewhere / "c"}
        l2 = avng_dask.open_l2(avng_dask.process(source, tmp_path / "out", **overrides, **cluster))
        assert l2.run_key == clean.run_key and clean.run_key not in first.l2
        assert json.loads(l2.settings) == json.loads(clean.settings)


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"line": LINE}, LINE),
        ({"date": "2016-02-10T11:42:39+05:30"}, "arr20160210t061239"),
        ({"date": "2016-02-10"}, "arr20160210t120000"),
    ],
)
def test_a_cube_with_no_id(options, line, folder, tmp_path):
    root = laid_out(tmp_path / "site", "subset.img", "angles.img", "ground.img")
    for source in (root, root / "subset.img", zipped(root, name="site.zip", inner="")):
        with refused("--line", "--date"):
            avng_dask.open_delivery(source)
        opened = avng_dask.open_delivery(source, **options)
        assert opened.flight_id == line
        xr.testing.assert_equal(opened.drop_vars("time"), avng_dask.open_delivery(folder).drop_vars("time"))


def test_a_cube_with_no_id_does_not_take_its_neighbours_geometry(tmp_path):
    root = laid_out(tmp_path / "sites", "north_rdn", "north_obs", "north_loc")
    write_envi(root / "south_rdn", small_scene().radiance, small_scene().spectral_fields)
    with refused("south_rdn", "obs file", "missing"):
        avng_dask.open_delivery(root / "south_rdn", line=LINE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"line": f"../{LINE}"}, "not a flight id"),
        ({"line": "ang20161399t000000"}, "not a flight id"),
        ({"line": OTHER}, f"holds no line {OTHER}; it holds {LINE}"),
        ({"date": "01/02/2016"}, "write it as 2016-02-10"),
        ({"date": "2016-02-11"}, "not of the date given"),
        ({"obs_file": "absent"}, "absent: no such file"),
        ({"all_lines": True, "obs_file": "obs"}, "for a single line"),
    ],
)
def test_overrides_that_cannot_hold(options, cause, folder, tmp_path):
    with refused(cause):
        avng_dask.process(folder, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_one_bad_line_does_not_stop_the_others(folder, tmp_path, cluster, clean):
    other_scene().write(folder, "ang20160101t070000")
    (folder / "ang20160101t070000_rdn_v2_img").write_bytes(b"short")
    with refused("1 of 2 lines failed", "ang20160101t070000_rdn_v2_img", "cut off"):
        avng_dask.process(folder, tmp_path / "out", all_lines=True, **cluster)
    xr.testing.assert_equal(avng_dask.open_l2(tmp_path / "out" / LINE), clean)


@pytest.mark.slow
def test_all_lines_from_the_command_line(folder, tmp_path, cluster):
    done = avng(
        "process", other_scene().write(folder, OTHER), tmp_path, "--all", "--json", "--scheduler", *cluster.values()
    )
    assert [line["product"] for line in json.loads(done.stdout)["lines"]] == [
        str(tmp_path / LINE),
        str(tmp_path / OTHER),
    ]


@pytest.mark.parametrize(
    "stray",
    [(-9900, -9900, -9900), (70.4, -0.089, -9904), (70.4, -0.089, 0), (0, 0, 12), (73.1, 23.1, -9999), (-9901, 23, 5)],
)
def test_unlocated_pixels_have_no_position(stray, folder):
    loc = small_scene().loc
    loc[3], loc[0, :, 0] = np.reshape(stray, (3, 1)), stray
    write_envi(folder / LOC, loc)
    expected = small_scene().loc[:, 1]
    expected[3], expected[0, 0] = np.nan, np.nan
    np.testing.assert_array_equal(avng_dask.open_delivery(folder).latitude, expected)


@pytest.mark.parametrize("zone", [{"description": ["UTM zone 43 North"]}, {"description": ["UTM_43N"]}, None])
def test_the_zone_is_found_though_most_rows_are_unlocated(zone, folder):
    loc = small_scene().loc
    loc[:, 0], loc[:, 1] = transformer(WGS84, "EPSG:32643").transform(loc[:, 0], loc[:, 1])
    loc[:2], loc[3:] = -9902, -9999
    write_envi(folder / LOC, loc, zone)
    if zone is None:
        write_envi(folder / f"{LINE}_rdn_v2_glt", np.ones((9, 2, 9), "i4"), GRID.header_fields())
    latitude = avng_dask.open_delivery(folder).latitude
    np.testing.assert_allclose(latitude[2], small_scene().loc[2, 1], atol=1e-8, rtol=0)
    assert latitude.count() == 8


def test_a_code_in_the_glt_is_no_pixel(tmp_path):
    root = orthorectify(tmp_path / "line")
    expected = avng_dask.open_delivery(root).elevation.values
    glt = np.memmap(root / f"{LINE}_rdn_v2_glt", "i4", shape=(8, 10, 2))
    glt[2, 3], expected[2, 3] = -9902, np.nan
    glt.flush()
    np.testing.assert_array_equal(avng_dask.open_delivery(root).elevation, expected)
