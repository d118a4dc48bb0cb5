"""One line's way from delivery to product. Each stage finds what an earlier attempt finished, and skips it."""

from __future__ import annotations

import importlib
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from avng_dask.errors import AvngError, DamagedError, PassingError, is_permanent, is_worth_retrying, one_line
from avng_dask.io.deliveries import archive
from avng_dask.io.deliveries.delivery import Delivery
from avng_dask.io.deliveries.discovery import Candidate
from avng_dask.io.location import Location
from avng_dask.io.rasters.lookup import LookupTable
from avng_dask.io.stores import checkpoint, store
from avng_dask.io.stores.l1 import L1
from avng_dask.io.stores.product import Product, Run, write_arrays
from avng_dask.pipeline import contents, inputs, overview, survey
from avng_dask.pipeline.cluster import Tasks, connect
from avng_dask.pipeline.correct import Mapper, Written, correct_rows
from avng_dask.pipeline.inspection import check_magnitude, describe, mended
from avng_dask.pipeline.records import DELIVERY, REPROCESS, Ledger
from avng_dask.pipeline.scene import Solution
from avng_dask.pipeline.setup import check_named_files, load_setup, provenance, run_key
from avng_dask.pipeline.sources import check_picks_nothing, every_line, find_source, unpacked
from avng_dask.result import Result
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.settings import Settings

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


def _usable_lookup(reader: Delivery | L1) -> LookupTable | None:
    """The correction needs none, so a faulty table costs only the exports' grid."""
    try:
        return reader.read_lookup()
    except AvngError as error:
        log.warning("%s; exports will be resampled from latitude and longitude", error)
        return None


class LineJob:
    """Making one reads headers and a few rows, so most bad input is refused before a cluster is needed."""

    def __init__(self, source: Candidate | L1, out: Location, settings: Settings) -> None:
        self.source, self.out, self.settings = source, out, settings
        self.seconds: dict[str, float] = {}
        self._staging: Location | None = None
        self._solving: Future | None = None
        self._reader: Delivery | L1 | None = None
        self._setup: Setup | None = None
        self._loaded: inputs.Versions = {}
        out.check_can_hold_files()
        if isinstance(source, L1):
            self._reader, self.info = source, source.info
            if settings.radiance_units:
                self._check_units(source)
        elif not source.archive:
            self._inspect(source)

    def _inspect(self, found: Candidate) -> None:
        delivery = mended(found.open())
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
        self._loaded = self._loaded or inputs.versions(self.settings)
        self._setup = self._setup or load_setup(self.info, self.settings)
        return self._setup

    def _begin_run(self, l1: L1) -> Run:
        """Its key, its copies of the named files and the setup all come from one version of those files."""
        versions = inputs.versions(self.settings)
        if versions != self._loaded:
            self._loaded, self._setup, self._solving = versions, None, None
        run = Run(self.product.folder / run_key(l1, self.settings))
        inputs.keep(run, self.settings, versions)
        if self._setup is None and not store.is_sealed(run.l2):
            self._setup = load_setup(self.info, inputs.with_copies(run, self.settings))
        return run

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
        self._staging = self.out / ".staging" / f"{time.time():.0f}-{uuid.uuid4().hex}"
        tasks = self._tasks(client)

        def on_a_worker(file: Location, folder: Location, line: str | None) -> None:
            with self._stage("unpack"):
                tasks.gather("unpack", [tasks.submit("unpack", archive.unpack, file, folder, line)])

        with unpacked(packed, self._staging, on_a_worker) as found:
            self._inspect(found)

    def _current_l1(self) -> L1 | None:
        """None too if its metadata is damaged, which ingesting the delivery mends."""
        if not self.line:
            return None
        where = self.product.l1
        try:
            return L1.open(where)
        except DamagedError:
            return None

    def _is_of_source(self, l1: L1) -> bool:
        if isinstance(self.source, L1):
            return self.source.identity == l1.identity
        same_units = self.settings.radiance_units in (None, l1.info.radiance_units)
        return same_units and l1.source_fingerprint == self._fingerprint()

    def _is_source(self, l1: L1) -> bool:
        return isinstance(self.source, L1) and self.source.where == l1.where

    def _fingerprint(self) -> str:
        if isinstance(self.source, Candidate) and self.source.archive:
            return self.source.archive_fingerprint()
        assert self._reader is not None
        return self._reader.source_fingerprint if isinstance(self._reader, L1) else self._reader.fingerprint

    def ingest(self, client: Client, *, and_survey: bool = True, again: bool = False) -> L1:
        """The L1 that the line had stays whole, and current, until the new one is."""
        self._solving = None
        current = self._current_l1()
        is_finished = current is not None and not again and self._is_of_source(current)
        if current and is_finished and (self._is_source(current) or store.is_whole(current.where)):
            self.info = current.info
            self.product.generations.release(self._delivery())
            return current
        if isinstance(self.source, Candidate) and self.source.archive:
            self._unpack(client, self.source)
        assert self._reader is not None
        generations, delivery = self.product.generations, self._delivery()
        with self._stage("ingest"):
            where = generations.place_for(delivery)
            try:
                l1 = self._write_l1(client, self._reader, where, and_survey=and_survey)
            except AvngError as error:
                if is_permanent(error) and not store.is_sealed(where):
                    where.remove_tree()
                    generations.release(delivery)
                raise
            l1 = self._adopt(client, l1)
            generations.release(delivery)
        return l1

    def _delivery(self) -> str:
        """The same for all runs that would write the same L1."""
        return f"{self._fingerprint()} {self.info.radiance_units}"

    def _write_l1(self, client: Client, reader: Delivery | L1, where: Location, *, and_survey: bool) -> L1:
        tasks = self._tasks(client)
        setup = tasks.share(self.setup) if and_survey else None
        rows = survey.task_rows(self.info, self.settings.chunk_rows)
        futures = tasks.map(
            "ingest", survey.ingest_rows, rows, tasks.share(reader), tasks.share(self.info), where, setup
        )
        light = tasks.map("receipt", survey.without_surveys, futures)
        if and_survey:
            self._solving = tasks.submit("scene", survey.solve_ingested, setup, futures)
        importlib.import_module("zarr")  # while the workers are busy
        done = tasks.gather("ingest", light)
        files = reader.source_files if isinstance(reader, L1) else reader.files
        lookup = _usable_lookup(reader)
        if isinstance(reader, Delivery):
            reader.check_unchanged()
        l1 = L1(where, self.info, [each for part in done for each in part.checksums], files, self._fingerprint())
        l1.seal({key: size for part in done for key, size in part.receipts.items()}, lookup)
        return l1

    def _adopt(self, client: Client, new: L1) -> L1:
        """Makes `new` current. Data that were there already keep their address, and any damage there is mended."""
        current = self._current_l1()
        if current is None or current.where == new.where or current.identity != new.identity:
            self.product.generations.make_current(new.where)
            return new
        try:
            mended_l1 = self._write_l1(client, new, current.where, and_survey=False)
        except DamagedError as error:  # a racing run finished the same copy, and removed its source
            raise PassingError(str(error)) from None
        store.remove(new.where)
        return mended_l1

    def correct(self, client: Client, l1: L1) -> Run:
        try:
            return self._correct(client, l1)
        except DamagedError as error:
            if self._is_source(l1):
                raise
            log.warning("%s; ingesting the line again", error)
            return self._correct(client, self.ingest(client, again=True))

    def _correct(self, client: Client, l1: L1) -> Run:
        run = self._begin_run(l1)
        solving, self._solving = self._solving, None
        saved = run.folder / "scene.npz"
        if run.overview.entry() and store.is_whole(run.l2):
            saved.remove()  # an attempt may have ended just short of this
            return run
        tasks, rows = self._tasks(client), survey.task_rows(self.info, self.settings.chunk_rows)
        setup, source = tasks.share(self.setup), tasks.share(l1)
        with self._stage("scene"):
            if not isinstance(solution := checkpoint.load(saved), Solution):
                if solving is None:
                    surveys = tasks.map("survey", survey.survey_rows, rows, source, setup)
                    solving = tasks.submit("scene", survey.solve_ingested, setup, surveys)
                solution = tasks.gather("scene", [solving])[0]
                checkpoint.save(saved, solution)
        del solving
        self.close()
        with self._stage("correct"):
            mapper = tasks.submit("tables", Mapper.of, setup, tasks.share(solution))
            futures = tasks.map("correct", correct_rows, rows, source, mapper, run.l2)
            importlib.import_module("avng_dask.pipeline.publish")  # while the workers are busy
            blocks = [block for part in tasks.gather("correct", futures) for block in part]
            self._seal(run, l1, solution.scene, blocks)
        saved.remove()
        return run

    def _seal(self, run: Run, l1: L1, scene: Scene, blocks: list[Written]) -> None:
        write_arrays(run.overview, overview.of_line([block.overview for block in blocks], l1.info, scene))
        made_from = provenance(l1.info, l1.identity, inputs.with_copies(run, self.settings))
        attrs = contents.attributes(l1.info, inputs.as_stored(self.settings), scene, made_from, l1.source_files)
        receipts = {key: size for block in blocks for key, size in block.receipts.items()}
        arrays = contents.pixel_arrays(self.setup).values()
        store.seal(run.l2, arrays, receipts, contents.small_arrays(self.setup, scene), attrs)

    def publish(self, run: Run, *, list_out: bool = True) -> dict[str, Any]:
        """Returns the report's figures."""
        from avng_dask.pipeline import listings, publish
        from avng_dask.validation.readers import read_beside

        with self._stage("publish"):
            warnings: list[str] = []
            if isinstance(self.source, Candidate):
                observations, warnings = read_beside(self.source.folder, self.settings.date_order)
                if observations:
                    publish.add_field_data(run, observations, self.settings)
            report = publish.write_report(run, warnings, and_commit=True)
            if list_out:
                listings.update_listings(self.out, self.line)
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
    return _process(find_source(source, settings), out, settings)


def process_lines(source: Location, out: Location, settings: Settings) -> list[Result]:
    """Every line in turn. One that fails does not stop the rest, and is raised at the end."""
    check_picks_nothing(source, settings)
    out.check_can_hold_files()
    results, failures = [], []
    for found in every_line(source, settings):
        try:
            results.append(_process(found, out, settings))
        except AvngError as error:
            log.warning("%s", error)
            failures.append(one_line(error))
    if failures:
        count = f"{len(failures)} of {len(failures) + len(results)} lines"
        raise AvngError(f"{source}: {count} failed, and {len(results)} were published; the first: {failures[0]}")
    return results


def _process(found: Candidate | L1, out: Location, settings: Settings) -> Result:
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
