"""What places a picture on the ground: its scale, its north, and the coordinates along its edges."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Locate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a picture's rows and columns to longitudes and latitudes, with NaN where they are unknown."""

_M_PER_DEGREE = 111_200
_FITTED_SIDE = 24  # positions along each side of the lattice that the scale and north are fitted to


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least)


class Tick(NamedTuple):
    at: float
    """In the picture's pixels, from its left or top edge."""
    label: str


class Bearings(NamedTuple):
    locate: Locate
    shape: tuple[int, int]
    to_degrees: np.ndarray
    """(3, 2): from a row, a column and 1 to longitude and latitude. It is exact enough where `locate` has none."""

    @classmethod
    def of(cls, locate: Locate, shape: tuple[int, int]) -> Bearings | None:
        """None if too few of its pixels have a position."""
        sides = (np.unique(np.linspace(0, size - 1, _FITTED_SIDE).astype(int)) for size in shape)
        rows, columns = (each.ravel() for each in np.meshgrid(*sides, indexing="ij"))
        degrees = np.column_stack(locate(rows, columns))
        known = np.isfinite(degrees).all(axis=1)
        places, degrees = np.column_stack([rows, columns, np.ones(len(rows))])[known], degrees[known]
        if len(places) < 3 or np.linalg.matrix_rank(places) < 3:
            return None
        degrees[:, 0] = _near(degrees[:, 0], degrees[0, 0])
        found = cls(locate, shape, np.linalg.lstsq(places, degrees)[0])
        return found if np.linalg.matrix_rank(found._to_metres) == 2 else None

    @property
    def _to_metres(self) -> np.ndarray:
        """(2, 2): from a step down and a step across to metres east and north."""
        latitude = np.r_[np.array(self.shape) / 2, 1] @ self.to_degrees[:, 1]
        return self.to_degrees[:2] * _M_PER_DEGREE * np.array([math.cos(math.radians(latitude)), 1])

    @property
    def metres_across(self) -> float:
        """Of one pixel."""
        return float(np.hypot(*self._to_metres[1]))

    @property
    def east_and_north(self) -> np.ndarray:
        """(2, 2): each as a step right and a step down, of length 1."""
        steps = np.linalg.inv(self._to_metres)[:, ::-1]
        return steps / np.hypot(*steps.T)[:, None]

    def ticks(self, *, along_bottom: bool, most: int) -> list[Tick]:
        """On the bottom or the left edge, of longitude or latitude: whichever changes more along it."""
        count = self.shape[along_bottom]
        steps, fixed = np.arange(count), np.full(count, self.shape[0] - 1 if along_bottom else 0)
        rows, columns = (fixed, steps) if along_bottom else (steps, fixed)
        which = int(abs(self._to_metres[int(along_bottom)]).argmax())
        fitted = np.column_stack([rows, columns, np.ones(count)]) @ self.to_degrees[:, which]
        degrees = _near(self.locate(rows, columns)[which], fitted[0])
        degrees = np.where(np.isfinite(degrees), degrees, fitted)
        sign = 1 if fitted[-1] > fitted[0] else -1
        rising = np.maximum.accumulate(sign * degrees)  # an aircraft's pitch can turn a scan line back
        if count < 2 or rising[-1] == rising[0]:
            return []
        step = round_step((rising[-1] - rising[0]) / max(most, 1))
        marks = step * np.arange(math.ceil(rising[0] / step), math.floor(rising[-1] / step) + 1)
        return [Tick(float(np.interp(at, rising, steps)) + 0.5, _label(sign * at, step, which)) for at in marks]


def _near(longitude: np.ndarray, to: float) -> np.ndarray:
    return (longitude - to + 180) % 360 - 180 + to


def _label(degrees: float, step: float, which: int) -> str:
    wrapped = (degrees + 180) % 360 - 180
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    return f"{abs(wrapped):.{decimals}f}°{('EW', 'NS')[which][int(wrapped < 0)]}"
