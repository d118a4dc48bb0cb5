"""The variables of a mosaic, and each line's reader for them: in common bands, layers and class codes."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.geometry import ANGLES, find_angles
from avng_dask.analysis.maps.plan import COORDINATE_NAMES, Output, Stack, cf_word, classes_plane
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.layers.base import Angles
from avng_dask.layers.standard import QUALITY, REFLECTANCE, RRS
from avng_dask.layers.variables import Picture, Plane
from avng_dask.mosaics.lines import BandReader, own_flags
from avng_dask.nodata import FILL, NO_DATA
from avng_dask.raster.cube import Cube
from avng_dask.raster.image import POSITION, Image, ImageVariable
from avng_dask.settings import AnalysisSettings

log = logging.getLogger(__name__)

# In widths of the band.
_SAME, _NEAR, _WIDEST_GAP = 0.01, 0.2, 1.6
_WIDTH_RATIO = 1.4
_LEAST_SHARED = 0.8  # of either line's valid bands

SOURCE = "source_line"
_COUNTED = {cube.name: cube for cube in (REFLECTANCE, RRS)}
_TRANSFORMED = ("continuum_removed", "derivative")
_AXES = {"fraction": "endmember", "score": "target", "pca": "component", "mnf": "component"}
_CODING = ("flag_values", "flag_meanings", "class_names", "flag_colours")


class _BandMatch(NamedTuple):
    """For each band of the mosaic, the two bands of a line that it is interpolated between."""

    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    """The share of `upper`; NaN where the line has no such band."""
    valid: np.ndarray

    @property
    def is_plain(self) -> bool:
        return bool((self.weight == 0).all())


def _match(wanted: Bands, own: Bands) -> _BandMatch:
    """Linear between neighbours that overlap. Otherwise, and beside a bad band, the nearest if it is close."""
    above = own.wavelength.searchsorted(wanted.wavelength).clip(max=len(own.wavelength) - 1)
    below = (above - 1).clip(min=0)
    gap = own.wavelength[above] - own.wavelength[below]
    share = (wanted.wavelength - own.wavelength[below]) / np.where(gap > 0, gap, np.nan)
    nearest = np.where(share > 0.5, above, below)
    distance = abs(own.wavelength[nearest] - wanted.wavelength) / wanted.fwhm
    both_valid = own.valid[below] & own.valid[above]
    stands_in = (distance <= _SAME) | ((distance <= _NEAR) & own.valid[nearest] & ~both_valid)
    between = (share >= 0) & (share <= 1) & (gap <= _WIDEST_GAP * wanted.fwhm) & ~stands_in
    alone = ~between & (distance <= _NEAR)
    return _BandMatch(
        np.where(between, below, nearest),
        np.where(between, above, nearest),
        np.select([between, alone], [share, 0], np.nan).astype(np.float32),
        np.where(between, both_valid, alone & own.valid[nearest]),
    )


def _is_covered(wanted: Bands, own: Bands) -> bool:
    """Whether `own` has bands of like centre and width for most of the valid bands of `wanted`."""
    match = _match(wanted, own)
    ratio = own.fwhm[match.lower] / wanted.fwhm
    alike = np.isfinite(match.weight) & (ratio < _WIDTH_RATIO) & (ratio > 1 / _WIDTH_RATIO)
    return bool(alike[wanted.valid].mean() >= _LEAST_SHARED)


def _described(bands: Bands) -> str:
    span = f"{bands.wavelength[0]:.0f} to {bands.wavelength[-1]:.0f} nm"
    return f"{len(bands.wavelength)} from {span}, {np.median(bands.fwhm):.3g} nm wide"


def _common_bands(every: Sequence[Bands], names: Sequence[str]) -> tuple[Bands, list[_BandMatch]]:
    """The mosaic's bands, which are the first line's and valid where every line's are; and each line's match."""
    first = every[0]
    for own, name in zip(every, names, strict=True):
        if not (_is_covered(first, own) and _is_covered(own, first)):
            raise AvngError(
                f"{name}: its bands ({_described(own)}) are not those of {names[0]} ({_described(first)}); "
                "bring them to one sensor with `avng transform`"
            )
    matches = [_match(first, own) for own in every]
    valid = np.all([match.valid for match in matches], axis=0)
    if not valid.any():
        raise AvngError(f"{names[0]}: none of its bands is good in every line")
    return Bands(first.wavelength, first.fwhm, valid), matches


class MosaicVariable(NamedTuple):
    """What is written, and how to read it from the lines."""

    output: Output
    readers: list[BandReader]
    """By line."""


def layers_of(output: Output) -> int:
    """How many values a pixel has."""
    return output.count if isinstance(output, Stack) else 1


def can_blend(output: Output) -> bool:
    """Whether lines' values may be averaged. Codes and angles may not."""
    return output.name != ANGLES and (output.dtype == "float32" or "scale_factor" in output.attrs)


def _is_cube(image: Image) -> bool:
    return any(variable.bands for variable in image.variables.values())


def _spectra(images: Sequence[Image], settings: AnalysisSettings) -> MosaicVariable:
    """The cubes' spectra. Reflectance and Rrs are stored as counts, as in L2; what `transform` made is not."""
    cubes, names = [], []
    for image in images:
        cube = Cube.as_given(image, settings.quantity)
        is_transformed = cube.variable.name in _TRANSFORMED
        if not is_transformed:
            cube = Cube.of(image, settings.quantity, scale=settings.scale, all_bands=settings.all_bands)
        cubes.append(cube)
        names.append(cube.variable.name if is_transformed else cube.quantity)
        if names[-1] != names[0]:
            raise AvngError(f"{image.name}: holds {names[-1]}, and {images[0].name} holds {names[0]}")
    bands, matches = _common_bands([cube.bands for cube in cubes], [image.name for image in images])
    readers = []
    for cube, match in zip(cubes, matches, strict=True):
        reader = BandReader(cube.variable, cube.order[match.lower])
        if not match.is_plain:
            log.info("%s: its bands are interpolated to those of %s", cube.name, cubes[0].name)
            reader = dataclasses.replace(reader, upper=cube.order[match.upper], weight=match.weight)
        readers.append(reader)
    name, picture = names[0], Picture(names[0].replace("_", " ").capitalize())
    if name not in _COUNTED:
        return MosaicVariable(Stack(name, cubes[0].variable.attrs, bands=bands, picture=picture), readers)
    attrs = {**_COUNTED[name].attrs, "scale_factor": _COUNTED[name].scale, "_FillValue": NO_DATA}
    return MosaicVariable(Stack(name, attrs, bands=bands, picture=picture, dtype="int16", fill=NO_DATA), readers)


def _angles(images: Sequence[Image], settings: AnalysisSettings) -> list[MosaicVariable]:
    """The angles, for the layers that need the sun; only if every line has them."""
    found = [angles for image in images if (angles := find_angles(image, settings.sun_zenith))]
    attrs = {"long_name": "sun zenith, view zenith and relative azimuth in degrees, and the sun's cosine on the slope"}
    variable = MosaicVariable(
        Stack(ANGLES, attrs, "angle", Angles._fields), [BandReader.of(angles) for angles in found]
    )
    return [variable] if len(found) == len(images) else []


def _merged_classes(every: Sequence[dict[int, str]]) -> tuple[dict[int, str], list[dict[int, int]]]:
    """The mosaic's class names by code, and for each map the mosaic's code for each of its own.

    Classes of one name are one. Each keeps its code if that is free, and 0 is always none.
    """
    merged, recodings = {0: "none"} | every[0], []
    for own in every:
        recoding = {}
        for code, name in own.items():
            alike = [known for known in (code, *merged) if merged.get(known) == name and known]
            free = next(each for each in itertools.chain([code], itertools.count(1)) if each not in merged)
            recoding[code] = 0 if code == 0 else alike[0] if alike else free
            merged.setdefault(recoding[code], name)
        recodings.append(recoding)
    return merged, recodings


def _classes(name: str, variables: Sequence[ImageVariable], picture: Picture) -> MosaicVariable:
    first = variables[0]
    merged, recodings = _merged_classes([variable.classes or {} for variable in variables])
    plane = classes_plane(name, str(first.attrs.get("long_name", name)), merged, picture)
    kept = {key: value for key, value in first.attrs.items() if key not in _CODING}
    if merged == first.classes and "flag_colours" in first.attrs:
        kept["flag_colours"] = first.attrs["flag_colours"]
    readers = [BandReader.of(variable, codes=codes) for variable, codes in zip(variables, recodings, strict=True)]
    return MosaicVariable(dataclasses.replace(plane, attrs=kept | dict(plane.attrs)), readers)


def _kind(variable: ImageVariable) -> str:
    if variable.labels:
        return f"the layers {', '.join(sorted(variable.labels))}"
    return "classes" if variable.classes else "values"


def _map_variable(title: str, images: Sequence[Image]) -> MosaicVariable:
    """The variable `title` of all the maps, which must hold the same kind of thing in each."""
    variables = [image.variables[title] for image in images]
    first, name = variables[0], cf_word(title)
    for image, variable in zip(images, variables, strict=True):
        if _kind(variable) != _kind(first):
            raise AvngError(f"{image.name}: '{title}' holds {_kind(variable)}, and in {images[0].name} {_kind(first)}")
    attrs = {key: np.asarray(value).tolist() for key, value in first.attrs.items()}
    units = str(attrs.get("units", "1"))
    picture = Picture(str(attrs.get("long_name", title)), "" if units == "1" else units)
    if first.classes:
        return _classes(name, [dataclasses.replace(first, attrs=attrs), *variables[1:]], picture)
    if first.labels:
        places = (np.array([(each.labels or ()).index(label) for label in first.labels]) for each in variables)
        readers = [
            BandReader.of(each) if each.labels == first.labels else BandReader(each, at)
            for each, at in zip(variables, places, strict=True)
        ]
        return MosaicVariable(
            Stack(name, attrs, _AXES.get(name, f"{name}_layer"), first.labels, picture=picture), readers
        )
    readers = [BandReader.of(variable) for variable in variables]
    if all(each.is_integer and not each.packing.is_scaled for each in variables):
        return MosaicVariable(Plane(name, attrs | {"_FillValue": int(FILL)}, picture, "int32", int(FILL)), readers)
    return MosaicVariable(Plane(name, attrs, picture), readers)


def _maps(images: Sequence[Image]) -> list[MosaicVariable]:
    """The variables that all the maps have."""
    left_out = {*POSITION, *COORDINATE_NAMES, SOURCE, *([QUALITY.name] if any(map(own_flags, images)) else [])}
    common = [name for name in images[0].variables if name not in left_out]
    for image in images:
        common = [name for name in common if name in image.variables]
        if not common:
            raise AvngError(f"{image.name}: has no variable in common with the maps before it")
    if others := {name for image in images for name in image.variables} - {*common, *left_out}:
        log.warning("Left out, as not every map has them: %s", ", ".join(sorted(others)))
    return [_map_variable(name, images) for name in common]


def mosaic_variables(images: Sequence[Image], settings: AnalysisSettings) -> list[MosaicVariable]:
    """Those of a mosaic of cubes, with the spectra first, or of maps. Every image must have a place on the map."""
    for image in images:
        if not image.is_located:
            raise AvngError(
                f"{image.name}: has neither a map grid nor longitudes and latitudes, so it cannot be placed"
            )
        if _is_cube(image) != _is_cube(images[0]):
            cube, other = (image, images[0]) if _is_cube(image) else (images[0], image)
            raise AvngError(f"{other.name}: is a map, and {cube.name} a cube of spectra; a mosaic is of one kind")
    return [_spectra(images, settings), *_angles(images, settings)] if _is_cube(images[0]) else _maps(images)
