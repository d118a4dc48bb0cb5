"""What the page warns of: the verdicts of the lines behind an image, and what was logged while it was read."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from avng_dask.raster.image import Image
from avng_dask.raster.provenance import sources_of, warnings_of
from avng_dask.storage.memory import ROOT

_MOST_WARNINGS = 50


class _Collector(logging.Handler):
    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._usual = None if logger.hasHandlers() else logging.lastResort  # which any handler would silence

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage().replace(f"{ROOT}/", ""))
        if self._usual:
            self._usual.handle(record)


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    """Yields the list of the warnings that are logged meanwhile. They still reach the terminal."""
    logger = logging.getLogger("avng_dask")
    logger.addHandler(collector := _Collector(logger))
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)


def of_lines(image: Image) -> dict[str, Any]:
    """The verdict of each corrected line that the image is, or was made from, and their warnings."""
    sources = sources_of(image)
    warnings = warnings_of({"sources": sources, "inputs": []})
    if more := warnings[_MOST_WARNINGS:]:
        warnings = [*warnings[:_MOST_WARNINGS], f"`avng info` lists {len(more)} more."]
    return {"verdicts": [each["verdict"] for each in sources if each.get("verdict")], "warnings": warnings}
