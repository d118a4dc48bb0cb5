"""What the titles and cells of a library's table say: bands, names, widths and fields."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Container, Sequence

import numpy as np

from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.layout import MIN_ROWS
from avng_dask.formats.tables.spectra import without_fill
from avng_dask.formats.tables.tables import Row, key
from avng_dask.formats.tables.writing import as_typed

_BAND_TITLE = re.compile(
    r"(?P<before>(?:b(?:and)? ?\d+[ _(:]+)?\D{0,24}?)"
    r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]\d\d)?)(?P<after>\D{0,24})"
)
_OF_SPECTRA = re.compile(
    r"[xrwb]?|wl|wvl?|wave(length)?|lambda|nm|band|spc|spec(tra)?|rho[ws]?|rrs|refl?(ectance)?|rfl|sr"
)
_OF_PHOTOMETER = re.compile(r"^ao[dt]|^totalaod")
_NANOMETRES, _MICROMETRES = (200, 20_000), (0.2, 20)
_NAME_TITLES = (
    r"spectranames?",
    r"(spectrum|sample|target|station|endmember|material)?names?",
    r"spectrum|spectra|endmember|material",
    r"(spectrum|sample|observation|target|station)?id|sample|target|station|file(name)?",
)
NAMED, UNNAMED = 1, len(_NAME_TITLES)
"""Ranks of a title: up to NAMED it says "name", and at UNNAMED nothing of the kind."""
_WIDTH = re.compile(r"fwhm(nm|um|m|microns?)?")
_MICRON_WIDTHS_BELOW = 2e-4
"""Of the wavelength. No field spectrometer resolves so finely, so such widths are in um."""
_COUNTS_ABOVE = 100


def band_titles(cells: Sequence[str]) -> dict[int, float]:
    """The columns whose titles are wavelengths spelt in one way, such as X400 and X405, with the numbers in them."""
    families: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for at, cell in enumerate(cells):
        cell = unicodedata.normalize("NFKC", cell).lower()
        if (found := _BAND_TITLE.fullmatch(cell)) and (value := as_number(found["number"])) is not None:
            families[re.sub(r"[\W\d_]", "", found["before"]), key(found["after"])][at] = value

    def are_wavelengths(values: Collection[float]) -> bool:
        low, high = _NANOMETRES if max(values) > _MICROMETRES[1] else _MICROMETRES
        is_numbering = high == _MICROMETRES[1] and not any(value % 1 for value in values)
        return len(set(values)) >= MIN_ROWS and low <= min(values) and max(values) <= high and not is_numbering

    for family in families.values():  # beside 400 and 405, a column titled 1 is a field
        if sum(value >= _NANOMETRES[0] for value in family.values()) > 0.9 * len(family):
            for at in [at for at, value in family.items() if value < _NANOMETRES[0]]:
                del family[at]
    fitting = [spelling for spelling, family in families.items() if are_wavelengths(family.values())]
    if any(_OF_PHOTOMETER.search(before) for before, _ in families):
        fitting = [spelling for spelling in fitting if _OF_SPECTRA.fullmatch(spelling[0])]
    best = max(fitting, key=lambda one: (bool(_OF_SPECTRA.fullmatch(one[0])), len(families[one])), default=None)
    return {} if best is None else families[best]


def name_rank(title: str) -> int:
    """How surely a column of this title names the spectra, from 0. It is UNNAMED for any other title."""
    return next((rank for rank, pattern in enumerate(_NAME_TITLES) if re.fullmatch(pattern, key(title))), UNNAMED)


def is_width(title: str) -> bool:
    return bool(_WIDTH.fullmatch(key(title)))


def is_band_list(title: str) -> bool:
    return key(title) in ("bbl", "goodband")


def is_about_bands(title: str) -> bool:
    return is_width(title) or is_band_list(title)


def widths_in_nanometres(widths: np.ndarray, wavelength_nm: np.ndarray) -> np.ndarray:
    return widths * 1000 if np.median(widths / wavelength_nm) < _MICRON_WIDTHS_BELOW else widths


def without_marks(values: np.ndarray) -> np.ndarray:
    """NaN for the marks of a missing value. Among counts, 999 is a measurement."""
    known = values[np.isfinite(values)]
    are_counts = known.size and np.median(known) > _COUNTS_ABOVE and len(np.unique(known)) > 1
    plain = without_fill(values)
    are_counts = are_counts and np.isfinite(plain).any() and np.nanmedian(plain) > _COUNTS_ABOVE
    return without_fill(values, np.inf) if are_counts else plain


def unique_title(title: str, taken: Container[str]) -> str:
    numbered = (f"{title} ({count})" for count in range(2, 2**31))
    return next(other for other in numbered if other not in taken) if title in taken else title


def fields_of(header: Row, body: Sequence[Row], skipped: Container[int | None]) -> dict[str, tuple[str, ...]]:
    """The other columns of a table with a spectrum to a row."""
    fields: dict[str, tuple[str, ...]] = {}
    for at, title in enumerate(header.cells):
        if at not in skipped and title:
            fields[unique_title(as_typed(title), fields)] = tuple(as_typed(row.cell(at)) for row in body)
    return fields
