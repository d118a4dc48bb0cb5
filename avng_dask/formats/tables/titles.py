"""What a column's title says of its meaning and unit."""

from __future__ import annotations

import enum
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass

from avng_dask.formats.tables.cells import MIN_ROWS, as_number, key


class Role(enum.Enum):
    """What a column in a table of spectra holds."""

    WAVELENGTH = "a wavelength"
    VALUE = "a spectrum"
    SPREAD = "a standard deviation"
    PANEL = "the reference panel"
    OTHER = "not reflectance"


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_WAVELENGTH = word_set("wavelength wavelengths wavelen wavel wave waves lambda λ wl wvl wvls wav wellenlange")
_LENGTH_UNITS = word_set(
    "nm um μm micron microns micrometer micrometers micrometre micrometres nanometer nanometers nanometre "
    "nanometres angstrom angstroms"
)
_WAVELENGTH_TRIMMINGS = word_set("in of band center centre central length x unit units")
_REFLECTANCE = word_set("reflectance reflectances reflect refl rfl reflectivity reflektanz rho albedo rrs hcrf brf")
_MEAN = word_set("mean average avg")
_PERCENT = word_set("% percent percentage pct perc")
_FRACTION = word_set("fraction fractional unitless dimensionless")
_FILLER = word_set("value values target tgt surface factor relative absolute remote sensing sr in of the unit units")
_GENERAL = _REFLECTANCE | _MEAN | _PERCENT | _FRACTION | _FILLER | _LENGTH_UNITS
# These words settle a column's meaning whatever else its title holds.
_SPREAD = word_set("sd std stdev stddev stdv sigma \u03c3 deviation uncertainty unc ±")
_NO_SPECTRUM = word_set("fwhm bandwidth bandpass stderr sem variance cv rsd snr percentile quantile wavenumber")
_OTHER_QUANTITY = word_set("radiance irradiance rad irrad irr dn counts transmittance absorbance emissivity")
# These also occur in names, such as "dark soil" or "solar panel", so they count only with no name of their own.
_MAYBE_PANEL = word_set("panel spectralon reference ref white wr standard")
_MAYBE_OTHER = word_set(
    "min minimum max maximum median lower upper low high lo hi range ci se err error var dev n count num number no "
    "scans samples flag flags qa qc quality good bad bbl mask weight band channel chan index idx id row unnamed "
    "width resolution raw dark temp temperature time"
)
# Alone, these may be a target's whole name, unless another column is plainly the reflectance.
_NAMES_TOO = word_set("dark white high low hi lo upper lower raw good bad n no se range row standard")
_QUANTILE = re.compile(r"\b(?:[pq]|ci) ?\d\d?\b(?= |$)", re.IGNORECASE)
_DOTTED_SPREAD = re.compile(r"\b(s\.d|st\W?dev)\b", re.IGNORECASE)
_ABSORBANCE = re.compile(r"log\W*1 ?/ ?r\b", re.IGNORECASE)
_INSTRUMENT_FILE = re.compile(r"\.(asd|sig|sed|spc|txt|\d{3})\b(?P<after>.*)", re.IGNORECASE)
_SCALED = re.compile(r"(?:[x*\u00d7]|scaled(?: by)?|0 ?(?:-|to)) ?(100|1000|10000|1e4)\b", re.IGNORECASE)
_ZERO_TO_ONE = re.compile(r"[(\[] ?(0 ?(-|to|\.\.) ?)?1(\.0)? ?[)\]]")
_PER_STERADIAN = re.compile(r"1 ?/ ?sr|sr ?\^? ?-1|sr⁻¹|remote.sensing", re.IGNORECASE)
_UNIT_NOTE = _GENERAL | word_set("y data all are is as given expressed")

_BAND_TITLE = re.compile(
    r"(?P<before>(?:b(?:and)? ?\d+[ _(:]+)?\D{0,24}?)"
    r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]\d\d)?)(?P<after>\D{0,24})"
)
_OF_SPECTRA = re.compile(
    r"[xrwb]?|wl|wvl?|wave(length)?|lambda|nm|band|spc|spec(tra)?|rho[ws]?|rrs|refl?(ectance)?|rfl|sr"
)
_OF_PHOTOMETER = re.compile(r"^ao[dt]|^totalaod")
_NANOMETRES, _MICROMETRES = (200, 20_000), (0.2, 20)
_BAND_SHARE = 0.9
_NAME_TITLES = (
    r"spectranames?",
    r"(spectrum|sample|target|station|endmember|material)?names?",
    r"spectrum|spectra|endmember|material",
    r"(spectrum|sample|observation|target|station)?id|sample|target|station|file(name)?",
)
NAMED, UNNAMED = 1, len(_NAME_TITLES)
"""Ranks of a title: up to NAMED it says "name", and at UNNAMED nothing of the kind."""
_WIDTH = re.compile(r"fwhm(nm|um|m|microns?)?")


def words(text: str) -> list[str]:
    """A text's words, in lower case and without accents, split at punctuation, digits and inner capitals."""
    text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|[%±]", text.lower())


def is_wavelength(title: str) -> bool:
    """Whether a title is that of a column of wavelengths, as "Wavelength (nm)" and "wl" are."""
    if not title.strip("-.0123456789"):  # quickly, since every cell of a table may be asked
        return False
    terms = words(title)
    if not terms or set(terms) & (_REFLECTANCE | _SPREAD | _NO_SPECTRUM | {"error", "width", "range", "step"}):
        return False
    known = _WAVELENGTH | _LENGTH_UNITS | _WAVELENGTH_TRIMMINGS
    if set(terms) <= known:
        return bool(set(terms) & (_WAVELENGTH | _LENGTH_UNITS | {"center", "centre"}))
    return terms[0].startswith("wavelength")


def is_statistic(title: str) -> bool:
    """Whether a column is about a measurement, like its error or count, and not the measurement itself."""
    return bool(set(words(title)) & (_SPREAD | _NO_SPECTRUM | _MAYBE_OTHER))


def stated_divisor(title: str) -> float | None:
    """What a title says to divide its values by to get fractions: 100 for "(%)"; None if it gives no unit.

    "99%" is part of a name, and no unit.
    """
    if set(words(re.sub(r"\d ?(%|percent|pct)", "", title, flags=re.IGNORECASE))) & _PERCENT:
        return 100
    if scaled := _SCALED.search(title):
        return float(scaled[1])
    return 1 if set(words(title)) & _FRACTION or _ZERO_TO_ONE.search(title) else None


def is_unit_note(note: str) -> bool:
    """Whether a line says only what the values are, as "Reflectance in %" does and "Panel: 99%" does not."""
    return set(words(_PER_STERADIAN.sub("rrs", note))) <= _UNIT_NOTE


def says_rrs(title: str) -> bool:
    """Whether a title or unit names remote-sensing reflectance (Rrs, in sr-1)."""
    return "rrs" in words(title) or bool(_PER_STERADIAN.search(title))


@dataclass(frozen=True)
class Title:
    """A column's title as a set of words, less those that only give a scale or a sample size."""

    terms: frozenset[str]

    @classmethod
    def of(cls, text: str) -> Title:
        if found := _INSTRUMENT_FILE.search(text):
            # A file's name is free text; only a later suffix, as in a.asd.rad, says what it holds.
            return cls(frozenset({text[: found.end(1)].lower()} | set(words(found["after"])) - {"ref"}))
        text = _ABSORBANCE.sub("absorbance", _DOTTED_SPREAD.sub("sd", text))
        text = _ZERO_TO_ONE.sub("", _SCALED.sub("", _PER_STERADIAN.sub(" rrs ", text)))
        text = re.sub(r"[\d.]+ ?%|\bn ?= ?\d+|(?<=unnamed): \d+", "", text, flags=re.IGNORECASE)
        return cls(frozenset(words(_QUANTILE.sub("range", text.replace("_", " ").replace("+/-", "±")))))

    @property
    def name(self) -> frozenset[str]:
        """The words that tell one target from another."""
        return self.terms - _GENERAL - _SPREAD - _MAYBE_PANEL - _MAYBE_OTHER

    @property
    def says_reflectance(self) -> bool:
        return bool(self.terms & _REFLECTANCE)

    @property
    def says_mean(self) -> bool:
        return bool(self.terms & _MEAN)

    @property
    def says_panel(self) -> bool:
        return bool(self.terms & _MAYBE_PANEL - {"standard", "ref"})

    @property
    def is_plain(self) -> bool:
        """Whether it names a measurement and nothing else, as "Mean reflectance (%)" does."""
        return self.terms <= _GENERAL and bool(self.terms & (_REFLECTANCE | _MEAN | {"value", "values"}))

    @property
    def may_be_ancillary(self) -> bool:
        """Whether it has a word such as "dark" or "panel", which may also be part of a target's name."""
        return bool(self.terms & (_MAYBE_PANEL | _MAYBE_OTHER))

    def role(self, table: list[Title]) -> Role:
        """What this column holds, given the titles of all columns of its `table` but the wavelength."""
        if self.terms & _NO_SPECTRUM or (self.terms & _OTHER_QUANTITY and not self.says_reflectance):
            return Role.OTHER
        if self.terms & _SPREAD:
            return Role.OTHER if self.terms & {"err", "error", "relative"} else Role.SPREAD
        plain = [other for other in table if not other.may_be_ancillary and not other.terms & _SPREAD]
        if not self.may_be_ancillary or (self.name and not any(other.name == self.name for other in plain)):
            return Role.VALUE
        if self.terms <= _NAMES_TOO and not any(other.says_reflectance or other.says_mean for other in plain):
            return Role.VALUE
        if self.terms & _MAYBE_OTHER:
            is_only_average = self.terms & _MAYBE_OTHER == {"median"} and not any(other.is_plain for other in plain)
            return Role.VALUE if is_only_average else Role.OTHER
        # "Ref" is short for reflectance too, unless another column is plainly that.
        has_rival = any(other.says_reflectance or other.terms & {"target", "tgt"} for other in plain)
        return Role.VALUE if self.terms & _MAYBE_PANEL == {"ref"} and not has_rival else Role.PANEL


def topic(word: str) -> Role | None:
    """What one word of a line of titles is about, or None for a name or a unit."""
    terms = set(words(word))
    if terms & (_WAVELENGTH | _LENGTH_UNITS) and not terms & _NO_SPECTRUM:
        return Role.WAVELENGTH
    if terms & (_SPREAD | {"standard", "dev"}):
        return Role.SPREAD
    if terms & _MAYBE_PANEL:
        return Role.PANEL
    if terms & (_NO_SPECTRUM | _OTHER_QUANTITY | _MAYBE_OTHER):
        return Role.OTHER
    return Role.VALUE if terms & (_REFLECTANCE | _MEAN) else None


def is_unit(word: str) -> bool:
    """Whether a text is only a unit of wavelength or reflectance, or is empty."""
    return set(words(word)) <= _LENGTH_UNITS | _PERCENT | _FRACTION | {"in", "sr", "1"}


def band_titles(cells: Sequence[str]) -> dict[int, float]:
    """The wavelength, in nm or um as written, of each column whose title is one: X400, X405 and so on.

    Only titles spelt in one way count, so that R400 is kept apart from sd400.
    """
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
        if sum(value >= _NANOMETRES[0] for value in family.values()) > _BAND_SHARE * len(family):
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
    """Whether a title is that of the bands' FWHM."""
    return bool(_WIDTH.fullmatch(key(title)))


def is_band_list(title: str) -> bool:
    """Whether a title is that of a column with 1 for each good band and 0 for each bad one."""
    return key(title) in ("bbl", "goodband")


def unique_title(title: str, taken: Container[str]) -> str:
    """`title`, or "title (2)" and so on if it is taken."""
    numbered = (f"{title} ({count})" for count in range(2, 2**31))
    return next(other for other in numbered if other not in taken) if title in taken else title


def has_titles(*patterns: str) -> Callable[[list[str]], bool]:
    """A test of whether a row's cells are titles, one of whose keys fits each pattern."""

    def has_all(cells: list[str]) -> bool:
        keys = [key(cell) for cell in cells]
        return all(any(re.fullmatch(pattern, title) for title in keys) for pattern in patterns)

    return has_all
