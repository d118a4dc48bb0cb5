"""One line's way from delivery to product. Each stage finds what an earlier attempt finished, and skips it.

Where the survey needs only a tenth of the rows and can read them alone, one pass then writes both L1 and L2.
Otherwise the survey reads every block, L1 is written while it does, and the correction reads that.
"""

from __future__ import annotations

import importlib
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from distributed import Client

from avng_dask.correction import contents, inputs, overview, runs, saved_scene, survey
from avng_dask.correction.correct import Mapper, Written, correct_rows
from avng_dask.correction.ingest import Origin, Reading, adopt, new_l1
from avng_dask.correction.intake import Intake
from avng_dask.correction.scene import Solution, is_thinned, needs_no_other_rows
from avng_dask.correction.setup import load_setup, provenance
from avng_dask.correction.survey import Receipt
from avng_dask.engine.cluster import Tasks
from avng_dask.errors import AvngError, DamagedError, is_worth_retrying, one_line
from avng_dask.formats.deliveries import archive
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.l1 import L1, GeometryStore, identity
from avng_dask.raster.products.product import Product, Run, write_arrays
from avng_dask.result import Result
from avng_dask.retrieval.rows import line_seconds
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.settings import Settings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")

RETRY_DELAYS_S = (1, 4, 10, 30, 60)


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


class LineJob:
    """Making one reads headers and a few rows, so most bad input is refused before a cluster is needed."""

    def __init__(self, source: Candidate | L1, out: Location, settings: Settings) -> None:
        out.check_can_hold_files()
        self.source, self.out, self.settings = source, out, settings
        self.seconds: dict[str, float] = {}
        self._intake = Intake(source, out, settings)
        self._setup: Setup | None = None
        self._loaded: inputs.Versions = {}
        self._surveyed: Reading | None = None
        self._claimed: Run | None = None
        self._tried: Origin | None = None

    @property
    def line(self) -> str:
        return self._intake.line

    @property
    def info(self) -> LineInfo:
        return self._intake.info

    @property
    def product(self) -> Product:
        return self._intake.product

    @property
    def setup(self) -> Setup:
        self._loaded = self._loaded or inputs.versions(self.settings)
        self._setup = self._setup or load_setup(self.info, self.settings)
        return self._setup

    def _notice_new_inputs(self) -> None:
        """A run's key, its copies of the named files and the setup all come from one version of those files."""
        versions = inputs.versions(self.settings)
        if versions != self._loaded:
            self._loaded, self._setup, self._surveyed = versions, None, None

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    @property
    def _rows(self) -> list[range]:
        return survey.task_rows(self.info, self.settings.chunk_rows)

    def _tasks(self, client: Client) -> Tasks:
        return Tasks(client, self.line, self.settings.progress)

    def _origin(self, client: Client) -> Origin:
        def on_a_worker(file: Location, folder: Location, line: str | None) -> None:
            with self._stage("unpack"):
                tasks = self._tasks(client)
                tasks.gather("unpack", [tasks.submit("unpack", archive.unpack, file, folder, line)])

        return self._intake.origin(on_a_worker)

    def _write_l1(self, tasks: Tasks, origin: Origin, setup: Setup | None) -> L1:
        with new_l1(self.product, origin) as copy:
            reading = origin.read_whole(tasks, self._rows, copy, setup)
            self._surveyed = reading if setup else self._surveyed
            return adopt(self.product, origin.commit(copy, reading.receipt), tasks, self._rows)

    def ingest_alone(self, client: Client) -> L1:
        if finished := self._intake.finished_l1():
            return finished
        origin = self._origin(client)
        with self._stage("ingest"):
            return self._write_l1(self._tasks(client), origin, None)

    def ingest(self, client: Client, *, again: bool = False) -> Origin | Run:
        """The first reading, for `correct` to go on from. A Run is one that kept no L1, and is finished."""
        self._surveyed = self._claimed = None
        self._notice_new_inputs()
        if not again and (finished := self._intake.finished_l1()):
            return Origin.of(finished)
        if not self.settings.keep_l1 and (run := self._finished_without_l1()):
            return run
        origin, tasks = self._origin(client), self._tasks(client)
        with self._stage("ingest"):
            reader = origin.reader
            if isinstance(reader, Delivery) and reader.radiance.has_rows_apart and needs_no_other_rows(self.setup):
                self._surveyed = origin.read_thinned(tasks, survey.thinned_task_rows(self.info), self.setup)
                self._claimed = self._claim(origin, self._surveyed)
                if self._claimed:
                    return origin
            setup = None if self._surveyed else self.setup
            if self.settings.keep_l1:
                return Origin.of(self._write_l1(tasks, origin, setup))
            reading = origin.read_whole(tasks, self._rows, None, setup)
            origin.check_unchanged()
            self._surveyed = self._surveyed or reading
            return origin._replace(checksums=reading.receipt.checksums)

    def _finished_without_l1(self) -> Run | None:
        for run in self.product.runs() if self.line else ():
            if stored := self._intake.finished_geometry(run):
                made_from = provenance(stored.info, stored.identity, self.settings)
                if runs.is_made_from(run, made_from) and runs.is_finished(run):
                    self._end(run, unkept=stored.identity)
                    return run
        return None

    def _claim(self, origin: Origin, surveyed: Reading) -> Run | None:
        """The run under the key of the surveyed rows, unless that is taken."""
        origin.check_unchanged()
        seen = identity(self.info, surveyed.receipt.surveyed_checksums)
        run = runs.keyed(self.product, provenance(self.info, seen, self.settings))
        return run if runs.claim(run, origin.delivery) else None

    def _survey(self, tasks: Tasks, origin: Origin) -> Reading:
        if self._surveyed is None:
            with self._stage("scene"):
                self._surveyed = origin.read_whole(tasks, self._rows, None, self.setup, "survey")
        return self._surveyed

    def _run_for(self, tasks: Tasks, origin: Origin) -> Run:
        """Once all of the content is known."""
        self._notice_new_inputs()
        made_from = provenance(self.info, origin.identity, self.settings)
        if not is_thinned(self.info, self.settings):
            return runs.keyed(self.product, made_from)
        return (
            runs.sealed(self.product, made_from)
            or self._claim(origin, self._survey(tasks, origin))
            or runs.sealed(self.product, made_from)  # by a racing run, meanwhile
            or runs.keyed(self.product, made_from)
        )

    def correct(self, client: Client, origin: Origin | Run) -> Run:
        if origin is self._tried and origin.checksums is None:  # a pass that failed may yet have finished L1
            origin = self.ingest(client)
        elif isinstance(origin, Origin):
            self._tried = origin
        if isinstance(origin, Run):
            return origin
        try:
            return self._correct(self._tasks(client), origin)
        except DamagedError as error:
            if not isinstance(origin.reader, L1) or self._intake.is_source(origin.reader):
                raise
            log.warning("%s; ingesting the line again", error)
            again = self.ingest(client, again=True)
            return again if isinstance(again, Run) else self._correct(self._tasks(client), again)

    def _correct(self, tasks: Tasks, origin: Origin) -> Run:
        run = self._claimed or self._run_for(tasks, origin)
        inputs.keep(run, self.settings, self._loaded)
        is_kept = isinstance(origin.reader, L1) and origin.reader.where.parent == self.product.folder
        geometry = None if is_kept or self.settings.keep_l1 else origin.unwritten(GeometryStore, run.geometry)
        if origin.checksums is not None and runs.is_finished(run):
            if geometry and not self._intake.finished_geometry(run):
                origin.commit(geometry, origin.read_whole(tasks, self._rows, geometry, None).receipt)
        else:
            self._setup = self._setup or load_setup(self.info, inputs.with_copies(run, self.settings))
            solved = self._solve(tasks, origin, run)
            if is_kept:
                self.close()
            with self._stage("correct"):
                origin = self._write(tasks, origin, run, solved, geometry)
        self._end(run, unkept=origin.identity if geometry else None)
        return run

    def _solve(self, tasks: Tasks, origin: Origin, run: Run) -> Solution:
        if not (solution := saved_scene.load(run, self.info)):
            parts = self._survey(tasks, origin).parts
            with self._stage("scene"):
                solving = tasks.submit("scene", saved_scene.solve_into, run, tasks.share(self.setup), parts)
                solution = saved_scene.save(run, tasks.gather("scene", [solving])[0], self.info)
        self._surveyed = None
        return solution

    def _write(
        self, tasks: Tasks, origin: Origin, run: Run, solved: Solution, geometry: GeometryStore | None
    ) -> Origin:
        """The pass. What it copies is sealed before L2, so that a sealed L2 always has it."""
        writes_l1 = origin.checksums is None and geometry is None
        with new_l1(self.product, origin) if writes_l1 else nullcontext(geometry) as copy:
            mapper = tasks.submit("tables", Mapper.of, tasks.share(self.setup), tasks.share(solved))
            shared = tasks.share(origin.reader), mapper, run.l2, copy and tasks.share(copy)
            futures = tasks.map("correct", correct_rows, self._rows, *shared)
            for module in ("zarr", "avng_dask.correction.publish"):  # while the tasks seldom need the GIL
                importlib.import_module(module)
            blocks = [block for part in tasks.gather("correct", futures) for block in part]
            if copy:
                receipt = Receipt.join([block.copied for block in blocks if block.copied])
                if origin.checksums not in (None, receipt.checksums):
                    raise AvngError(f"{self.line}: its delivery changed while it was being read")
                origin, copy = origin._replace(checksums=receipt.checksums), origin.commit(copy, receipt)
            if isinstance(copy, L1):
                adopt(self.product, copy, tasks, self._rows)
        self._seal(run, origin, solved.scene, blocks)
        return origin

    def _seal(self, run: Run, origin: Origin, scene: Scene, blocks: list[Written]) -> None:
        info, seconds = self.info, line_seconds([block.row_seconds for block in blocks])
        write_arrays(run.overview, overview.of_line([block.overview for block in blocks], info, scene, seconds))
        made_from = provenance(info, origin.identity, inputs.with_copies(run, self.settings))
        attrs = contents.attributes(info, inputs.as_stored(self.settings), scene, run.key, made_from, origin.files)
        manifest = {key: size for block in blocks for key, size in block.manifest.items()}
        arrays = contents.pixel_arrays(self.setup).values()
        zarr.commit(run.l2, arrays, manifest, contents.small_arrays(self.setup, scene, seconds), attrs)

    def _end(self, run: Run, unkept: str | None) -> None:
        """Also for a run that was found finished, since an attempt may have ended just short of this."""
        saved_scene.remove(run)
        if is_thinned(self.info, self.settings):
            runs.release(run)
        if unkept:
            self.product.generations.note_unkept(unkept)
        self.close()

    def publish(self, run: Run, *, list_out: bool = True) -> dict[str, Any]:
        """Returns the report's figures."""
        from avng_dask.campaign import catalogue
        from avng_dask.correction import publish
        from avng_dask.formats.field.reading import read_beside

        with self._stage("publish"):
            warnings: list[str] = []
            if isinstance(self.source, Candidate):
                observations, warnings = read_beside(self.source.folder, self.settings.date_order)
                if observations:
                    publish.add_field_data(run, observations, self.settings)
            report = publish.write_report(run, warnings, and_commit=True)
            if list_out:
                catalogue.update_listings(self.out, self.line)
        for warning in report["warnings"]:
            log.warning("%s: %s", self.line, warning)
        return report

    def result(self, run: Run) -> Result:
        l1 = str(run.product.l1) if self.settings.keep_l1 or run.has_l1() else None
        return Result(str(run.product.folder), l1, str(run.l2), str(run.report), self.seconds)

    def close(self) -> None:
        self._intake.close()
