"""`--notify`: a message for each failure and each poor verdict, through Prefect's notification blocks.

The service sends them, and not the flows, so that the death of a flow is told too, and the address, which is often a
secret, never leaves this process. The blocks are not saved on the Prefect server.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from avng_dask.errors import AvngError, PassingError
from avng_dask.raster.products.listings import Listing
from avng_dask.raster.products.product import Run
from avng_dask.report.campaign import Row
from avng_dask.storage.location import Location

log = logging.getLogger("avng_dask.flows.notifying")

RETRY_S = 15
"""After a message could not be delivered."""

_LOGGERS_OF_ADDRESSES = ("apprise", "httpx", "httpcore", "urllib3")


def _block(address: str) -> Any:
    """Any address that Apprise knows, such as a Slack webhook's; and else a web address, to which JSON is posted."""
    from apprise import Apprise
    from prefect.blocks.notifications import AppriseNotificationBlock, CustomWebhookNotificationBlock

    for name in _LOGGERS_OF_ADDRESSES:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    if Apprise.instantiate(address):
        return AppriseNotificationBlock(url=address, notify_type="failure")  # type: ignore[arg-type]
    scheme, _, rest = address.partition("://")
    if scheme.lower() in ("http", "https") and rest.split("/")[0] and "{{" not in address:
        message = {"title": "{{subject}}", "message": "{{body}}"}
        return CustomWebhookNotificationBlock(name="avng", url=address, json_data=message)
    raise AvngError("--notify takes a webhook's https:// address, or one of Apprise's such as slack:// or mailto://")


class _Trouble(NamedTuple):
    row: Row
    kind: str
    cause: str
    """The same trouble has the same cause, and is told once."""

    @property
    def key(self) -> str:
        return f"{self.row.key} {self.kind}"


def _troubles(rows: Sequence[Row]) -> Iterator[_Trouble]:
    for row in rows:
        if row.failure:
            yield _Trouble(row, "failed", row.failure)
        if row.published and row.published.verdict == "poor":
            yield _Trouble(row, "poor", row.published.run_key)


class Notifier:
    """Tells of the troubles in `out`. What it has told is kept there under `name`, so a restart repeats nothing."""

    def __init__(self, address: str, out: Location, name: str) -> None:
        self._block, self._out = _block(address.strip()), out
        self._file = out / ".status" / "told" / f"{name}.json"
        self._started, self._retry_at = time.time(), 0.0
        self._told: dict[str, str] | None = None

    def _read_told(self, troubles: Sequence[_Trouble]) -> dict[str, str]:
        """At the first start, what went wrong before is not news, and an old archive must not cause a flood."""
        try:
            stored = self._file.read_json()
        except PassingError:
            raise
        except AvngError:  # damaged
            stored = None
        if isinstance(stored, dict):
            return stored
        old = {trouble.key: trouble.cause for trouble in troubles if trouble.row.since < self._started}
        self._file.write_json(old)
        return old

    def tell(self, rows: Sequence[Row]) -> int:
        """Sends a message for each new trouble, and returns how many are still to be sent."""
        troubles = list(_troubles(rows))
        told = self._told = self._read_told(troubles) if self._told is None else self._told
        # A line that is tried again has not recovered yet. One that has may be told of again.
        lasting = {trouble.key for trouble in troubles}
        lasting |= {f"{row.key} failed" for row in rows if row.state not in ("done", "stale")}
        if recovered := told.keys() - lasting:
            for key in recovered:
                del told[key]
            self._file.write_json(told)
        new = [trouble for trouble in troubles if told.get(trouble.key) != trouble.cause]
        while new and time.time() >= self._retry_at and self._send(new[0]):
            sent = new.pop(0)
            told[sent.key] = sent.cause
            self._file.write_json(told)
        return len(new)

    def _message(self, trouble: _Trouble) -> tuple[str, str]:
        """The subject and the body."""
        row = trouble.row
        if trouble.kind == "poor" and row.published:
            report = Run(self._out / row.key / row.published.run_key).report
            return f"avng: {row.name} is poor", "\n".join([*row.published.warnings, report.browser_address])
        return f"avng: {row.name} failed", f"{row.reason}\n{Listing.PAGE.within(self._out).browser_address}#{row.key}"

    def _send(self, trouble: _Trouble) -> bool:
        subject, body = self._message(trouble)
        try:
            with self._block.raise_on_failure():
                self._block.notify(body, subject)
        except Exception as error:  # its text may hold the address
            log.warning("A notification was not delivered (%s); trying again in %d s", type(error).__name__, RETRY_S)
            self._retry_at = time.time() + RETRY_S
            return False
        log.info("Notified: %s", subject)
        return True
