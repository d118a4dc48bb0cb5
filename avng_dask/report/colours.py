"""Colours for maps."""

from __future__ import annotations

import colorsys
from collections.abc import Sequence

import numpy as np

NOTHING = "#d9d9d9"
"""Code 0: none, unclassified, or not applicable."""

# Twelve hues of Tableau's and Trubetskoy's lists; then each is about the furthest from all before it, by CIEDE2000.
_DISTINCT = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#ffe119", "#17becf", "#000075"),
    *("#bfef45", "#800000", "#555500", "#33ffcc", "#006655", "#aa9966", "#880055", "#99aaff", "#002200", "#ffaaaa"),
    *("#1133ff", "#777777", "#996600", "#eeccff", "#99bb99", "#554477", "#ffcc99", "#dd1177"),
)
_GOLDEN_TURN = 0.381966


def _nth(number: int) -> str:
    if number < len(_DISTINCT):
        return _DISTINCT[number]
    levels = colorsys.hsv_to_rgb(number * _GOLDEN_TURN % 1, (0.9, 0.55)[number % 2], (0.95, 0.75, 0.55)[number % 3])
    return "#" + bytes(round(255 * level) for level in levels).hex()


def key_colours(codes: Sequence[int]) -> list[str]:
    """A distinct "#rrggbb" for each code, in order; grey for code 0."""
    others = iter(range(len(codes)))
    return [_nth(next(others)) if code else NOTHING for code in codes]


def levels_of(colours: Sequence[str]) -> np.ndarray:
    """ "#rrggbb" colours as uint8 (colour, 3)."""
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)


def ramp(name: str, steps: int = 256) -> np.ndarray:
    """uint8 (step, 3) of a matplotlib colour map."""
    import matplotlib

    return matplotlib.colormaps[name](np.linspace(0, 1, steps), bytes=True)[:, :3]
