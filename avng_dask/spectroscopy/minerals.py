"""Names a spectrum's mineral (science report, chapters 27 to 30).

Hydroxyl, carbonate and sulphate vibrate in the short-wave infrared, and ferric iron absorbs below 1300 nm. Each region
is matched on its own, so a cube with only one of them still names what shows there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.spectroscopy.matching import (
    COVER,
    MINERALS,
    Match,
    Matcher,
    References,
    Region,
    codes,
    find_match,
    make_matcher,
)

# Moisture and the ground beside a mineral bend its continuum, so only part of the curvature is compared.
VIBRATIONS = Region(
    windows=((1500, 1790), (2030, 2450)),
    kept=(0, 0, 0.25, 0.5),
    bin_nm=10,
    feature_nm=(2075, 2420),
    needed_nm=tuple(range(2120, 2381, 20)),
    reach_nm=15,
)
IRON = Region(
    windows=((450, 1300),),
    kept=(0, 0, 0.5),
    bin_nm=20,
    feature_nm=(700, 1300),
    needed_nm=(500, 540, 580, 620, 660, 700, 740, 790, 830, 870, 980),
    reach_nm=20,
)


class Limits(NamedTuple):
    """The least that a `Match` needs to be named."""

    fit: float
    pair_fit: float
    depth: float

    def met_by(self, match: Match) -> np.ndarray:
        return (match.fit >= self.fit) & (match.pair_fit >= self.pair_fit) & (match.depth >= self.depth)


# A correction leaves errors near 1% in clear bands. Iron's feature is broad, and spans two vapour bands.
_VIBRATION_LIMITS, _IRON_LIMITS = Limits(0.7, 0.93, 0.02), Limits(0.85, 0.95, 0.05)
_COVER_FIT = 0.85  # dry plants are as brown as iron oxides, and only the short-wave infrared tells them apart
# Ferric iron makes ground red or yellow. Ferrous iron and zinc roofs also absorb near 1000 nm, and do not.
_BLUE_NM, _RED_NM, _MIN_REDNESS = 500, 740, 1.05
_OXIDES = codes("hematite", "goethite")
# A stain of oxide lies on most rocks, so it is named only if its feature is much the deeper, and not the mineral's own.
_OXIDE_DEEPER = 1.5
_IRON_BEARING = codes("jarosite", "nontronite", "siderite", "chlorite", "epidote", "biotite")


class Matchers(NamedTuple):
    """A matcher is None for a region that the cube lacks."""

    vibrations: Matcher | None
    iron: Matcher | None
    blue_band: int
    red_band: int

    @classmethod
    def of(cls, bands: Bands, references: References) -> Matchers:
        # The oxides' samples hold some clay, which would pass for theirs.
        others = references.at(~np.isin(references.code, _OXIDES))
        return cls(
            None if VIBRATIONS.lacking(bands) else make_matcher(VIBRATIONS, bands, others),
            None if IRON.lacking(bands) else make_matcher(IRON, bands, references),
            bands.nearest(_BLUE_NM),
            bands.nearest(_RED_NM),
        )


class Named(NamedTuple):
    """By pixel. Where `code` is 0, the others are NaN."""

    code: np.ndarray
    depth: np.ndarray
    fit: np.ndarray

    @classmethod
    def nothing(cls, pixels: int) -> Named:
        return cls(np.zeros(pixels, np.uint8), np.full(pixels, np.nan, np.float32), np.full(pixels, np.nan, np.float32))

    def take(self, match: Match, where: np.ndarray) -> None:
        self.code[where], self.depth[where], self.fit[where] = match.code[where], match.depth[where], match.fit[where]

    def drop(self, where: np.ndarray) -> None:
        self.code[where], self.depth[where], self.fit[where] = 0, np.nan, np.nan


def name_minerals(values: np.ndarray, matchers: Matchers) -> Named:
    """`values` are reflectance (band, pixel)."""
    named, covered = Named.nothing(values.shape[1]), np.zeros(values.shape[1], bool)
    if matchers.vibrations is not None:
        match = find_match(values, matchers.vibrations)
        named.take(match, _VIBRATION_LIMITS.met_by(match) & (match.code < len(MINERALS)))
        covered = np.isin(match.code, codes(COVER)) & (match.fit >= _COVER_FIT)
    if matchers.iron is not None:
        match = find_match(values, matchers.iron)
        oxide = _IRON_LIMITS.met_by(match) & np.isin(match.code, _OXIDES) & ~covered
        oxide &= values[matchers.red_band] > _MIN_REDNESS * values[matchers.blue_band]
        outranked = np.isin(named.code, _IRON_BEARING) | (_OXIDE_DEEPER * named.depth > match.depth)
        named.take(match, oxide & ~outranked)
    return named
