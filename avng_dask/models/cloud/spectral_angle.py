"""Chapter 8's method: a cloud takes the state of the library spectrum that makes the least angle with its own.

The chapter matches radiance. That is so much brighter in the visible that the droplets' bands count for nothing, so
reflectance is matched here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.kernels.clouds import Optics, nearest_in_angle
from avng_dask.models.cloud import optics as table
from avng_dask.models.cloud.grounds import Ground


class Library(NamedTuple):
    """For one sun and view, over one ground."""

    states: np.ndarray
    """(log of depth or radius, entry)"""
    directions: np.ndarray
    """(entry, window): reflectance, scaled to a length of 1."""

    @classmethod
    def of(cls, optics: Optics, angles: np.ndarray, grounds: Sequence[Ground]) -> Library:
        states = np.log(np.meshgrid(table.DEPTHS, table.RADII_UM)).reshape(2, -1)
        ground = np.average([each.mean for each in grounds], axis=0, weights=[each.share for each in grounds])
        spectra = table.reflectance(optics, angles, states, ground[:, None]).T
        directions = np.ascontiguousarray(spectra / np.linalg.norm(spectra, axis=1, keepdims=True))
        return cls(states.astype(np.float32), directions)

    def match(self, reflectance: np.ndarray) -> np.ndarray:
        """A pixel that lacks a window has no match."""
        nearest = nearest_in_angle(self.directions, table.tiled(reflectance))
        whole = np.isfinite(reflectance).all(axis=0)
        return np.where(whole, self.states[:, table.untiled(nearest, len(whole))], np.nan)
