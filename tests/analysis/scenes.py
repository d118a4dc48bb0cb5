"""A library of three surfaces, and a subset of the bands that keeps fits quick."""

import numpy as np
import xarray as xr

from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from tests.analysis.cubes import GROUNDS
from tools.scenes import NM

GOOD = in_windows(NM, USABLE_WINDOWS_NM)


LIBRARY = xr.DataArray(list(GROUNDS.values()), {"spectrum": list(GROUNDS), "wavelength": NM}, name="reflectance")


SOME = np.flatnonzero(GOOD)[::15]


def layers_last(array):
    return array.transpose("y", "x", ...).values
