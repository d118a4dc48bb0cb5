"""Sums by zone. Each window gives a part, and the parts are added in the windows' order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError

MOST_CLASSES = 1000
MOST_VALUES = 60_000_000
"""That a summary may hold: half a gigabyte."""


class Moments(NamedTuple):
    """Each is (layer, zone)."""

    pixels: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    """Of the differences from the mean. Plain sums of squares would lose a small spread about a large mean."""
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def empty(cls, layers: int, zones: int) -> Moments:
        return cls(*(np.full((layers, zones), start) for start in (0, 0.0, 0.0, np.nan, np.nan)))

    @classmethod
    def of(cls, values: np.ndarray, pixel: np.ndarray, starts: np.ndarray) -> Moments:
        """`values` is (layer, pixel) with NaN for no data. Each zone's run in `pixel` begins at one of `starts`."""
        moments, lengths = cls.empty(len(values), len(starts)), np.diff(starts, append=len(pixel))
        for layer, plane in enumerate(values):
            own = plane[pixel].astype(float)
            known = ~np.isnan(own)
            moments.pixels[layer] = np.add.reduceat(known, starts, dtype=int)
            total = np.add.reduceat(np.where(known, own, 0), starts)
            moments.mean[layer] = total / np.maximum(moments.pixels[layer], 1)
            differences = np.where(known, own - np.repeat(moments.mean[layer], lengths), 0)
            moments.squares[layer] = np.add.reduceat(differences**2, starts)
            moments.least[layer], moments.greatest[layer] = np.fmin.reduceat(own, starts), np.fmax.reduceat(own, starts)
        return moments

    def add(self, zones: np.ndarray, part: Moments) -> None:
        """The pairwise update of Chan, Golub and LeVeque."""
        before, step = self.pixels[:, zones], part.mean - self.mean[:, zones]
        share = part.pixels / np.maximum(before + part.pixels, 1)
        self.pixels[:, zones] += part.pixels
        self.mean[:, zones] += step * share
        self.squares[:, zones] += part.squares + step**2 * before * share
        self.least[:, zones] = np.fmin(self.least[:, zones], part.least)
        self.greatest[:, zones] = np.fmax(self.greatest[:, zones], part.greatest)

    def statistics(self) -> dict[str, np.ndarray]:
        """By title. The deviation is of the pixels themselves, and so over n."""
        pixels = np.where(self.pixels > 0, self.pixels, np.nan)
        mean, deviation = np.where(self.pixels > 0, self.mean, np.nan), np.sqrt(self.squares / pixels)
        return {"mean": mean, "sd": deviation, "min": self.least, "max": self.greatest, "pixels": self.pixels}


class Census(NamedTuple):
    """One entry for each pair of a code and a zone that occurs."""

    code: np.ndarray
    zone: np.ndarray
    pixels: np.ndarray
    square_metres: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, zone: np.ndarray, areas: np.ndarray, name: str) -> Census:
        """The arguments are by pixel, with NaN for no code."""
        known = ~np.isnan(codes)
        present, which = np.unique(codes[known], return_inverse=True)
        if (present % 1).any():
            raise AvngError(f"{name} holds values such as {present[present % 1 != 0][0]:.4g}, which are no class codes")
        width = max(len(present), 1)
        pairs, pair = np.unique(zone[known] * width + which, return_inverse=True)
        code = present[pairs % width].astype(np.int64)
        return cls(code, pairs // width, np.bincount(pair), np.bincount(pair, areas[known]))


class ClassTotals:
    """It takes in codes as they are met, since another's raster lists none."""

    def __init__(self, listed: list[int], zones: int, name: str) -> None:
        self._zones, self._name = zones, name
        self._pixels: dict[int, np.ndarray] = {}
        self._square_metres: dict[int, np.ndarray] = {}
        self._admit(listed)

    def _admit(self, codes: list[int]) -> None:
        new = set(codes) - self._pixels.keys()
        most = min(MOST_CLASSES, MOST_VALUES // (3 * self._zones))
        if len(self._pixels) + len(new) > most:
            raise AvngError(f"{self._name} has over {most} different codes, too many to count in {self._zones:,} zones")
        for code in new:
            self._pixels[code], self._square_metres[code] = np.zeros(self._zones, int), np.zeros(self._zones)

    def add(self, part: Census) -> None:
        codes = np.unique(part.code).tolist()
        self._admit(codes)
        for code in codes:
            own = part.code == code
            self._pixels[code][part.zone[own]] += part.pixels[own]
            self._square_metres[code][part.zone[own]] += part.square_metres[own]

    @property
    def codes(self) -> list[int]:
        return sorted(self._pixels)

    @property
    def pixels(self) -> np.ndarray:
        """(class, zone)"""
        return np.array([self._pixels[code] for code in self.codes], int).reshape(-1, self._zones)

    @property
    def square_metres(self) -> np.ndarray:
        return np.array([self._square_metres[code] for code in self.codes]).reshape(-1, self._zones)


def shares(amounts: np.ndarray) -> np.ndarray:
    """Of each zone's total; `amounts` is (class, zone)."""
    total = amounts.sum(axis=0)
    return amounts / np.where(total > 0, total, np.nan)


def shannon(pixels: np.ndarray) -> np.ndarray:
    """H' = -sum(p ln p), as in chapter 23. NaN for a zone with no pixel."""
    share = shares(pixels)
    terms = share * np.log(1 / np.where(share > 0, share, 1))
    return np.where(pixels.any(axis=0), terms.sum(axis=0), np.nan)
