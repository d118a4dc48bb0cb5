import uuid

import pytest

from tools import soak, soak_verbs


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


@pytest.mark.slow
def test_a_slice_of_the_soak_of_verbs(s3_server, tmp_path):
    cases = ["export .hdr", "derive .zarr"]
    with soak_verbs.soaking_verbs(s3_server, tmp_path, seed=1, cases=cases) as running:
        for case in cases:
            running.trial(case, soak_verbs.DISK, soak_verbs.KILL)
            running.trial(case, soak_verbs.DISK, "I/O error")
            running.trial(case, soak_verbs.S3, "403")
    assert running.tally.violations == [] and running.tally.by_job == dict.fromkeys(cases, 3)


def test_the_soak_tells_a_mixture_from_an_output_that_lacks_a_part():
    old, new = {"a.img": "1", "a.hdr": "1"}, {"a.img": "2", "a.hdr": "2"}
    found = [old, new, {"a.img": "2"}, {"a.img": "2", "a.hdr": "1"}]
    assert [soak_verbs.judge(each, old, new) for each in found] == ["old", "new", "incomplete", "mixed"]
