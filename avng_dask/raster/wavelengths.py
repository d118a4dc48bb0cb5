"""A raster's bands: their wavelengths and widths as files state them, their order, and choosing among them."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.raster.envi_header import Header

log = logging.getLogger(__name__)

SOLAR_NM = (250, 3000)
SPECTROMETER_WIDTHS_NM = (0.5, 50)
"""The band widths that an imaging spectrometer may have."""

_NM_PER_UNIT = (1, 1e3, 1e6, 1e9)
_LARGEST_WAVELENGTH_UM = 20
_LARGEST_WIDTH_UM = 0.4
_TIE_NM = 1e-4  # added to the second of two equal wavelengths, since an index must be unique
_FURTHEST_CHOICE_NM = 15
_WIDEST_GUESS = 0.07  # of the wavelength, as with Landsat and Sentinel-2
_MOST_STEPS_BACK = 0.1  # of all steps; more, and the bands are in no order

_NG_SPACING_NM, _NG_SPACING_TOLERANCE_NM = 5, 0.1
# AVIRIS-NG's band width (nm) by wavelength, from its 2017 calibration.
_NG_WAVELENGTH = (377, 700, 1000, 1300, 1600, 1900, 2200, 2500)
_NG_FWHM = (5.585, 5.73, 5.778, 5.79, 5.8, 5.834, 5.906, 6.022)

# What tells a wavelength from another whole number that labels a band.
_SHORTEST_LABEL_NM = 300
_USUAL_MOST_BANDS, _MOST_BANDS = 500, 1100  # AVIRIS-NG has 425, and HyPlant 1024
_YEARS = (1970, 2050)

_UNIT = r"(_?(nm|um|m|nanomet(er|re)s|microns))?"
WAVELENGTH_FIELD = re.compile(
    r"((cent(re|er|ral)|band|radiation)_?)?(wave(length)?s?|wls?|wvl|lambda)"
    r"(?!_(index|min|max|fwhm|width|unc|err))(_\w+)?"
    rf"|(band_?)?cent(re|er)s?{_UNIT}|cwl",
    re.IGNORECASE,
)
_WIDTH_FIELD = re.compile(rf"(fwhms?|band_?widths?|full_width_half_max){_UNIT}", re.IGNORECASE)
_GOOD_FIELD = re.compile(r"good_(bands?|wavelengths?)|bbl", re.IGNORECASE)

REFLECTANCE_WORD = r"(?:surface_)?refl(?:ectance)?|rfl|rho_?[a-z]*|rrs"
"""A pattern for what files call reflectance or Rrs."""
_DECIMAL = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?"
# GDAL's "376.44 Nanometers", "B2_480nm", or a band's edges as in "450-510 nm". Metres need an exponent: "B2_10m".
_WITH_UNIT = (
    rf"(?<![\d.])(?:(?P<low>\d{{3,4}}(?:\.\d+)?|\d\.\d+)\s*-\s*)?(?P<high>{_DECIMAL})[\s_]*"
    r"(?:nanomet|micromet|micron|[nuµμ]m(?![a-z])|(?:(?<=e-0\d)|(?<=e-0\d ))m(?:et|\b))"
)
_IN_BRACKETS = r"\((\d+\.\d+)[^()\d]*\)$"  # ENVI's "Resize (Band 1:file) (376.4400)"
_WITHOUT_UNIT = (  # "480", "Band_480", R's "X480.5" or "Rrs_443"
    rf"^(?:band|b|x|(?P<quantity>{REFLECTANCE_WORD}|sr|r|wavelength|wv?l))?[\s_]*(?P<number>{_DECIMAL})$"
)


class StatedBands(NamedTuple):
    """Bands as a file has them: in any order, and in nm, micrometres or metres."""

    wavelength: np.ndarray
    fwhm: np.ndarray | None = None
    listed_good: np.ndarray | None = None

    def subset(self, index: np.ndarray) -> StatedBands:
        fwhm, listed_good = (None if values is None else values[index] for values in (self.fwhm, self.listed_good))
        return StatedBands(self.wavelength[index], fwhm, listed_good)


def _first_named(fields: Mapping[str, np.ndarray], pattern: re.Pattern[str]) -> np.ndarray | None:
    return next((values for key, values in fields.items() if pattern.fullmatch(key)), None)


def bands_in_fields(fields: Mapping[str, np.ndarray], centres: np.ndarray | None = None) -> StatedBands | None:
    """The bands in `fields`, each a name with a number for every band. Of like names, the first counts.

    `centres` are for when no field holds wavelengths.
    """
    stated = _first_named(fields, WAVELENGTH_FIELD)
    centres = centres if stated is None else stated
    if centres is None:
        return None
    good = _first_named(fields, _GOOD_FIELD)
    return StatedBands(centres, _first_named(fields, _WIDTH_FIELD), None if good is None else good != 0)


def is_band_field(name: str) -> bool:
    """Whether `bands_in_fields` has a use for a field of this name."""
    return any(pattern.fullmatch(name) for pattern in (WAVELENGTH_FIELD, _WIDTH_FIELD, _GOOD_FIELD))


def bands_in_attrs(attrs: Mapping[Any, Any], count: int) -> StatedBands | None:
    """The `count` bands of a variable whose own attributes list them."""
    arrays = {key: np.ravel(attrs[key]) for key in sorted(filter(is_band_field, map(str, attrs)), key=len)}
    listed = {key: each for key, each in arrays.items() if each.dtype.kind in "fiub" and len(each) == count}
    return bands_in_fields({key: each.astype(float) for key, each in listed.items()})


def _numbers_in(texts: Sequence[str]) -> np.ndarray | None:
    """The number that each text starts with; None if one has none."""
    found = [re.match(rf"\s*({_DECIMAL})", text, re.IGNORECASE) for text in texts]
    return np.array([_number(match[1]) for match in found if match]) if all(found) else None


def bands_in_tags(
    tags: Sequence[Mapping[str, str]], whole: Mapping[str, str], names: Sequence[str], name: str
) -> StatedBands | None:
    """The bands of the file `name`: from each band's `tags`, from lists in the `whole` file's, or from `names`.

    GDAL leaves an ENVI header's fields as such lists, and its band names under "Band_1", "Band_2" and so on.
    """
    tags = [{key.lower(): text for key, text in band.items()} for band in tags]
    whole = {key.lower(): text for key, text in whole.items()}
    by_band = [(key, [band.get(key, "") for band in tags]) for key in sorted(tags[0], key=len)]
    listed = [(key, re.findall(r"[^\s,;{}\[\]()'\"]+", whole[key])) for key in sorted(whole, key=len)]
    fields: dict[str, np.ndarray] = {}
    for key, texts in by_band + listed:
        if len(texts) == len(tags) and (numbers := _numbers_in(texts)) is not None:
            fields.setdefault(key.removeprefix("netcdf_dim_"), numbers)
    if stated := bands_in_fields(fields):
        return stated
    names = names if any(names) else [whole.get(f"band_{band + 1}", "") for band in range(len(tags))]
    return bands_in_fields(fields, centres_in_names(names, name))


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.round(numbers)).all())


def unless_band_numbers(numbers: np.ndarray, name: str, *, may_count: bool = True) -> np.ndarray | None:
    """`numbers`, which label the bands of the file `name` and have no unit, if they are wavelengths.

    Where they could also be the numbers of some bands of a larger cube, a warning says how they were taken. Without
    `may_count`, a word such as "Rrs" stands before them, and only an unbroken run is in doubt.
    """
    if not _are_whole(numbers):
        return numbers
    low, high = numbers.min(), numbers.max()
    are_years = _YEARS[0] <= low and high <= _YEARS[1]
    if low < _SHORTEST_LABEL_NM or high <= _USUAL_MOST_BANDS or are_years:
        return None
    is_run = len(numbers) > 1 and (abs(np.diff(numbers)) == 1).all()
    if high <= _MOST_BANDS and (may_count or is_run):
        log.warning(
            "%s: its bands' labels %d to %d have no unit, and are taken for nm; if they are band numbers, "
            "give --wavelengths",
            name,
            low,
            high,
        )
    return numbers


def centres_in_names(names: Sequence[str], name: str) -> np.ndarray | None:
    """The wavelength in each band name of the file `name`, in its own unit; None unless all hold one in one form."""

    def in_all(pattern: str) -> list[re.Match[str]]:
        found = [match for each in names if (match := re.search(pattern, each.strip(), re.IGNORECASE))]
        return found if len(found) == len(names) else []

    if found := in_all(_WITH_UNIT):
        low, high = (np.array([_number(match[edge] or "0") for match in found]) for edge in ("low", "high"))
        are_edges = ((high / 2 < low) & (low < high)).all()  # unlike those of "Band 101 - 880 nm"
        return (low + high) / 2 if are_edges else high
    if found := in_all(_IN_BRACKETS):
        return np.array([float(match[1]) for match in found])
    if found := in_all(_WITHOUT_UNIT):
        numbers = np.array([_number(match["number"]) for match in found])
        return unless_band_numbers(numbers, name, may_count=not found[0]["quantity"])
    return None


def band_centres(header: Header) -> np.ndarray | None:
    """An ENVI header's wavelengths, in its own unit. GDAL drops `wavelength`, and keeps the values in `band names`."""
    if (centres := header.per_band("wavelength")) is not None:
        is_index = header.fields.get("wavelength units", "").lower() == "index"
        return unless_band_numbers(centres, header.name) if is_index else centres
    names = header.items("band names")
    return centres_in_names(names, header.name) if len(names) == header.integer("bands") else None


def _nanometres_per_unit(length: float, least_nm: float) -> float:
    """For a `length` in nm, micrometres, mm or metres, which is known to be at least `least_nm`."""
    return next((factor for factor in _NM_PER_UNIT if length * factor >= least_nm), 1)


def centres_in_nanometres(wavelength: np.ndarray) -> np.ndarray:
    """From nm, micrometres, mm or metres. Size tells the unit, and cannot mislead as a missing or wrong label can."""
    return np.round(wavelength * _nanometres_per_unit(wavelength.max(), _LARGEST_WAVELENGTH_UM), 4)


def ascending(wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the bands, and their wavelengths in nm, each greater than the last."""
    order = np.argsort(wavelength, kind="stable")
    centres = wavelength[order].astype(float)
    for band in range(1, len(centres)):
        if centres[band] <= centres[band - 1]:
            centres[band] = round(centres[band - 1] + _TIE_NM, 4)
    return order, centres


def _usual_spacing(wavelength: np.ndarray) -> float:
    """The median step in nm. It follows the file's order if it can, which keeps overlapping spectrometers apart."""
    steps = np.diff(wavelength)
    if not steps.size:
        return 0.0
    is_ordered = min(np.mean(steps < 0), np.mean(steps > 0)) <= _MOST_STEPS_BACK
    return float(np.median(abs(steps) if is_ordered else np.diff(np.sort(wavelength))))


def guessed_widths(wavelength: np.ndarray) -> np.ndarray:
    """Each band's FWHM in nm, for a file that states none. `wavelength` is in nm, in the file's order.

    AVIRIS-NG's bands get its calibrated widths, and another spectrometer's get their usual spacing. The bands of a
    multispectral sensor get the distance to their nearer neighbour.
    """
    spacing = _usual_spacing(wavelength)
    if abs(spacing - _NG_SPACING_NM) < _NG_SPACING_TOLERANCE_NM:
        return np.round(np.interp(wavelength, _NG_WAVELENGTH, _NG_FWHM), 4)
    if SPECTROMETER_WIDTHS_NM[0] <= spacing <= SPECTROMETER_WIDTHS_NM[1]:
        return np.round(np.full(len(wavelength), spacing), 4)
    order, centres = ascending(wavelength)
    steps = np.diff(centres)
    nearer = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])
    widths = np.minimum(np.maximum(nearer, np.median(nearer)), _WIDEST_GUESS * centres)
    return widths[np.argsort(order)]


def sorted_bands(stated: StatedBands, name: str) -> tuple[Bands, np.ndarray]:
    """The bands in nm and ascending, and each one's place in the file `name`. Good solar bands are `valid`."""
    if not np.isfinite(stated.wavelength).all():
        raise AvngError(f"{name}: a wavelength is not a number")
    centres = centres_in_nanometres(stated.wavelength)
    order, wavelength = ascending(centres)
    solar = in_windows(wavelength, (SOLAR_NM,))
    low, high = stated.wavelength.min(), stated.wavelength.max()
    is_small = low < SOLAR_NM[0] and high <= max(_USUAL_MOST_BANDS, len(order))
    is_counting = len(order) > 1 and is_small and _are_whole(stated.wavelength)
    if not solar.any() or is_counting:
        cause = "; they look like band numbers" if is_counting else ""
        raise AvngError(f"{name}: wavelengths {low:g} to {high:g} are not solar nm or um{cause}")
    if stated.fwhm is not None and (stated.fwhm > 0).all():
        fwhm = stated.fwhm * _nanometres_per_unit(float(np.median(stated.fwhm)), _LARGEST_WIDTH_UM)
    else:
        fwhm = guessed_widths(centres)
    listed = solar if stated.listed_good is None else solar & stated.listed_good[order]
    return Bands(wavelength, fwhm[order], listed), order


def choose_bands(wavelength: np.ndarray, wanted: str | Sequence[float] | None) -> np.ndarray:
    """The places of the `wanted` bands: wavelengths in nm, or text like "450,2000-2400". None is all, ascending."""
    if wanted is None:
        return np.argsort(wavelength, kind="stable")
    chosen: list[int] = []
    for item in wanted.split(",") if isinstance(wanted, str) else map(str, wanted):
        found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:[-:]\s*(\d+\.?\d*)\s*)?", item)
        if not found:
            raise AvngError(f"bands: {item!r} is neither a wavelength in nm nor a range like 2000-2400")
        if found[2]:
            index = np.flatnonzero((wavelength >= float(found[1])) & (wavelength <= float(found[2])))
        else:
            gap = abs(wavelength - float(found[1]))
            index = np.flatnonzero(gap == min(gap.min(), _FURTHEST_CHOICE_NM))[:1]
        if not index.size:
            raise AvngError(
                f"bands: none lies at {item.strip()} nm; they span {wavelength.min():.0f} to {wavelength.max():.0f}"
            )
        chosen += index.tolist()
    return np.array(list(dict.fromkeys(chosen)))
