"""One line's way from delivery to product. Each stage finds what an earlier attempt finished, and skips it."""

from __future__ import annotations

import dataclasses
import importlib
import json
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from avng_dask.errors import AvngError, DamagedError, IncompleteError, is_worth_retrying, one_line
from avng_dask.io.deliveries import archive
from avng_dask.io.deliveries.delivery import Delivery
from avng_dask.io.deliveries.discovery import Candidate, find_line, only_line
from avng_dask.io.location import Location
from avng_dask.io.stores import l2, store
from avng_dask.io.stores.l1 import L1
from avng_dask.io.stores.product import Product, Run, write_arrays
from avng_dask.pipeline import survey
from avng_dask.pipeline.cluster import Tasks, connect
from avng_dask.pipeline.correct import Corrected, Corrector, correct_rows, l2_arrays, overview_stride
from avng_dask.pipeline.inspection import check_magnitude, describe
from avng_dask.pipeline.records import DELIVERY, REPROCESS, Ledger
from avng_dask.pipeline.scene import Scene, solve_scene
from avng_dask.pipeline.setup import Setup, check_named_files, provenance, run_key
from avng_dask.result import Result
from avng_dask.retrieval.water import RRS_WINDOW_NM
from avng_dask.settings import Settings, science_choices
from avng_dask.version import __version__

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

RETRY_DELAYS_S = (1, 4, 10, 30, 60)
_ABANDONED_S = 86400


def with_retries(attempt: Callable[[], Outcome]) -> Outcome:
    """For runs outside Prefect, where someone is waiting: a few short delays."""
    for delay in RETRY_DELAYS_S[:3]:
        try:
            return attempt()
        except Exception as error:
            if not is_worth_retrying(error):
                raise
            log.warning("%s; trying again in %d s", one_line(error), delay)
            time.sleep(delay)
    return attempt()


def find_source(source: Location) -> Candidate | L1:
    if source.entry() is None:
        for place in (source, Product(source).l1):
            if l1 := L1.open(place):
                return l1
        if source.name.endswith(".zarr"):
            raise AvngError(f"{source}: not a whole L1 store: zarr.json is missing")
    return find_line(source)


class LineJob:
    """Making one reads headers and a few rows, so most bad input is refused before a cluster is needed."""

    def __init__(self, source: Candidate | L1, out: Location, settings: Settings) -> None:
        self.source, self.out, self.settings = source, out, settings
        self.seconds: dict[str, float] = {}
        self._staging: Location | None = None
        self._solving: Future | None = None
        self._reader: Delivery | L1 | None = None
        self._setup: Setup | None = None
        out.check_can_hold_files()
        if isinstance(source, L1):
            self._reader, self.info = source, source.info
            if settings.radiance_units:
                self._check_units(source)
        elif not source.archive:
            self._inspect(source.open())

    def _inspect(self, delivery: Delivery) -> None:
        self._reader, self.info = delivery, describe(delivery, self.settings)
        check_named_files(self.info, self.settings)

    def _check_units(self, l1: L1) -> None:
        start = l1.info.lines // 2 // l1.info.block_rows * l1.info.block_rows
        with np.errstate(all="ignore"):
            for _, block in survey.read_blocks(range(start, start + 1), l1, l1.info):
                check_magnitude(l1.where, block, l1.info, self.settings)

    @property
    def line(self) -> str:
        return self.info.line if self._reader or not isinstance(self.source, Candidate) else self.source.line

    @property
    def product(self) -> Product:
        return Product(self.out / self.line)

    @property
    def setup(self) -> Setup:
        self._setup = self._setup or Setup.of(self.info, self.settings)
        return self._setup

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start

    def _tasks(self, client: Client) -> Tasks:
        return Tasks(client, self.line, self.settings.progress)

    def _unpack(self, client: Client, packed: Candidate) -> None:
        """Into OUT, the one place that every worker can reach."""
        for folder in (self.out / ".staging").folders():
            if folder.name.split("-")[0].isdigit() and time.time() - int(folder.name.split("-")[0]) > _ABANDONED_S:
                folder.remove_tree()
        self.close()
        file = packed.root / str(packed.archive)
        folder = self._staging = self.out / ".staging" / f"{time.time():.0f}-{uuid.uuid4().hex}"
        inner, tasks = folder / (packed.line or "delivery"), self._tasks(client)
        with self._stage("unpack"):
            tasks.gather("unpack", [tasks.submit("unpack", archive.unpack, file, inner)])
        try:
            delivery = only_line(inner, inner.files()).open()
            self._inspect(dataclasses.replace(delivery, fingerprint=packed.fingerprint([str(packed.archive)])))
        except AvngError as error:
            # Name the archive, not the scratch folder; and what a whole archive lacks will never arrive.
            kind = AvngError if isinstance(error, IncompleteError) else type(error)
            raise kind(str(error).replace(str(inner), str(file))) from None

    def _finished_l1(self) -> L1 | None:
        l1 = L1.open(self.product.l1) if self.line else None
        if l1 is None:
            return None
        if isinstance(self.source, L1):
            if self.source.where == l1.where:
                return l1
            same = self.source.identity == l1.identity
        else:
            fingerprint = self.source.fingerprint([self.source.archive]) if self.source.archive else self._fingerprint()
            same = l1.source_fingerprint == fingerprint and self.settings.radiance_units in (
                None,
                l1.info.radiance_units,
            )
        return l1 if same and store.is_whole(l1.where) else None

    def _fingerprint(self) -> str:
        assert self._reader is not None
        return self._reader.source_fingerprint if isinstance(self._reader, L1) else self._reader.fingerprint

    def ingest(self, client: Client, *, and_survey: bool = True, again: bool = False) -> L1:
        self._solving = None
        if not again and (l1 := self._finished_l1()):
            self.info = l1.info
            return l1
        if isinstance(self.source, Candidate) and self.source.archive:
            self._unpack(client, self.source)
        reader, where, tasks = self._reader, self.product.l1, self._tasks(client)
        assert reader is not None
        with self._stage("ingest"):
            setup = tasks.share(self.setup) if and_survey else None
            (where / "zarr.json").remove()
            rows = survey.task_rows(self.info, self.settings.chunk_rows)
            futures = tasks.map(
                "ingest", survey.ingest_rows, rows, tasks.share(reader), tasks.share(self.info), where, setup
            )
            light = tasks.map("receipt", survey.without_surveys, futures)
            if and_survey:
                self._solving = tasks.submit("scene", solve_scene, setup, futures)
            importlib.import_module("zarr")  # while the workers are busy
            done = tasks.gather("ingest", light)
            files = reader.source_files if isinstance(reader, L1) else list(reader.files)
            if isinstance(self.source, Candidate) and not self.source.archive:
                self.source.check_unchanged(files)
            l1 = L1(where, self.info, [each for part in done for each in part.checksums], files, self._fingerprint())
            l1.seal({key: size for part in done for key, size in part.receipts.items()})
        return l1

    def correct(self, client: Client, l1: L1) -> Run:
        try:
            return self._correct(client, l1)
        except DamagedError as error:
            if isinstance(self.source, L1) and self.source.where == l1.where:
                raise
            log.warning("%s; ingesting the line again", error)
            return self._correct(client, self.ingest(client, again=True))

    def _correct(self, client: Client, l1: L1) -> Run:
        run = Run(self.product.folder / run_key(l1, self.settings))
        solving, self._solving = self._solving, None
        if run.overview.entry() and store.is_whole(run.l2):
            return run
        tasks, rows = self._tasks(client), survey.task_rows(self.info, self.settings.chunk_rows)
        setup, source, saved = tasks.share(self.setup), tasks.share(l1), run.folder / "scene.npz"
        with self._stage("scene"):
            if (scene := Scene.load(saved)) is None:
                if solving is None:
                    solving = tasks.submit(
                        "scene", solve_scene, setup, tasks.map("survey", survey.survey_rows, rows, source, setup)
                    )
                scene = tasks.gather("scene", [solving])[0]
                scene.save(saved)
        del solving
        self.close()
        with self._stage("correct"):
            corrector = tasks.submit("tables", Corrector.of, setup, tasks.share(scene))
            futures = tasks.map("correct", correct_rows, rows, source, corrector, run.l2)
            importlib.import_module("avng_dask.pipeline.publish")  # while the workers are busy
            blocks = [block for part in tasks.gather("correct", futures) for block in part]
            self._seal(run, l1, scene, blocks)
        saved.remove()
        return run

    def _seal(self, run: Run, l1: L1, scene: Scene, blocks: list[Corrected]) -> None:
        info = l1.info
        overview = {name: np.concatenate([block.overview[name] for block in blocks]) for name in blocks[0].overview}
        seconds, rrs_wavelength = overview["row_seconds"], info.bands.wavelength[info.bands.between(*RRS_WINDOW_NM)]
        timed = np.flatnonzero(np.isfinite(seconds))
        seconds = np.interp(np.arange(info.lines), timed, seconds[timed]) if len(timed) else np.zeros(info.lines)
        overview |= {name: scene.arrays[name] for name in ("example_surface", "example_apparent", "polishing_gain")}
        overview |= {
            "row_seconds": seconds,
            "rrs_wavelength": rrs_wavelength,
            "rrs_sum": overview["rrs_sum"] * l2.RRS_SCALE,
        }
        write_arrays(run.overview, overview | {"stride": np.array(overview_stride(info))})
        attrs: dict[str, Any] = {
            "Conventions": "CF-1.10",
            "title": f"{'SIMULATED s' if info.simulated else 'S'}urface reflectance of {info.line}",
            "source": f"avng-dask {__version__}",
            "avng_level": "L2",
            "format_version": l2.FORMAT_VERSION,
            "flight_id": info.line,
            "run_key": run.key,
            "source_files": l1.source_files,
            "wavelength_shift_nm": scene.facts["wavelength_shift_nm"],
            "aod_source": scene.facts["aod_source"],
            "settings": json.dumps(science_choices(self.settings)),
            "provenance": json.dumps(provenance(l1, self.settings)),
            "scene": json.dumps(scene.facts),
            "line_info": json.dumps(dataclasses.asdict(info)),
        }
        small = l2.small_arrays(
            info, rrs_wavelength, scene.arrays["aod550_box"], scene.arrays["polishing_gain"], seconds
        )
        receipts = {key: size for block in blocks for key, size in block.receipts.items()}
        store.seal(run.l2, l2_arrays(self.setup).values(), receipts, small, attrs)

    def publish(self, run: Run, *, list_out: bool = True) -> dict[str, Any]:
        """Returns the report's figures."""
        from avng_dask.pipeline import publish
        from avng_dask.validation.readers import read_beside

        with self._stage("publish"):
            warnings: list[str] = []
            if isinstance(self.source, Candidate):
                observations, warnings = read_beside(self.source.folder, self.settings.date_order)
                if observations:
                    publish.add_field_data(run, observations, self.settings)
            report = publish.write_report(run, warnings)
            publish.commit(run, report)
            if list_out:
                publish.update_listings(self.out)
        for warning in report["warnings"]:
            log.warning("%s: %s", self.line, warning)
        return report

    def result(self, run: Run) -> Result:
        return Result(str(run.product.folder), str(run.product.l1), str(run.l2), str(run.report), self.seconds)

    def close(self) -> None:
        if self._staging:
            self._staging.remove_tree()
            self._staging = None


def process_line(source: Location, out: Location, settings: Settings) -> Result:
    """Every stage, on Dask alone."""
    found = find_source(source)
    job = LineJob(found, out, settings)
    record = (found.fingerprint(), DELIVERY) if isinstance(found, Candidate) else ("", REPROCESS)
    with (
        connect(settings) as client,
        Ledger(job.out).tracking(job.line, *record) if job.line else nullcontext(),
        closing(job),
    ):
        run = with_retries(lambda: job.correct(client, job.ingest(client)))
        with_retries(lambda: job.publish(run))
    return job.result(run)
