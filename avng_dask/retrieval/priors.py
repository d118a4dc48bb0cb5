"""What photometers, soundings and other lines say of a line's atmosphere, before its own radiance is looked at."""

from __future__ import annotations

from typing import NamedTuple

ANGSTROM_RANGE_NM = (440, 870)
"""AERONET's usual pair, between which `Prior.angstrom` holds."""


class Normal(NamedTuple):
    """A normal distribution."""

    mean: float
    error: float
    """One standard deviation."""


class Prior(NamedTuple):
    """Of the whole column above the line's typical ground, as a mean over the line. None where nothing is known.

    Each error allows for the instrument, and for its distance in time, place and height.
    """

    aod550: Normal | None = None
    angstrom: Normal | None = None
    """The Angstrom exponent of the AOD."""
    albedo: Normal | None = None
    """Of single scattering, at 550 nm."""
    water_vapour: Normal | None = None
    """In g cm-2."""


NO_PRIOR = Prior()
