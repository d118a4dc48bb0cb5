"""The `unmix` verb: linear spectral unmixing, with endmembers from a library or from the cube.

Endmembers are found in the cube by the pixel purity index and then N-FINDR. See the science report, chapters 22 and 38.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.labels import library_on
from avng_dask.analysis.maps.inputs import (
    ChosenBands,
    Input,
    Reading,
    Unpacker,
    left_out,
    match_library,
    without_short_spectra,
)
from avng_dask.analysis.maps.models import Fitted, ModelFiles
from avng_dask.analysis.maps.plan import Output, Stack, distinct
from avng_dask.analysis.maps.sampling import gather_statistics
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.analysis.maps.verb import MapOrFile, check_choice, check_counts, make_map
from avng_dask.analysis.mesma import Mesma, check_model_count
from avng_dask.analysis.multivariate import Projection, norms, pca
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.libraries.tables import as_csv
from avng_dask.kernels.unmixing import non_negative_least_squares
from avng_dask.layers.variables import Picture, Plane
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location, PathLike

CONSTRAINTS = ("normalised", "full", "non-negative", "none")
METHODS = ("fixed", "mesma")
_USUAL_IN_MODEL = 3
_DEFAULT_CONSTRAINT = "normalised"
_SUM_WEIGHT = 1e6  # of the sum's equation against the endmembers' mean energy (Heinz and Chang 2001, their delta)
_DEPENDENCE_TOLERANCE = 1e-6  # an endmember's least distance from the span of the others, as a share of its norm
_SKEWERS = 300  # the random directions of the pixel purity index
_SEED = 0
RESIDUAL = Plane(
    "residual", {"long_name": "root mean square misfit", "units": "1"}, Picture("Residual", colours="magma")
)
SHADE = Plane("shade", {"long_name": "fraction of shade", "units": "1"}, Picture("Shade", colours="gray_r"))


def dependent_endmember(endmembers: np.ndarray) -> int | None:
    """The index of the first of `endmembers` (endmember, band) that is a linear combination of those before it."""
    own_parts = abs(np.diag(np.linalg.qr(endmembers.T, mode="r")))
    found = np.flatnonzero(own_parts <= _DEPENDENCE_TOLERANCE * norms(endmembers.T))
    return int(found[0]) if len(found) else None


class Unmixed(NamedTuple):
    """The result of unmixing."""

    fractions: np.ndarray
    """(endmember, pixel)"""
    residual: np.ndarray
    """(pixel,): the root mean square misfit over the bands, before any normalising."""


def unmix(values: np.ndarray, endmembers: np.ndarray, constraint: str) -> Unmixed:
    """Fits `values` (band, pixel) with `endmembers` (endmember, band) by least squares.

    `constraint` is "none", "non-negative", "normalised" (non-negative, then divided by the sum) or "full" (non-negative
    and summing to one).
    """
    basis, triangle = np.linalg.qr(endmembers.T)  # float32 loses nothing on orthogonal axes, however alike the spectra
    products = triangle.T @ (basis.T.astype(np.float32) @ values)
    gram = triangle.T @ triangle
    if constraint == "none":
        amounts = np.linalg.solve(gram, products)
    else:
        weight = _SUM_WEIGHT * np.trace(gram) / len(gram) if constraint == "full" else 0.0
        amounts = non_negative_least_squares(gram + weight, np.ascontiguousarray(products.T + weight)).T
    misfit = endmembers.T.astype(np.float32) @ amounts.astype(np.float32)
    misfit -= values
    residual = norms(misfit) / np.float32(np.sqrt(len(values)))
    return Unmixed(amounts / amounts.sum(axis=0) if constraint in ("normalised", "full") else amounts, residual)


class Extremes(NamedTuple):
    """The pixel at each end of each skewer, as the pixel purity index counts them."""

    distance: np.ndarray
    """(end,): how far out along its skewer each lies."""
    spectra: np.ndarray
    """(end, band)"""
    pixel_numbers: np.ndarray
    """(end,): row * samples + column."""

    @classmethod
    def of(cls, values: np.ndarray, pixel_numbers: np.ndarray, space: Projection) -> Extremes:
        directions = np.random.default_rng(_SEED).standard_normal((_SKEWERS, len(space.axes))).astype(np.float32)
        along = directions @ space.apply(values)
        ends = np.r_[along.argmax(axis=1), along.argmin(axis=1)]
        distance = along[np.tile(np.arange(_SKEWERS), 2), ends] * np.repeat([1, -1], _SKEWERS)
        return cls(distance, values[:, ends].T, pixel_numbers[ends])

    def merged(self, other: Extremes) -> Extremes:
        further = other.distance > self.distance
        return Extremes(
            np.maximum(self.distance, other.distance),
            np.where(further[:, None], other.spectra, self.spectra),
            np.where(further, other.pixel_numbers, self.pixel_numbers),
        )


def largest_simplex(extremes: Extremes, space: Projection) -> np.ndarray:
    """Indices into `extremes` of the pixels that span the largest simplex (N-FINDR, Winter 1999), the purest first.

    There is one more than `space` has components, unless there are fewer extreme pixels.
    """
    _, candidates, purity = np.unique(extremes.pixel_numbers, return_index=True, return_counts=True)
    candidates = candidates[np.argsort(-purity, kind="stable")]
    corners = np.vstack([np.ones(len(candidates)), space.apply(extremes.spectra[candidates].T.astype(float))])
    chosen, rest = [], corners.copy()
    for _ in range(min(corners.shape)):  # each furthest from the span of those before
        chosen.append(int(norms(rest).argmax()))
        direction = rest[:, chosen[-1]] / max(norms(rest)[chosen[-1]], np.finfo(float).tiny)
        rest -= np.outer(direction, direction @ rest)
    for _ in range(len(candidates)):
        growth = abs(np.linalg.pinv(corners[:, chosen]) @ corners)  # by Cramer's rule, of the volume after each swap
        corner, candidate = np.unravel_index(growth.argmax(), growth.shape)
        if growth[corner, candidate] <= 1 + _DEPENDENCE_TOLERANCE:
            break
        chosen[corner] = int(candidate)
    return candidates[sorted(set(chosen))]


@dataclass(frozen=True)
class _WindowExtremes:
    unpack: Unpacker
    samples: int
    space: Projection

    def __call__(self, window: Window, read: Arrays) -> Extremes | None:
        spectra, (rows, columns) = self.unpack(read), window.places
        usable, pixel_numbers = spectra.usable, (rows * self.samples + columns).ravel()
        return Extremes.of(spectra.of(usable), pixel_numbers[usable], self.space) if usable.any() else None


def _gather_extremes(reading: Reading, runner: Runner, space: Projection) -> Extremes:
    frame = reading.cube.frame
    found = runner.each(
        "purity", frame.windows(), reading.pieces, _WindowExtremes(reading.unpack, frame.samples, space)
    )
    return reduce(Extremes.merged, filter(None, found))


@dataclass(frozen=True)
class Mixture:
    """The fitted model of `unmix`."""

    bands: Bands
    names: tuple[str, ...]
    endmembers: np.ndarray
    """(endmember, band)"""
    constraint: str
    mesma: Mesma | None = None
    """With it, `names` are those of its classes."""
    spectrum_names: tuple[str, ...] = ()
    title = "Fractions"

    @property
    def outputs(self) -> tuple[Output, ...]:
        attrs = {"long_name": "fraction of each endmember", "units": "1", "constraint": self.constraint}
        fraction = Stack("fraction", attrs, "endmember", self.names, picture=Picture("Fraction"))
        if self.mesma is None:
            return fraction, RESIDUAL
        listed = {
            "long_name": "number of the spectrum used, from 1; 0 for none",
            "spectra": json.dumps(self.spectrum_names),
        }
        return fraction, RESIDUAL, SHADE, Stack("spectrum_used", listed, "endmember", self.names)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        if self.mesma is None:
            return list(unmix(values, self.endmembers, self.constraint))
        amounts, spectrum, residual = self.mesma.unmix(values)
        lit = amounts.sum(axis=0)
        return [amounts / lit if self.constraint == "normalised" else amounts, residual, 1 - lit, spectrum]

    def to_saved(self) -> SavedModel:
        facts: dict[str, Any] = {"names": self.names, "constraint": self.constraint}
        if self.mesma:
            facts["mesma"] = {"classes": self.mesma.classes, "most": self.mesma.most, "spectra": self.spectrum_names}
        return SavedModel("unmix", self.bands, facts, {"endmembers": self.endmembers})

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Mixture:
        names, constraint = tuple(stored.facts["names"]), stored.facts["constraint"]
        spectra = stored.arrays["endmembers"]
        if (facts := stored.facts.get("mesma")) is None:
            return cls(stored.bands, names, spectra, constraint)
        mesma = Mesma(spectra, np.array(facts["classes"], int), min(int(facts["most"]), len(names)))
        if mesma.classes.shape != spectra.shape[:1]:
            raise ValueError("a spectrum has no class")
        check_model_count(mesma.classes, mesma.most, "the model")
        return cls(stored.bands, names, spectra, constraint, mesma, tuple(facts["spectra"]))


@dataclass(frozen=True)
class Request:
    """The options of `avng_dask.unmix`; None where one is not given."""

    library: Any = None
    endmembers: int | None = None
    constraint: str | None = None
    bands: ChosenBands = None
    method: str | None = None
    field: str | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method or METHODS[0], METHODS)
        if self.method == "mesma" and self.constraint in ("full", "none"):
            raise AvngError("constraint: with mesma, shade makes up the sum; choose normalised or non-negative")
        check_choice("constraint", self.constraint or _DEFAULT_CONSTRAINT, CONSTRAINTS)
        check_counts(endmembers=self.endmembers)


def _check_count(count: int, index: np.ndarray, source: object) -> None:
    if not 2 <= count <= len(index):
        raise AvngError(f"{source}: {len(index)} bands can be unmixed into 2 to {len(index)} endmembers, not {count}")


def _of_library(source: Input, library: Library, constraint: str, bands: ChosenBands) -> Fitted[Mixture]:
    given, library = library, without_short_spectra(library, source, bands)
    index, endmembers = match_library(library, source, bands)
    _check_count(len(endmembers), index, library.source)
    if (dependent := dependent_endmember(endmembers)) is not None:
        name = library.names[dependent][:60]
        raise AvngError(
            f"{library.source}: {name!r} is a copy or a mixture of the spectra before it, in the bands used"
        )
    mixture = Mixture(source.cube.bands.subset(index), distinct(library.names), endmembers, constraint)
    return Fitted(mixture, left_out(given, library))


def _by_mesma(source: Input, given: Library, constraint: str, request: Request) -> Fitted[Mixture]:
    library = without_short_spectra(given, source, request.bands)
    labels = library.labels()
    library = library.take([row for row, label in enumerate(labels) if label])
    names = tuple(dict.fromkeys(filter(None, labels)))
    index, spectra = match_library(library, source, request.bands)
    _check_count(len(names), index, library.source)
    classes = np.array([names.index(label) for label in labels if label])
    mesma = Mesma(spectra.astype(float), classes, min(request.endmembers or _USUAL_IN_MODEL, len(names)))
    check_model_count(classes, mesma.most, library.source)
    mixture = Mixture(source.cube.bands.subset(index), names, mesma.spectra, constraint, mesma, distinct(library.names))
    listed = [{"name": name, "spectra": count} for name, count in zip(names, np.bincount(classes), strict=True)]
    return Fitted(mixture, {"classes": listed, "most_in_a_pixel": mesma.most} | left_out(given, library))


def _as_library(mixture: Mixture, cube: Cube, index: np.ndarray) -> dict[str, bytes]:
    """Endmembers that were found in the bands `index`, as a library and a plot, by the endings of their names."""
    from avng_dask.analysis.libraries.plot import plot

    values = np.full((len(mixture.names), len(cube.bands.wavelength)), np.nan)
    values[:, index] = mixture.endmembers
    library = Library(cube.name, mixture.names, cube.bands.wavelength, values, cube.bands.fwhm)
    *_, table = as_csv(library, Location("endmembers.csv")).values()
    assert table is not None
    return {
        ".endmembers.csv": table,
        ".endmembers.png": plot(replace(library, quantity=cube.quantity), list(mixture.names)),
    }


def _by_purity(source: Input, runner: Runner, count: int, constraint: str, bands: ChosenBands) -> Fitted[Mixture]:
    index = source.chosen_bands(bands)
    _check_count(count, index, source.cube.name)
    reading = source.reading(index)
    components, _ = pca(gather_statistics(reading, runner, count).signal)
    space = components.leading(count - 1)
    extremes = _gather_extremes(reading, runner, space)
    chosen = largest_simplex(extremes, space)
    endmembers = extremes.spectra[chosen].astype(float)
    if len(chosen) < count or dependent_endmember(endmembers) is not None:
        raise AvngError(f"{source.cube.name}: holds fewer than {count} distinct materials; ask for fewer endmembers")
    names = tuple(f"endmember {number + 1}" for number in range(count))
    rows, columns = np.divmod(extremes.pixel_numbers[chosen], source.cube.frame.samples)
    listed = [{"name": name, "row": rows[at], "column": columns[at]} for at, name in enumerate(names)]
    mixture = Mixture(source.cube.bands.subset(index), names, endmembers, constraint)
    return Fitted(mixture, {"endmembers": listed}, lambda _: _as_library(mixture, source.cube, index))


def fit_mixture(source: Input, runner: Runner, request: Request) -> Fitted[Mixture]:
    """Takes the endmembers from the library, or finds them in the cube."""
    constraint = request.constraint or _DEFAULT_CONSTRAINT
    if request.method == "mesma":
        if request.library is None:
            raise AvngError("mesma needs a --library, with several spectra of each class")
        spectra = library_on(request.library, source, runner, request.bands, request.field, by_class=False)
        return _by_mesma(source, spectra, constraint, request)
    if (request.library is None) == (request.endmembers is None):
        raise AvngError("give one of --library, --endmembers COUNT and --model")
    if request.endmembers:
        return _by_purity(source, runner, request.endmembers, constraint, request.bands)
    library = library_on(request.library, source, runner, request.bands, request.field)
    return _of_library(source, library, constraint, request.bands)


def run(
    cube: Any,
    file: PathLike | None,
    settings: AnalysisSettings,
    request: Request,
    model: PathLike | None,
    save_model: PathLike | None,
) -> MapOrFile:
    """Does the work of `avng_dask.unmix`."""
    files = ModelFiles.of("unmix", model, save_model, settings.overwrite, **vars(request))
    planner = files.planner(Mixture, partial(fit_mixture, request=request))
    return make_map("unmix", cube, file, settings, planner, vars(request) | {"model": model}, model=files.to_save)
