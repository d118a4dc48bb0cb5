import uuid

import pytest

from tools import soak


@pytest.mark.slow
def test_a_slice_of_the_soak(s3_server):
    with soak.soaking(s3_server, uuid.uuid4().hex, seed=1) as running:
        running.withstand("redeliver", ["full disk", "403", soak.KILL, "503"])
        running.withstand("validate", ["failed listing", "lost reply", "cut-off reply"])
        running.withstand("reprocess", ["time-out", "full disk"])
        running.withstand("serve", ["failed listing", "503"])
        running.race("validate")
    assert running.tally.violations == []
    assert running.tally.by_job.keys() == {"redeliver", "validate", "reprocess", "serve"}
