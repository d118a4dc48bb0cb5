"""Spectra in plain tables: which column is the wavelength, which are spectra, and in what unit."""

from __future__ import annotations

import dataclasses
import enum
import re
from dataclasses import dataclass

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.layout import MIN_ROWS, Column, Layout, Sheet, counts_rows, read_layout
from avng_dask.formats.tables.tables import Row
from avng_dask.formats.tables.titles import Role, Title
from avng_dask.nodata import has_data

_SHORTEST_NM, _LONGEST_NM = 200, 20_000
_MICRONS_BELOW = 250
"""Laboratory libraries reach 216 um, and no spectrum in nm ends this early."""
_OVERLAP_SHARE = 0.05
"""Detectors overlap a little where they meet. A longer way back is a second spectrum or a misread."""
_REPEATED_SHARE = 0.1
_FILLS = (-99, -99.9, -99.99, -999, -999.9, -999.99)
"""Listed, since noise in the water bands takes any value."""
_FILL_ABOVE = 1e30
_POSITIVE_FILLS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 32767, 65535, 99999)
_SPREAD_SHARE = 0.35
"""An untitled third column is a standard deviation only if it is typically under this share of the second."""
_WHITE = (0.9, 1.1)
_TITLE_ROWS = 50
_BAND_TITLE = re.compile(r"(?:[a-z]{1,12}[_ ]?)?(\d{3,4}(?:[.,]\d+)?)(?:[_ ]?nm)?", re.IGNORECASE)


class Standing(enum.Enum):
    MAIN = enum.auto()
    """The one that the file is about, such as the mean beside single scans."""
    PEER = enum.auto()
    ASIDE = enum.auto()
    """No spectrum of a target, and read only if it is asked for by name."""


@dataclass(frozen=True)
class TableSpectrum:
    """A column against ascending wavelengths in nm, as it was written."""

    title: str
    wavelength: np.ndarray
    values: np.ndarray
    spread: np.ndarray
    """In the unit of the values; NaN where it is not given."""
    divisor: float | None
    """What makes fractions of the values, if the table says."""
    is_rrs: bool
    standing: Standing


def in_nanometres(wavelength: np.ndarray, name: str, unit: str = "") -> np.ndarray:
    """nm and um are told apart by size, which cannot mislead as a label can."""
    if re.search(r"wave ?number|cm\^?-1|1/cm", unit, re.IGNORECASE):
        raise AvngError(f"{name}: holds wavenumbers; give wavelengths in nm or um")
    shortest, longest = wavelength.min(), wavelength.max()
    factor = 0.1 if re.search(r"(?i)angstrom|å", unit) else 1000 if longest < _MICRONS_BELOW else 1
    is_solar = shortest * factor >= _SHORTEST_NM and (factor == 1000 or longest * factor <= _LONGEST_NM)
    is_band_numbers = len(wavelength) > MIN_ROWS and counts_rows(wavelength)  # these would pass for microns
    if not is_solar or shortest * factor > _LONGEST_NM or is_band_numbers:
        raise AvngError(f"{name}: wavelengths from {shortest:g} to {longest:g} are neither nm nor um")
    return np.round(wavelength * factor, 6)


def _ascending(wavelength: np.ndarray, name: str) -> np.ndarray:
    """The rows that have a wavelength, in its order and each wavelength once."""
    rows = np.flatnonzero(has_data(wavelength) & ~np.isin(wavelength, _FILLS))
    steps = np.diff(wavelength[rows])
    if len(rows) < MIN_ROWS or min(steps.max(), -steps.min()) > _OVERLAP_SHARE * np.ptp(wavelength[rows]):
        raise AvngError(f"{name}: the wavelengths do not run in one direction; is it two spectra?")
    once = np.unique(wavelength[rows], return_index=True)[1]
    if len(rows) - len(once) > max(1, _REPEATED_SHARE * len(rows)) or len(once) < MIN_ROWS:
        raise AvngError(f"{name}: the wavelengths repeat; give each spectrum a column, or add a column of names")
    return rows[once]


def _numbers(column: Column) -> np.ndarray:
    return np.full(len(column.cells), np.nan) if column.values is None else column.values


def without_fill(values: np.ndarray, divisor: float | None = None) -> np.ndarray:
    is_fill = np.isin(values, _FILLS) | ~has_data(values) | (values > _FILL_ABOVE)
    if divisor is None or divisor <= 100:
        is_fill |= np.isin(values, _POSITIVE_FILLS)
    return np.where(is_fill, np.nan, values)


def _typical(column: Column) -> float:
    values = without_fill(_numbers(column))
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def _wavelength_columns(numeric: list[Column], name: str) -> list[Column]:
    if titled := [column for column in numeric if titles.is_wavelength(column.title)]:
        return titled
    unnumbered = [column for column in numeric if not counts_rows(_numbers(column))]
    first = unnumbered[0] if len(unnumbered) > 1 else numeric[0]
    title = Title.of(first.title)
    if title.says_reflectance or title.says_mean or title.role([]) is Role.SPREAD:
        raise AvngError(f"{name}: cannot tell which column holds the wavelengths; title it 'wavelength'")
    return [first]


def _untitled_roles(columns: list[Column]) -> list[Role]:
    """A value and then its standard deviation, if their sizes bear that out."""
    if len(columns) == 2:
        value, spread = map(_typical, columns)
        if not (spread < 0 or spread > _SPREAD_SHARE * value or _WHITE[0] < value < _WHITE[1]):
            return [Role.VALUE, Role.SPREAD]
    return [Role.VALUE] * len(columns)


def _is_whole(column: Column) -> bool:
    return not (np.nan_to_num(_numbers(column)) % 1).any()


def _roles(columns: list[Column]) -> list[Role]:
    if not any(column.title for column in columns):
        return _untitled_roles(columns)
    table = [Title.of(column.title) for column in columns]
    roles = [
        Role.OTHER if title.is_hedged and _is_whole(column) else title.role(table)  # counts and flags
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


def _has_signs(column: Column) -> bool:
    return any(cell.endswith("%") for cell in column.cells)


def column_divisor(column: Column, note: str, name: str) -> float | None:
    if not _has_signs(column):
        return titles.stated_divisor(column.title) or titles.stated_divisor(note)
    unsigned = np.array([not cell.endswith("%") for cell in column.cells])
    if np.nan_to_num(without_fill(_numbers(column)))[unsigned].any():
        raise AvngError(f"{name}: only some cells of {column.label!r} have a % sign, so their unit is ambiguous")
    return 1  # such cells have been divided already


def _spread_of(column: Column, spreads: list[Column], is_alone: bool) -> Column | None:
    title = Title.of(column.title)
    spreads = [spread for spread in spreads if Title.of(spread.title).says_panel <= title.says_panel]
    named = [spread for spread in spreads if Title.of(spread.title).name == title.name]
    found = named or (spreads if is_alone else [])
    if len(found) > 1:
        found = [spread for spread in found if spread.number == column.number + 1]
    if len(found) != 1 or _has_signs(found[0]) != _has_signs(column):
        return None
    # "sd (%)" beside a fraction may be in points or a share of the value, so it is left out.
    return found[0] if titles.stated_divisor(found[0].title) in (None, titles.stated_divisor(column.title)) else None


def unit_note(layout: Layout, name: str) -> str:
    """What the notes, or a column of units, say of the values' unit."""
    stating = [column for column in layout.columns if column.title.lower() in ("unit", "units", "quantity")]
    if mixed := next((column for column in stating if len(set(column.cells) - {""}) > 1), None):
        raise AvngError(f"{name}: the {mixed.title!r} differs from row to row; give each spectrum a column")
    if stating:
        return " ".join(max(column.cells) for column in stating)
    said = " ".join(filter(titles.is_unit_note, layout.notes))
    if said or not layout.notes or any(column.title or _has_signs(column) for column in layout.columns):
        return said
    last = layout.notes[-1]  # it may be titles that fit no columns
    if (Title.of(last).says_reflectance or Title.of(last).says_mean) and titles.stated_divisor(last) not in (None, 1):
        raise AvngError(f"{name}: {last[:60]!r} may or may not give the values' unit; give each column a title")
    return "Rrs" if titles.says_rrs(last) else ""


def _spectra(layout: Layout, name: str) -> list[TableSpectrum]:
    numeric = [column for column in layout.columns if column.values is not None]
    axes = _wavelength_columns(numeric, name)
    taken = {axis.number for axis in axes}
    # An empty column keeps its place, so that its neighbour is never read in its stead.
    empty = [column for column in layout.columns if column.values is None and Title.of(column.title).is_plain]
    columns = [column for column in numeric if column.number not in taken and not _is_row_number(column)] + empty
    roles = dict(zip((column.number for column in columns), _roles(columns), strict=True))
    spectra = [column for column in columns if roles[column.number] is Role.VALUE]
    spreads = [column for column in columns if roles[column.number] is Role.SPREAD]
    main, note = _main(spectra), unit_note(layout, name)

    def spectrum(column: Column) -> TableSpectrum:
        axis = next((axis for axis in reversed(axes) if axis.number < column.number), axes[0])
        rows = _ascending(_numbers(axis), name)
        is_spectrum, divisor = roles[column.number] is Role.VALUE, column_divisor(column, note, name)
        spread = _spread_of(column, spreads, len(spectra) == 1) if is_spectrum else None
        return TableSpectrum(
            title=column.label,
            wavelength=in_nanometres(_numbers(axis)[rows], name, axis.title),
            values=without_fill(_numbers(column), divisor)[rows],
            spread=without_fill(_numbers(spread), divisor)[rows] if spread else np.full(len(rows), np.nan),
            divisor=divisor,
            is_rrs=titles.says_rrs(f"{column.title} {note}"),
            standing=Standing.MAIN if column is main else Standing.PEER if is_spectrum else Standing.ASIDE,
        )

    if not columns:
        raise AvngError(f"{name}: holds wavelengths but no values")
    return [spectrum(column) for column in columns]


def _is_row_number(column: Column) -> bool:
    return counts_rows(_numbers(column))


def long_groups(layout: Layout) -> dict[str, Layout]:
    """A long table, in which a column of names tells several spectra apart; otherwise nothing."""
    axis = next((column for column in layout.columns if titles.is_wavelength(column.title)), None)
    if axis is None or len(set(axis.cells)) > len(axis.cells) * (1 - _REPEATED_SHARE):
        return {}
    for names in layout.columns:
        is_label = names.values is None or re.search(r"(?i)id\b|name|sample|plot|scan|site", names.title)
        labels = list(dict.fromkeys(names.cells))
        is_key = len(set(zip(names.cells, axis.cells, strict=True))) == len(axis.cells)
        if is_label and is_key and all(labels) and len(labels) * MIN_ROWS <= len(axis.cells):
            others, cells = [column for column in layout.columns if column is not names], np.array(names.cells)
            return {
                label: Layout([_taken(column, np.flatnonzero(cells == label)) for column in others], layout.notes)
                for label in labels
            }
    return {}


def _taken(column: Column, rows: np.ndarray) -> Column:
    values = None if column.values is None else column.values[rows]
    return dataclasses.replace(column, cells=[column.cells[row] for row in rows], values=values)


def _turned(sheet: Sheet, name: str) -> Sheet | None:
    """A table with wavelengths for titles and a spectrum to a row, turned to have a spectrum to a column."""
    for index, header in enumerate(sheet.rows[:_TITLE_ROWS]):
        bands = {at: found[1] for at, cell in enumerate(header.cells) if (found := _BAND_TITLE.fullmatch(cell))}
        nm = np.array([as_number(band) for band in bands.values()], float)
        body = sheet.rows[index + 1 :]
        if len(nm) < MIN_ROWS or nm.min() < _SHORTEST_NM or (np.diff(nm) <= 0).any() or not body:
            continue
        first = min(bands)
        # Samples numbered 401, 402, ... over a column of wavelengths are no bands.
        has_axis = any(titles.is_wavelength(cell) for cell in header.cells) and as_number(body[0].cell(0)) is not None
        if has_axis or 2 * len(nm) < len(header.cells) or as_number(body[0].cell(first)) is None:
            continue
        if short := next((row for row in body if sheet.spaced_lines and len(row.cells) != len(header.cells)), None):
            raise AvngError(f"{name}: line {short.line} has too few or too many values; write NaN in each hole")
        kind = " Rrs" if titles.says_rrs(header.cells[first]) else ""
        names = [(row.cell(0) if first and row.cell(0) else f"line {row.line}") + kind for row in body]
        turned = [Row(header.line, [band, *(row.cell(at) for row in body)]) for at, band in bands.items()]
        return Sheet([*sheet.rows[:index], Row(0, ["wavelength", *names]), *turned])
    return None


def table_spectra(sheet: Sheet, name: str) -> list[TableSpectrum]:
    """Every column of numbers against its wavelengths, each with its standing."""
    layout = read_layout(_turned(sheet, name) or sheet, name)
    if not (groups := long_groups(layout)):
        return _spectra(layout, name)
    found = []
    for label, group in groups.items():
        spectra = [spectrum for spectrum in _spectra(group, name) if spectrum.standing is not Standing.ASIDE]
        for spectrum in spectra:
            title = label if len(spectra) == 1 else f"{label} {spectrum.title}"
            found.append(dataclasses.replace(spectrum, title=title, standing=Standing.PEER))
    return found
