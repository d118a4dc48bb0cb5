"""Field files, recognised by their content."""

from __future__ import annotations

import dataclasses
import math
import re
from functools import partial

from avng_dask.errors import AvngError
from avng_dask.formats.field import photometers, radcalnet, soundings, spectra, spectrometers, stations
from avng_dask.formats.field.observation import Interpretation, Observation
from avng_dask.formats.libraries.envi import is_sli, sli_spectra
from avng_dask.formats.tables.sniffer import OLD_WORKBOOK_MARK, WORKBOOK_MARK, Source, looks_like_text, split_choice
from avng_dask.storage import naming
from avng_dask.storage.location import Location

_FIELD_SUFFIX = re.compile(
    r"\.(csv|tsv|txt|log|xlsx|sb|html?|(oneill_|tot_)?lev\d\d|oneill_\d\d|dbf|all|aod|cad|sig|sed|input|output)$",
    re.IGNORECASE,
)
_HEAD_BYTES = 4096


class _UnplacedError(AvngError):
    """Not a field file that says where it was measured."""


def read_field_file(
    file: Location, date_order: str | None = None, *, placed_only: bool = False, with_optics: bool = False
) -> list[Observation]:
    """The observations in one file, or in `file#name`. A raster gives one observation, of the kind "cube".

    With `placed_only`, spectra that say nothing of where they were taken are refused. `with_optics` adds the
    aerosol's Angstrom exponent and single-scattering albedo, which serve only as prior evidence.
    """
    found = _observations(*split_choice(file), date_order, placed_only, with_optics)
    if not found:
        raise AvngError(f"{file}: holds no valid measurement")
    return [dataclasses.replace(observation, given_in=str(file)) for observation in found]


def _in_a_table(source: Source, with_optics: bool) -> list[Observation] | None:
    readers = (
        partial(photometers.read_aeronet, with_optics=with_optics),
        partial(photometers.read_microtops, with_optics=with_optics),
        partial(soundings.read_wyoming_csv),
        partial(stations.read_stations, with_optics=with_optics),
    )
    return next((found for read in readers if (found := read(source)) is not None), None)


def _observations(
    file: Location, choice: str, date_order: str | None, placed_only: bool, with_optics: bool
) -> list[Observation]:
    if is_sli(file):
        return spectra.observations(file, sli_spectra(file), choice)
    if _is_cube(file):
        return [Observation(file.name, "reflectance", "cube", str(file), interpretation=Interpretation("cube"))]
    source = Source(file, date_order)
    if not choice and (found := radcalnet.read_radcalnet(source) or soundings.read_wyoming_list(source)):
        return found
    if photometers.is_langley_fit(source):
        raise _UnplacedError(
            f"{file}: this Langley fit gives an AOD of {photometers.aod_at_550(photometers.langley_aods(source)):.3f} "
            "at 550 nm, but no place or time; list it in a table with the columns latitude, longitude, time, "
            "quantity (aod550) and file"
        )
    try:
        own = spectra.in_own_format(source)
    except AvngError:
        if placed_only and not _says_position(source):  # a library's spectrum, say, that no table asks for
            raise _UnplacedError(f"{file}: not a field file with positions") from None
        raise
    if own is None and not choice and (found := _in_a_table(source, with_optics)) is not None:
        return found
    if placed_only and not any(math.isfinite(spectrum.fix.latitude) for spectrum in own or []):
        raise _UnplacedError(f"{file}: not a field file with positions")
    return spectra.observations(file, spectra.in_plain_table(source) if own is None else own, choice)


def _says_position(source: Source) -> bool:
    return any(re.search(r"(?i)latitude\W.*[1-9]", line) for line in source.head)


def _is_image(file: Location) -> bool:
    from avng_dask.raster.opening import is_image  # which is slow to import

    return is_image(file)


def _is_cube(file: Location) -> bool:
    """Whether `file` is a raster. A lost header or a broken folder counts, so that its reader names the fault."""
    return naming.is_header(file.name) or file.name == "item.json" or file.is_folder() or _is_image(file)


def is_field_file(where: Location) -> bool:
    """Whether a file's first bytes are those of field data. A delivery may be too large to read whole."""
    file, _ = split_choice(where)
    if not file.entry() or naming.is_archive(file.name) or file.name.lower().endswith(".zip"):
        return False
    if is_sli(file):
        return True
    if _is_cube(file) or naming.is_netcdf(file.name):
        return False
    with file.open() as stream:
        head = stream.read(_HEAD_BYTES)
    is_written = bool(head.strip(b"\0")) and looks_like_text(head)
    return is_written or spectrometers.is_asd_binary(head) or head.startswith((WORKBOOK_MARK, OLD_WORKBOOK_MARK))


def _once_each(found: list[Observation]) -> list[Observation]:
    """Without repeats: a spectrum that a table lists counts as the table has it, and not again as its own file."""

    def is_listed(observation: Observation) -> bool:
        file = observation.interpretation.file
        return bool(file) and observation.given_in != file and not observation.given_in.startswith(f"{file}#")

    listed = {observation.interpretation.file for observation in found if is_listed(observation)}
    return [
        observation for observation in found if is_listed(observation) or observation.interpretation.file not in listed
    ]


def read_given(files: list[Location], date_order: str | None) -> list[Observation]:
    """The observations in the files that a user names. A folder that is no raster stands for its field files."""
    found = []
    for file in files:
        if file.is_folder() and not _is_image(file):
            inside, faults = read_folder(file, date_order)
            if faults or not inside:
                raise AvngError(
                    _not_used(next(iter(faults.values()))) if faults else f"{file}: holds no field file with positions"
                )
            found += inside
        else:
            found += read_field_file(file, date_order)
    return _once_each(found)


def has_field_suffix(name: str) -> bool:
    """Whether `read_beside` would look at a file of this name."""
    return bool(_FIELD_SUFFIX.search(name))


def read_beside(folder: Location, date_order: str | None) -> tuple[list[Observation], dict[str, str]]:
    """Field files in a delivery's folder and its `field` folder, and a warning for each broken one, by its name."""
    found, faults = read_folder(folder, date_order)
    advice = "Mend it, and add it with `avng validate`."
    return found, {name: f"{_not_used(fault)}. {advice}" for name, fault in faults.items()}


def _not_used(fault: AvngError) -> str:
    return f"A field file was not used: {fault}"


def read_folder(
    folder: Location, date_order: str | None, *, with_optics: bool = False
) -> tuple[list[Observation], dict[str, AvngError]]:
    """The placed observations in a folder and its `field` folder, and the error of each broken file, by its name."""
    found, faults = [], {}
    for place in (folder, folder / "field"):
        for name in sorted(place.files(depth=1)):
            is_read = has_field_suffix(name) or (with_optics and name.lower().endswith(".ssa"))
            if is_read and not naming.is_hidden(name) and not name.startswith("~$"):
                if name.endswith(".output") and (place / f"{name.removesuffix('.output')}.input").entry():
                    continue  # RadCalNet's pair share one atmosphere
                try:
                    found += read_field_file(place / name, date_order, placed_only=True, with_optics=with_optics)
                except _UnplacedError:
                    continue
                except AvngError as error:
                    faults[(place / name).url.removeprefix(f"{folder}/")] = error
    return _once_each(found), faults
