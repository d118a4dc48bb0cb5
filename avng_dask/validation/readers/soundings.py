"""University of Wyoming radiosonde soundings, in the old text list and the new CSV."""

from __future__ import annotations

import html
import math
import re
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.io.location import Location
from avng_dask.io.text.cells import degrees, number
from avng_dask.io.text.tables import Row
from avng_dask.io.text.times import time_parser
from avng_dask.validation.observation import Observation
from avng_dask.validation.readers.photometers import column, find_header

_GRAVITY = 9.80665  # m s-2
_COLUMNS = re.compile(r"^ *PRES +HGHT.*MIXR.*$", re.MULTILINE)
_TOP_HPA = 500


def precipitable_water(levels: list[tuple[float, float]], name: str) -> float:
    """In g cm-2, from pressure (hPa) and mixing ratio (g/kg): the integral of r dp / g, as Wyoming takes it."""
    pressure, mixing = np.array(sorted(level for level in levels if level[0] > 0 and level[1] >= 0)).reshape(-1, 2).T
    if len(pressure) < 3 or pressure[0] > _TOP_HPA:
        raise AvngError(f"{name}: the humidity profile does not reach {_TOP_HPA} hPa, so it misses part of the column")
    if pressure[-1] > 1100 or mixing.max() > 50:
        raise AvngError(f"{name}: pressure must be in hPa and mixing ratio in g/kg")
    return float(np.trapezoid(mixing * 1e-3, pressure * 100) / _GRAVITY / 10)


def is_text_list(text: str) -> bool:
    return bool(_COLUMNS.search(text))


def read_text_list(text: str, file: Location) -> list[Observation]:
    """One page may hold several ascents."""
    found, name, headings = [], str(file), list(_COLUMNS.finditer(text))
    for heading, end in zip(headings, [*(h.start() for h in headings[1:]), len(text)], strict=True):
        part = text[heading.end() : end]
        spans = {word[0]: slice(max(word.end() - 7, 0), word.end()) for word in re.finditer(r"\S+", heading[0])}
        first_line = text.count("\n", 0, heading.start()) + 1
        rows = [
            Row(first_line + offset, [line[spans["PRES"]], line[spans["MIXR"]]])
            for offset, line in enumerate(part.split("\n"))
            if re.fullmatch(r" *\d+\.\d[-\d. ]*", line)
        ]
        water = precipitable_water([(number(row, 0, name), number(row, 1, name)) for row in rows], name)
        stated = dict(re.findall(r"(Station \w+|Observation time): *(\S+)", part))
        try:
            when = datetime.strptime(stated["Observation time"], "%y%m%d/%H%M").replace(tzinfo=UTC).timestamp()
            place = float(stated["Station latitude"]), float(stated["Station longitude"])
        except (KeyError, ValueError):
            raise AvngError(
                f"{name}: the station's time, latitude and longitude are missing below the levels"
            ) from None
        station = html.unescape(stated.get("Station identifier") or stated.get("Station number") or file.name)
        found.append(Observation(station, "water_vapour", "sounding", file.name, *place, [when], [water]))
    return found


def read_csv(rows: list[Row], file: Location, date_order: str | None) -> list[Observation] | None:
    patterns = "time", "latitude", "longitude", "pressurehpa", "mixingratiogkg"
    header = find_header(rows, *patterns)
    if header is None:
        return None
    name, (index, keys) = str(file), header
    time, latitude, longitude, pressure, mixing = (column(keys, pattern) for pattern in patterns)
    body = [row for row in rows[index + 1 :] if row.cells != rows[index].cells and len(row.cells) > 2]
    parse, ascents, last = time_parser((row.cell(time) for row in body), name, date_order), [], -math.inf
    for row in sorted(body, key=lambda row: (parse(row.cell(time), row.line), -number(row, pressure, name))):
        if (when := parse(row.cell(time), row.line)) - last > 3600:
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
            [precipitable_water([(number(row, pressure, name), number(row, mixing, name)) for row in levels], name)],
        )
        for levels in ascents
    ]
