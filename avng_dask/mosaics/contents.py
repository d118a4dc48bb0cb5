"""The variables of a mosaic, and how each line feeds them."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps.angles import ANGLES, find_angles
from avng_dask.analysis.maps.plan import TAKEN_NAMES, Output, Stack, cf_word, classes_plane
from avng_dask.errors import AvngError
from avng_dask.layers.finished import Angles
from avng_dask.layers.reflectance import REFLECTANCE
from avng_dask.layers.variables import Picture, Plane
from avng_dask.layers.water import RRS
from avng_dask.mosaics.bands import common_bands
from avng_dask.mosaics.feeds import Feed
from avng_dask.nodata import FILL, NO_DATA
from avng_dask.raster.cube import Cube
from avng_dask.raster.image import POSITION, Image, ImageVariable
from avng_dask.settings import AnalysisSettings

log = logging.getLogger(__name__)

SOURCE = "source_line"
QUALITY = "quality"
_COUNTED = {cube.name: cube for cube in (REFLECTANCE, RRS)}
_TRANSFORMED = ("continuum_removed", "derivative")
_AXES = {"fraction": "endmember", "score": "target", "pca": "component", "mnf": "component"}
_CODING = ("flag_values", "flag_meanings", "class_names", "flag_colours")


class Field(NamedTuple):
    output: Output
    feeds: list[Feed]
    """By line."""


def can_blend(output: Output) -> bool:
    """Codes and angles are one line's."""
    return output.name != ANGLES and (output.dtype == "float32" or "scale_factor" in output.attrs)


def _is_cube(image: Image) -> bool:
    return any(variable.bands for variable in image.variables.values())


def _spectra(images: Sequence[Image], settings: AnalysisSettings) -> Field:
    """Reflectance and Rrs are counts, as in L2. What `transform` made of them stays as it is."""
    cubes, names = [], []
    for image in images:
        cube = Cube.as_given(image, settings.quantity)
        is_transformed = cube.variable.name in _TRANSFORMED
        if not is_transformed:
            scale = None if image.run else settings.scale
            cube = Cube.of(image, settings.quantity, scale=scale, all_bands=settings.all_bands)
        cubes.append(cube)
        names.append(cube.variable.name if is_transformed else cube.quantity)
        if names[-1] != names[0]:
            raise AvngError(f"{image.name}: holds {names[-1]}, and {images[0].name} holds {names[0]}")
    bands, matches = common_bands([cube.bands for cube in cubes], [image.name for image in images])
    feeds = []
    for cube, match in zip(cubes, matches, strict=True):
        feed = Feed.of(cube.variable, cube.order[match.band])
        if not match.is_plain:
            log.info("%s: its bands are interpolated to those of %s", cube.name, cubes[0].name)
            feed = dataclasses.replace(feed, beyond=cube.variable.first + cube.order[match.beyond], share=match.share)
        feeds.append(feed)
    name, picture = names[0], Picture(names[0].replace("_", " ").capitalize())
    if name not in _COUNTED:
        return Field(Stack(name, cubes[0].variable.attrs, bands=bands, picture=picture), feeds)
    attrs = {**_COUNTED[name].attrs, "scale_factor": _COUNTED[name].scale, "_FillValue": NO_DATA}
    return Field(Stack(name, attrs, bands=bands, picture=picture, dtype="int16", fill=NO_DATA), feeds)


def _angles(images: Sequence[Image], settings: AnalysisSettings) -> list[Field]:
    """For the layers that need the sun; only if every line knows it."""
    found = [angles for image in images if (angles := find_angles(image, settings.sun_zenith))]
    attrs = {"long_name": "sun zenith, view zenith and relative azimuth in degrees, and the sun's cosine on the slope"}
    field = Field(Stack(ANGLES, attrs, "angle", Angles._fields), [Feed.of(angles) for angles in found])
    return [field] if len(found) == len(images) else []


def _merged_classes(every: Sequence[dict[int, str]]) -> tuple[dict[int, str], list[dict[int, int]]]:
    """Classes of one name are one. Each keeps its code if that is free, and 0 is always none."""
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


def _classes(name: str, variables: Sequence[ImageVariable], picture: Picture) -> Field:
    first = variables[0]
    merged, recodings = _merged_classes([variable.classes or {} for variable in variables])
    plane = classes_plane(name, str(first.attrs.get("long_name", name)), merged, picture)
    kept = {key: value for key, value in first.attrs.items() if key not in _CODING}
    if merged == first.classes and "flag_colours" in first.attrs:
        kept["flag_colours"] = first.attrs["flag_colours"]
    feeds = [Feed.of(variable, codes=codes) for variable, codes in zip(variables, recodings, strict=True)]
    return Field(dataclasses.replace(plane, attrs=kept | dict(plane.attrs)), feeds)


def _kind(variable: ImageVariable) -> str:
    if variable.labels:
        return f"the layers {', '.join(sorted(variable.labels))}"
    return "classes" if variable.classes else "values"


def _mapped(title: str, images: Sequence[Image]) -> Field:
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
        feeds = [
            Feed.of(each, None if each.labels == first.labels else at)
            for each, at in zip(variables, places, strict=True)
        ]
        return Field(Stack(name, attrs, _AXES.get(name, f"{name}_layer"), first.labels, picture=picture), feeds)
    feeds = [Feed.of(variable) for variable in variables]
    if all(
        each.is_integer and np.all(each.packing.scale == 1) and np.all(each.packing.offset == 0) for each in variables
    ):
        return Field(Plane(name, attrs | {"_FillValue": int(FILL)}, picture, "int32", int(FILL)), feeds)
    return Field(Plane(name, attrs, picture), feeds)


def own_flags(image: Image) -> ImageVariable | None:
    """Another's flags mean other things."""
    flags = image.variables.get(QUALITY)
    return flags if flags and str(flags.attrs.get("flag_meanings", "")).startswith("no_data saturated") else None


def _maps(images: Sequence[Image]) -> list[Field]:
    left_out = {*POSITION, *TAKEN_NAMES, SOURCE, *([QUALITY] if any(map(own_flags, images)) else [])}
    common = [name for name in images[0].variables if name not in left_out]
    for image in images:
        common = [name for name in common if name in image.variables]
        if not common:
            raise AvngError(f"{image.name}: has no variable in common with the maps before it")
    if others := {name for image in images for name in image.variables} - {*common, *left_out}:
        log.warning("Left out, as not every map has them: %s", ", ".join(sorted(others)))
    return [_mapped(name, images) for name in common]


def fields_of(images: Sequence[Image], settings: AnalysisSettings) -> list[Field]:
    """A cube's spectra come first."""
    for image in images:
        if not image.is_located:
            raise AvngError(
                f"{image.name}: has neither a map grid nor longitudes and latitudes, so it cannot be placed"
            )
        if _is_cube(image) != _is_cube(images[0]):
            cube, other = (image, images[0]) if _is_cube(image) else (images[0], image)
            raise AvngError(f"{other.name}: is a map, and {cube.name} a cube of spectra; a mosaic is of one kind")
    return [_spectra(images, settings), *_angles(images, settings)] if _is_cube(images[0]) else _maps(images)
