"""Trying a stage again after a fault that may pass."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from avng_dask.errors import is_worth_retrying, one_line

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

RETRY_DELAYS_S = (1, 4, 10, 30, 60)
"""Before each new attempt at a stage."""

_RETRIES_WITHOUT_PREFECT = 3  # someone is waiting


def with_retries(attempt: Callable[[], Outcome]) -> Outcome:
    """Calls `attempt` again, a few times, while it fails in a way that may pass."""
    for delay in RETRY_DELAYS_S[:_RETRIES_WITHOUT_PREFECT]:
        try:
            return attempt()
        except Exception as error:
            if not is_worth_retrying(error):
                raise
            log.warning("%s; trying again in %d s", one_line(error), delay)
            time.sleep(delay)
    return attempt()
