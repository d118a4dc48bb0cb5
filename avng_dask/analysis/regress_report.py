"""The tables and plots beside a map of `regress`: its held-out predictions, and the bands' importance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.plan import Report
from avng_dask.errors import printable
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.report.figures import BLUE, GREY, new_figure, with_breaks

_PRINT_DPI = 300
_LONGEST_LABEL = 40


class Tested(NamedTuple):
    """The samples of the trait `field`, each with its held-out prediction."""

    field: str
    labels: np.ndarray
    groups: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    deviation: np.ndarray


def _scatter(tested: Tested, report: Report) -> bytes:
    name, both = printable(tested.field)[:_LONGEST_LABEL], np.r_[tested.measured, tested.predicted]
    span = both.min() - 0.05 * np.ptp(both), both.max() + 0.05 * np.ptp(both)
    with new_figure(3.9, 3.7, dpi=_PRINT_DPI) as drawing:
        (axes,) = drawing.axes
        axes.plot(span, span, color=GREY, linewidth=0.8)
        axes.plot(tested.measured, tested.predicted, "o", color=BLUE, markersize=3, alpha=0.7, markeredgewidth=0)
        axes.set(xlabel=f"measured {name}", ylabel=f"predicted {name}, held out", xlim=span, ylim=span)
        figures = f"R² {report['r2']:.2f}\nRMSE {report['rmse']:.3g}\nn = {len(tested.measured)}"
        axes.text(0.04, 0.97, figures, transform=axes.transAxes, va="top")
    return drawing.png


def _importance_plot(wavelength: np.ndarray, vip: np.ndarray) -> bytes:
    with new_figure(dpi=_PRINT_DPI) as drawing:
        (axes,) = drawing.axes
        axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
        axes.plot(*with_breaks(wavelength, vip), ".-", color=BLUE, markersize=1.5, linewidth=1)
        axes.set(xlabel="wavelength (nm)", ylabel="VIP (over 1: more than its share)", ylim=(0, None))
    return drawing.png


def tables_and_plots(
    tested: Tested, wavelength: np.ndarray, vip: np.ndarray | None, report: Report
) -> dict[str, bytes]:
    """By the endings of their names. An index has no `vip`."""
    _, group = np.unique(tested.groups, return_inverse=True)
    rows = zip(tested.labels, group + 1, tested.measured, tested.predicted, tested.deviation, strict=True)
    files = {
        ".predictions.csv": table_bytes(["sample", "group", "measured", "predicted", "uncertainty"], rows),
        ".predictions.png": _scatter(tested, report),
    }
    if vip is not None:
        files[".vip.csv"] = table_bytes(["wavelength_nm", "vip"], zip(wavelength, vip, strict=True))
        files[".vip.png"] = _importance_plot(wavelength, vip)
    return files
