"""The spectra in a file of any format, and the choice of one among them."""

from __future__ import annotations

import dataclasses
from collections import Counter

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field import radcalnet, seabass, spectrometers
from avng_dask.formats.field.observation import Observation
from avng_dask.formats.libraries import ecostress_usgs
from avng_dask.formats.libraries.envi import is_sli, sli_spectra
from avng_dask.formats.libraries.spectrum import Spectrum
from avng_dask.formats.tables.cells import key
from avng_dask.formats.tables.layout import NoTableError
from avng_dask.formats.tables.sniffer import Source, split_choice
from avng_dask.formats.tables.spectra import Relevance, table_spectra
from avng_dask.storage.location import Location

_FORMATS = (
    spectrometers.read_asd_binary,
    spectrometers.read_asd_export,
    seabass.read_seabass,
    spectrometers.read_sig,
    spectrometers.read_sed,
    radcalnet.read_radcalnet_spectra,
    ecostress_usgs.read_ecostress,
    ecostress_usgs.read_usgs_columns,
    ecostress_usgs.read_usgs_record,
)
_LARGEST_TYPICAL = {"reflectance": 1.5, "rrs": 0.2}
_LISTED_CHOICES = 8


def in_own_format(source: Source) -> list[Spectrum] | None:
    """The spectra of an instrument's or a published library's file; None if no such format recognises it."""
    return next((found for read in _FORMATS if (found := read(source)) is not None), None)


def in_plain_table(source: Source) -> list[Spectrum]:
    """The spectra of a text table, or of every sheet of a workbook."""
    sheets = []
    for sheet in source.sheets():
        try:
            sheets.append(table_spectra(sheet))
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
    if is_sli(file):
        return sli_spectra(file)
    source = Source(file, date_order)
    found = in_own_format(source)
    return in_plain_table(source) if found is None else found


def _labelled(spectra: list[Spectrum]) -> dict[str, Spectrum]:
    """The spectra by name, with a number after each name that recurs."""
    counts, seen, labelled = Counter(spectrum.name for spectrum in spectra), Counter[str](), {}
    for spectrum in spectra:
        seen[spectrum.name] += 1
        labelled[spectrum.name + (f" ({seen[spectrum.name]})" if counts[spectrum.name] > 1 else "")] = spectrum
    return labelled


def _choices(file: Location, spectra: list[Spectrum], among: list[Spectrum]) -> str:
    """For a message: the names of the spectra `among` a file's, and how to choose one."""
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
    """The spectra of targets, without ancillary columns such as a standard deviation or the reference panel."""
    targets = [spectrum for spectrum in spectra if spectrum.relevance is not Relevance.ANCILLARY]
    if spectra and not targets:
        raise AvngError(f"{file}: no column is plainly reflectance, among {_choices(file, spectra, spectra)}")
    if not any(np.isfinite(spectrum.values).any() for spectrum in targets):
        raise AvngError(f"{file}: holds no valid measurement")
    return targets


def _main(targets: list[Spectrum]) -> list[Spectrum]:
    main = [spectrum for spectrum in targets if spectrum.relevance is Relevance.MAIN]
    return main if len(main) == 1 else targets


def _in_unit(spectrum: Spectrum, file: Location, quantity: str | None = None, percent: bool = False) -> Spectrum:
    """A spectrum with the quantity and unit that the caller knows, refused if its values cannot be such."""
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
    """The observations that a file stands for when it is given directly: its chosen, main or every spectrum."""
    chosen = [_named(file, spectra, choice)] if choice else _main(targets_of(file, spectra))
    if len(chosen) == 1 and not choice and chosen[0].name == chosen[0].column:  # a title is a poor name
        chosen = [dataclasses.replace(chosen[0], name=file.name.rsplit(".", 1)[0])]
    return [Observation.of_spectrum(_in_unit(spectrum, file), file) for spectrum in chosen]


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
    """The one spectrum that a file is about, or that `choice` or `file#name` picks.

    `quantity` ("reflectance" or "rrs") and `percent` are what the caller knows of it. A unit that the file states comes
    first.
    """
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
    """As `read_one`, as an observation, which has a place and time only if the file gives them."""
    return Observation.of_spectrum(read_one(file, quantity, percent, choice, date_order), split_choice(file)[0])
