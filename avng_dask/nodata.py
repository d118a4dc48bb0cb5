"""How missing values are marked, in what we read and in what we store."""

from __future__ import annotations

import numpy as np

FILL = -9999.0
"""In floating-point rasters: JPL's mark, and ours in L1 and in ENVI exports."""

FILL_BELOW = -9990.0
"""Anything under this is fill, so that a FILL which was rounded or resampled still counts."""

NO_DATA = -32768
"""In the int16 cubes of L2."""


def has_data(values: np.ndarray) -> np.ndarray:
    """False for fill, NaN and infinity."""
    return np.isfinite(values) & (values > FILL_BELOW)
