import contextlib

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from avng_dask import AvngError
from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.formats.deliveries.geometry import loc_order, obs_order
from avng_dask.raster.envi_header import Header, format_header
from avng_dask.raster.formats.envi import data_variable
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.storage.location import Location
from tools.scenes import write_envi

VALID = format_header(
    (2, 3, 4),
    "f4",
    "bil",
    {
        "wavelength": [400, 500, 600],
        "fwhm": [5, 5, 5],
        "bbl": [1, 0, 1],
        "data ignore value": -9999,
        "data gain values": [1, 2, 3],
    }
    | MapGrid("EPSG:32643", (4, 3, 3e5, 3, -4, 2e6)).header_fields(),
).encode()
PIECES = [
    b"{",
    b"}",
    b"=",
    b",",
    b";",
    b"\n",
    b"nan",
    b"inf",
    b"-1",
    b"1e999",
    b"0",
    b"\0",
    b"\xff\xfe",
    b"rotation=",
    b"9" * 400,
]
EDITS = st.tuples(st.integers(0, 420), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=6))


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    """The data file, which is read if the header has lost its byte order."""
    file = Location.of(tmp_path_factory.mktemp("envi") / "x")
    file.write(bytes(96))
    return file


def read_everything(data, cube):
    header = Header.parse(data, "x.hdr")
    for use in (
        lambda: data_variable(header, cube, 96),
        lambda: MapGrid.from_header(header),
        lambda: obs_order(header),
        lambda: loc_order(header),
        lambda: (
            "wavelength" in header.fields and in_nanometres("x", header.per_band("wavelength"), header.per_band("fwhm"))
        ),
    ):
        with contextlib.suppress(AvngError):
            use()


@given(st.lists(EDITS, max_size=5))
def test_a_damaged_header_gives_a_result_or_our_own_error(cube, edits):
    data = VALID
    for at, cut, piece in edits:
        data = data[:at] + piece + data[at + cut :]
    try:
        read_everything(data, cube)
    except AvngError as error:
        assert str(error).startswith("x.hdr: ")


@given(st.binary(max_size=200))
def test_any_bytes_give_a_result_or_our_own_error(cube, data):
    try:
        read_everything(b"ENVI\n" + data, cube)
    except AvngError as error:
        assert str(error).startswith("x.hdr: ")


@pytest.mark.parametrize(
    "map_info",
    [
        "UTM, 1, 1, 581226.6, 7916192.5, 5.2, 5.2, 4, North,WGS-84, rotation=42",
        " UTM , 1 , 1 , 261034.2 , 4202245.7 , 4.0 , 4.0 , 13 , North , WGS-84 , units=Meters , rotation=-15.0 ",
        "UTM, 1, 1, 261034.2, 7202245.7, 4, 4, 35, South, WGS-84, rotation=-15, units=Meters",
        "UTM, 1.5, 2.5, 261034.2, 4202245.7, 4, 6, 13, North, WGS-84, units=Meters, rotation=30",
        "UTM, 1, 1, 261034.2, 4202245.7, 4, 4, 13, North, North America 1983, units=Meters, rotation=180",
        "Geographic Lat/Lon, 1, 1, 73.1, 23.2, 0.0001, 0.0001, WGS-84, units=Degrees",
    ],
)
def test_map_info_reads_as_gdal_reads_it_and_writes_back(map_info, tmp_path):
    fields = {"map info": [map_info]}
    for _ in range(2):
        write_envi(tmp_path / "cube", np.zeros((2, 1, 2), "f4"), fields)
        grid = MapGrid.from_header(Header.parse((tmp_path / "cube.hdr").read_bytes(), "cube.hdr"))
        with rasterio.open(tmp_path / "cube") as source:
            np.testing.assert_allclose(grid.transform, source.transform[:6], atol=1e-9)
            assert rasterio.crs.CRS.from_string(grid.crs).to_proj4() == source.crs.to_proj4()
        fields = grid.header_fields()


def test_real_headers(data):
    headers = {file.name: Header.parse(file.read_bytes(), file.name) for file in (data / "headers").glob("*.hdr")}
    assert MapGrid.from_header(headers["ang20170714t213741_corr_v2p9_img_band1.hdr"]).crs == "EPSG:32604"
    assert headers["ang20210411t181022_rfl_v2z1a_img.hdr"].per_band("wavelength")[0] == 377.071821
    assert 350 < in_nanometres("", headers["ang20140625_v2gx_rfl.hdr"].per_band("wavelength"), None)[0].min() < 400
    assert obs_order(headers["f180522t01p00r07rdn_e_obs.hdr"]) == (*range(10), None)
    assert loc_order(headers["f180522t01p00r07rdn_e_ort_igm.hdr"]) == (0, 1, 2)
