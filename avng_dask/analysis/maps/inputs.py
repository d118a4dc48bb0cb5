"""The spectra that a verb works on: a cube, or a table that stands for one; and other spectra matched to its bands."""

from __future__ import annotations

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.geometry import ANGLES
from avng_dask.analysis.maps.opening import open_as_told
from avng_dask.bands import USABLE_WINDOWS_NM, Bands
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import is_library, read_library
from avng_dask.formats.libraries.grid import Grid
from avng_dask.formats.libraries.library import Library
from avng_dask.layers.base import Angles
from avng_dask.raster.cube import Cube
from avng_dask.raster.datasets import open_object
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, ImageVariable, Piece
from avng_dask.raster.provenance import Provenance
from avng_dask.raster.quantity import Quantity, apparent_radiance
from avng_dask.raster.wavelengths import choose_bands
from avng_dask.retrieval.quality import Quality
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

QUALITY = "quality"
ChosenBands = str | Sequence[float] | None
"""Wavelengths and ranges in nm, as in "400-1000,2200"; None for all good bands."""
_SUN_FIELD = "sun_zenith"
_MAX_FILLED_GAP_NM = 30  # laboratory spectra lack a channel here and there
_CLEAN_RANGE, _CLEAN_ROUGHNESS = (0, 1.2), 0.005
_MIN_COVER, _FULL_COVER = 2 / 3, 0.9  # shares of the cube's bands, under which a library is refused or warned of
_NAMED_SHORT = 5
_NEAR_NM = 15  # the edges of the good bands move by a band or two from line to line


def masked_flags(settings: AnalysisSettings) -> Quality:
    """The quality flags whose pixels are left out."""
    return Quality.NO_DATA | sum(Quality[name.upper()] for name in settings.mask)


def as_flags(quality: np.ndarray) -> np.ndarray:
    """From a quality plane as it is read, with NaN for no data, to uint16."""
    return np.nan_to_num(quality, nan=Quality.NO_DATA).astype(np.uint16)


class Spectra(NamedTuple):
    """The pixels of one window, flattened row after row."""

    values: np.ndarray
    """float32 (band, pixel), with NaN for no data."""
    wanted: np.ndarray
    """(pixel,): False if it has a masked flag, or is zero in every band, which stands for no data."""
    quality: np.ndarray | None
    angles: Angles | None

    @property
    def usable(self) -> np.ndarray:
        """Wanted, and with a value in every band."""
        return self.wanted & np.isfinite(self.values.sum(axis=0))

    def of(self, chosen: np.ndarray) -> np.ndarray:
        """The values (band, pixel) where the mask `chosen` is True."""
        return self.values if chosen.all() else self.values.compress(chosen, axis=1)


@dataclass(frozen=True)
class Unpacker:
    """Turns the arrays that a `Reading` asked for into `Spectra`. It holds no image, so it is cheap to send to a
    worker.
    """

    key: str
    masked: int

    def __call__(self, read: Arrays, unmasked: int = 0) -> Spectra:
        """`unmasked` has flags that are not to be masked this time."""
        values = read[self.key].reshape(len(read[self.key]), -1)
        wanted = np.ones(values.shape[1], bool)
        if len(values) > 1 and (is_zero := values[0] == 0).any():
            wanted[is_zero] = values[:, is_zero].any(axis=0)
        quality = as_flags(read[QUALITY]).ravel() if QUALITY in read else None
        if quality is not None:
            wanted &= quality & np.uint16(self.masked & ~unmasked) == 0
        angles = Angles(*read[ANGLES].reshape(len(Angles._fields), -1)) if ANGLES in read else None
        return Spectra(values, wanted, quality, angles)


@dataclass(frozen=True)
class Reading:
    """What to read of a cube for each window: the bands `index`, the quality flags, and perhaps the angles."""

    cube: Cube
    index: np.ndarray
    masked: Quality
    angles: ImageVariable | None = None

    @property
    def unpack(self) -> Unpacker:
        return Unpacker(self.cube.quantity, int(self.masked))

    def pieces(self, window: Window) -> dict[str, Piece]:
        pieces: dict[str, Piece] = {self.cube.quantity: self.cube.piece(window, self.index)}
        for key, variable in ((QUALITY, self.cube.quality), (ANGLES, self.angles)):
            if variable:
                pieces[key] = variable.piece(window)
        return pieces


@dataclass(frozen=True)
class Input:
    """A verb's `cube` argument, opened."""

    cube: Cube
    settings: AnalysisSettings
    table: Library | None = None
    """The table of spectra, if that is what was given. The cube then has one column, and a spectrum to a row."""
    provenance: Provenance | None = None
    """Of what the verb makes of it."""

    @classmethod
    def open(cls, source: Any, settings: AnalysisSettings) -> Input:
        """The cube may be radiance, so a verb that needs reflectance must check it."""
        if _is_table(source):
            return cls._of_table(read_library(source), settings)
        return cls.of_image(open_as_told(source, settings), settings)

    @classmethod
    def of_image(cls, image: Image, settings: AnalysisSettings) -> Input:
        return cls(_cube(image, settings.quantity, settings), settings)

    @classmethod
    def _of_table(cls, table: Library, settings: AnalysisSettings) -> Input:
        if settings.wavelengths is not None:
            raise AvngError(f"{table.source}: is a table with its own wavelengths; --wavelengths is for a cube")
        is_declared = table.quantity == "radiance"
        sign = "it says so" if is_declared else apparent_radiance(table.values, table.bands, title="")
        quantity = settings.quantity or ("radiance" if sign else table.quantity)
        table = dataclasses.replace(table, quantity=quantity).in_fractions(settings.scale)
        cube = _table_as_cube(table, settings)
        return cls(dataclasses.replace(cube, radiance_sign=None if settings.quantity else sign), settings, table)

    def table_rows(self, rows: np.ndarray) -> Input:
        """Some spectra of the table, with the bands that those cover."""
        assert self.table is not None
        part = self.table.take(rows)
        return Input(_table_as_cube(part, self.settings), self.settings, part)

    @property
    def is_object(self) -> bool:
        """Whether the cube is in memory or in the user's own Dask graph, and not in a file."""
        return not self.cube.image.files

    def reading(self, index: np.ndarray, angles: ImageVariable | None = None) -> Reading:
        return Reading(self.cube, index, masked_flags(self.settings), angles)

    def as_quantity(self, quantity: Quantity) -> Input:
        """The input with its cube of `quantity`, if it has both Rrs and reflectance as a product does; otherwise
        itself.
        """
        has_both = all(name in self.cube.image.variables for name in ("reflectance", "rrs"))
        if quantity == self.cube.quantity or not has_both:
            return self
        return dataclasses.replace(self, cube=_cube(self.cube.image, quantity, self.settings))

    def chosen_bands(self, wanted: str | Sequence[float] | None) -> np.ndarray:
        """The indices of the good bands, or of those among them that `wanted` names."""
        good = self.cube.good
        if wanted is None:
            return good
        try:
            return good[np.sort(choose_bands(self.cube.bands.wavelength[good], wanted))]
        except AvngError as error:
            raise AvngError(f"{self.cube.name}: {error}") from None


def _cube(image: Image, quantity: Quantity | None, settings: AnalysisSettings) -> Cube:
    return Cube.of(image, quantity, scale=settings.scale, all_bands=settings.all_bands, may_be_radiance=True)


def _is_table(source: Any) -> bool:
    if isinstance(source, xr.Dataset | xr.DataArray):
        arrays = [source] if isinstance(source, xr.DataArray) else source.data_vars.values()
        return "wavelength" in source.dims and all(array.ndim <= 2 for array in arrays)
    return isinstance(source, Library | list | tuple) or is_library(Location.of(source))


def _gaps_filled(table: Library) -> np.ndarray:
    """The table's values (spectrum, band), with narrow gaps interpolated."""
    values, wavelength = table.values.astype(np.float32), table.wavelength
    for spectrum in (row for row in values if np.isnan(row).any()):
        known = np.isfinite(spectrum)
        if known.any():
            above = np.searchsorted(wavelength[known], wavelength)
            widths = np.r_[np.inf, np.diff(wavelength[known]), np.inf][above]
            gaps = ~known & (widths <= _MAX_FILLED_GAP_NM)
            spectrum[gaps] = np.interp(wavelength[gaps], wavelength[known], spectrum[known])
    return values


def _is_clean(values: np.ndarray) -> bool:
    """Whether spectra are smooth and in range, as in gas bands a laboratory's are and those in sunlight are not."""
    known = values[np.isfinite(values)]
    if values.shape[1] < 3 or not known.size:
        return True
    bends = np.nan_to_num(abs(np.diff(values, 2, axis=1)))
    in_range = _CLEAN_RANGE[0] < known.min() and known.max() < _CLEAN_RANGE[1]
    return bool(in_range and np.median(bends, axis=1).max() < _CLEAN_ROUGHNESS)


def _good_bands(values: np.ndarray, wavelength: np.ndarray, all_bands: bool) -> np.ndarray:
    """A mask of the bands that half of the spectra cover, without any gas band in which they are noise."""
    good = np.isfinite(values).mean(axis=0) >= 0.5
    edges = [-np.inf, *np.ravel(USABLE_WINDOWS_NM), np.inf]
    for low, high in () if all_bands else zip(edges[::2], edges[1::2], strict=True):
        beyond = (wavelength > low) & (wavelength < high)
        good[beyond] &= _is_clean(values[:, beyond])
    return good


def _table_as_cube(table: Library, settings: AnalysisSettings) -> Cube:
    """A cube of one column, with a spectrum to a row. The `table` is in fractions."""
    values = _gaps_filled(table)
    coords: dict[str, Any] = {"wavelength": table.wavelength}
    coords |= {} if table.fwhm is None else {"fwhm": ("wavelength", table.fwhm)}
    dataset = xr.Dataset({table.quantity: (("y", "x", "wavelength"), values[:, None])}, coords)
    if table.find_field(_SUN_FIELD):
        dataset[ANGLES] = ("angle", "y", "x"), np.stack(Angles.at_nadir(table.numbers(_SUN_FIELD)[:, None]))
    image = open_object(dataset)
    image = dataclasses.replace(image, frame=dataclasses.replace(image.frame, name=table.source, tile=(len(values), 1)))
    cube = Cube.as_given(image, cast(Quantity, table.quantity))
    good = cube.bands.valid & _good_bands(values, table.wavelength, settings.all_bands)
    if not good.any():
        raise AvngError(f"{table.source}: has no band that half of its spectra cover")
    return dataclasses.replace(cube, bands=Bands(cube.bands.wavelength, cube.bands.fwhm, good))


def group_by_coverage(table: Library) -> list[np.ndarray]:
    """The rows of each set of spectra that cover the same bands, the largest first."""
    _, group = np.unique(np.isfinite(_gaps_filled(table)), axis=0, return_inverse=True)
    groups = (np.flatnonzero(group.ravel() == each) for each in range(group.max() + 1))
    return sorted((rows for rows in groups if np.isfinite(table.values[rows]).any()), key=len, reverse=True)


class MatchedLibrary(NamedTuple):
    """A library's spectra, resampled to a cube's bands."""

    cube_bands: np.ndarray
    """The indices of the cube's bands that every spectrum covers."""
    values: np.ndarray
    """(spectrum, band), in the cube's own quantity."""


def _span(wavelength: np.ndarray) -> str:
    return f"{np.floor(wavelength.min()):.0f}-{np.ceil(wavelength.max()):.0f}"


def _in_unit_of(source: Input, library: Library) -> Library:
    """The library in fractions, or as it is beside a cube of radiance. Radiance and reflectance are never compared."""
    cube, stated, is_radiance = source.cube, source.settings.quantity, library.is_radiance
    if cube.quantity != "radiance":
        if is_radiance and stated is None:
            raise AvngError(
                f"{library.source}: holds radiance, and {cube.name} holds {cube.quantity}; "
                "give --quantity reflectance if both are that"
            )
        return library.in_fractions(source.settings.scale) if library.is_scaled else library
    if not (is_radiance or (is_radiance is None and stated)):
        cube.check_not_radiance(f"a comparison with {library.source}")
    return dataclasses.replace(library, quantity="radiance").in_fractions(source.settings.scale)


def without_short_spectra(library: Library, source: Input, bands: ChosenBands) -> Library:
    """The library without any spectra that would leave it too few of the chosen `bands`. A warning names them.

    If none has enough bands, they all stay, for `match_library` to refuse.
    """
    is_known = np.isfinite(library.on(source.cube.bands)[:, source.chosen_bands(bands)])
    common, is_kept = np.ones(is_known.shape[1], bool), np.zeros(len(is_known), bool)
    for row in np.argsort(-is_known.sum(axis=1), kind="stable"):
        if (common & is_known[row]).mean() >= _MIN_COVER:
            common, is_kept[row] = common & is_known[row], True
    if is_kept.all() or not is_kept.any():
        return library
    short = [repr(library.names[row][:60]) for row in np.flatnonzero(~is_kept)]
    more = f" and {len(short) - _NAMED_SHORT} more" if len(short) > _NAMED_SHORT else ""
    log.warning(
        "%s: left out, for covering too few of the bands of %s: %s%s",
        library.source,
        source.cube.name,
        ", ".join(short[:_NAMED_SHORT]),
        more,
    )
    return library.take(np.flatnonzero(is_kept))


def left_out(given: Library, kept: Library) -> dict[str, list[str]]:
    """For a verb's report: the names of the spectra that `without_short_spectra` dropped, if there are any."""
    names = list((Counter(given.names) - Counter(kept.names)).elements())
    return {"spectra_left_out": names} if names else {}


def match_library(library: Library, source: Input, bands: ChosenBands) -> MatchedLibrary:
    """Resamples and scales `library` to the chosen `bands` of the cube. It is refused if it covers too few of them."""
    cube, wanted = source.cube, source.chosen_bands(bands)
    library = _in_unit_of(source, library)
    values, wavelength = library.on(cube.bands)[:, wanted], cube.bands.wavelength[wanted]
    is_known = np.isfinite(values)
    covered = is_known.all(axis=0)
    if covered.mean() < _FULL_COVER:
        poorest = is_known.sum(axis=1).argmin()
        culprit = f"{library.names[poorest][:60]!r} " if is_known.any(axis=0).sum() > covered.sum() else ""
        cause = f"{library.source}: {culprit}covers {is_known[poorest].sum()} of the {len(wanted)} bands of {cube.name}"
        if covered.mean() < _MIN_COVER:
            advice = f"; to use those alone, give --bands {_span(wavelength[covered])}" if covered.sum() > 1 else ""
            raise AvngError(f"{cause} ({_span(wavelength)} nm){advice}")
        log.warning("%s; the others are left out", cause)
    values = values[:, covered]
    if library.quantity == "rrs" and cube.quantity == "reflectance":
        values = values * np.pi
    if (is_blank := ~values.any(axis=1)).any():
        raise AvngError(f"{library.source}: {library.names[is_blank.argmax()][:60]!r} is zero in every band used")
    return MatchedLibrary(wanted[covered], values)


class BandConversion(NamedTuple):
    """A linear map from the bands `cube_bands` of a cube to other bands, such as a model's."""

    cube_bands: np.ndarray
    matrix: np.ndarray | None = None
    """(model's band, cube's band); None where they are the same."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From (band of `cube_bands`, pixel) to (new band, pixel)."""
        return values if self.matrix is None else self.matrix @ values

    @classmethod
    def of_weights(cls, matrix: np.ndarray) -> BandConversion:
        """From `matrix` (new band, every band of the cube). Only the bands that have a weight are read."""
        index = np.flatnonzero(matrix.any(axis=0))
        is_same = len(index) == len(matrix) and np.array_equal(matrix[:, index], np.eye(len(index)))
        return cls(index, None if is_same else matrix[:, index].astype(np.float32))

    @classmethod
    def to_model(cls, bands: Bands, cube: Cube, model: object) -> BandConversion:
        """Resamples `cube` to a model's `bands`, taking the nearest good band at an edge. `model` is its name for
        messages.
        """
        shares, least = Grid.of(cube.bands.wavelength, cube.bands.fwhm).to_bands(bands)
        shares = shares * cube.bands.valid
        for band in np.flatnonzero(shares.sum(axis=1) < least):
            if not cube.bands.covers(bands.wavelength[band], _NEAR_NM):
                raise AvngError(
                    f"{cube.name}: has no good band near {bands.wavelength[band]:.0f} nm, which {model} needs"
                )
            shares[band] = np.arange(shares.shape[1]) == cube.bands.nearest(bands.wavelength[band])
        return cls.of_weights(shares / shares.sum(axis=1, keepdims=True))
