"""What a column's title says of its meaning and unit."""

from __future__ import annotations

import enum
import re
import unicodedata
from dataclasses import dataclass


class Role(enum.Enum):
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


def words(text: str) -> list[str]:
    """In lower case and without accents, split at punctuation, digits and inner capitals."""
    text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|[%±]", text.lower())


def is_wavelength(title: str) -> bool:
    if not title.strip("-.0123456789"):  # quickly, since every cell of a table may be asked
        return False
    said = words(title)
    if not said or set(said) & (_REFLECTANCE | _SPREAD | _NO_SPECTRUM | {"error", "width", "range", "step"}):
        return False
    known = _WAVELENGTH | _LENGTH_UNITS | _WAVELENGTH_TRIMMINGS
    if set(said) <= known:
        return bool(set(said) & (_WAVELENGTH | _LENGTH_UNITS | {"center", "centre"}))
    return said[0].startswith("wavelength")


def is_statistic(title: str) -> bool:
    """Whether a column is about a measurement, like its error or count, and not the measurement itself."""
    return bool(set(words(title)) & (_SPREAD | _NO_SPECTRUM | _MAYBE_OTHER))


def stated_divisor(title: str) -> float | None:
    """What makes a fraction of a column's values. "99%" is part of a name, and no unit."""
    if set(words(re.sub(r"\d ?(%|percent|pct)", "", title, flags=re.IGNORECASE))) & _PERCENT:
        return 100
    if scaled := _SCALED.search(title):
        return float(scaled[1])
    return 1 if set(words(title)) & _FRACTION or _ZERO_TO_ONE.search(title) else None


def is_unit_note(note: str) -> bool:
    """Whether a line says only what the values are, as "Reflectance in %" does and "Panel: 99%" does not."""
    return set(words(_PER_STERADIAN.sub("rrs", note))) <= _UNIT_NOTE


def says_rrs(title: str) -> bool:
    return "rrs" in words(title) or bool(_PER_STERADIAN.search(title))


@dataclass(frozen=True)
class Title:
    said: frozenset[str]
    """Its words."""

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
        return self.said - _GENERAL - _SPREAD - _MAYBE_PANEL - _MAYBE_OTHER

    @property
    def says_reflectance(self) -> bool:
        return bool(self.said & _REFLECTANCE)

    @property
    def says_mean(self) -> bool:
        return bool(self.said & _MEAN)

    @property
    def says_panel(self) -> bool:
        return bool(self.said & _MAYBE_PANEL - {"standard", "ref"})

    @property
    def is_plain(self) -> bool:
        """Whether it names a measurement and nothing else, as "Mean reflectance (%)" does."""
        return self.said <= _GENERAL and bool(self.said & (_REFLECTANCE | _MEAN | {"value", "values"}))

    @property
    def is_hedged(self) -> bool:
        return bool(self.said & (_MAYBE_PANEL | _MAYBE_OTHER))

    def role(self, table: list[Title]) -> Role:
        """Of a column that is not the wavelength, among all such columns of its table."""
        if self.said & _NO_SPECTRUM or (self.said & _OTHER_QUANTITY and not self.says_reflectance):
            return Role.OTHER
        if self.said & _SPREAD:
            return Role.OTHER if self.said & {"err", "error", "relative"} else Role.SPREAD
        plain = [other for other in table if not other.is_hedged and not other.said & _SPREAD]
        if not self.is_hedged or (self.name and not any(other.name == self.name for other in plain)):
            return Role.VALUE
        if self.said <= _NAMES_TOO and not any(other.says_reflectance or other.says_mean for other in plain):
            return Role.VALUE
        if self.said & _MAYBE_OTHER:
            is_only_average = self.said & _MAYBE_OTHER == {"median"} and not any(other.is_plain for other in plain)
            return Role.VALUE if is_only_average else Role.OTHER
        # "Ref" is short for reflectance too, unless another column is plainly that.
        has_rival = any(other.says_reflectance or other.said & {"target", "tgt"} for other in plain)
        return Role.VALUE if self.said & _MAYBE_PANEL == {"ref"} and not has_rival else Role.PANEL


def topic(word: str) -> Role | None:
    """What one word of a line of titles is about, or None for a name or a unit."""
    said = set(words(word))
    if said & (_WAVELENGTH | _LENGTH_UNITS) and not said & _NO_SPECTRUM:
        return Role.WAVELENGTH
    if said & (_SPREAD | {"standard", "dev"}):
        return Role.SPREAD
    if said & _MAYBE_PANEL:
        return Role.PANEL
    if said & (_NO_SPECTRUM | _OTHER_QUANTITY | _MAYBE_OTHER):
        return Role.OTHER
    return Role.VALUE if said & (_REFLECTANCE | _MEAN) else None


def is_unit(word: str) -> bool:
    return set(words(word)) <= _LENGTH_UNITS | _PERCENT | _FRACTION | {"in", "sr", "1"}
