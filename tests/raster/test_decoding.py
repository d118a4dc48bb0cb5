import numpy as np
import pytest

from avng_dask.nodata import FILL
from avng_dask.raster.cf_attributes import packing_in
from avng_dask.raster.decoding import Packing, Undeclared

STORED = np.array([0, 7, 100, FILL, -32768, np.inf, np.nan], np.float32).reshape(1, 1, -1)
NAN = np.nan


@pytest.mark.parametrize(
    ("packing", "expected"),
    [
        (Packing(), [0, 7, 100, NAN, NAN, NAN, NAN]),
        (Packing(2, 1, fill=7), [1, NAN, 201, NAN, NAN, NAN, NAN]),
        (Packing(fill=0), [NAN, 7, 100, NAN, NAN, NAN, NAN]),
        (Packing(fill=FILL, undeclared=Undeclared.NOTHING), [0, 7, 100, NAN, -32768, np.inf, NAN]),
        (Packing(fill=0).as_delivered(), [0, 7, 100, FILL, -32768, np.inf, NAN]),
        (Packing(2, fill=7).as_delivered(), [0, NAN, 200, NAN, -65536, np.inf, NAN]),
    ],
)
def test_no_data_is_judged_on_stored_values_which_are_left_as_they_were(packing, expected):
    stored = STORED.copy()
    np.testing.assert_array_equal(packing.decode(stored, np.arange(1)).ravel(), expected)
    np.testing.assert_array_equal(stored, STORED)


def test_each_layer_has_its_own_scale():
    packing = Packing(np.array([1.0, 10, 100]), np.array([0.0, 0, 5]))
    assert packing.decode(np.full((2, 1, 1), 3, np.uint8), np.array([1, 2])).ravel().tolist() == [30, 305]


def decoded(packing: Packing, stored: np.ndarray) -> np.ndarray:
    return packing.decode(stored.reshape(1, 1, -1), np.arange(1)).ravel()


@pytest.mark.parametrize(
    ("packing", "stored", "expected"),
    [
        (Packing(fill=1, missing=(2, 3)), np.int16([1, 2, 3, 4]), [NAN, NAN, NAN, 4]),
        (Packing(10, valid=(2, 3)), np.int16([1, 2, 3, 4]), [NAN, 20, 30, NAN]),
        (Packing(fill=255, integer_kind="u"), np.int8([-1, -2, 3]), [NAN, 254, 3]),
        (Packing(integer_kind="u"), np.array([-2], ">i2"), [65534]),
        (Packing(2.0, -1.0, fill=0), np.uint16([0, 1]), [NAN, 1]),
        (Packing(2.0, -1.0, fill=0).as_delivered(), np.uint16([0, 1]), [NAN, 1]),
        (Packing(), np.ma.array([1, 2], mask=[True, False]), [NAN, 2]),
        (Packing(), np.int16([-20000, -9999]), [NAN, NAN]),
        (Packing(fill=-32768), np.int16([-20000, -32768]), [-20000, NAN]),
        (Packing(1, 30000), np.int16([-20000, -9999]), [10000, 20001]),
        (Packing(fill=2**31 - 1), np.int32([2**31 - 1, 2**31 - 2]), [NAN, 2**31]),
        (Packing(fill=1e20), np.float32([1e20, 1]), [NAN, 1]),
        (Packing(fill=1e300), np.float64([1e300, 1]), [NAN, 1]),
    ],
)
def test_every_kind_of_mark_is_judged_before_scaling(packing, stored, expected):
    np.testing.assert_array_equal(decoded(packing, stored), expected)


def test_cf_attributes_may_be_arrays_and_a_fill_must_be_a_number():
    attrs = {"scale_factor": np.array([0.5]), "_FillValue": "none", "missing_value": np.int16(-1)}
    packing = packing_in(attrs, stored=np.dtype("i2"), name="a.nc")
    np.testing.assert_array_equal(decoded(packing, np.int16([-1, 4])), [NAN, 2])


def test_a_flat_fill_is_told_from_dark_ground_whichever_layers_are_wanted():
    pixels = np.float32([[-0.005] * 4, [-0.01] * 4, [0.02, -0.005, -0.005, -0.005], [-0.005, 0, -0.004, -0.005]])
    packing = Packing().of_spectra(np.arange(4), is_integer=False)
    for wanted in ([0], [1], [3], [1, 3], [0, 1, 2, 3]):
        index = packing.layers_to_read(np.array(wanted))
        values = packing.decode(pixels.T[index, None], index)[:, 0]
        assert np.isnan(values[:, :2]).all()
        np.testing.assert_array_equal(values[:, 2:], pixels.T[index, 2:])
