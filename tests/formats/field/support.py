"""What the tests of field files share."""

from datetime import UTC, datetime

import numpy as np

from avng_dask.formats.field.reading import read_field_file
from avng_dask.storage.location import Location


def read(file, content=None, **options):
    if content is not None:
        file.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_field_file(Location.of(file), **options)


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def at(spectrum, nm):
    (index,) = np.flatnonzero(np.isclose(spectrum.wavelength, nm))
    return spectrum.values[index]
