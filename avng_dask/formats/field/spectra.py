"""The spectra in a file of any format, and the choice of one among them."""

from __future__ import annotations

import dataclasses
from collections import Counter

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field import asd, libraries, radcalnet, seabass, sli, spectrometers
from avng_dask.formats.field.observation import Observation
from avng_dask.formats.field.source import Source, split_choice
from avng_dask.formats.field.spectrum import Spectrum
from avng_dask.formats.tables.layout import NoTableError
from avng_dask.formats.tables.spectra import Standing, table_spectra
from avng_dask.formats.tables.tables import key
from avng_dask.storage.location import Location

_FORMATS = (
    asd.read_binary,
    asd.read_export,
    seabass.read_seabass,
    spectrometers.read_sig,
    spectrometers.read_sed,
    radcalnet.read_spectra,
    libraries.read_ecostress,
    libraries.read_usgs_columns,
    libraries.read_usgs_record,
)
_LARGEST_TYPICAL = {"reflectance": 1.5, "rrs": 0.2}
_LISTED_CHOICES = 8


def in_own_format(source: Source) -> list[Spectrum] | None:
    """None for a file that no instrument or library marks as its own."""
    return next((found for read in _FORMATS if (found := read(source)) is not None), None)


def in_plain_table(source: Source) -> list[Spectrum]:
    sheets = []
    for sheet in source.sheets():
        try:
            sheets.append(table_spectra(sheet, source.name))
        except NoTableError:  # a workbook's other sheets may hold notes
            continue
    if not sheets:
        raise NoTableError(source.name)
    found = []
    for number, columns in enumerate(sheets, 1):
        prefix = f"sheet {number} " if len(sheets) > 1 else ""
        found += [Spectrum.of_column(column, prefix + column.title, "plain table") for column in columns]
    return found


def _everything(file: Location, date_order: str | None) -> list[Spectrum]:
    if sli.is_library(file):
        return sli.read_library(file)
    source = Source(file, date_order)
    found = in_own_format(source)
    return in_plain_table(source) if found is None else found


def _labelled(spectra: list[Spectrum]) -> dict[str, Spectrum]:
    """By name, with a number after each name that recurs."""
    counts, seen, labelled = Counter(spectrum.name for spectrum in spectra), Counter[str](), {}
    for spectrum in spectra:
        seen[spectrum.name] += 1
        labelled[spectrum.name + (f" ({seen[spectrum.name]})" if counts[spectrum.name] > 1 else "")] = spectrum
    return labelled


def _choices(file: Location, spectra: list[Spectrum], among: list[Spectrum]) -> str:
    offered = {id(spectrum) for spectrum in among}
    labels = [label for label, spectrum in _labelled(spectra).items() if id(spectrum) in offered]
    listed = ", ".join(repr(label[:60]) for label in labels[:_LISTED_CHOICES])
    more = f" and {len(labels) - _LISTED_CHOICES} more" if len(labels) > _LISTED_CHOICES else ""
    return f"{listed}{more}; choose one as {f'{file.name}#{labels[0][:60]}'!r}, or in a table's 'column'"


def _named(file: Location, spectra: list[Spectrum], choice: str) -> Spectrum:
    labelled = _labelled(spectra)
    spellings = {key(choice), key(f"column {choice}")} - {""}
    alike = [spectrum for label, spectrum in labelled.items() if spellings & {key(label), key(spectrum.column)}]
    if choice not in labelled and len(alike) != 1:
        raise AvngError(f"{file}: has no single spectrum named {choice[:60]!r}, but {_choices(file, spectra, spectra)}")
    return labelled.get(choice) or alike[0]


def targets_of(file: Location, spectra: list[Spectrum]) -> list[Spectrum]:
    """Without the columns that only go with a spectrum, such as its deviation or its panel."""
    targets = [spectrum for spectrum in spectra if spectrum.standing is not Standing.ASIDE]
    if spectra and not targets:
        raise AvngError(f"{file}: no column is plainly reflectance, among {_choices(file, spectra, spectra)}")
    if not any(np.isfinite(spectrum.values).any() for spectrum in targets):
        raise AvngError(f"{file}: holds no valid measurement")
    return targets


def _main(targets: list[Spectrum]) -> list[Spectrum]:
    main = [spectrum for spectrum in targets if spectrum.standing is Standing.MAIN]
    return main if len(main) == 1 else targets


def _in_unit(spectrum: Spectrum, file: Location, quantity: str | None = None, percent: bool = False) -> Spectrum:
    """With what the caller knows of it, and checked against what such values can be."""
    if quantity == "reflectance" and spectrum.quantity == "rrs":
        raise AvngError(f"{file}: {spectrum.column[:60]!r} is Rrs, but its row in the table says reflectance")
    spectrum = dataclasses.replace(spectrum, quantity=quantity or spectrum.quantity)
    if percent and spectrum.divisor is None:
        spread = None if spectrum.spread is None else spectrum.spread / 100
        spectrum = dataclasses.replace(spectrum, values=spectrum.values / 100, spread=spread, divisor=100)
    is_all_zero_or_one = np.isin(np.nan_to_num(spectrum.values), (0, 1)).all()
    if is_all_zero_or_one and spectrum.spread is not None and (spectrum.spread > 1).any():
        raise AvngError(f"{file}: {spectrum.column[:60]!r} holds only 0 and 1; are decimal commas unquoted?")
    known = spectrum.values[np.isfinite(spectrum.values)]
    if len(known) and (typical := np.median(known)) > _LARGEST_TYPICAL[spectrum.quantity]:
        values = f"values near {typical:.3g} in {spectrum.column[:60]!r}"
        if spectrum.divisor is not None:
            raise AvngError(f"{file}: {values} are too large for {spectrum.quantity}")
        remedy = "give a 'reflectance scale factor'" if "ENVI" in spectrum.format else "put % in the column's title"
        raise AvngError(f"{file}: the unit of {values} is ambiguous; if percent, {remedy}")
    return spectrum


def observations(file: Location, spectra: list[Spectrum], choice: str = "") -> list[Observation]:
    """What a file stands for when it is given directly."""
    chosen = [_named(file, spectra, choice)] if choice else _main(targets_of(file, spectra))
    if len(chosen) == 1 and not choice and chosen[0].name == chosen[0].column:  # a title is a poor name
        chosen = [dataclasses.replace(chosen[0], name=file.name.rsplit(".", 1)[0])]
    return [_in_unit(spectrum, file).observation(file) for spectrum in chosen]


def read_spectra(where: Location, date_order: str | None = None) -> list[Spectrum]:
    """Every spectrum in a file of any format, in the file's order: fractions, or sr-1 for Rrs.

    `file#name` gives that one alone. Deviations, panels and the like are not spectra, and are left out.
    """
    file, choice = split_choice(where)
    spectra = _everything(file, date_order)
    chosen = [_named(file, spectra, choice)] if choice else targets_of(file, spectra)
    return [_in_unit(spectrum, file) for spectrum in chosen]


def read_one(
    file: Location, quantity: str | None = None, percent: bool = False, choice: str = "", date_order: str | None = None
) -> Spectrum:
    """The one spectrum that a file is about, or that `choice` or `file#name` picks."""
    file, after_mark = split_choice(file)
    if choice and after_mark and choice != after_mark:
        raise AvngError(f"{file}: both {after_mark[:60]!r} and {choice[:60]!r} are chosen from it; keep one")
    spectra = _everything(file, date_order)
    if choice := choice or after_mark:
        found = [_named(file, spectra, choice)]
    else:
        targets = targets_of(file, spectra)
        found = _main([spectrum for spectrum in targets if spectrum.quantity == quantity] or targets)
    if len(found) > 1:
        raise AvngError(f"{file}: holds {len(found)} spectra: {_choices(file, spectra, found)}")
    if not np.isfinite(found[0].values).any():
        raise AvngError(f"{file}: holds no valid measurement")
    return _in_unit(found[0], file, quantity, percent)


def read_bare_spectrum(
    file: Location, quantity: str | None = None, percent: bool = False, choice: str = "", date_order: str | None = None
) -> Observation:
    return read_one(file, quantity, percent, choice, date_order).observation(split_choice(file)[0])
