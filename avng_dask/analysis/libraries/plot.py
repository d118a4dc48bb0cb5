"""A picture of a library's spectra."""

from __future__ import annotations

import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.formats.libraries.library import Library
from avng_dask.report.figures import GREY, UNITS, new_figure

_LEGEND_ENTRIES = 20
_LONGEST_LABEL = 30
_FEW_BANDS = 30
_MANY_SPECTRA = 40
_MARGIN = 0.05


def _colours(labels: list[str]) -> dict[str, Any]:
    """A colour for each label. The first have their own, and the rest are grey."""
    pairs = matplotlib.colormaps["tab20"](np.arange(_LEGEND_ENTRIES))
    palette = [tuple(colour) for colour in (*pairs[::2], *pairs[1::2])]
    return {label: palette[at] if at < len(palette) else GREY for at, label in enumerate(dict.fromkeys(labels))}


def _shown(label: str) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in label) or "(none)"
    text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
    return f" {text}"  # matplotlib may hide a label that starts with an underscore


def _span(library: Library) -> tuple[float, float]:
    """The limits of the value axis, from the usable bands, lest noise in the water bands flatten the rest."""
    usable = library.values[:, in_windows(library.wavelength, USABLE_WINDOWS_NM)]
    values = usable if np.isfinite(usable).any() else library.values
    low, high = min(np.nanmin(values), 0), max(np.nanmax(values), 0)
    margin = _MARGIN * (high - low) or 1
    return low - margin * (low < 0), high + margin


def plot(library: Library, labels: list[str]) -> bytes:
    """A PNG of the spectra, coloured by their `labels`. Lines break at gaps."""
    colours, is_few = _colours(labels), len(library.wavelength) <= _FEW_BANDS
    breaks = [] if is_few else library.grid.holes.tolist()
    wavelength, values = (np.insert(part, breaks, np.nan, axis=-1) for part in (library.wavelength, library.values))
    is_crowded = len(labels) > _MANY_SPECTRA
    lines = LineCollection(
        [np.column_stack([wavelength, row]) for row in values],
        colors=[colours[label] for label in labels],
        linewidths=0.5 if is_crowded else 1.1,
        alpha=0.6 if is_crowded else 1,
    )
    listed = list(colours)[:_LEGEND_ENTRIES]
    more = f"{len(listed)} of {len(colours)}" if len(colours) > len(listed) else None
    quantity = "value, as in the file" if library.is_scaled else UNITS.get(library.quantity, library.quantity)
    with warnings.catch_warnings(), new_figure(9, 4.4) as drawing:
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes = drawing.axes[0]
        axes.figure.subplots_adjust(right=0.7)
        axes.add_collection(lines)
        if is_few:
            dots = [colours[label] for label in labels for _ in wavelength]
            axes.scatter(np.tile(wavelength, len(values)), values.ravel(), s=3 if is_crowded else 12, c=dots)
        axes.autoscale_view()
        axes.set(xlabel="wavelength (nm)", ylabel=quantity, ylim=_span(library))
        handles = [Line2D([], [], color=colours[label]) for label in listed]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        axes.legend(handles, list(map(_shown, listed)), title=more, frameon=False, fontsize=7.5, **place)
    return drawing.png
