import numpy as np
import pytest

from avng_dask.nodata import FILL
from avng_dask.raster.decoding import Packing, Undeclared, packing_in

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


def test_cf_attributes_may_be_arrays_and_a_fill_must_be_a_number():
    attrs = {"scale_factor": np.array([0.5]), "_FillValue": "none", "missing_value": np.int16(-1)}
    assert packing_in(attrs) == Packing(0.5, 0.0, -1.0)
