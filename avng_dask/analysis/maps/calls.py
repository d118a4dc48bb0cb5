"""A verb's arguments: the files that they name, and the provenance that they give its output."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from avng_dask.analysis.maps.saved import read_saved
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import files_read
from avng_dask.formats.tables.sniffer import split_choice
from avng_dask.formats.vectors.shapes import separate_sources
from avng_dask.raster import provenance
from avng_dask.raster.image import Image
from avng_dask.raster.provenance import Provenance
from avng_dask.raster.sources import files_behind
from avng_dask.science import ScienceSettings
from avng_dask.settings import AnalysisSettings, Settings, explicit
from avng_dask.storage.location import Location

VALUE_SETTINGS = AnalysisSettings.model_fields.keys() - Settings.model_fields.keys() - {"overwrite"}
"""Those that say how a cube is read, and so change a map's values."""

_INPUT_OPTIONS = ("train", "test", "library", "samples", "metadata", "model", "zones", "at", "to")
_PLACES = str | os.PathLike | Location


def input_files(sources: Iterable[Any]) -> tuple[Location, ...]:
    """The files that a verb's arguments name or read, which no output may replace."""
    files: list[Location] = []
    for source in sources:
        if isinstance(source, list | tuple):
            files += input_files(source)
        elif isinstance(source, xr.Dataset | xr.DataArray):
            files += files_behind(source)
        elif isinstance(source, _PLACES):
            files.append(Location.of(source))
            with contextlib.suppress(AvngError, OSError):  # its reader will say what is wrong with it
                files += files_read(source)
    return tuple(files)


class Call(NamedTuple):
    """What the user asked for. `options` are by their Python names, with None or False for those not given."""

    verb: str
    subjects: Sequence[Any]
    options: Mapping[str, Any]
    settings: AnalysisSettings

    @property
    def other_inputs(self) -> dict[str, Any]:
        return {name: self.options[name] for name in _INPUT_OPTIONS if self.options.get(name) is not None}

    @property
    def _typed(self) -> str:
        given = explicit(self.settings)
        values = {name: given[name] for name in sorted(VALUE_SETTINGS & given.keys())}
        values |= {"mask": ",".join(self.settings.mask) or "none"} if "mask" in values else {}
        science = [f"{name}={given[name]}" for name in ScienceSettings.model_fields if name in given]
        return provenance.command(self.verb, self.subjects, {**self.options, **values, "set": science})

    def provenance(self, images: Sequence[Image]) -> Provenance:
        """`images` are the subjects, opened; none for a table of spectra. It logs their lines' warnings."""
        given = [(name, each) for name, value in self.other_inputs.items() for each in separate_sources(value)]
        named = [each for _, each in given if isinstance(each, _PLACES)]
        named += [] if images else [each for one in self.subjects for each in separate_sources(one)]
        files = [split_choice(file)[0] for file in input_files(each for each in named if isinstance(each, _PLACES))]
        objects = [(name, each) for name, each in given if not isinstance(each, _PLACES)]
        made = provenance.provenance_of(self._typed, images, files, objects)
        for each in made["inputs"]:
            if "model" in self.other_inputs and each.get("file") == str(Location.of(self.options["model"])):
                each |= {"provenance": fitted} if (fitted := read_saved(Location.of(each["file"])).provenance) else {}
        provenance.log_warnings(made)
        return made
