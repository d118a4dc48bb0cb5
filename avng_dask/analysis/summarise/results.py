"""A summary as a Dataset by zone, as a table, and as a map of its cells."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from avng_dask.analysis.maps.geometry import M2_PER_HECTARE
from avng_dask.analysis.maps.plan import COORDINATE_NAMES, Mapped, MapPlan, Output, Stack, cf_word
from avng_dask.analysis.summarise.inputs import Measure
from avng_dask.analysis.summarise.statistics import ClassTotals, Totals, ZoneMoments, shannon, shares
from avng_dask.analysis.summarise.tables import Outlines
from avng_dask.analysis.summarise.zones import Cells, Zoning
from avng_dask.engine.tasks import Arrays
from avng_dask.formats.tables.titles import unique_title
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Piece, tile_for
from avng_dask.raster.mapgrid import WGS84, transformer

ZONE = "zone"
FIRST_TITLES = (ZONE, "pixels", "hectares")
"""The first columns, by which a table is known to be an earlier summary."""

_NO_CLASS = re.compile(r"0|none|no.?data|un(classified|labell?ed|known)|background|masked|not.\w+", re.IGNORECASE)
_MEANINGS = {
    "mean": "mean",
    "sd": "standard deviation",
    "min": "least value",
    "max": "greatest value",
    "pixels": "number of pixels",
    "hectares": "area",
    "share": "share of the area",
    "shannon": "Shannon diversity",
    "richness": "richness",
}
_MAPPED, _DRAWN = ("shannon", "richness", "share", "mean", "sd"), ("shannon", "richness", "mean")


class Statistic(NamedTuple):
    """One statistic of one variable, such as its mean, in every zone."""

    measure: Measure
    """For a statistic by class, its labels are the names of the classes."""
    kind: str
    values: np.ndarray
    """(layer, zone)"""
    absent: frozenset[int] = frozenset()
    """The layers of the classes that no zone holds."""

    @property
    def name(self) -> str:
        return f"{self.measure.name}_{self.kind}"

    @property
    def attrs(self) -> dict[str, str]:
        is_own = self.kind in ("mean", "sd", "min", "max")
        units = self.measure.units if is_own else "ha" if self.kind == "hectares" else "1"
        return {"long_name": f"{_MEANINGS[self.kind]} of {self.measure.name}"} | ({"units": units} if units else {})


def _of_numbers(measure: Measure, moments: ZoneMoments) -> Iterator[Statistic]:
    for kind, values in moments.statistics().items():
        is_single = kind in ("min", "max") and np.array_equal(values, values.astype(np.float32), equal_nan=True)
        yield Statistic(measure, kind, values.astype(np.float32) if is_single else values)  # 0.3, not 0.3000000119


def _of_classes(measure: Measure, totals: ClassTotals, *, is_located: bool) -> Iterator[Statistic]:
    names: list[str] = []
    for code in totals.codes:
        names.append(unique_title((measure.classes or {}).get(code, str(code)), names))
    pixels, by_class = totals.pixels, measure._replace(labels=tuple(names))
    hectares = totals.square_metres / M2_PER_HECTARE if is_located else np.full(pixels.shape, np.nan)
    is_class = [bool(code) or not _NO_CLASS.fullmatch(name) for code, name in zip(totals.codes, names, strict=True)]
    yield Statistic(measure, "shannon", shannon(pixels[is_class])[None])
    yield Statistic(measure, "richness", (pixels[is_class] > 0).sum(axis=0)[None])
    if names:
        absent = frozenset(np.flatnonzero(~pixels.any(axis=1)).tolist())
        yield Statistic(by_class, "hectares", hectares, absent)
        yield Statistic(by_class, "share", shares(hectares if is_located else pixels), absent)
        yield Statistic(by_class, "pixels", pixels, absent)


def _cell_fields(cells: Cells, numbers: np.ndarray) -> dict[str, np.ndarray]:
    rows, columns = np.divmod(numbers, cells.columns)
    x, y = cells.grid.centres(rows, columns)
    longitude, latitude = transformer(cells.grid.crs, WGS84).transform(x, y)
    return {"row": rows, "column": columns, "x": x, "y": y, "longitude": longitude, "latitude": latitude}


@dataclass(frozen=True)
class _CutWindow:
    planes: dict[str, np.ndarray]

    def __call__(self, window: Window, read: Arrays) -> Mapped:
        values = {name: plane[..., window.rows, window.columns] for name, plane in self.planes.items()}
        return Mapped(values, values["pixels"] > 0)


def _read_nothing(window: Window) -> dict[str, Piece]:
    return {}


@dataclass(frozen=True)
class Summary:
    """Each zone's pixels, area and statistics."""

    zoning: Zoning
    pixels: np.ndarray
    hectares: np.ndarray
    statistics: list[Statistic]

    @classmethod
    def of(cls, zoning: Zoning, measures: Sequence[Measure], totals: Totals, *, is_located: bool) -> Summary:
        statistics: list[Statistic] = []
        for measure in measures:
            if measure.classes is None:
                statistics += _of_numbers(measure, totals.moments[measure.name])
            else:
                statistics += _of_classes(measure, totals.classes[measure.name], is_located=is_located)
        hectares = totals.square_metres / M2_PER_HECTARE if is_located else np.full(zoning.size, np.nan)
        return cls(zoning, totals.pixels, hectares, statistics)

    @property
    def listed(self) -> np.ndarray:
        """The indices of the zones that have a row: every shape, but only the cells that hold data."""
        return np.flatnonzero(self.pixels) if self.zoning.cells else np.arange(self.zoning.size)

    def _zone_columns(self, taken: set[str]) -> dict[str, Any]:
        """The columns that describe the zones. A field whose title is `taken` gets zone_ before it."""
        zoning, listed = self.zoning, self.listed
        first = (zoning.names or listed + 1, self.pixels[listed], self.hectares[listed])
        columns: dict[str, Any] = dict(zip(FIRST_TITLES, first, strict=True))
        for title, cells in (_cell_fields(zoning.cells, listed) if zoning.cells else zoning.fields or {}).items():
            if title != ZONE or list(cells) != zoning.names:
                is_taken = title in taken or title in columns
                columns[unique_title(f"{ZONE}_{title}", taken | columns.keys()) if is_taken else title] = cells
        return columns

    def dataset(self) -> xr.Dataset:
        """A Dataset by zone. A stack's layers, or a variable's classes, lie on a dimension of the variable's name."""
        variables, coords, listed = dict[str, Any](), dict[str, Any](), self.listed
        for statistic in self.statistics:
            measure, values = statistic.measure, statistic.values[:, listed]
            if measure.labels is None:
                variables[statistic.name] = ZONE, values[0], statistic.attrs
            else:
                axis = f"{measure.name}_label" if measure.name in FIRST_TITLES else measure.name
                variables[statistic.name] = (ZONE, axis), values.T, statistic.attrs
                coords[axis] = list(measure.labels)
        columns = self._zone_columns({*variables, *coords})
        described = {title: (ZONE, np.asarray(cells)) for title, cells in columns.items()}
        sizes = {"pixels": described.pop("pixels"), "hectares": (*described.pop("hectares"), {"units": "ha"})}
        attrs = {"crs": self.zoning.cells.grid.crs} if self.zoning.cells else {}
        return xr.Dataset(sizes | variables, described | coords, attrs)

    def columns(self) -> dict[str, Any]:
        """Those of the table, by title. A class that no zone holds has none."""
        columns, listed = dict[str, Any](), self.listed
        for statistic in self.statistics:
            for layer, (title, values) in enumerate(zip(statistic.measure.titles, statistic.values, strict=True)):
                if layer not in statistic.absent:
                    columns[unique_title(f"{title}_{statistic.kind}", columns)] = values[listed]
        return self._zone_columns(set(columns)) | columns

    def outlines(self) -> Outlines | None:
        """Of the table's rows; None for the whole map."""
        if (cells := self.zoning.cells) is None:
            return self.zoning.outlines() if self.zoning.outlines else None
        rows, columns = np.divmod(self.listed[:, None], cells.columns)
        corners = cells.grid.centres(
            rows + np.array([-0.5, 0.5, 0.5, -0.5]), columns + np.array([-0.5, -0.5, 0.5, 0.5])
        )
        return Outlines(shapely.polygons(np.stack(corners, axis=-1)), cells.grid.crs)

    def plan(self, title: str, report: dict[str, Any]) -> MapPlan:
        """Plans a map with a pixel for each cell."""
        cells, variables, planes = self.zoning.cells, list[Output](), dict[str, np.ndarray]()
        assert cells is not None
        for statistic in (each for each in self.statistics if each.kind in _MAPPED):
            name, labels = unique_title(cf_word(statistic.name), planes), statistic.measure.labels
            picture = Picture(statistic.attrs["long_name"]) if statistic.kind in _DRAWN else None
            values = np.where(self.pixels > 0, statistic.values, np.nan).astype(np.float32)
            planes[name] = values.reshape(*((-1,) if labels else ()), cells.rows, cells.columns)
            if labels:
                axis = cf_word(statistic.measure.name)
                axis = f"{axis}_label" if axis in (*COORDINATE_NAMES, "pixels") else axis
                variables.append(Stack(name, statistic.attrs, axis, tuple(map(str, labels)), picture=picture))
            else:
                variables.append(Plane(name, statistic.attrs, picture))
        variables.append(Plane("pixels", {"long_name": "number of pixels with a value", "units": "1"}))
        planes["pixels"] = self.pixels.reshape(cells.rows, cells.columns).astype(np.float32)
        frame = Frame(title, cells.rows, cells.columns, tile_for(cells.rows, cells.columns), cells.grid)
        return MapPlan("summarise", title, frame, tuple(variables), _read_nothing, _CutWindow(planes), report=report)
