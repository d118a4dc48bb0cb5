"""The maps that `summarise` reads: the variables of one image, or of several on one grid."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.inputs import as_flags, masked_flags
from avng_dask.analysis.maps.opening import open_as_told
from avng_dask.engine.tasks import Arrays, Pieces
from avng_dask.errors import AvngError
from avng_dask.formats.tables.titles import unique_title
from avng_dask.layers.registry import all_layers
from avng_dask.layers.variables import STATUS_ATTRIBUTE, Status
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION, Image, ImageVariable, Piece, has_same_pixels
from avng_dask.raster.opening import open_image
from avng_dask.settings import AnalysisSettings

_FLAGS = "#flags"  # no variable has such a name
_FILL_NAMES, _CODED = ("none", "unclassified"), ("flag_values", "flag_masks")
_OWN_ZEROS = (*_FILL_NAMES, "no_cloud", "not_applicable")
"""What our own maps call code 0 where it is a class, although they declare it as their fill too."""


class Measure(NamedTuple):
    """A variable to be summarised."""

    name: str
    labels: tuple[Any, ...] | None = None
    """The names, or wavelengths, of its layers if it is a stack."""
    classes: dict[int, str] | None = None
    """Its listed names by code, if it holds class codes; None if it holds numbers."""
    units: str = ""

    @property
    def titles(self) -> list[str]:
        """A column title for each layer."""
        if self.labels is None:
            return [self.name]
        return [f"{self.name}_{label if isinstance(label, str) else format(label, 'g')}" for label in self.labels]


class Layer(NamedTuple):
    """One plane: a variable, or a layer of a stack."""

    title: str
    variable: str
    at: int


class Selection(NamedTuple):
    """The variables to be summarised, and how to read them."""

    measures: tuple[Measure, ...]
    pieces: Pieces
    values: Callable[[Arrays], Arrays]
    """From what was read to each measure's (layer, row, column), with NaN for the pixels that are left out."""


@dataclass(frozen=True)
class _Masker:
    """Puts NaN in the pixels that are flagged or have no data."""

    names: tuple[str, ...]
    spectral: frozenset[str]
    masked: int
    companions: Mapping[str, tuple[str, ...]]
    """What `Maps._companions` gives for each variable."""
    left_out: Mapping[str, tuple[str, int]]
    """For some variables: their status plane, and the code in it whose pixels do not count."""

    def __call__(self, read: Arrays) -> Arrays:
        is_wanted: Any = True
        for flags in (values for key, values in read.items() if key.startswith(_FLAGS)):
            is_wanted &= as_flags(flags) & np.uint16(self.masked) == 0
        values = {}
        for name in self.names:
            has_data = read[name].any(axis=0) if name in self.spectral else True  # a spectrum of zeros is none
            if others := self.companions.get(name):
                has_data = (read[name] != 0) | np.any([np.isfinite(read[other][0]) for other in others], axis=0)
            if name in self.left_out:
                status, code = self.left_out[name]
                has_data &= np.nan_to_num(read[status]) != code
            values[name] = np.where(is_wanted & has_data & np.isfinite(read[name]), read[name], np.nan)
        return values


def _check_same_pixels(first: Image, other: Image) -> None:
    if not has_same_pixels(first, other):
        raise AvngError(f"{other.name}: is not on the grid of {first.name}; make both maps from one cube")


def _is_quality_flags(variable: ImageVariable) -> bool:
    return variable.name == "quality" and str(variable.attrs.get("flag_meanings", "")).startswith("no_data saturated")


def _with_class_fill(variable: ImageVariable) -> ImageVariable:
    """Sets the fill of a variable of classes: the one that the file declares, or else an unlisted 0."""
    if not (classes := variable.classes):
        return variable
    fill = None if variable.packing.fill == 0 and classes.get(0) in _OWN_ZEROS else variable.packing.fill
    fill = 0 if fill is None and 0 not in classes else fill
    return dataclasses.replace(variable, packing=variable.packing._replace(fill=fill))


@cache
def _fit_statuses() -> dict[str, str]:
    """For each variable that a layer fits, the plane that says whether the fit was poor."""
    found: dict[str, str] = {}
    for layer in all_layers():
        statuses = [each.name for each in layer.variables if "poor_fit" in each.attrs.get("flag_meanings", "")]
        found |= {each.name: status for status in statuses for each in layer.variables if each.name != status}
    return found


def listed_names(given: str | Sequence[str], known: Sequence[str] = ()) -> list[str]:
    """Splits names at commas, except for a comma that is part of a `known` name."""
    texts = [given] if isinstance(given, str) else given
    parts = (part.strip() for text in texts for part in ([text] if text in known else text.split(",")))
    return list(dict.fromkeys(filter(None, parts)))


@dataclass(frozen=True)
class Maps:
    """One or more images on the same pixels, with their variables under distinct names."""

    image: Image
    """The first that is georeferenced. Its frame and positions serve for all."""
    images: tuple[Image, ...]
    variables: Mapping[str, ImageVariable]
    settings: AnalysisSettings
    keeps_poor_fits: bool = False

    @classmethod
    def open(cls, sources: Sequence[Any], settings: AnalysisSettings, *, keeps_poor_fits: bool = False) -> Maps:
        """A variable whose name is taken has its file's stem put before it."""
        if not sources:
            raise AvngError("no map was given")
        images = (open_as_told(sources[0], settings), *map(open_image, sources[1:]))
        main = next((image for image in images if image.is_located), images[0])
        variables: dict[str, ImageVariable] = {}
        for image in images:
            if image is not main:
                _check_same_pixels(main, image)
            for name in (name for name in image.variables if name not in POSITION):
                title = f"{PurePosixPath(image.name).stem}_{name}" if name in variables and image.files else name
                variables[unique_title(title, variables)] = _with_class_fill(image.variables[name])
        return cls(main, images, variables, settings, keeps_poor_fits)

    @property
    def name(self) -> str:
        return self.image.name

    def _unknown(self, name: str, known: Sequence[str]) -> AvngError:
        return AvngError(f"{self.name}: has no variable {name[:60]!r}; it has {', '.join(known)[:300]}")

    def chosen(self, wanted: str | Sequence[str]) -> list[str]:
        """The names that are `wanted`. By default they are all but flags, with spectra only where there is nothing
        else.
        """
        known = list(self.variables)
        if names := listed_names(wanted, known):
            if missing := [name for name in names if name not in known]:
                raise self._unknown(missing[0], known)
            return names
        names = [name for name in known if "flag_masks" not in self.variables[name].attrs]
        if not names:
            raise AvngError(f"{self.name}: has no variable to summarise")
        return [name for name in names if not self.variables[name].bands] or names

    def layer(self, title: str) -> Layer:
        """Finds a plane by its column title, such as fraction_sand; or in any case, or by its label alone."""
        layers, spellings = [], []
        for name, variable in self.variables.items():
            titles = [] if variable.bands else Measure(name, variable.labels).titles
            layers += [Layer(own, name, at) for at, own in enumerate(titles)]
            spellings += [{own.casefold(), (variable.labels or titles)[at].casefold()} for at, own in enumerate(titles)]
        alike = [layer for layer, spelt in zip(layers, spellings, strict=True) if title.casefold() in spelt]
        found = [layer for layer in alike if layer.title == title] or alike
        if not layers:
            raise AvngError(f"{self.name}: holds only spectra; map {title[:60]!r} first, with `avng derive`")
        if len(found) != 1:
            raise self._unknown(title, [layer.title for layer in layers])
        return found[0]

    def _spectra(self, name: str) -> tuple[ImageVariable, np.ndarray, tuple[float, ...]]:
        """A spectral variable scaled to fractions, and the indices and wavelengths of its good bands."""
        variable = self.variables[name]
        owner = next(image for image in self.images if image.variables.get(variable.name) is variable)
        alone = dataclasses.replace(owner, variables={variable.name: variable})
        settings = self.settings
        cube = Cube.of(alone, settings.quantity, scale=settings.scale, all_bands=settings.all_bands)
        return cube.variable, cube.order[cube.good], tuple(cube.bands.wavelength[cube.good].tolist())

    def _coded(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that `--classes` applies to: the planes of whole numbers, or failing those all planes."""
        planes = {name: each for name in names if not ((each := self.variables[name]).bands or each.labels)}
        whole = [name for name, each in planes.items() if each.is_integer and np.all(each.packing.scale == 1)]
        return whole or [name for name, each in planes.items() if each.classes] or list(planes)

    def _companions(self, name: str) -> tuple[str, ...]:
        """The planes that tell whether code 0 of the variable `name` means no class or no data.

        Our maps use 0 for both. It is no data where all these planes are NaN. Planes about the class itself, such as
        mineral_depth, are NaN wherever it is 0, and so are left out.
        """
        if (self.variables[name].classes or {}).get(0) not in _FILL_NAMES:
            return ()
        planes = (other for other, each in self.variables.items() if not (each.bands or each.labels or each.is_integer))
        is_measured = {other: self.variables[other].attrs.keys().isdisjoint(_CODED) for other in planes}
        return tuple(other for other in is_measured if is_measured[other] and not other.startswith(f"{name}_"))

    def _beside(self, name: str, own_name: str) -> str | None:
        """The name here of the variable `own_name` of the image that holds the variable `name`."""
        reader = self.variables[name].reader
        image = next(each for each in self.images if any(own.reader is reader for own in each.variables.values()))
        if (wanted := image.variables.get(own_name)) is None:
            return None
        return next(
            key for key, each in self.variables.items() if each.reader is wanted.reader and each.name == own_name
        )

    def left_out(self, name: str) -> tuple[str, int] | None:
        """The status plane of the variable, and its code for the pixels that were not examined or fitted poorly."""
        variable = self.variables[name]
        if status := self._beside(name, str(variable.attrs.get(STATUS_ATTRIBUTE))):
            return (status, Status.NOT_APPLICABLE) if variable.classes else None
        status = None if self.keeps_poor_fits else self._beside(name, _fit_statuses().get(variable.name, ""))
        return (status, Status.POOR_FIT) if status else None

    def select(self, names: Sequence[str], *, classes: bool = False) -> Selection:
        """The variables `names`. With `classes`, their whole numbers are counted as class codes and not averaged."""
        measures, sources = [], dict[str, tuple[ImageVariable, np.ndarray | None]]()
        coded = self._coded(names) if classes else []
        for name in names:
            variable, index = self.variables[name], None
            labels: tuple[Any, ...] | None = variable.labels
            if variable.bands:
                variable, index, labels = self._spectra(name)
            listed = None if labels else variable.classes or ({} if name in coded else None)
            measures.append(Measure(name, labels, listed, str(variable.attrs.get("units", ""))))
            sources[name] = variable, index
        left_out = {name: rule for name in names if (rule := self.left_out(name))}
        companions = {name: () if name in left_out else self._companions(name) for name in names}
        sources |= {status: (self.variables[status], None) for status, _ in left_out.values()}
        sources |= {other: (self.variables[other], None) for others in companions.values() for other in others}
        flags = filter(_is_quality_flags, self.variables.values())
        sources |= {f"{_FLAGS}{number}": (variable, None) for number, variable in enumerate(flags)}

        def pieces(window: Window) -> dict[str, Piece]:
            return {key: variable.piece(window, index) for key, (variable, index) in sources.items()}

        masked = masked_flags(self.settings)
        spectral = frozenset(name for name in names if self.variables[name].bands)
        return Selection(tuple(measures), pieces, _Masker(tuple(names), spectral, int(masked), companions, left_out))
