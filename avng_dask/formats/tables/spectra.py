"""Spectra in plain tables: which column is the wavelength, which are spectra, and in what unit."""

from __future__ import annotations

import dataclasses
import enum
import re
from dataclasses import dataclass

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import MIN_ROWS, Row, as_number, is_text
from avng_dask.formats.tables.layout import Column, Sheet, table_of_numbers
from avng_dask.formats.tables.titles import Role, Title
from avng_dask.nodata import has_data

_SHORTEST_NM, _LONGEST_NM = 200, 20_000
_MICRONS_BELOW = 250
"""Laboratory libraries reach 216 um, and no spectrum in nm ends this early."""
_OVERLAP_SHARE = 0.05
"""Detectors overlap a little where they meet. A longer way back is a second spectrum or a misread."""
REPEATED_SHARE = 0.1
"""If more of the wavelengths than this recur, the rows are those of several spectra."""
_FILLS = (-99, -99.9, -99.99, -999, -999.9, -999.99)
"""Listed, since noise in the water bands takes any value."""
_FILL_ABOVE = 1e30
_POSITIVE_FILLS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 65535, 99999)
_SPREAD_SHARE = 0.35
"""An untitled third column is a standard deviation only if it is typically under this share of the second."""
_WHITE = (0.9, 1.1)
_TITLE_ROWS = 50
_BAND_TITLE = re.compile(r"(?:[a-z]{1,12}[_ ]?)?(\d{3,4}(?:[.,]\d+)?)(?:[_ ]?nm)?", re.IGNORECASE)
_MICRON_WIDTHS_BELOW = 2e-4
"""Of the wavelength. No field spectrometer resolves so finely, so such widths are in um."""
_COUNTS_ABOVE = 100


class Relevance(enum.Enum):
    """How a column of values stands among the others of its file."""

    MAIN = enum.auto()
    """The one that the file is about, such as the mean beside single scans."""
    TARGET = enum.auto()
    ANCILLARY = enum.auto()
    """No spectrum of a target, and read only if it is asked for by name."""


@dataclass(frozen=True)
class TableSpectrum:
    """One column's values as they were written, against ascending wavelengths in nm."""

    title: str
    wavelength: np.ndarray
    values: np.ndarray
    spread: np.ndarray
    """In the unit of the values; NaN where it is not given."""
    divisor: float | None
    """What makes fractions of the values, if the table says."""
    is_rrs: bool
    relevance: Relevance


def counts_rows(values: np.ndarray) -> bool:
    """Whether values only number the rows, from 0 or 1."""
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def in_nanometres(wavelength: np.ndarray, name: str, unit: str = "") -> np.ndarray:
    """Wavelengths in nm. They are told from um by size, since a label may be wrong; `name` is for errors."""
    if re.search(r"wave ?number|cm\^?-1|1/cm", unit, re.IGNORECASE):
        raise AvngError(f"{name}: holds wavenumbers; give wavelengths in nm or um")
    shortest, longest = wavelength.min(), wavelength.max()
    factor = 0.1 if re.search(r"(?i)angstrom|å", unit) else 1000 if longest < _MICRONS_BELOW else 1
    is_solar = shortest * factor >= _SHORTEST_NM and (factor == 1000 or longest * factor <= _LONGEST_NM)
    is_band_numbers = len(wavelength) > MIN_ROWS and counts_rows(wavelength)  # these would pass for microns
    if not is_solar or shortest * factor > _LONGEST_NM or is_band_numbers:
        raise AvngError(f"{name}: wavelengths from {shortest:g} to {longest:g} are neither nm nor um")
    return np.round(wavelength * factor, 6)


def widths_in_nanometres(widths: np.ndarray, wavelength_nm: np.ndarray) -> np.ndarray:
    """Band widths in nm, from nm or um."""
    return widths * 1000 if np.median(widths / wavelength_nm) < _MICRON_WIDTHS_BELOW else widths


def stated_widths(widths: np.ndarray, wavelength_nm: np.ndarray) -> np.ndarray | None:
    """As `widths_in_nanometres`, but None unless every band has a width."""
    return widths_in_nanometres(widths, wavelength_nm) if (widths > 0).all() else None


def without_fill(values: np.ndarray, divisor: float | None = None) -> np.ndarray:
    """Values with NaN for fill, such as -999. Nines such as 9999 are fill too, unless `divisor` allows them."""
    is_fill = np.isin(values, _FILLS) | ~has_data(values) | (values > _FILL_ABOVE)
    if divisor is None or divisor <= 100:
        is_fill |= np.isin(values, _POSITIVE_FILLS)
    return np.where(is_fill, np.nan, values)


def without_fill_in_any_unit(values: np.ndarray) -> np.ndarray:
    """As `without_fill`, for values that may be counts, among which 999 is a measurement."""
    known = values[np.isfinite(values)]
    are_counts = known.size and np.median(known) > _COUNTS_ABOVE and len(np.unique(known)) > 1
    plain = without_fill(values)
    are_counts = are_counts and np.isfinite(plain).any() and np.nanmedian(plain) > _COUNTS_ABOVE
    return without_fill(values, np.inf) if are_counts else plain


def _ascending(wavelength: np.ndarray, name: str) -> np.ndarray:
    """The indices of the rows that have a wavelength, in its order and each wavelength once."""
    rows = np.flatnonzero(has_data(wavelength) & ~np.isin(wavelength, _FILLS))
    steps = np.diff(wavelength[rows])
    if len(rows) < MIN_ROWS or min(steps.max(), -steps.min()) > _OVERLAP_SHARE * np.ptp(wavelength[rows]):
        raise AvngError(f"{name}: the wavelengths do not run in one direction; is it two spectra?")
    once = np.unique(wavelength[rows], return_index=True)[1]
    if len(rows) - len(once) > max(1, REPEATED_SHARE * len(rows)) or len(once) < MIN_ROWS:
        raise AvngError(f"{name}: the wavelengths repeat; give each spectrum a column, or add a column of names")
    return rows[once]


def _typical(column: Column) -> float:
    values = without_fill(column.numbers)
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def _wavelength_columns(numeric: list[Column], name: str) -> list[Column]:
    if titled := [column for column in numeric if titles.is_wavelength(column.title)]:
        return titled
    unnumbered = [column for column in numeric if not counts_rows(column.numbers)]
    first = unnumbered[0] if len(unnumbered) > 1 else numeric[0]
    title = Title.of(first.title)
    if title.says_reflectance or title.says_mean or title.role([]) is Role.SPREAD:
        raise AvngError(f"{name}: cannot tell which column holds the wavelengths; title it 'wavelength'")
    return [first]


def _untitled_roles(columns: list[Column]) -> list[Role]:
    """Two untitled columns are a value and its standard deviation if their sizes fit; others are all values."""
    if len(columns) == 2:
        value, spread = map(_typical, columns)
        if not (spread < 0 or spread > _SPREAD_SHARE * value or _WHITE[0] < value < _WHITE[1]):
            return [Role.VALUE, Role.SPREAD]
    return [Role.VALUE] * len(columns)


def _is_whole(column: Column) -> bool:
    return not (np.nan_to_num(column.numbers) % 1).any()


def _roles(columns: list[Column]) -> list[Role]:
    """What each column beside the wavelength holds."""
    if not any(column.title for column in columns):
        return _untitled_roles(columns)
    table = [Title.of(column.title) for column in columns]
    roles = [
        Role.OTHER if title.may_be_ancillary and _is_whole(column) else title.role(table)  # counts and flags
        for column, title in zip(columns, table, strict=True)
    ]
    panels = [column for column, role in zip(columns, roles, strict=True) if role is Role.PANEL]
    if len(panels) == 1 and set(roles) <= {Role.PANEL, Role.SPREAD}:  # the panel is the target
        return [Role.VALUE if role is Role.PANEL else role for role in roles]
    if any(_typical(panel) < _WHITE[0] for panel in panels):
        # Beside a panel that is not white, a target's column is a signal, unless it says otherwise.
        return [
            Role.OTHER if role is Role.VALUE and not title.says_reflectance else role
            for title, role in zip(table, roles, strict=True)
        ]
    return roles


def _main(spectra: list[Column]) -> Column | None:
    """The mean among scans, or the one column titled "reflectance" among columns that are not."""
    table = {column.number: Title.of(column.title) for column in spectra}
    means = [column for column in spectra if table[column.number].says_mean]
    measured = [column for column in spectra if table[column.number].says_reflectance or table[column.number].is_plain]
    plain = [column for column in spectra if table[column.number].is_plain]
    only = means if len(means) == len(plain) == 1 else measured
    return only[0] if len(only) == 1 and table[only[0].number].is_plain else None


def _has_percent_signs(column: Column) -> bool:
    return any(cell.endswith("%") for cell in column.cells)


def column_divisor(column: Column, note: str, name: str) -> float | None:
    """What makes fractions of a column, by its cells, its title or the table's `unit_note`; None if unstated."""
    if not _has_percent_signs(column):
        return titles.stated_divisor(column.title) or titles.stated_divisor(note)
    unsigned = np.array([not cell.endswith("%") for cell in column.cells])
    if np.nan_to_num(without_fill(column.numbers))[unsigned].any():
        raise AvngError(f"{name}: only some cells of {column.label!r} have a % sign, so their unit is ambiguous")
    return 1  # such cells have been divided already


def _spread_of(column: Column, spreads: list[Column], is_alone: bool) -> Column | None:
    """The column of standard deviations that goes with a spectrum, if one clearly does."""
    title = Title.of(column.title)
    spreads = [spread for spread in spreads if Title.of(spread.title).says_panel <= title.says_panel]
    named = [spread for spread in spreads if Title.of(spread.title).name == title.name]
    found = named or (spreads if is_alone else [])
    if len(found) > 1:
        found = [spread for spread in found if spread.number == column.number + 1]
    if len(found) != 1 or _has_percent_signs(found[0]) != _has_percent_signs(column):
        return None
    # "sd (%)" beside a fraction may be in points or a share of the value, so it is left out.
    return found[0] if titles.stated_divisor(found[0].title) in (None, titles.stated_divisor(column.title)) else None


def unit_note(columns: list[Column], notes: list[str], name: str) -> str:
    """What the notes, or a column of units, say of the values' unit."""
    stating = [column for column in columns if column.title.lower() in ("unit", "units", "quantity")]
    if mixed := next((column for column in stating if len(set(column.cells) - {""}) > 1), None):
        raise AvngError(f"{name}: the {mixed.title!r} differs from row to row; give each spectrum a column")
    if stating:
        return " ".join(max(column.cells) for column in stating)
    said = " ".join(filter(titles.is_unit_note, notes))
    if said or not notes or any(column.title or _has_percent_signs(column) for column in columns):
        return said
    last = notes[-1]  # it may be titles that fit no columns
    if (Title.of(last).says_reflectance or Title.of(last).says_mean) and titles.stated_divisor(last) not in (None, 1):
        raise AvngError(f"{name}: {last[:60]!r} may or may not give the values' unit; give each column a title")
    return "Rrs" if titles.says_rrs(last) else ""


def _spectra(table: list[Column], notes: list[str], name: str) -> list[TableSpectrum]:
    """A spectrum for each column of numbers, against the nearest column of wavelengths to its left."""
    numeric = [column for column in table if column.values is not None]
    axes = _wavelength_columns(numeric, name)
    taken = {axis.number for axis in axes}
    # An empty column keeps its place, so that its neighbour is never read in its stead.
    empty = [column for column in table if column.values is None and Title.of(column.title).is_plain]
    columns = [column for column in numeric if column.number not in taken and not counts_rows(column.numbers)] + empty
    roles = dict(zip((column.number for column in columns), _roles(columns), strict=True))
    spectra = [column for column in columns if roles[column.number] is Role.VALUE]
    spreads = [column for column in columns if roles[column.number] is Role.SPREAD]
    main, note = _main(spectra), unit_note(table, notes, name)

    def spectrum(column: Column) -> TableSpectrum:
        axis = next((axis for axis in reversed(axes) if axis.number < column.number), axes[0])
        rows = _ascending(axis.numbers, name)
        is_spectrum, divisor = roles[column.number] is Role.VALUE, column_divisor(column, note, name)
        spread = _spread_of(column, spreads, len(spectra) == 1) if is_spectrum else None
        return TableSpectrum(
            title=column.label,
            wavelength=in_nanometres(axis.numbers[rows], name, axis.title),
            values=without_fill(column.numbers, divisor)[rows],
            spread=without_fill(spread.numbers, divisor)[rows] if spread else np.full(len(rows), np.nan),
            divisor=divisor,
            is_rrs=titles.says_rrs(f"{column.title} {note}"),
            relevance=Relevance.MAIN if column is main else Relevance.TARGET if is_spectrum else Relevance.ANCILLARY,
        )

    if not columns:
        raise AvngError(f"{name}: holds wavelengths but no values")
    return [spectrum(column) for column in columns]


def long_groups(columns: list[Column]) -> dict[str, list[Column]]:
    """For a long table, in which a column of names tells spectra apart, each name's rows; otherwise nothing."""
    axis = next((column for column in columns if titles.is_wavelength(column.title)), None)
    if axis is None or len(set(axis.cells)) > len(axis.cells) * (1 - REPEATED_SHARE):
        return {}
    for names in columns:
        is_label = names.values is None or re.search(r"(?i)id\b|name|sample|plot|scan|site", names.title)
        labels = list(dict.fromkeys(names.cells))
        is_key = len(set(zip(names.cells, axis.cells, strict=True))) == len(axis.cells)
        if is_label and is_key and all(labels) and len(labels) * MIN_ROWS <= len(axis.cells):
            others, cells = [column for column in columns if column is not names], np.array(names.cells)
            return {label: [_taken(column, np.flatnonzero(cells == label)) for column in others] for label in labels}
    return {}


def _taken(column: Column, rows: np.ndarray) -> Column:
    values = None if column.values is None else column.values[rows]
    return dataclasses.replace(column, cells=[column.cells[row] for row in rows], values=values)


def _transposed(sheet: Sheet) -> Sheet | None:
    """A table with wavelengths for titles and a spectrum to a row, turned to have one to a column; else None."""
    for index, header in enumerate(sheet.rows[:_TITLE_ROWS]):
        bands = {at: found[1] for at, cell in enumerate(header.cells) if (found := _BAND_TITLE.fullmatch(cell))}
        nm = np.array([as_number(band) for band in bands.values()], float)
        body = sheet.rows[index + 1 :]
        if len(nm) < MIN_ROWS or nm.min() < _SHORTEST_NM or (np.diff(nm) <= 0).any() or not body:
            continue
        first = min(bands)
        # Samples numbered 401, 402, ... over a column of wavelengths are no bands.
        has_axis = any(titles.is_wavelength(cell) for cell in header.cells) and not is_text(body[0].cell(0))
        if has_axis or 2 * len(nm) < len(header.cells) or is_text(body[0].cell(first)):
            continue
        if short := next((row for row in body if sheet.spaced_lines and len(row.cells) != len(header.cells)), None):
            raise AvngError(f"{sheet.name}: line {short.line} has too few or too many values; write NaN in each hole")
        kind = " Rrs" if titles.says_rrs(header.cells[first]) else ""
        names = [(row.cell(0) if first and row.cell(0) else f"line {row.line}") + kind for row in body]
        turned = [Row(header.line, [band, *(row.cell(at) for row in body)]) for at, band in bands.items()]
        return Sheet(sheet.name, [*sheet.rows[:index], Row(0, ["wavelength", *names]), *turned])
    return None


def table_spectra(sheet: Sheet) -> list[TableSpectrum]:
    """Every column of numbers in a sheet against its wavelengths, with deviations and panels as ancillary."""
    table = table_of_numbers(_transposed(sheet) or sheet)
    columns, notes, name = table.columns(), table.notes, sheet.name
    if not (groups := long_groups(columns)):
        return _spectra(columns, notes, name)
    found = []
    for label, group in groups.items():
        spectra = [
            spectrum for spectrum in _spectra(group, notes, name) if spectrum.relevance is not Relevance.ANCILLARY
        ]
        for spectrum in spectra:
            title = label if len(spectra) == 1 else f"{label} {spectrum.title}"
            found.append(dataclasses.replace(spectrum, title=title, relevance=Relevance.TARGET))
    return found
