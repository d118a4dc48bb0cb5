"""A campaign through the whole service, as its operator sees it."""

import json
import socket

import pytest
import requests
from distributed import Client

import avng_dask
from avng_dask.campaign.index import current_rows
from avng_dask.storage.location import Location
from avng_dask.storage.stages import Stage
from avng_flows.events import PendingNames, endpoint
from avng_flows.monitoring import Monitor
from avng_flows.notifying import Notifier
from avng_flows.server import serving
from tests.campaign.support import FAR, FIRST, SECOND, flat_scene
from tests.flows.conftest import TOKEN, ask_prefect
from tests.support import digests, refused, upload
from tools.proxy import UNAVAILABLE
from tools.servers import wait_for

pytestmark = pytest.mark.slow

SHORT = "ang20160301t061239"
BOX = (72.999, 22.999, 73.001, 23.001)
RECIPE = f"""
[[step]]
verb = "mosaic"
file = "site.zarr"
bbox = {list(BOX)}

[[step]]
verb = "derive"
layers = "ndvi"
file = "maps/{{line}}.tif"
"""


def states(out):
    return {line["flight_id"]: line["state"] for line in avng_dask.status(str(out))}


def current_run(out, line):
    """A recipe names its inputs by their runs, and so does the command in its outputs' provenance."""
    return str(out / line / avng_dask.info(str(out / line))["run_key"])


def test_five_uploads_end_in_the_right_states_everywhere(serve, s3, proxy, receiver, tmp_path, browser):
    inbox, out = s3 / "inbox", s3 / "out"
    for line, east in ((FIRST, 0), (SECOND, 2e-4), (FAR, 1), (SHORT, 2)):
        upload(flat_scene(east).write(tmp_path / line, line), inbox / line)
    (inbox / FAR / "settings.toml").write("aod = 0.33")
    (inbox / SHORT / f"{SHORT}_rdn_v2_img").write(bytes(5000))
    (inbox / "site.tar.gz").write(b"no id")
    (tmp_path / "recipe.toml").write_text(RECIPE)
    options = "--aod", 0.2, "--recipe", tmp_path / "recipe.toml", "--notify", f"json://{receiver.address}"
    service, unnamed = serve(inbox, out, *options), str(inbox / "site.tar.gz")
    service.wait_for(lambda: service.metrics()["avng_queue_age_seconds"] > 0, "a line that waits")

    wanted = {FIRST: "done", SECOND: "done", FAR: "done", SHORT: "failed", unnamed: "failed"}
    maps = [out / "maps" / f"{line}.tif" for line in (FIRST, SECOND, FAR)]
    service.wait_for(lambda: len(receiver.messages) >= 2 and all(map(Location.entry, maps)), "messages and maps", 1)
    service.wait_for(lambda: all(run["state_type"] in ("COMPLETED", "FAILED") for run in service.runs()), "the end", 1)
    assert states(out) == wanted and avng_dask.info(str(out / FAR))["settings"] == {"aod": 0.33}
    failed = sorted(run["state"]["message"] for run in service.runs() if run["state_type"] == "FAILED")
    assert len(failed) == 2 and "cut off" in failed[0] + failed[1] and "no flight id" in failed[0] + failed[1]
    assert {FIRST, SECOND, FAR, "site.zarr", f"{FAR}.tif"} <= {run["name"] for run in service.runs()}
    counts = {"lines:done": 3, "lines:failed": 2, "lines:running": 0, "stage_seconds_count:correct": 3}
    counts = {f"avng_{name}": count for name, count in (counts | {"queue_age_seconds": 0}).items()}
    service.wait_for(lambda: counts.items() <= service.metrics().items(), "the metrics")
    in_box = [current_run(out, line) for line in (FIRST, SECOND)]
    mosaic, by_hand = out / "site.zarr", avng_dask.mosaic(in_box, str(s3 / "hand.zarr"), bbox=BOX)
    assert sorted(d for name, d in digests(mosaic).items() if "zarr.json" not in name) == sorted(
        d for name, d in digests(by_hand.file).items() if "zarr.json" not in name
    )
    assert (out / "site.report.json").read() == (s3 / "hand.report.json").read()
    with browser as chromium:
        page = chromium.new_page()
        (tmp_path / "index.html").write_bytes((out / "index.html").read())
        page.goto((tmp_path / "index.html").as_uri())
        rows = [row.split("\t") for row in page.locator("#lines tbody tr").all_inner_texts()]
        assert {cells[1].split("\n")[0]: cells[2] for cells in rows} == wanted

    maps[0].remove()
    (schedule,) = [found for found in service.prefect("deployments") if found["schedules"]]
    nightly = f"{service.addresses['Prefect UI']}/api/deployments/{schedule['id']}/create_flow_run"
    ask_prefect(nightly, {"state": {"type": "SCHEDULED"}})
    service.wait_for(maps[0].entry, "the nightly run")
    assert avng_dask.info(str(out / FAR))["settings"] == {"aod": 0.33}

    assert service.get("/health").json()["ok"]
    proxy.rule = lambda _request: UNAVAILABLE
    service.wait_for(lambda: not service.get("/health").json()["store"], "the store's fault")
    assert service.get("/health").status_code == 503
    assert sorted(receiver.titles) == [f"avng: {SHORT} failed", f"avng: {unnamed} failed"]
    kept = [service.prefect(kind) for kind in ("flow_runs", "deployments", "logs", "artifacts", "block_documents")]
    assert receiver.SECRET not in json.dumps(kept) + service.log.read_text()


def test_the_service_killed_during_a_recipe(serve, campaign, receiver, tmp_path):
    (tmp_path / "recipe.toml").write_text(RECIPE)
    environment = {"AVNG_NOTIFY": f"http://{receiver.address}"}
    maps = campaign / "maps"
    with Stage(Location.of(maps / f"{FAR}.tif")) as rival:
        rival.take_turn()  # so that the recipe's last map is made, and cannot be put in place
        service = serve(tmp_path / "inbox", campaign, "--recipe", tmp_path / "recipe.toml", environment=environment)
        service.wait_for(lambda: list(maps.glob(f".avng-*/made/{FAR}.tif")), "the last map")
        assert service.end("kill") == [] and not (maps / f"{FAR}.tif").exists()
    finished = {file: file.stat().st_ino for file in (campaign / "site.zarr/zarr.json", maps / f"{FIRST}.tif")}

    service.start().wait_for(lambda: all(row.recipe for row in current_rows(Location.of(campaign))), "the recipe", 0.5)
    assert {file: file.stat().st_ino for file in finished} == finished
    for line in states(campaign):
        avng_dask.derive(current_run(campaign, line), by_hand := tmp_path / "hand" / f"{line}.tif", layers="ndvi")
        assert (maps / f"{line}.tif").read_bytes() == by_hand.read_bytes()
    assert sorted(file.name for file in maps.iterdir()) == sorted(file.name for file in (tmp_path / "hand").iterdir())
    assert set(states(campaign).values()) == {"done"} and receiver.messages == []

    scheduler = next(line.split()[-1] for line in service.log.read_text().splitlines() if "Dask scheduler" in line)
    with Client(scheduler, set_as_default=False) as client:
        client.retire_workers(list(client.nthreads()))
    service.wait_for(lambda: not service.get("/health").json()["cluster"], "the cluster's fault")
    assert service.get("/health").status_code == 503 and service.metrics()["avng_healthy:cluster"] == 0


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_each_trouble_is_told_once_even_if_the_receiver_was_down(scheme, campaign, receiver, monkeypatch, caplog):
    def notifier():
        return Notifier(f"{scheme}://{receiver.address}", Location.of(campaign), "ours")

    monkeypatch.setattr("avng_flows.notifying.RETRY_S", 0)
    caplog.set_level("DEBUG")
    fine, _, poor = current_rows(Location.of(campaign))
    assert notifier().tell([fine, poor]) == 0 and receiver.messages == [], "it was poor before the first start"
    failed = fine._replace(state="failed", failure="delivery 1", reason="{{name}} is cut off")
    poor = poor._replace(published=poor.published._replace(run_key="0" * 16))
    receiver.is_down = True
    assert notifier().tell([failed, poor]) == 2
    receiver.is_down = False
    retried = failed._replace(state="running", failure="")
    for row in (failed, failed, retried, failed):
        assert notifier().tell([row, poor]) == 0
    assert receiver.titles == [f"avng: {FIRST} failed", f"avng: {FAR} is poor"]
    assert (
        receiver.messages[0]["message"].startswith("{{name}} is cut off")
        and "terrain" in receiver.messages[1]["message"]
    )
    for row in (fine, failed):
        notifier().tell([row, poor])
    assert len(receiver.messages) == 3 and receiver.SECRET not in caplog.text


def test_an_address_that_nothing_can_send_to_is_refused_and_not_repeated(tmp_path):
    with refused("--notify takes") as refusal:
        Notifier("nonesuch://secret", Location.of(tmp_path), "ours")
    assert "secret" not in str(refusal.value)


def test_health_fails_while_a_part_fails_or_hangs(tmp_path):
    monitor = Monitor()
    watcher, app = monitor.part("watcher", limit_s=0.05), endpoint(PendingNames(Location.of(tmp_path)), TOKEN, monitor)
    with socket.create_server(("127.0.0.1", 0)) as listener, serving(app, listener):

        def health():
            answer = requests.get(f"http://127.0.0.1:{listener.getsockname()[1]}/health", timeout=30)
            return answer.status_code, answer.json()

        with pytest.raises(OSError, match="down"), watcher.working():
            raise OSError("down")
        assert health() == (503, {"ok": False, "watcher": False})
        with watcher.working():
            pass
        assert health() == (200, {"ok": True, "watcher": True})
        with watcher.working():
            wait_for(lambda: health()[0] == 503, "the round to be overdue")
