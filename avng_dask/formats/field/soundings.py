"""University of Wyoming radiosonde soundings, in the old text list and the new CSV."""

from __future__ import annotations

import html
import math
import re
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Interpretation, Observation
from avng_dask.formats.field.photometers import plausible_elevation
from avng_dask.formats.tables.cells import Row, as_number, degrees, number, time_parser
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import has_titles

_GRAVITY = 9.80665  # m s-2
_COLUMNS = re.compile(r"^ *PRES +HGHT.*MIXR.*$", re.MULTILINE)
_HIGHEST_HPA, _WETTEST_G_KG = 1100, 50
_BETWEEN_ASCENTS_SECONDS = 3600
_TOP_HPA = 500
_DRY_TOP_HPA = 700
"""Below this height a dry layer says little of the air above it."""
_MISSED_SHARE = 0.02
_FALL_OFF = 2
"""Above the last level, the mixing ratio is taken to fall as this power of pressure. The usual power is nearer 3."""
_INTERPRETATION = Interpretation("Wyoming sounding", "mixing ratio by pressure", "g/kg and hPa")


def _precipitable_water(levels: list[tuple[float, float]], name: str) -> float:
    """In g cm-2, from pressure (hPa) and mixing ratio (g/kg): the integral of r dp / g, as Wyoming takes it."""
    pressure, mixing = np.array(sorted(level for level in levels if level[0] > 0 and level[1] >= 0)).reshape(-1, 2).T
    if len(pressure) < 3:
        raise AvngError(f"{name}: the sounding has fewer than 3 levels with humidity")
    if pressure[-1] > _HIGHEST_HPA or mixing.max() > _WETTEST_G_KG:
        raise AvngError(f"{name}: pressure must be in hPa and mixing ratio in g/kg")
    measured = np.trapezoid(mixing, pressure)
    missed = mixing[0] * pressure[0] / (_FALL_OFF + 1)
    ends_dry = pressure[0] <= _DRY_TOP_HPA and missed <= _MISSED_SHARE * measured
    if pressure[0] > _TOP_HPA and not ends_dry:
        raise AvngError(
            f"{name}: the humidity profile ends at {pressure[0]:g} hPa, before dry air or {_TOP_HPA} hPa, "
            "so it misses part of the column"
        )
    return float(np.trapezoid(mixing * 1e-3, pressure * 100) / _GRAVITY / 10)


def read_wyoming_list(source: Source) -> list[Observation] | None:
    """The water vapour of each ascent on a page of the old text list. None for any other file."""
    text, file, name = source.text, source.file, source.name
    found, headings = [], list(_COLUMNS.finditer(text))
    if not headings:
        return None
    for heading, end in zip(headings, [*(h.start() for h in headings[1:]), len(text)], strict=True):
        part = text[heading.end() : end]
        spans = {word[0]: slice(max(word.end() - 7, 0), word.end()) for word in re.finditer(r"\S+", heading[0])}
        first_line = text.count("\n", 0, heading.start()) + 1
        rows = [
            Row(first_line + offset, [line[spans["PRES"]], line[spans["MIXR"]]])
            for offset, line in enumerate(part.split("\n"))
            if re.fullmatch(r" *\d+\.\d[-\d. ]*", line)
        ]
        water = _precipitable_water([(number(row, 0, name), number(row, 1, name)) for row in rows], name)
        stated = dict(re.findall(r"(Station \w+|Observation time): *(\S+)", part))
        try:
            when = datetime.strptime(stated["Observation time"], "%y%m%d/%H%M").replace(tzinfo=UTC).timestamp()
            place = float(stated["Station latitude"]), float(stated["Station longitude"])
        except (KeyError, ValueError):
            raise AvngError(
                f"{name}: the station's time, latitude and longitude are missing below the levels"
            ) from None
        station = html.unescape(stated.get("Station identifier") or stated.get("Station number") or file.name)
        found.append(
            Observation(
                station,
                "water_vapour",
                "sounding",
                file.name,
                *place,
                [when],
                [water],
                interpretation=_INTERPRETATION,
                elevation=plausible_elevation(as_number(stated.get("Station elevation", ""))),
            )
        )
    return found


def read_wyoming_csv(source: Source) -> list[Observation] | None:
    """The water vapour of each ascent in the new CSV. None for any other file."""
    patterns = "time", "latitude", "longitude", "pressurehpa", "mixingratiogkg"
    table = source.table(has_titles(*patterns))
    if table is None:
        return None
    file, name, date_order = source.file, source.name, source.date_order
    time, latitude, longitude, pressure, mixing = map(table.column, patterns)
    body = [row for row in table.body if len(row.cells) > 2]
    parse, ascents, last = time_parser((row.cell(time) for row in body), name, date_order), [], -math.inf
    for row in sorted(body, key=lambda row: (parse(row.cell(time), row.line), -number(row, pressure, name))):
        if (when := parse(row.cell(time), row.line)) - last > _BETWEEN_ASCENTS_SECONDS:
            ascents.append([row])
        else:
            ascents[-1].append(row)
        last = when
    return [
        Observation(
            f"Sounding at {degrees(levels[0], latitude, name, 90):g}, {degrees(levels[0], longitude, name, 360):g}",
            "water_vapour",
            "sounding",
            file.name,
            degrees(levels[0], latitude, name, 90),
            degrees(levels[0], longitude, name, 360),
            [parse(levels[0].cell(time), levels[0].line)],
            [_precipitable_water([(number(row, pressure, name), number(row, mixing, name)) for row in levels], name)],
            interpretation=_INTERPRETATION,
            elevation=plausible_elevation(as_number(levels[0].cell(table.column("geopotentialheightm")))),
        )
        for levels in ascents
    ]
