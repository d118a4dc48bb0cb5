from avng_dask.errors import AvngError
from avng_dask.storage.text import FIELD_FILE_BYTES, HEADER_BYTES  # noqa: F401  # FORWARD

SAMPLES = 20_000
LINES = 500_000
BANDS = 2_000


def check_shape(name: object, lines: int, bands: int, samples: int) -> None:
    for label, count, limit in (("lines", lines, LINES), ("bands", bands, BANDS), ("samples", samples, SAMPLES)):
        if not 1 <= count <= limit:
            raise AvngError(f"{name}: {count} {label} is outside the limits of 1 to {limit:,}")
