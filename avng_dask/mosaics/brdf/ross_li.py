"""The Ross-Thick and reciprocal Li-Sparse kernels. Angles are in radians; azimuth 0 has the sun behind the sensor.

Equation numbers are those of Wanner, Li and Strahler (1995), unless another source is named.
"""

from __future__ import annotations

import numpy as np

_CROWN_HEIGHT = 2.0  # h/b, as for MODIS, whose crowns are spheres (b/r = 1)


def _phase_cosine(sun: np.ndarray, view: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    return (np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(azimuth)).clip(-1, 1)


def ross_thick(sun: np.ndarray, view: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Scattering within a dense canopy: eq. 7."""
    cosine = _phase_cosine(sun, view, azimuth)
    phase = np.arccos(cosine)
    return ((np.pi / 2 - phase) * cosine + np.sin(phase)) / (np.cos(sun) + np.cos(view)) - np.pi / 4


def li_sparse(sun: np.ndarray, view: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Shadows of scattered crowns: eq. 39 of Lucht, Schaaf and Strahler (2000)."""
    tangents, secants = np.tan(sun) * np.tan(view), 1 / np.cos(sun) + 1 / np.cos(view)
    distance_squared = np.maximum(np.tan(sun) ** 2 + np.tan(view) ** 2 - 2 * tangents * np.cos(azimuth), 0)  # eq. 50
    cosine = _CROWN_HEIGHT * np.sqrt(distance_squared + (tangents * np.sin(azimuth)) ** 2) / secants  # eq. 49
    angle = np.arccos(np.minimum(cosine, 1))
    hidden_shadow = (angle - np.sin(angle) * np.cos(angle)) * secants / np.pi  # eq. 48
    return hidden_shadow - secants + (1 + _phase_cosine(sun, view, azimuth)) / (2 * np.cos(sun) * np.cos(view))
