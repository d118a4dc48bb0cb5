"""Sizes past which input is refused at once. All lie well above real deliveries."""

from avng_dask.errors import AvngError

HEADER_BYTES = 2**20
SAMPLES = 20_000
LINES = 500_000
BANDS = 2_000
LOOKUP_CELLS = 200_000_000
ARCHIVE_MEMBERS = 1_000
ARCHIVE_BYTES = 500 * 10**9
FIELD_FILE_BYTES = 500 * 10**6


def check_shape(name: object, lines: int, bands: int, samples: int) -> None:
    for label, count, limit in (("lines", lines, LINES), ("bands", bands, BANDS), ("samples", samples, SAMPLES)):
        if not 1 <= count <= limit:
            raise AvngError(f"{name}: {count} {label} is outside the limits of 1 to {limit:,}")
