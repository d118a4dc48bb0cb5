"""What a large archive costs a search, a publishing and a browser. docs/speed.md explains the figures.

    python -m tests.benchmarks.archive SCRATCH [--lines 2300] [--s3]

One small line is corrected, and its metadata are copied under other flight ids, at other places. Each figure is the
median of five turns, beside the same for an archive of ten lines.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import shapely
from playwright.sync_api import sync_playwright

import avng_dask
from avng_dask.campaign.catalogue import update_listings
from avng_dask.engine.cluster import local_cluster
from avng_dask.storage.location import Location
from tests.campaign.support import flat_scene
from tools.proxy import Proxy
from tools.scenes import LINE
from tools.servers import S3Server, script

TURNS, FEW = 5, 10
SEARCH = ["--bbox", "70,10,71,11", "--start", "2016-01-01", "--verdict", "good,check", "--json"]


def footprint(number):
    """Of a line of 20 by 3 km, whose edges sway by 100 m as an aircraft rolls."""
    west, south = 70 + number % 50 * 0.1, 10 + number // 50 * 0.25
    edge = [(west + 0.001 * (step % 3 == 0), south + step * 0.006) for step in range(31)]
    return shapely.Polygon(edge + [(x + 0.03, y) for x, y in reversed(edge)])


def fill(out, product, lines):
    roots = ("item.json", "report.json", "thumbnail.png", ".zarr/zarr.json")
    kept = {name: (product / name).read() for name in product.files() if name.endswith(roots)}
    for number in range(lines):
        line, outline = f"ang{datetime(2016, 3, 1) + timedelta(hours=number):%Y%m%dt%H%M%S}", footprint(number)
        item = json.loads(kept["item.json"]) | {"id": line, "bbox": outline.bounds}
        item["geometry"] = shapely.geometry.mapping(outline)
        (out / line).write_many((kept | {"item.json": json.dumps(item).encode()}).items())
    update_listings(out)


def median_seconds(work):
    def once(turn):
        start = time.perf_counter()
        work(turn)
        return time.perf_counter() - start

    return round(statistics.median(map(once, range(TURNS))), 2)


def in_browser(page_file):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        painted = "() => new Promise(done => requestAnimationFrame(() => setTimeout(done)))"

        def act(action):
            return median_seconds(lambda turn: (action(turn), page.evaluate(painted)))

        return {
            "open_s": act(lambda _: page.goto(page_file.as_uri())),
            "sort_s": act(lambda _: page.click("th:has-text('AOD')")),
            "filter_s": act(lambda turn: page.fill("[name=text]", "ang201603" * (turn % 2))),
        }


def measure(out, scratch, lines, scheduler, proxy):
    fill(out, Location.of(scratch / "one" / LINE), lines)

    def publish(turn):
        line = f"ang2015010{turn + 1}t061239"
        avng_dask.process(flat_scene().write(scratch / line, line), str(out), aod=0.2, scheduler=scheduler)

    def command(*arguments):
        return median_seconds(lambda _: subprocess.run([script("avng"), *arguments], check=True, capture_output=True))

    figures = {"lines": lines, "search_command_s": command("status", str(out), *SEARCH)}
    figures["search_call_s"] = median_seconds(lambda _: avng_dask.status(str(out), bbox=(70, 10, 71, 11)))
    before = len(proxy.requests) if proxy else 0
    figures["process_s"] = median_seconds(publish)
    figures |= {"requests": (len(proxy.requests) - before) // TURNS} if proxy else {}
    figures["its_listing_s"] = median_seconds(lambda _: update_listings(out, "ang20150101t061239"))
    figures["page_mb"] = round((out / "index.html").entry().size / 1e6, 2)
    return figures | (in_browser(Path(out.url, "index.html")) if out.is_local else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--lines", type=int, default=2300)
    parser.add_argument("--s3", action="store_true", help="in a local SeaweedFS, and count the requests")
    given = parser.parse_args()
    scratch, root, proxy = given.scratch.resolve(), Location.of(given.scratch), None
    with ExitStack() as stack:
        if given.s3:
            (scratch / "s3").mkdir(parents=True)
            server = S3Server(scratch / "s3").start()
            stack.callback(server.stop)
            proxy, root = stack.enter_context(Proxy(server.url)), Location(f"s3://{server.BUCKET}")
            os.environ.update(server.environment | {"AWS_ENDPOINT_URL": proxy.url})
        scheduler = stack.enter_context(local_cluster(avng_dask.Settings(dashboard_address=""))).scheduler_address
        avng_dask.process(flat_scene().write(scratch / LINE), scratch / "one", aod=0.2, scheduler=scheduler)
        for lines in (FEW, given.lines):
            print(json.dumps(measure(root / f"out-{lines}", scratch, lines, scheduler, proxy)), flush=True)


if __name__ == "__main__":
    main()
