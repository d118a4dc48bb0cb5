"""The whole service on a real Prefect server, Dask cluster and S3 server. Each starts once, so the tests are long."""

import json
import os
import random
from pathlib import Path
from urllib.parse import quote_plus

import pytest

import avng_dask
from avng_dask.storage.location import Location
from tests.flows.conftest import TOKEN, ask_prefect, post, records
from tests.support import avng, digests, small_scene, upload
from tools.scenes import LINE

pytestmark = pytest.mark.slow

EARLY, BROKEN = "ang20160101t050000", "ang20160102t050000"


def status(out):
    return {line["flight_id"]: line for line in avng_dask.status(str(out))} if out.is_folder() else {}


def state(out, line):
    return status(out).get(line, {}).get("state")


def test_uploads_and_events(serve, s3, proxy, aws, queue, tmp_path, browser):
    inbox, out = s3 / "in box", s3 / "out"
    upload(small_scene().write(tmp_path / "early", EARLY), inbox)
    further = small_scene()
    further.loc[:, 1] -= 0.01
    upload(further.write(tmp_path / "further", EARLY), inbox / "second piece")
    broken = small_scene()
    broken.radiance *= 100
    upload(broken.write(tmp_path / "broken", BROKEN), inbox)
    service = serve(inbox, out, "--sweep-seconds", 3600, "--queue", queue)
    assert (
        all(address.startswith("http://127.0.0.1:") for address in service.addresses.values())
        and len(service.addresses) == 3
    )
    service.wait_for(lambda: (state(out, EARLY), state(out, BROKEN)) == ("done", "failed"), "the lines uploaded before")
    assert state(out, f"{EARLY}_p2") == "done"
    assert "too high" in status(out)[BROKEN]["reason"]

    prefix = inbox.url.split("/", 3)[3]
    assert service.notify(f"{prefix}/x", token=None)[0] == service.notify(f"{prefix}/x", token="wrong")[0] == 401
    assert [post(service.addresses["S3 events"], body, TOKEN)[0] for body in (b"{", {"Records": [1]}, [])] == [400] * 3
    assert service.notify("elsewhere/x")[1] == service.notify(f"{prefix}/x", bucket="other")[1] == {"accepted": 0}

    def by_post(key):
        assert service.notify(key) == (200, {"accepted": 1})

    def by_queue(key):
        aws("sqs").send_message(QueueUrl=queue, MessageBody=json.dumps(records(key)))

    def send(scene, tell):
        files = sorted(scene.write(tmp_path / "line").iterdir())
        for file in random.Random(3).sample(files, len(files)):
            (inbox / "day 2" / file.name).write(file.read_bytes())
            for _ in range(3):
                tell(quote_plus(f"{prefix}/day 2/{file.name}"))

    send(small_scene(), by_post)
    service.wait_for(lambda: state(out, LINE) == "done", "the uploaded line")
    first = status(out)[LINE]["run_key"]
    send(small_scene().noisy(9), by_queue)
    service.wait_for(lambda: status(out)[LINE]["run_key"] != first, "the corrected upload")
    service.wait_for(
        lambda: all(run["state_type"] in ("COMPLETED", "FAILED") for run in service.runs()), "the runs' end"
    )
    assert sorted(run["name"] for run in service.runs()) == [EARLY, BROKEN, LINE, LINE]
    whole = [seen for seen in proxy.requests if seen.key == f"{prefix}/" and "delimiter" not in seen.query]
    assert len(whole) == 1, "only the first sweep lists the whole inbox"
    assert any(
        f"[Report]({(out / LINE / first / 'report.html').browser_address})" in artifact["data"]
        and "median aod550" in artifact["data"]
        for artifact in service.prefect("artifacts")
    )

    (schedule,) = [found for found in service.prefect("deployments") if found["schedules"]]
    ask_prefect(
        f"{service.addresses['Prefect UI']}/api/deployments/{schedule['id']}/create_flow_run",
        {"state": {"type": "SCHEDULED"}},
    )
    service.wait_for(
        lambda: any("| current | 3 |" in artifact["data"] for artifact in service.prefect("artifacts")), "reprocessing"
    )

    everything = (
        json.dumps([service.prefect(kind) for kind in ("flow_runs", "deployments", "logs", "artifacts")])
        + service.log.read_text()
    )
    assert TOKEN not in everything and os.environ["AWS_SECRET_ACCESS_KEY"] not in everything
    with browser as chromium:
        page = chromium.new_page(viewport={"width": 1280, "height": 1600})
        page.goto(service.addresses["Prefect UI"] + "/runs")
        page.get_by_text(EARLY).first.wait_for()
        page.goto(service.addresses["Dask dashboard"])
        assert page.title().startswith("Dask")
    assert service.end() == [] and service.process.returncode == 0


def test_the_service_killed_mid_line(serve, landscape_line, landscape_product, tmp_path):
    out, line = Location.of(tmp_path / "out"), Path(landscape_product.product).name
    service = serve(landscape_line, out)
    service.wait_for((out / line / "l1.zarr" / "zarr.json").entry, "L1", pause=0.005)
    assert service.end("kill") == []
    assert not (out / line / "item.json").entry()
    l1 = (out / line / "l1.zarr").files()
    service.start().wait_for((out / line / "item.json").entry, "the product")
    assert digests(avng_dask.info(str(out / line))["l2"]) == digests(landscape_product.l2)
    assert (out / line / "l1.zarr").files() == l1


def test_demo(tmp_path):
    run = avng("demo", "--json", cwd=tmp_path)
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    assert "Flow run" in run.stderr and avng_dask.info(json.loads(run.stdout)["product"])["simulated"]
