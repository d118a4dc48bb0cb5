"""NetCDF as other software lays it out: in groups, with a variable for each band, and in the classic formats."""

import h5netcdf
import numpy as np
import pyproj
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import GRID, as_array
from tests.support import refused

NM, OTHER_NM = np.array([480.0, 661.0, 862.0]), np.array([862.0, 1610.0, 2200.0])
VALUES = (np.arange(3 * 4 * 5).reshape(3, 4, 5) + 100) / 1e3
WHOLE = Window(slice(0, 4), slice(0, 5))
SIZES = {"bands": 3, "y": 4, "x": 5}
OTHER_GRID = MapGrid("EPSG:32611", (30.0, 0.0, 5e5, 0.0, -30.0, 38e5))


def cube(name="reflectance", values=VALUES, **attrs):
    return {name: (tuple(SIZES), values, attrs)}


def bands(centres=NM, **others):
    return {name: (("bands",), np.array(values), {}) for name, values in ({"wavelength": centres} | others).items()}


def placed(grid=GRID):
    return {name: ((name,) * each.ndim, each, attrs) for name, (each, attrs) in grid.cf_variables(4, 5).items()}


def save_groups(file, groups, *, shares_dimensions):
    """The dimensions are defined once in the root, or anew in each group."""
    with h5netcdf.File(file, "w") as root:
        root.dimensions = SIZES if shares_dimensions else {}
        for path, variables in groups.items():
            group = root if path == "/" else root.create_group(path)
            for name, (dims, values, attrs) in variables.items():
                for dim, size in zip(dims, values.shape, strict=True) if not shares_dimensions else ():
                    if dim not in group.dimensions:
                        group.dimensions[dim] = size
                group.create_variable(name, dims, data=values).attrs.update(attrs)
    return file


OWN = bands(fwhm=[7.0] * 3)
DECOY = bands(OTHER_NM, fwhm=[20.0] * 3, good_wavelengths=[0, 1, 1])
RADIANCE = cube("radiance", VALUES * 50) | DECOY | placed(OTHER_GRID)
LAYOUTS = {
    "after radiance": {"a": RADIANCE, "b": cube() | OWN | placed()},
    "before radiance": {"a": cube() | OWN | placed(), "b": RADIANCE},
    "under radiance": {"/": RADIANCE, "b": cube() | OWN | placed()},
    "under other wavelengths": {"/": DECOY | placed(), "b": cube() | OWN},
    "over a namesake": {"/": cube() | OWN | placed(), "b": cube(values=VALUES / 2) | DECOY},
    "EMIT's": {"/": cube() | placed(), "sensor_band_parameters": OWN},
    "PACE's": {"/": placed(), "geophysical_data": cube("Rrs"), "sensor_band_parameters": OWN},
    "above before aside": {"a": DECOY, "b": OWN | placed(), "b/c": cube()},
    "the nearer cousin": {"a/bands": DECOY, "b/bands": OWN | placed(), "b/data": cube()},
    "by paths": {
        "a": DECOY | {"crs": placed(OTHER_GRID)["crs"]},
        "b": cube(coordinates="../c/wavelength", grid_mapping="/c/crs"),
        "c": OWN | placed(),
    },
}


@pytest.mark.parametrize("shares_dimensions", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cube_gets_its_own_bands_and_grid_among_groups(layout, shares_dimensions, tmp_path):
    found = Cube.of(open_image(save_groups(tmp_path / "a.nc", LAYOUTS[layout], shares_dimensions=shares_dimensions)))
    np.testing.assert_allclose(found.read(WHOLE, np.arange(3)), VALUES, rtol=1e-6)
    np.testing.assert_array_equal([found.bands.wavelength, found.bands.fwhm, found.bands.valid], [NM, [7] * 3, [1] * 3])
    assert found.frame.grid == GRID


def test_each_cube_on_the_same_pixels_keeps_its_own_bands(tmp_path):
    position = {name: (("y", "x"), VALUES[0], {}) for name in ("lon", "lat")}
    groups = {"a": cube("Rrs") | DECOY, "b": cube() | bands(), "location": position}
    image = open_image(save_groups(tmp_path / "a.nc", groups, shares_dimensions=True))
    rrs, reflectance = image.variables["Rrs"].bands, image.variables["reflectance"].bands
    np.testing.assert_array_equal([rrs.wavelength, reflectance.wavelength], [OTHER_NM, NM])
    assert reflectance.fwhm is None and reflectance.listed_good is None and image.has_positions


def test_a_larger_cube_on_other_pixels_lends_nothing(tmp_path):
    radiance = {"radiance": (tuple(SIZES), np.ones((3, 8, 10)), {}), "crs": placed()["crs"]} | DECOY
    image = open_image(save_groups(tmp_path / "a.nc", {"a": radiance, "b": cube() | OWN}, shares_dimensions=False))
    assert (list(image.variables), image.frame.shape, image.frame.grid) == (["reflectance"], (4, 5), None)


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ({"vnir": cube() | OWN, "swir": cube() | DECOY}, "several groups hold 'reflectance'"),
        ({"/": cube(), "a": OWN, "b": DECOY}, "may be those in /a or in /b"),
        ({"a": RADIANCE, "b": cube()}, "has no wavelengths"),
    ],
)
def test_a_cube_whose_bands_are_in_doubt_is_refused(groups, cause, tmp_path):
    with refused("a.nc", cause):
        avng_dask.derive(save_groups(tmp_path / "a.nc", groups, shares_dimensions=False), formula="v=R862")


def planes(names, attrs=({}, {}, {})):
    dataset = xr.Dataset()
    for name, plane, own in zip(names, VALUES, attrs, strict=True):
        dataset[name] = ("y", "x"), plane, own
    return dataset


def saved(dataset, file, **options):
    dataset.to_zarr(file, consolidated=False) if file.suffix == ".zarr" else dataset.to_netcdf(file, **options)
    return file


SOURCES = {
    "netcdf": lambda dataset, to: saved(dataset, to / "a.nc", engine="h5netcdf"),
    "classic": lambda dataset, to: saved(dataset, to / "a.nc", engine="scipy"),
    "zarr": lambda dataset, to: saved(dataset, to / "a.zarr"),
    "dataset": lambda dataset, to: dataset,
    "dask": lambda dataset, to: dataset.chunk(y=3),
    "partly dask": lambda dataset, to: dataset.assign(Rrs_862=dataset.Rrs_862.chunk()),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_variable_for_each_band_makes_a_cube(source, tmp_path):
    dataset = planes(["Rrs_862", "Rrs_480", "Rrs_661"]).merge(planes(["Rrs_unc_480", "aot_661", "aot_862"]))
    dataset["Rrs_661"] = dataset.Rrs_661.where(dataset.x > 0)
    dataset.Rrs_661.encoding = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 0.1, "_FillValue": -32767}
    made = avng_dask.derive(SOURCES[source](dataset, tmp_path), formula="v=R862-2*R661")
    np.testing.assert_allclose(made.v, dataset.Rrs_862 - 2 * dataset.Rrs_661, rtol=1e-5)


@pytest.mark.parametrize(
    ("names", "key"),
    [
        (["B2", "B4", "B8A"], "wavelength"),
        (["Oa04_reflectance", "Oa08_reflectance", "Oa17_reflectance"], "radiation_wavelength"),
        (["blue", "red", "nir08"], "center_wavelength"),
        (["rhos_479", "rhos_660", "rhos_861"], "wavelength"),
    ],
)
def test_a_planes_attribute_gives_its_wavelength(names, key):
    found = Cube.of(open_image(planes(names, [{key: centre, "bandwidth": 12} for centre in NM])))
    np.testing.assert_array_equal([found.bands.wavelength, found.bands.fwhm], [NM, [12] * 3])


@pytest.mark.parametrize(
    "dataset",
    [
        planes(["B2", "B4", "B8"]),
        planes(["band_300", "band_301", "band_302"]),
        planes(["aot_480", "aot_661", "aot_862"], [{"wavelength": centre} for centre in NM]),
        xr.DataArray(VALUES, {"band": [2, 3, 4]}, ("band", "y", "x")),
        xr.DataArray(VALUES, {"band": [400, 401, 402]}, ("band", "y", "x")),
    ],
)
def test_band_numbers_and_other_quantities_make_no_cube(dataset):
    with refused("has no wavelengths"):
        Cube.of(open_image(dataset))


@pytest.mark.parametrize(
    ("coords", "attrs"),
    [
        ({"wavelength": ("band", NM * 1e-9, {"units": "m"})}, {}),
        ({"wavelength": ("band", np.int16(NM * 10), {"scale_factor": 0.1})}, {}),
        ({"band": ["Band_480", "Band_661", "Band_862"]}, {}),
        ({"band": [1, 2, 3]}, {"wavelengths": NM}),
    ],
)
def test_wavelengths_may_be_in_metres_packed_named_or_an_attribute(coords, attrs, tmp_path):
    file = saved(xr.DataArray(VALUES, coords, ("band", "y", "x"), "reflectance", attrs), tmp_path / "a.nc")
    np.testing.assert_allclose(Cube.of(open_image(file)).bands.wavelength, NM)


def test_a_fill_value_hides_no_coordinate_and_no_bad_band():
    flags, x = ("wavelength", [1, 0, 1], {"_FillValue": 0}), ("x", np.arange(5) * 5, {"_FillValue": 0})
    found = Cube.as_given(open_image(as_array(VALUES, NM).assign_coords(good_wavelengths=flags, x=x)))
    assert found.good.tolist() == [0, 2] and found.frame.grid.transform[:3] == (5, 0, -2.5)


def test_the_named_grid_mapping_counts_and_axes_may_be_in_km():
    dataset = as_array(VALUES, NM).assign_attrs(grid_mapping="crs").to_dataset()
    in_km = {dim: (dim, dataset[dim].values / 1e3, {"units": "km"}) for dim in "xy"}
    other = xr.Dataset({"wgs84": ((), 0, pyproj.CRS(4326).to_cf())})
    grid = open_image(other.merge(dataset.assign_coords(in_km))).frame.grid
    assert (grid.crs, grid.transform) == (GRID.crs, pytest.approx(GRID.transform))


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "scipy", "format": "NETCDF3_CLASSIC"},
        {"engine": "scipy", "format": "NETCDF3_64BIT", "unlimited_dims": ["wavelength"]},
        {"engine": "h5netcdf"},
    ],
)
def test_a_file_is_read_whole_and_refused_wherever_it_is_cut_off(options, tmp_path):
    file = saved(as_array(VALUES, NM, grid=None).to_dataset(), tmp_path / "a.nc", **options)
    np.testing.assert_allclose(Cube.of(open_image(file)).read(WHOLE, np.arange(3)), VALUES, rtol=1e-6)
    whole = file.read_bytes()
    for size in (*np.linspace(60, len(whole) - 1, 25, dtype=int), len(whole) - 40, len(whole) - VALUES[0].size * 4 - 8):
        (cut := tmp_path / f"cut-{size}.nc").write_bytes(whole[:size])
        with refused(cut.name, "cut off"):
            open_image(cut)


def test_cdf5_is_refused_with_the_way_to_convert_it(tmp_path):
    (tmp_path / "a.nc").write_bytes(b"CDF\x05" + bytes(44))
    with refused("a.nc", "CDF-5", "nccopy"):
        open_image(tmp_path / "a.nc")
