"""The image that is being viewed, and the description of its variables that the page is sent."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from avng_dask.analysis.maps.opening import open_as_told
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.grid import Grid
from avng_dask.raster import maps
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Image, ImageVariable, read_positions
from avng_dask.raster.opening import ImageSource
from avng_dask.raster.wavelengths import sorted_bands
from avng_dask.report.bearings import Bearings
from avng_dask.report.colours import key_colours
from avng_dask.report.terms import FLAGS
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location
from avng_dask.viewer import notices

UNCERTAINTY, RRS = "reflectance_uncertainty", "rrs"
_MOSAIC_EXTRAS = ("source_line", "angles")
_COMPOSITES_NM = {
    "True colour": (640, 550, 460),
    "Colour infrared": (860, 650, 550),
    "Shortwave infrared": (2200, 1650, 860),
}
_COMPOSITE_REACH_NM = 60
_COLOUR = re.compile(r"#[0-9a-fA-F]{6}")


def spectral_axis(wavelength: np.ndarray) -> dict[str, list]:
    """For a plot: the bands' ascending wavelengths, and the `holes` where the file lacks bands."""
    return {"wavelength": wavelength.tolist(), "holes": Grid.of(wavelength).holes.tolist()}


@dataclass(frozen=True)
class ViewedVariable:
    """A variable whose layers the page counts from 0, in order of wavelength if they have one."""

    variable: ImageVariable
    order: np.ndarray
    """The variable's own index of each layer, as the page counts them."""
    bands: Bands | None = None
    has_colours: bool = False
    """Whether its bands make a colour composite, as reflectance does and its derivative does not."""

    @classmethod
    def of(cls, variable: ImageVariable, source: str) -> ViewedVariable:
        if variable.bands is None:
            return cls(variable, np.arange(variable.count))
        bands, order = sorted_bands(variable.bands, source)
        return cls(variable, order, bands, variable.name == RRS)

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def units(self) -> str:
        stated = str(self.variable.attrs.get("units", ""))
        return "" if stated == "1" else stated

    @property
    def flags(self) -> dict[int, str]:
        """The name of each mask, if it is a plane of flags."""
        masks = np.ravel(self.variable.attrs.get("flag_masks", ()))
        names = str(self.variable.attrs.get("flag_meanings", "")).split()
        is_flags = masks.dtype.kind in "iu" and len(masks) == len(names) and self.variable.count == 1
        return dict(zip(masks.tolist(), names, strict=True)) if is_flags else {}

    def read(self, window: Window, layers: Any = slice(None)) -> np.ndarray:
        return self.variable.read(window, self.order[layers])

    def _legend(self) -> list[dict[str, Any]] | None:
        """The code, name and colour of each class; None if it holds no classes."""
        table = str(self.variable.attrs.get(maps.COLOUR_TABLE, "")).split()
        if self.flags or not (classes := self.variable.classes or {code: str(code) for code in range(len(table))}):
            return None
        colours = str(self.variable.attrs.get("flag_colours", "")).split() or table
        if len(colours) != len(classes) or not all(map(_COLOUR.fullmatch, colours)):
            colours = key_colours(list(classes))
        entries = zip(classes.items(), colours, strict=True)
        return [{"code": code, "name": str(name), "colour": colour} for (code, name), colour in entries]

    def _composites(self) -> dict[str, list[int]]:
        """The layers for red, green and blue, by each composite's title. The last is the one that may be altered."""
        if (bands := self.bands) is None:
            return {"Three layers": [0, 1, 2]} if len(self.order) >= 3 else {}
        named = {
            title: [bands.nearest(nm) for nm in colours]
            for title, colours in _COMPOSITES_NM.items()
            if self.has_colours and all(bands.covers(nm, _COMPOSITE_REACH_NM) for nm in colours)
        }
        good = np.flatnonzero(bands.valid)
        spread = good[(np.array([0.85, 0.5, 0.15]) * len(good)).astype(int)].tolist() if len(good) >= 3 else None
        return named | {"Three bands": spread} if spread else {}

    def described(self) -> dict[str, Any]:
        bands = self.bands
        return {
            "name": self.name,
            "title": str(self.variable.attrs.get("long_name", "")),
            "units": self.units,
            "labels": [f"{nm:.1f} nm" for nm in bands.wavelength] if bands else self.variable.labels,
            "good": bands.valid.tolist() if bands else None,
            "composites": self._composites(),
            "wavelength": bands.wavelength.tolist() if bands else None,
            "key": self._legend(),
            "flags": [{"mask": mask, "name": name, "about": FLAGS.get(name, "")} for mask, name in self.flags.items()],
        }


def _listing_order(shown: ViewedVariable) -> tuple[bool, ...]:
    """Classes and stacks sort first and flags last, since the page opens on the first variable."""
    return bool(shown.flags), shown.name in _MOSAIC_EXTRAS, not shown.variable.classes, not shown.variable.labels


def _image_or_delivery(source: ImageSource, settings: AnalysisSettings) -> Image:
    """An L1 store or a delivery's folder is no image to the verbs, but has radiance to compare with."""
    try:
        return open_as_told(source, settings)
    except AvngError as refusal:
        if not isinstance(source, str | os.PathLike):
            raise
        from avng_dask.correction.lazy import open_source

        where = Location.of(source)
        try:
            image = open_as_told(open_source(where, settings), settings)
        except AvngError:
            raise refusal from None
        return replace(image, frame=replace(image.frame, name=str(where)), files=(where,))


@dataclass(frozen=True)
class ViewedImage:
    """An image, with its spectra as a cube if it has any."""

    image: Image
    cube: Cube | None
    shown: tuple[ViewedVariable, ...]
    """Its variables in the page's order, with the cube's spectra first."""
    warnings: tuple[str, ...] = ()
    """Those that opening it gave."""

    @classmethod
    def open(cls, source: ImageSource, settings: AnalysisSettings, *, may_be_radiance: bool = False) -> ViewedImage:
        with notices.logged_warnings() as warnings:
            opened = cls._open(source, settings, may_be_radiance)
        return replace(opened, warnings=tuple(warnings))

    @classmethod
    def _open(cls, source: ImageSource, settings: AnalysisSettings, may_be_radiance: bool) -> ViewedImage:
        image = _image_or_delivery(source, settings) if may_be_radiance else open_as_told(source, settings)
        variables = [variable for name, variable in image.variables.items() if name not in POSITION]
        if not variables:
            raise AvngError(f"{image.name}: holds nothing to show")
        has_spectra = any(variable.bands for variable in variables)
        cube, spectra = None, []
        if has_spectra:
            cube = Cube.of(image, settings.quantity, scale=settings.scale, may_be_radiance=may_be_radiance)
            has_colours = not maps.is_map(image.attrs) or cube.variable.name == cube.quantity
            spectra = [ViewedVariable(cube.variable, cube.order, cube.bands, has_colours)]
        others = [
            ViewedVariable.of(each, image.name) for each in variables if not cube or each.name != cube.variable.name
        ]
        return cls(image, cube, (*spectra, *sorted(others, key=_listing_order)))

    @property
    def title(self) -> str:
        return self.image.name.rsplit("/", 1)[-1]

    @property
    def flag_plane(self) -> ViewedVariable | None:
        return next((each for each in self.shown if each.flags), None)

    def spectra_cube(self) -> Cube:
        if self.cube is None:
            raise AvngError(f"{self.title}: has no spectra")
        return self.cube

    def described(self) -> dict[str, Any]:
        flags, cube = self.flag_plane, self.cube
        return {
            "title": self.title,
            "lines": self.image.frame.lines,
            "samples": self.image.frame.samples,
            "variables": [each.described() for each in self.shown],
            "spectra": cube and {"quantity": cube.quantity, **spectral_axis(cube.bands.wavelength)},
            "flags": next((at for at, each in enumerate(self.shown) if each is flags), None),
            "place": self.image.name,
            "warnings": self.warnings,
            "of_lines": notices.of_lines(self.image),
        }

    def bearings(self) -> dict[str, Any]:
        """The metres across a pixel, and east and north as steps right and down. Empty if they cannot be told."""
        image = self.image

        def locate(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.empty((2, len(rows)))
            for row in np.unique(rows).tolist():
                whole = read_positions(image, Window(slice(row, row + 1), slice(0, image.frame.samples)))
                found[:, rows == row] = whole[:, 0, columns[rows == row]]  # type: ignore[index]
            return found[0], found[1]

        if not (bearings := Bearings.of(locate, image.frame.shape) if image.is_located else None):
            return {}
        east, north = bearings.east_and_north.tolist()
        return {"metres": bearings.metres_across, "east": east, "north": north}
