"""Each form of delivery gives the clean cube's L2, or one line that names the file and the cause."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.bands import Bands
from avng_dask.raster.line import Obs
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from avng_dask.storage.text import HEADER_BYTES
from tests.formats.deliveries.support import IMG, LOC, OBS, OBS_NAMES, orthorectify, remove, write_netcdf
from tests.support import edit, refused, small_scene, upload
from tools.accuracy import SCORED
from tools.scenes import LINE, NM, side_by_side, write_envi


def assert_same(l2, clean, counts=0):
    np.testing.assert_allclose(l2.reflectance[SCORED], clean.reflectance[SCORED], rtol=0, atol=counts * 1.01e-4)
    np.testing.assert_array_equal(l2.quality, clean.quality)
    np.testing.assert_array_equal(l2.elevation, clean.elevation)


def rename(old, new):
    return lambda folder: (folder / old).rename(folder / new)


def header(pattern, replacement, name=IMG):
    return lambda folder: edit(folder / f"{name}.hdr", pattern, replacement)


def recode(change):
    return lambda folder: [file.write_bytes(change(file.read_text())) for file in folder.glob("*.hdr")]


def steps(*changes):
    return lambda folder: [change(folder) for change in changes]


def layout(interleave):
    def change(folder):
        scene = small_scene()
        write_envi(folder / IMG, scene.radiance, scene.spectral_fields, interleave)
        write_envi(folder / OBS, scene.obs, {}, interleave)
        write_envi(folder / LOC, scene.loc, {}, interleave)

    return change


def swap_bytes(folder):
    for name, dtype in ((IMG, "f4"), (OBS, "f8"), (LOC, "f8")):
        np.fromfile(folder / name, dtype).byteswap().tofile(folder / name)


def in_all_headers(pattern, replacement):
    return steps(*(header(pattern, replacement, name) for name in (IMG, OBS, LOC)))


def micrometres(units):
    def change(folder):
        scene = small_scene()
        write_envi(
            folder / IMG,
            scene.radiance,
            {name: values / 1000 for name, values in scene.spectral_fields.items()} | units,
        )

    return change


def add_clutter(folder):
    for name in ("corr_v2_img", "h2o_v2_img", "rfl_v2_img"):
        write_envi(folder / f"{LINE}_{name}", np.zeros((2, 3, 4), "f4"))
    for name in (f"._{IMG}", f"{IMG}.aux.xml", f"{IMG}.md5", f"{LINE}_README_v2.txt", f"{LINE}_RGB.jpeg", "notes.txt"):
        (folder / name).write_text("not data")


def nest(folder):
    (inner := folder / f"{LINE}_rdn_v2").mkdir()
    for file in [file for file in folder.iterdir() if file.is_file()]:
        file.rename(inner / file.name)


SAME = {
    **{f"suffix {suffix}": rename(IMG, IMG + suffix) for suffix in (".img", ".bin", ".dat")},
    "name.img.hdr": steps(rename(IMG, f"{IMG}.img"), rename(f"{IMG}.hdr", f"{IMG}.img.hdr")),
    "bip": layout("bip"),
    "bsq": layout("bsq"),
    "big-endian": steps(swap_bytes, in_all_headers("byte order = 0", "byte order = 1")),
    "no byte order": in_all_headers("byte order = 0\n", ""),
    "no byte order, big-endian": steps(swap_bytes, in_all_headers("byte order = 0\n", "")),
    "header offset": steps(
        lambda folder: (folder / IMG).write_bytes(b"x" * 37 + (folder / IMG).read_bytes()),
        header("offset = 0", "offset = 37"),
    ),
    "upper case": recode(lambda text: text.upper().encode()),
    "comments": in_all_headers(r"^lines = (\d+)", r"; lines = 9 {\nlines = \1 ; rows"),
    "empty values": in_all_headers("^ENVI$", "ENVI\ndescription =\nmap info = { }\ndata ignore value = "),
    "byte-order mark and CRLF": recode(lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")),
    "Latin-1": recode(lambda text: (text + "description = {µW at 20°\nlines = 1}\n").encode("latin-1")),
    "lists over many lines": recode(lambda text: text.replace(", ", ",\n ").encode()),
    "bbl as floats": header("^fwhm", "bbl = {" + ", ".join(["1.000000e+00"] * 425) + "}\nfwhm"),
    "micrometres": micrometres({"wavelength units": "Micrometers"}),
    "micrometres, unnamed": micrometres({}),
    "no fwhm": header("^fwhm.*\n", ""),
    "obs bands in another order": lambda folder: write_envi(
        folder / OBS, small_scene().obs[:, ::-1], {"band names": OBS_NAMES[::-1]}
    ),
    "obs bands with unknown names": header(
        "^ENVI$", "ENVI\nband names = {" + ",".join(f"B{n}" for n in range(11)) + "}", OBS
    ),
    "latitude first": lambda folder: write_envi(
        folder / LOC, small_scene().loc[:, [1, 0, 2]], {"band names": ["Lat", "Lon", "Elev"]}
    ),
    "L2 files and clutter": add_clutter,
    "one folder down": nest,
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.slow
def test_form_gives_the_clean_l2(form, folder, bench, clean):
    SAME[form](folder)
    l2 = bench.l2(folder)
    xr.testing.assert_equal(l2, clean)
    assert l2.run_key == clean.run_key


def resize(name, change):
    return lambda folder: (folder / name).write_bytes(change((folder / name).read_bytes()))


def radiance(change):
    return lambda folder: write_envi(
        folder / IMG, change(small_scene().radiance).astype("f4"), small_scene().spectral_fields
    )


def reflectance(scale):
    return radiance(lambda _: scale * side_by_side([surfaces.soil(NM), surfaces.vegetation(NM)], 6, 4))


REFUSED = {
    "no obs": (remove(OBS, f"{OBS}.hdr"), IMG, "obs file", "missing"),
    "no loc": (remove(LOC, f"{LOC}.hdr"), IMG, "loc file is missing"),
    "no header": (remove(f"{IMG}.hdr"), IMG, "header", "missing"),
    "no data file": (remove(IMG), f"{IMG}.hdr", "data file is missing"),
    "cut off": (resize(IMG, lambda data: data[:-4]), IMG, "cut off"),
    "cut-off obs": (resize(OBS, lambda data: data[:100]), OBS, "cut off"),
    "too long": (resize(IMG, lambda data: data * 2), IMG, "describes only"),
    "cut-off header": (resize(f"{IMG}.hdr", lambda data: data[:900]), f"{IMG}.hdr", "never closed"),
    "other grid": (lambda folder: write_envi(folder / OBS, small_scene().obs[:5]), OBS, "5 lines", "does not match"),
    "transposed grid": (
        lambda folder: write_envi(folder / LOC, small_scene().loc.transpose(2, 1, 0)),
        LOC,
        "does not match",
    ),
    "no wavelengths": (header("^wavelength.*\n", ""), f"{IMG}.hdr", "'wavelength' is missing"),
    "short wavelengths": (header(r"\{376.86, ", "{"), f"{IMG}.hdr", "424 values for 425 bands"),
    "no interleave": (header("^interleave.*\n", ""), f"{IMG}.hdr", "interleave"),
    "complex numbers": (header("data type = 4", "data type = 6"), f"{IMG}.hdr", "data type 6"),
    "key given twice": (header("^ENVI$", "ENVI\nsamples = 4"), f"{IMG}.hdr", "'samples' is given twice"),
    "huge dimensions": (header("lines = 6", "lines = 999999999"), f"{IMG}.hdr", "outside the limits"),
    "huge header": (
        resize(f"{IMG}.hdr", lambda data: data + b" " * HEADER_BYTES),
        f"{IMG}.hdr",
        "over the limit",
    ),
    "short obs": (lambda folder: write_envi(folder / OBS, small_scene().obs[:, :4]), OBS, "10 or 11 bands"),
    "wrong byte order": (header("byte order = 0", "byte order = 1"), IMG),
    "ten times too high": (radiance(lambda cube: 10 * cube), IMG, "too high", "W/m2/um/sr", "--radiance-units"),
    "ten times too low": (radiance(lambda cube: cube / 10), IMG, "too low"),
    "a hundred times too low": (radiance(lambda cube: cube / 100), IMG, "too low", "W/m2/nm/sr"),
    "reflectance": (reflectance(1), IMG, "reflectance, not radiance"),
    "scaled reflectance": (reflectance(10_000), IMG, "reflectance, not radiance"),
    "nothing but fill": (radiance(lambda cube: 0 * cube - 9999), IMG, "no pixel holds radiance"),
    "two lines": (lambda folder: small_scene().write(folder, "ang20160211t070000"), "holds 2 lines", LINE),
    "two versions": (
        lambda folder: write_envi(folder / f"{LINE}_rdn_v3_img", small_scene().radiance),
        "2 radiance files",
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_bad_form_is_refused_and_nothing_is_written(form, folder, tmp_path):
    change, *parts = REFUSED[form]
    change(folder)
    with refused(*parts):
        avng_dask.process(folder, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("named", [IMG, f"{IMG}.hdr"])
def test_a_named_file_picks_its_line_and_version_from_a_crowded_folder(named, folder, bench, clean):
    other = small_scene()
    other.obs[:, Obs.SUN_ZENITH] = 60
    other.write(folder, "ang20160211t070000")
    write_envi(folder / f"{LINE}_rdn_v1_obs", other.obs)
    xr.testing.assert_equal(bench.l2(folder / named), clean)


def test_brackets_and_stars_in_paths_are_literal(tmp_path, cluster, clean):
    result = avng_dask.process(small_scene().write(tmp_path / "a [1] *"), tmp_path / "o[u]t?", **cluster)
    xr.testing.assert_equal(avng_dask.open_l2(result), clean)


def test_integer_radiance_with_gains(folder, bench, clean):
    scene = small_scene()
    gains = (scene.radiance.max(axis=(0, 2)) + 1) / 30_000
    counts = np.rint((scene.radiance + 0.5) / gains[:, None]).astype("i2")
    fields = {"data gain values": gains, "data offset values": np.full(425, -0.5)}
    write_envi(folder / IMG, counts, scene.spectral_fields | fields)
    assert_same(bench.l2(folder), clean, counts=4)


def test_a_setting_gives_other_units(folder, bench, clean):
    radiance(lambda cube: 10 * cube)(folder)
    assert_same(bench.l2(folder, radiance_units="W/m2/um/sr"), clean, counts=1)


def test_432_bands_whose_first_are_zero(bench, clean):
    scene = small_scene()
    before = NM[0] - 5.01 * np.arange(7, 0, -1)
    scene.bands = Bands.of(np.r_[before, NM], np.r_[np.full(7, 5.5), scene.bands.fwhm])
    scene.radiance = np.pad(scene.radiance, ((0, 0), (7, 0), (0, 0)))
    l2 = bench.l2(scene)
    assert l2.reflectance[:7].isnull().all() and not l2.good_band[:7].any()
    assert_same(l2.isel(wavelength=slice(7, None)), clean)


def test_a_dead_band_in_the_water_feature_is_stepped_around(bench, clean):
    scene = small_scene()
    scene.radiance[:, dead := scene.bands.nearest(940)] = 0
    l2 = bench.l2(scene)
    assert l2.reflectance[dead].isnull().all() and not l2.good_band[dead]
    np.testing.assert_allclose(l2.water_vapour, clean.water_vapour, atol=0.03)


def test_bbl_flags_a_band_and_keeps_its_values(folder, bench, clean):
    header("^fwhm", "bbl = {" + ", ".join(["1.0"] * 50 + ["0.0"] + ["1.0"] * 374) + "}\nfwhm")(folder)
    l2 = bench.l2(folder)
    assert_same(l2, clean)
    assert np.flatnonzero(l2.good_band != clean.good_band).tolist() == [50]


@pytest.mark.parametrize(
    ("cube", "fill"),
    [
        *(("radiance", fill) for fill in (-9999, np.nan, 0, -50)),
        *((cube, fill) for cube in ("obs", "loc") for fill in (-9999, np.nan, 0)),
    ],
)
def test_no_data(cube, fill, bench, clean):
    scene = small_scene()
    getattr(scene, cube)[2, :, 3] = fill
    l2 = bench.l2(scene)
    assert l2.quality[2, 3] == Quality.NO_DATA
    assert l2.reflectance[:, 2, 3].isnull().all() and l2.water_vapour[2, 3].isnull()
    assert np.count_nonzero(l2.reflectance.isnull().any("wavelength")) == 1
    assert abs(l2.reflectance - clean.reflectance)[SCORED].max() < 0.002


@pytest.mark.parametrize(("fill", "fields"), [(np.nan, {}), (-9999, {}), (777, {"data ignore value": 777})])
def test_one_missing_value_costs_only_itself(fill, fields, folder, bench, clean):
    scene = small_scene()
    scene.radiance[2, band := scene.bands.nearest(940), 0] = fill
    write_envi(folder / IMG, scene.radiance, scene.spectral_fields | fields)
    l2 = bench.l2(folder)
    assert np.argwhere(l2.reflectance.isnull().values).tolist() == [[band, 2, 0]]
    assert l2.quality[2, 0] & Quality.WATER_VAPOUR_FILLED
    assert abs(l2.water_vapour - clean.water_vapour).max() < 0.05


def test_ten_band_obs_takes_the_suns_distance_from_the_date(bench):
    scene = small_scene()
    scene.obs[:, Obs.EARTH_SUN_DISTANCE] = 0.98671  # on 10 February
    assert_same(bench.l2(dataclasses.replace(scene, obs=scene.obs[:, :10])), bench.l2(scene), counts=3)


def test_a_line_across_midnight(tmp_path, bench):
    scene = small_scene()
    scene.obs[:, Obs.UTC_HOURS] = ((24 + np.arange(-2, 4) / 60) % 24)[:, None]
    times = bench.l2(scene.write(tmp_path / "line", "ang20160210t235800")).time.values
    assert times[[0, -1]].astype("M8[s]").astype(str).tolist() == ["2016-02-10T23:58:00", "2016-02-11T00:03:00"]


def off_the_map(l2):
    return l2.isel(y=slice(-2, 0, -1), x=slice(-2, 0, -1))


@pytest.mark.parametrize("form", [{}, {"place": "igm"}, {"place": "igm", "prefix": "ort_"}, {"obs_ort": False}])
def test_orthorectified_layouts(form, tmp_path, bench, clean):
    l2 = bench.l2(orthorectify(tmp_path / "line", **form))
    assert_same(off_the_map(l2), clean, counts=1)
    assert (l2.quality[0] == Quality.NO_DATA).all()


def test_without_loc_the_elevation_is_a_setting_or_a_warning(tmp_path, bench):
    folder, flat = orthorectify(tmp_path / "line", place=None), small_scene()
    flat.loc[:, 2] = 300
    assert_same(off_the_map(bench.l2(folder, elevation=300)), bench.l2(flat), counts=1)
    assert any("sea level was assumed" in warning for warning in avng_dask.info(bench.process(folder))["warnings"])


def test_raw_loc_needs_its_glt(tmp_path, bench):
    folder = orthorectify(tmp_path / "line")
    remove(f"{LINE}_rdn_v2_glt", f"{LINE}_rdn_v2_glt.hdr")(folder)
    with refused(LOC, "GLT", "missing"):
        bench.process(folder)


def test_a_glt_that_points_outside_is_refused(tmp_path, bench):
    folder = orthorectify(tmp_path / "line")
    write_envi(folder / LOC, small_scene().loc[:4])
    with refused(LOC, "GLT points outside"):
        bench.process(folder)


def test_a_raw_igm_in_utm_metres(folder, bench, clean):
    loc = small_scene().loc
    loc[:, 0], loc[:, 1] = transformer(WGS84, "EPSG:32643").transform(loc[:, 0], loc[:, 1])
    remove(LOC, f"{LOC}.hdr")(folder)
    write_envi(
        folder / f"{LINE}_rdn_v2_igm",
        loc,
        {"description": ["ANG IGM (easting, northing, elevation) UTM zone 43 North"]},
    )
    np.testing.assert_allclose(bench.l2(folder).latitude, clean.latitude, atol=1e-8)
    write_envi(folder / f"{LINE}_rdn_v2_igm", loc)
    with refused("igm.hdr", "zone"):
        bench.process(folder)


def test_netcdf_on_disk_and_in_s3(tmp_path, bench, clean, s3):
    folder = write_netcdf(tmp_path / "line", small_scene())
    assert_same(bench.l2(folder), clean, counts=1)
    assert_same(bench.l2(upload(folder, s3)), clean, counts=1)


def test_later_netcdf_scenes_keep_their_own_product(tmp_path, bench):
    assert bench.process(write_netcdf(tmp_path / "line", small_scene(), "003")).product.endswith(f"/{LINE}_003")


def test_cut_off_netcdf(tmp_path, bench):
    file = next(write_netcdf(tmp_path / "line", small_scene()).glob("*RDN.nc"))
    file.write_bytes(file.read_bytes()[:-5000])
    with refused(file.name, "cut off"):
        bench.process(file)


def test_only_the_flight_id_of_a_name_reaches_the_output_path(tmp_path, cluster):
    folder = small_scene().write(tmp_path / "line", f"a..\\..\\{LINE}_$(x)")
    assert avng_dask.process(folder, tmp_path / "out", **cluster).product == str(tmp_path / "out" / LINE)


@pytest.mark.parametrize("url", ["s3://key:se/cret@bucket/line", "s3://bucket/line?X-Amz-Signature=se/cret"])
def test_credentials_in_a_url_are_refused_and_not_repeated(url):
    with refused("credentials") as caught:
        avng_dask.info(url)
    assert "cret" not in str(caught.value)


def test_an_out_that_cannot_hold_files_is_refused_at_once(folder, s3_server):
    with refused("s3://absent", "no such bucket"):
        avng_dask.process(folder, "s3://absent/out")
    with refused(IMG, "is a file"):
        avng_dask.process(folder, folder / IMG)
