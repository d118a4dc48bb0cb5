import time
from unittest import mock

import avng_dask
from avng_dask.campaign.inbox import Watcher
from avng_dask.campaign.ledger import Ledger
from avng_dask.campaign.uploads import list_inbox
from tests.support import small_scene
from tools.scenes import LINE

FIRST, SECOND, FAR = LINE, "ang20160211t061239", "ang20160212t061239"


def flat_scene(east=0.0):
    """The small scene on level ground, moved east by so many degrees."""
    scene = small_scene()
    scene.loc[:, 2] = scene.loc[0, 2, 0]
    scene.loc[:, 0] += east
    return scene


def publish_three(folder, cluster):
    """An OUT of two lines that overlap by half, and a poor one 100 km away."""
    far = small_scene()
    far.loc[:, 0] += 1
    for line, scene in ((FIRST, flat_scene()), (SECOND, flat_scene(4 * 4.9e-5)), (FAR, far)):
        avng_dask.process(scene.write(folder / line, line), folder / "out", aod=0.2, **cluster)
    return folder / "out"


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
        fingerprint = list_inbox(self.place, self.out).uploads[line].fingerprint()
        with mock.patch("avng_dask.campaign.ledger.time", self), Ledger(self.out).tracking(line, fingerprint):
            if error:
                raise error
            (self.out / line / "item.json").write("{}")
