"""The file of a saved model: a NumPy .npz of plain arrays and one JSON header. Loading it runs no code."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster.provenance import Provenance
from avng_dask.storage import records
from avng_dask.storage.location import Location
from avng_dask.storage.records import jsonable
from avng_dask.storage.text import read_limited
from avng_dask.storage.zips import check_unpacked_size
from avng_dask.version import __version__

FORMAT_VERSION = 1
_HEADER = "avng_model"
_MAX_BYTES = 2**30


class SavedModel(NamedTuple):
    """What a model's file holds."""

    verb: str
    bands: Bands
    facts: dict[str, Any]
    """Plain values, whose meaning the verb knows."""
    arrays: Mapping[str, np.ndarray]
    is_of_radiance: bool = False
    provenance: Provenance | None = None
    """None in an earlier release's."""

    def to_bytes(self) -> bytes:
        header: dict[str, Any] = {"format_version": FORMAT_VERSION, "source": f"avng-dask {__version__}"}
        header |= {"verb": self.verb} | ({"quantity": "radiance"} if self.is_of_radiance else {})
        header |= {"facts": jsonable(self.facts), "provenance": self.provenance}
        arrays = {_HEADER: np.array(json.dumps(header)), "wavelength": self.bands.wavelength, "fwhm": self.bands.fwhm}
        return records.pack(arrays | dict(self.arrays), compressed=True)


def is_model(file: Location) -> bool:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def damaged(file: Location) -> AvngError:
    return AvngError(f"{file}: this model is damaged")


def read_saved(file: Location, verb: str | None = None) -> SavedModel:
    """Raises unless `file` is a whole model, and for `verb` if one is given."""
    try:
        content = read_limited(file, _MAX_BYTES)
        if not is_model(file):
            raise AvngError(f"{file}: is no model of avng-dask's; `--save-model` writes one")
        check_unpacked_size(zipfile.ZipFile(io.BytesIO(content)).infolist(), _MAX_BYTES, str(file))
        arrays = records.unpack(content)
        header = json.loads(str(arrays.pop(_HEADER)))
        if header["format_version"] > FORMAT_VERSION:
            raise AvngError(f"{file}: model format {header['format_version']} is from a newer avng-dask; upgrade")
        if verb not in (None, header["verb"]):
            raise AvngError(f"{file}: is a model for `avng {str(header['verb'])[:20]}`, and not for `avng {verb}`")
        bands, is_of_radiance = (
            Bands.of(arrays.pop("wavelength"), arrays.pop("fwhm")),
            header.get("quantity") == "radiance",
        )
        return SavedModel(header["verb"], bands, header["facts"], arrays, is_of_radiance, header.get("provenance"))
    except records.DAMAGE:
        raise damaged(file) from None
