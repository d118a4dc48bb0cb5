import time
from unittest import mock

import avng_dask
from avng_dask.campaign.inbox import Watcher
from avng_dask.campaign.ledger import Ledger
from avng_dask.formats.deliveries.discovery import group_lines
from tools.scenes import LINE


class Inbox:
    """A watcher whose clock the test moves, and whose runs the test ends."""

    def __init__(self, root, concurrency=2):
        self.place, self.out, self.started, self.ahead = root / "in", root / "out", [], 0
        self.watcher = Watcher(
            self.place,
            self.out,
            avng_dask.Settings(),
            concurrency,
            self.started.append,
            self.time,
        )

    def time(self):
        return time.time() + self.ahead

    def look(self, after=0):
        self.ahead += after
        self.watcher.look()
        return list(self.started)

    def run(self, line=LINE, error=None):
        fingerprint = group_lines(self.place, self.place.files())[line].fingerprint()
        with mock.patch("avng_dask.campaign.ledger.time", self), Ledger(self.out).tracking(line, fingerprint):
            if error:
                raise error
            (self.out / line / "item.json").write("{}")
