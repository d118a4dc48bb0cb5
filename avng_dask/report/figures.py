"""The report's pictures, as PNG or JPEG bytes. Maps skip matplotlib's figures, which are slow for them."""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from avng_dask.formats.libraries.grid import Grid
from avng_dask.report.colours import levels_of, ramp
from avng_dask.validation.statistics import ENVELOPES

BLUE, ORANGE, GREY = "#0b62a4", "#d9730d", "#777777"
UNITS = {
    "reflectance": "reflectance",
    "rrs": "Rrs (1/sr)",
    "aod550": "AOD at 550 nm",
    "water_vapour": "water vapour (g/cm²)",
}
_LONGEST_SIDE = 2400
_PANELS_ACROSS = 4
_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_drawing = threading.Lock()  # matplotlib's settings and fonts are shared between threads


def _encode(image: Image.Image, kind: str) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **({"quality": 88} if kind == "JPEG" else {"compress_level": 3}))
    return buffer.getvalue()


def _laid_flat(pixels: np.ndarray) -> np.ndarray:
    """A long line runs across the page, with its first row at the left."""
    pixels = np.rot90(pixels) if pixels.shape[0] > 1.5 * pixels.shape[1] else pixels
    step = -(-max(pixels.shape[:2]) // _LONGEST_SIDE)
    return np.ascontiguousarray(pixels[::step, ::step])


def true_colour(rgb: np.ndarray, valid: np.ndarray, white: float, kind: str | None = None) -> bytes:
    """A picture of `rgb` (row, column, 3), in which the reflectance `white` is white. With `kind`, a thumbnail."""
    levels = (255 * (np.nan_to_num(rgb.astype(np.float32)) / white).clip(0, 1) ** (1 / 1.8)).astype(np.uint8)
    levels[~valid] = 255
    image = Image.fromarray(_laid_flat(levels))
    if kind:
        image.thumbnail((800, 800))
    return _encode(image, kind or ("JPEG" if valid.size > 20_000 else "PNG"))


def colour_map(values: np.ndarray, span: list[float], colours: str) -> tuple[bytes, list[str]]:
    """A PNG of `values` (row, column), coloured over `span`, and the stops of its colour bar."""
    low, high = span
    palette = ramp(colours, 255)
    levels = np.where(np.isfinite(values), 254 * ((values - low) / (high - low)).clip(0, 1), 255).astype(np.uint8)
    image = Image.fromarray(_laid_flat(levels))
    image.putpalette([*palette.ravel().tolist(), 255, 255, 255])
    return _encode(image, "PNG"), ["#" + bytes(colour).hex() for colour in palette[np.linspace(0, 254, 12).astype(int)]]


def coded_map(codes: np.ndarray, valid: np.ndarray, colours: list[str]) -> bytes:
    """A PNG of `codes` (row, column). `colours` has one for each code from 0."""
    return _encode(
        Image.fromarray(_laid_flat(np.where(valid[..., None], levels_of(colours)[codes], np.uint8(255)))), "PNG"
    )


class _Drawing:
    png = b""

    def __init__(self, axes: list[Axes]) -> None:
        self.axes = axes


@contextmanager
def new_figure(
    width: float = 5.6, height: float = 3.2, rows: int = 1, columns: int = 1, dpi: int = 130
) -> Iterator[_Drawing]:
    """Yields axes row by row, in a figure of this size in inches. Its `png` is set when the block ends."""
    with _drawing, matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), dpi=dpi)
        figure.subplots_adjust(0.7 / width, 0.5 / height, 1 - 0.22 / width, 1 - 0.12 / height, hspace=0.18)
        drawing = _Drawing(list(figure.subplots(rows, columns, squeeze=False).ravel()))
        yield drawing
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
        drawing.png = _encode(image.quantize(128, Image.Quantize.FASTOCTREE), "PNG")


def with_breaks(wavelength: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of wavelength, with NaN where bands are lacking, so that no line is drawn across."""
    order = np.argsort(wavelength)
    holes = Grid.of(wavelength[order]).holes
    return np.insert(wavelength[order].astype(float), holes, np.nan), np.insert(
        values[order].astype(float), holes, np.nan
    )


def _spectral_axes(axes: Axes, wavelength: np.ndarray, good: np.ndarray, label: str) -> None:
    order = np.argsort(wavelength)
    shade: dict[str, Any] = {"color": "#e6e6e6", "linewidth": 0, "transform": axes.get_xaxis_transform()}
    axes.fill_between(wavelength[order], 0, 1, where=~good[order], **shade)
    axes.set(xlabel="wavelength (nm)", ylabel=label, xlim=(wavelength.min(), wavelength.max()))


def spectra(
    wavelength: np.ndarray,
    good: np.ndarray,
    curves: list[tuple[str, np.ndarray]],
    label: str,
    faint: np.ndarray | None = None,
    colours: Sequence[str] = (BLUE, ORANGE),
) -> bytes:
    """A PNG of named curves. Bands that are not `good` are shaded, and `faint` has a thin companion for each."""
    with new_figure() as drawing:
        axes = drawing.axes[0]
        _spectral_axes(axes, wavelength, good, label)
        lines = [
            axes.plot(*with_breaks(wavelength, np.where(good, values, np.nan)), color=colour, linewidth=1.2)[0]
            for (_, values), colour in zip(curves, colours, strict=False)
        ]
        for line, values in zip(lines, () if faint is None else faint, strict=False):
            axes.plot(*with_breaks(wavelength, values), linewidth=0.6, alpha=0.55, color=line.get_color())
        if len(curves) > 1:
            axes.margins(y=0.05)
            axes.set_ylim(top=axes.get_ylim()[1] + 0.25 * np.ptp(axes.get_ylim()))
            axes.legend(lines, [name for name, _ in curves], frameon=False, fontsize=7.5, ncols=2, loc="upper right")
    return drawing.png


def spectra_by_station(matchups: list[dict[str, Any]], quantity: str) -> bytes:
    """A PNG with a panel for each match-up: the line's spectrum dotted and the field's solid, in the scored bands."""
    columns = min(len(matchups), _PANELS_ACROSS)
    rows = -(-len(matchups) // columns)
    with new_figure(0.4 + 2.6 * columns, 0.5 + 2.1 * rows, rows, columns) as drawing:
        drawing.axes[0].figure.subplots_adjust(top=1 - 0.4 / (0.5 + 2.1 * rows), hspace=0.55, wspace=0.28)
        for number, (axes, matchup) in enumerate(zip(drawing.axes, matchups, strict=False)):
            pair = matchup["spectra"]
            for name, style, colour in (("reference", "-", ORANGE), ("retrieved", ":", BLUE)):
                values = np.where(pair["scored"], np.array(pair[name], float), np.nan)
                axes.plot(*with_breaks(np.array(pair["wavelength"]), values), style, color=colour, linewidth=1.2)
            axes.set_title(f"{matchup['name'][:30]}\n{matchup['flight_id']}", fontsize=8)
            axes.set_ylabel("" if number % columns else UNITS[quantity])
            axes.set_xlabel("wavelength (nm)" if number + columns >= len(matchups) else "")
        for axes in drawing.axes[len(matchups) :]:
            axes.set_axis_off()
    return drawing.png


def scatter(retrieved: np.ndarray, reference: np.ndarray, quantity: str, figures: dict[str, Any]) -> bytes:
    """A PNG of retrieved against field values, with the envelope and the line fitted in `figures`."""
    with new_figure(3.9, 3.7) as drawing:
        axes, (constant, share) = drawing.axes[0], ENVELOPES[quantity]
        span = np.array([min(0, retrieved.min(), reference.min()), 1.15 * max(retrieved.max(), reference.max(), 1e-3)])
        margin = constant + share * abs(span)
        axes.fill_between(span, span - margin, span + margin, color="#eeeeee", label="envelope")
        axes.plot(span, span, color=GREY, linewidth=0.8, label="1:1")
        if figures["slope"] is not None:
            axes.plot(span, figures["intercept"] + figures["slope"] * span, color=ORANGE, linewidth=1, label="fitted")
        axes.plot(reference, retrieved, "o", color=BLUE, markersize=5 if len(reference) < 100 else 1.5)
        axes.set(xlabel=f"field {UNITS[quantity]}", ylabel=f"retrieved {UNITS[quantity]}", xlim=span, ylim=span)
        axes.legend(frameon=False, loc="upper left")
    return drawing.png


def calibration(result: dict[str, Any]) -> bytes:
    """A PNG of the measured and predicted radiance of the targets, above the gains and their uncertainty."""
    wavelength, good = np.array(result["wavelength"]), np.array(result["calibrated"])
    gain, error = (np.where(good, np.array(result[name], float), np.nan) for name in ("gain", "uncertainty"))
    with new_figure(7.5, 5.6, rows=2) as drawing:
        top, bottom = drawing.axes
        _spectral_axes(top, wavelength, good, "radiance (µW/cm²/nm/sr)")
        _spectral_axes(bottom, wavelength, good, "gain (predicted / measured)")
        lines, labels = [], []
        for target in result["targets"][:5]:
            lines += top.plot(wavelength, np.array(target["measured"], float), linewidth=1)
            predicted = np.where(good, np.array(target["predicted"], float), np.nan)
            lines += top.plot(wavelength, predicted, "--", linewidth=0.8, color=lines[-1].get_color())
            labels += [f"{kind}: {target['name'][:40]}" for kind in ("measured", "predicted")]
        top.legend(lines, labels, frameon=False, fontsize=8)
        top.set_xlabel("")
        bottom.fill_between(wavelength, gain - error, gain + error, color=BLUE, alpha=0.2, linewidth=0)
        bottom.plot(wavelength, gain, color=BLUE, linewidth=1)
        bottom.axhline(1, color=GREY, linewidth=0.8)
        bottom.set_ylim(np.nanpercentile(gain - error, 3) - 0.05, np.nanpercentile(gain + error, 97) + 0.05)
    return drawing.png
