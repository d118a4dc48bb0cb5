"""The picture that comes with a map: its panels, each with a legend. Pillow draws it, as figures are slow to."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from avng_dask.report.bearings import Bearings, Locate, round_step
from avng_dask.report.colours import NOTHING, levels_of, ramp

_WHITE, _INK = 255, "#202020"
_MARGIN, _LINE, _SWATCH, _BAR_WIDTH, _KEY_COLUMN = 16, 20, 13, 320, 250
_SHEET_WIDTH, _TALLEST_PANEL, _MOST_COLUMNS, _NARROWEST = 1600, 760, 3, 500
_GUTTER, _TICK_ROOM, _SHORTEST_BAR, _COMPASS, _ARROW = 78, 110, 70, 60, 13
_UNEXAMINED = "#f7f3e8"
_LONG_ASPECT, _SHORT_KEY = 2.5, 20
_DIVERGING = ("RdBu",)  # white stands for 0
_STRETCH_PERCENTILES, _GAMMA = (2, 98), 1.8


class Scale(NamedTuple):
    low: float
    high: float
    colours: np.ndarray


class Panel(NamedTuple):
    """A picture, uint8 (row, column, 3), with one legend: a scale, a key of names and colours, or a note."""

    title: str
    rgb: np.ndarray
    scale: Scale | None = None
    key: Sequence[tuple[str, str]] = ()
    note: str = ""


def _span(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, _STRETCH_PERCENTILES)
    if high <= low:  # a few pixels stand out from one value
        low, high = known.min(), known.max()
    return float(low), float(high if high > low else low + max(abs(low), 1) / 100)


def scaled(
    title: str, values: np.ndarray, has_data: np.ndarray, colours: str, span: tuple[float, float] | None = None
) -> Panel:
    """A panel of a continuous variable, in the colour map `colours`. A pixel with data but no value is grey."""
    known, blank = np.isfinite(values), np.where(has_data[..., None], levels_of([NOTHING]), np.uint8(_WHITE))
    if not known.any():
        return Panel(title, blank, note="No pixel has a value")
    low, high = span or _span(values)
    if colours in _DIVERGING:
        low, high = -max(-low, high), max(-low, high)
    scale = Scale(low, high, ramp(colours))
    steps = (np.where(known, values - scale.low, 0) / (scale.high - scale.low)).clip(0, 1) * (len(scale.colours) - 1)
    return Panel(title, np.where(known[..., None], scale.colours[steps.astype(int)], blank), scale)


def keyed(
    title: str, codes: np.ndarray, has_data: np.ndarray, names: Mapping[int, str], colours: Sequence[str]
) -> Panel:
    """A panel of classes. A long key lists only those that the picture shows."""
    places = np.searchsorted(list(names), codes).clip(max=len(names) - 1)
    rgb = np.where(has_data[..., None], levels_of(colours)[places], np.uint8(_WHITE))
    key = list(zip(names.values(), colours, strict=True))
    return Panel(
        title, rgb, key=key if len(key) <= _SHORT_KEY else [key[place] for place in np.unique(places[has_data])]
    )


def with_unexamined(panel: Panel, is_unexamined: np.ndarray) -> Panel:
    """A panel of classes, with a colour of their own for the pixels that have data and were not examined."""
    rgb = np.where(is_unexamined[..., None], levels_of([_UNEXAMINED]), panel.rgb)
    return panel._replace(rgb=rgb, key=[*panel.key, ("not examined", _UNEXAMINED)])


def composite(title: str, channels: np.ndarray, note: str, *, alike: bool = False) -> Panel:
    """A panel of `channels` (3, row, column). With `alike`, they share one stretch from black, as in true colour."""
    known = np.isfinite(channels).all(axis=0)
    if not known.any():
        return scaled(title, channels[0], known, "gray")
    spans = np.array([(0, max(_span(channels)[1], 1e-6))] * 3 if alike else [_span(channel) for channel in channels])
    shares = ((np.moveaxis(channels, 0, -1) - spans[:, 0]) / np.diff(spans)[:, 0]).clip(0, 1) ** (
        1 / _GAMMA if alike else 1
    )
    return Panel(title, np.where(known[..., None], 255 * shares, _WHITE).astype(np.uint8), note=note)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf", size)


def _write(
    canvas: ImageDraw.ImageDraw, place: tuple[float, float], text: str, room: float, size: int = 13, anchor: str = "la"
) -> None:
    text = "".join(letter if letter.isprintable() else " " for letter in text[:300])
    while len(text) > 1 and _font(size).getlength(text) > room:
        text = f"{text[:-2]}…"
    canvas.text(place, text, _INK, _font(size), anchor)


def _legend(panel: Panel, width: int) -> Image.Image:
    columns = max(width // _KEY_COLUMN, 1)
    rows = math.ceil(len(panel.key) / columns) if panel.key else 2 if panel.scale else 1
    legend = Image.new("RGB", (width, rows * _LINE), "white")
    canvas = ImageDraw.Draw(legend)
    if panel.scale:
        low, high, colours = panel.scale
        legend.paste(Image.fromarray(colours[None]).resize((_BAR_WIDTH, _SWATCH), Image.Resampling.NEAREST))
        for share, anchor in ((0, "la"), (0.5, "ma"), (1, "ra")):
            _write(canvas, (share * _BAR_WIDTH, _SWATCH + 3), f"{low + share * (high - low):.4g}", width, anchor=anchor)
    for number, (name, colour) in enumerate(panel.key):
        left, top = number // rows * (width // columns), number % rows * _LINE
        canvas.rectangle((left, top + 1, left + _SWATCH, top + 1 + _SWATCH), colour, _INK)
        _write(canvas, (left + _LINE, top), name, width // columns - _LINE - _MARGIN / 2)
    _write(canvas, (0, 0), panel.note, width)
    return legend


def _compass(canvas: ImageDraw.ImageDraw, middle: np.ndarray, bearings: Bearings) -> None:
    """North, and a shorter arm for east, which shows a picture that is mirrored."""
    east, north = bearings.east_and_north
    tip, side = middle + _ARROW * north, np.array([-north[1], north[0]])
    canvas.line([*(middle - 0.3 * _ARROW * north), *tip], _INK, 2)
    canvas.polygon([*(tip + 3 * north), *(tip - 6 * north + 4 * side), *(tip - 6 * north - 4 * side)], _INK)
    canvas.line([*middle, *(middle + 0.6 * _ARROW * east)], _INK, 1)
    for letter, place in (("N", tip + 11 * north), ("E", middle + (0.6 * _ARROW + 7) * east)):
        _write(canvas, tuple(place), letter, _LINE, 11, "mm")


def _place(canvas: ImageDraw.ImageDraw, box: tuple[int, int, int, int], bearings: Bearings) -> None:
    """Frames the picture in `box` with coordinates, and draws the scale and north below it."""
    left, top, right, bottom = box
    zoom_down, zoom = (bottom - top) / bearings.shape[0], (right - left) / bearings.shape[1]
    canvas.rectangle((left - 1, top - 1, right, bottom), outline=_INK)
    for at, label in bearings.ticks(along_bottom=True, most=(right - left) // _TICK_ROOM):
        canvas.line((left + at * zoom, bottom, left + at * zoom, bottom + 4), _INK)
        _write(canvas, (min(left + at * zoom, right - _GUTTER / 3), bottom + 5), label, _TICK_ROOM, 11, "ma")
    for at, label in bearings.ticks(along_bottom=False, most=2 * (bottom - top) // _TICK_ROOM):
        canvas.line((left - 5, top + at * zoom_down, left - 1, top + at * zoom_down), _INK)
        _write(canvas, (left - 7, top + at * zoom_down), label, _GUTTER, 11, "rm")
    metres = round_step(_SHORTEST_BAR * bearings.metres_across / zoom)
    length, level = metres / bearings.metres_across * zoom, bottom + _LINE + _COMPASS / 2
    canvas.line([(left, level - 4), (left, level), (left + length, level), (left + length, level - 4)], _INK, 2)
    _write(
        canvas,
        (left + length + 6, level),
        f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m",
        _GUTTER,
        anchor="lm",
    )
    _compass(canvas, np.array([left + length + _GUTTER + _COMPASS / 2, level]), bearings)


def _card(panel: Panel, size: tuple[int, int], width: int, bearings: Bearings | None) -> Image.Image:
    legend, top = _legend(panel, width), _LINE + 4
    left, below = (_GUTTER, _LINE + _COMPASS) if bearings else (0, _MARGIN // 2)
    card = Image.new("RGB", (left + width + 1, top + size[1] + below + legend.height), "white")
    canvas = ImageDraw.Draw(card)
    _write(canvas, (left, 0), panel.title, width, 15)
    card.paste(Image.fromarray(panel.rgb).resize(size, Image.Resampling.NEAREST), (left, top))
    if bearings:
        _place(canvas, (left, top, left + size[0], top + size[1]), bearings)
    card.paste(legend, (left, card.height - legend.height))
    return card


def _turned(locate: Locate, columns: int) -> Locate:
    """For a picture of so many `columns` after `np.rot90`."""
    return lambda row, column: locate(column, columns - 1 - row)


def sheet(title: str, panels: Sequence[Panel], locate: Locate | None = None, footnote: str = "") -> bytes:
    """The panels laid out on one PNG. No data is white. With `locate`, each has coordinates, a scale and north."""
    height, width = panels[0].rgb.shape[:2]
    if height > _LONG_ASPECT * width:
        locate = _turned(locate, width) if locate else None
        panels, (height, width) = [panel._replace(rgb=np.rot90(panel.rgb)) for panel in panels], (width, height)
        title += " (turned: the first row is at the left)"
    bearings = Bearings.of(locate, (height, width)) if locate else None
    columns = 1 if width > _LONG_ASPECT * height else 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    zoom = min((_SHEET_WIDTH // columns) / width, _TALLEST_PANEL / height)
    size = max(round(width * zoom), 1), max(round(height * zoom), 1)
    cards = [_card(panel, size, max(size[0], _NARROWEST), bearings) for panel in panels]
    rows = [cards[first : first + columns] for first in range(0, len(cards), columns)]
    tops = np.cumsum([2 * _MARGIN + _LINE, *(max(card.height for card in row) + _MARGIN for row in rows)]).tolist()
    page = Image.new(
        "RGB", (columns * (cards[0].width + _MARGIN) + _MARGIN, tops[-1] + _LINE * bool(footnote)), "white"
    )
    _write(ImageDraw.Draw(page), (_MARGIN, _MARGIN * 0.75), title, page.width - 2 * _MARGIN, 18)
    _write(ImageDraw.Draw(page), (_MARGIN, tops[-1] - _MARGIN / 4), footnote, page.width - 2 * _MARGIN, 11)
    for top, row in zip(tops, rows, strict=False):
        for column, card in enumerate(row):
            page.paste(card, (_MARGIN + column * (card.width + _MARGIN), top))
    notes, buffer = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text("Software", "avng-dask")
    page.save(buffer, "PNG", compress_level=1, pnginfo=notes)
    return buffer.getvalue()
