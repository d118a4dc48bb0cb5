"""Takes one line through its stages on a Dask cluster.

    plan = job.ingest(connection)
    run = job.correct(connection, plan)
    report = job.publish(connection, run)

A stage depends only on the result of the one before, and on what OUT holds. It skips whatever an earlier attempt
finished, so any stage can be tried again.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from avng_dask import flight_ids
from avng_dask.correction import l2_pass, provenance, scene
from avng_dask.correction.atmosphere import Evidence, Source, evidence_for, read_sources
from avng_dask.correction.ingest import commit_store, fill_store, make_current, new_l1, new_store, write_l1
from avng_dask.correction.pieces import Placing
from avng_dask.correction.plan import Finished, L1Stage, Plan, Request
from avng_dask.correction.provenance import FileVersions, Provenance, load_setup, provenance_of
from avng_dask.correction.scene import Solution
from avng_dask.correction.sources import Staging, files_of
from avng_dask.correction.survey import LineSurvey, RadianceSource, is_thinned
from avng_dask.engine.connection import Connection
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError, DamagedError
from avng_dask.formats.deliveries import archive
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products.l1 import L1, GeometryStore, LineStore, identity
from avng_dask.raster.products.product import Product, Run
from avng_dask.result import Result
from avng_dask.retrieval.priors import Prior
from avng_dask.retrieval.setup import Setup
from avng_dask.settings import Settings
from avng_dask.storage.location import Location
from avng_dask.validation.evidence import write_warnings

log = logging.getLogger(__name__)


class LineJob:
    """The stages of one line. Making a job inspects the line, and `close` removes what it unpacked."""

    def __init__(
        self,
        source: Candidate | L1,
        out: Location,
        settings: Settings,
        sources: list[Source] | None = None,
        taken: Collection[str] = (),
    ) -> None:
        """`sources` are those of the setting `atmosphere`, from a caller that has read them already.

        `taken` are the pieces of this flight that the caller's other jobs have published by the time this one runs.
        """
        self._sources = read_sources(settings) if sources is None else sources
        self._evidence: Evidence | None = None
        self._request = Request.of(source, out, settings)
        self._settings = settings
        self._staging, self._placing = Staging(out), Placing(out, taken)
        self._seconds: dict[str, float] = {}

    @property
    def line(self) -> str:
        return self._request.line

    @property
    def out(self) -> Location:
        return self._request.out

    @property
    def places(self) -> Places:
        """What the workers must see."""
        return Places(files_of(self._request.source), self._request.out)

    def ingest_alone(self, connection: Connection) -> L1:
        """Stores the line as L1, with no survey."""
        if l1 := self._resume_l1():
            return l1
        source = self._open(connection)
        if source.info.line != (self.line or flight_ids.as_delivered(source.info.line)):
            log.warning("%s", source.info.warnings[-1])  # no report will say that it is another piece
        with self.timed("ingest"):
            l1, _ = write_l1(self._runner(connection, source.info.line), self._product(source), source, None)
        return l1

    def ingest(self, connection: Connection) -> Plan | Finished:
        """Reads as much of the line as is needed to choose its run, and returns the plan for the rest."""
        if l1 := self._resume_l1():
            source = RadianceSource.of(l1, self._settings.chunk_rows)
            return Plan(source, L1Stage.EARLIER, provenance.file_versions(self._settings))
        return self._ingest_source(connection)

    def correct(self, connection: Connection, plan: Plan | Finished) -> Run:
        """Solves the scene and commits L2. After a failure, go on with `correct_again` or a new plan."""
        if isinstance(plan, Finished):
            return plan.run
        try:
            return self._follow(connection, plan)
        except DamagedError as error:
            reader = plan.source.reader
            if not isinstance(reader, L1) or self._request.is_source(reader):
                raise
            log.warning("%s; ingesting the line again", error)
            fresh = self._ingest_source(connection, plan.source.info)
            return fresh.run if isinstance(fresh, Finished) else self._follow(connection, fresh)

    def correct_again(self, connection: Connection, failed: Plan | Finished) -> Run:
        """As `correct`, for a plan on which that has failed."""
        if isinstance(failed, Finished):
            return failed.run
        if failed.claimed:  # the pass may have committed L1 or L2 before it failed
            return self.correct(connection, self.ingest(connection))
        return self.correct(connection, replace(failed, survey=None))  # it may have been released

    def publish(self, connection: Connection, run: Run, inherited_warnings: Sequence[str] = ()) -> dict[str, Any]:
        """Scores the run against field data, makes it the line's current run, and returns report.json.

        `inherited_warnings` are those of an earlier run's `atmosphere`, where this job took that setting over.
        """
        from avng_dask.correction import publish
        from avng_dask.formats.field.reading import read_beside
        from avng_dask.validation import field_data

        with self.timed("publish"):
            if isinstance(delivery := self._request.source, Candidate):
                observations, warnings = read_beside(delivery.folder, self._settings.date_order)
                field_data.write_unused(run.product, warnings)
                if observations:
                    publish.add_field_data(run, observations, self._settings)
            write_warnings(run, [*inherited_warnings, *(self._evidence.warnings if self._evidence else ())])
            runner = self._runner(connection, self.line)
            report = runner.call("report", partial(publish.write_report, run, and_commit=True))
        for warning in report["warnings"]:
            log.warning("%s: %s", report["flight_id"], warning)
        return report

    def result(self, run: Run) -> Result:
        l1 = str(run.product.l1) if self._settings.keep_l1 or run.has_l1() else None
        return Result(str(run.product.folder), l1, str(run.l2), str(run.report), self._seconds)

    def close(self) -> None:
        self._staging.remove()
        self._placing.release()

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Adds the body's duration to that of `stage` in the result."""
        start = time.perf_counter()
        yield
        self._seconds[stage] = self._seconds.get(stage, 0) + time.perf_counter() - start

    def _runner(self, connection: Connection, line: str) -> Runner:
        return Runner.on_connection(connection, progress=self._settings.progress, label=line)

    def _product(self, source: RadianceSource) -> Product:
        return Product(self._request.out / source.info.line)

    def _prior(self, info: LineInfo, placed_by: Delivery | LineStore) -> Prior:
        """Found once, so that the run's key, its copy and its scene agree though the files change meanwhile."""
        if self._evidence is None:
            product = Product(self._request.out / info.line)
            self._evidence = evidence_for(info, placed_by.read_placement, self._sources, self._settings, product)
        return self._evidence.prior

    def _setup(self, source: RadianceSource, settings: Settings) -> Setup:
        return load_setup(source.info, settings, self._prior(source.info, source.reader))

    def _provenance(self, source: RadianceSource, content: str) -> Provenance:
        return provenance_of(source.info, content, self._settings, self._prior(source.info, source.reader))

    def _resume_l1(self) -> L1 | None:
        if (l1 := self._request.resume_l1()) and not self._request.is_source(l1):
            self._placing.resume(l1.info.line, l1.source_fingerprint)
        return l1

    def _open(self, connection: Connection, stored_info: LineInfo | None = None) -> RadianceSource:
        def unpack_on_a_worker(file: Location, folder: Location, line: str | None) -> None:
            with self.timed("unpack"):
                runner = self._runner(connection, self.line)
                (_,) = runner.results("unpack", [runner.begin("unpack", partial(archive.unpack, file, folder, line))])

        return self._placing.placed(self._request.open(self._staging, unpack_on_a_worker, stored_info))

    def _ingest_source(self, connection: Connection, stored_info: LineInfo | None = None) -> Plan | Finished:
        """The ingest stage, where OUT holds no usable L1 of the source."""
        versions = provenance.file_versions(self._settings)
        for run, geometry in () if self._settings.keep_l1 else self._request.runs_without_l1():
            stored_info = geometry.info
            self._placing.resume(geometry.info.line, geometry.source_fingerprint)
            prior = self._prior(geometry.info, geometry)
            made_from = provenance_of(geometry.info, geometry.identity, self._settings, prior)
            if provenance.is_made_from(run, made_from) and provenance.is_finished(run):
                self._clean_up(run, geometry.info, not_ingested=geometry.identity)
                return Finished(run)
        source = self._open(connection, stored_info)
        with self.timed("ingest"):
            return self._read_first(self._runner(connection, source.info.line), source, versions)

    def _read_first(self, runner: Runner, source: RadianceSource, versions: FileVersions) -> Plan:
        """Surveys the thinned rows alone if that gets the line a run, and otherwise reads every block."""
        keep_l1, product = self._settings.keep_l1, self._product(source)
        setup = self._setup(source, self._settings)
        thinned = source.survey_thinned(runner, setup)
        if thinned and (run := self._claim(source, thinned)):
            return Plan(source, L1Stage.PASS if keep_l1 else L1Stage.NEVER, versions, thinned, claimed=run)

        to_survey = None if thinned else setup
        if keep_l1:
            l1, reading = write_l1(runner, product, source, to_survey)
            source, stage = RadianceSource.of(l1, source.chunk_rows), L1Stage.INGEST
        else:
            reading = source.read_whole(runner, None, to_survey)
            source.check_unchanged()
            source = source._replace(checksums=reading.manifest.checksums)
            is_in_product = isinstance(source.reader, L1) and source.reader.where.parent == product.folder
            stage = L1Stage.EARLIER if is_in_product else L1Stage.NEVER
        return Plan(source, stage, versions, thinned or LineSurvey(reading, setup))

    def _claim(self, source: RadianceSource, survey: LineSurvey) -> Run | None:
        """The run under the key of the surveyed rows, unless that is taken."""
        source.check_unchanged()
        surveyed = identity(source.info, survey.reading.manifest.surveyed_checksums)
        run = provenance.keyed_run(self._product(source), self._provenance(source, surveyed))
        return run if provenance.claim_run(run, source.delivery_id) else None

    def _survey(self, runner: Runner, source: RadianceSource, setup: Setup) -> LineSurvey:
        with self.timed("scene"):
            return LineSurvey(source.read_whole(runner, None, setup, "survey"), setup)

    def _follow(self, connection: Connection, plan: Plan) -> Run:
        """The correct stage."""
        source, runner = plan.source, self._runner(connection, plan.source.info.line)
        run, plan = (plan.claimed, plan) if plan.claimed else self._choose_run(runner, plan)
        provenance.copy_named_files(run, self._settings, plan.versions)
        provenance.copy_readings(run, self._prior(source.info, source.reader))
        if plan.claimed or not provenance.is_finished(run):
            setup, solution = self._solve(runner, plan, run)
            if plan.l1 in (L1Stage.EARLIER, L1Stage.INGEST):
                self._staging.remove()
            with self.timed("correct"):
                source = self._write_l2(runner, plan, run, setup, solution)
        elif plan.l1 is L1Stage.NEVER and not self._request.stored_geometry(run):
            fill_store(runner, new_store(GeometryStore, run.geometry, source), source)
        self._clean_up(run, source.info, not_ingested=source.identity if plan.l1 is L1Stage.NEVER else None)
        return run

    def _choose_run(self, runner: Runner, plan: Plan) -> tuple[Run, Plan]:
        """The run for a line whose whole content is known, and the plan with any survey that choosing it took."""
        source, product = plan.source, self._product(plan.source)
        if (versions := provenance.file_versions(self._settings)) != plan.versions:
            plan = replace(plan, versions=versions, survey=None)
        made_from = self._provenance(source, source.identity)
        by_content = provenance.keyed_run(product, made_from)
        if not is_thinned(source.info, self._settings):
            return by_content, plan
        if run := provenance.committed_run(product, made_from):
            return run, plan
        survey = plan.survey or self._survey(runner, source, self._setup(source, self._settings))
        # A claim is also lost to a racing run of the same data, which may have committed its L2 meanwhile.
        run = self._claim(source, survey) or provenance.committed_run(product, made_from) or by_content
        return run, replace(plan, survey=survey)

    def _solve(self, runner: Runner, plan: Plan, run: Run) -> tuple[Setup, Solution]:
        """The scene that an earlier attempt saved, or else a new one."""
        survey = plan.survey
        setup = survey.setup if survey else self._setup(plan.source, provenance.with_copies(run, self._settings))
        if not (solution := scene.load_saved(run)):
            survey = survey or self._survey(runner, plan.source, setup)
            with self.timed("scene"):
                survey = plan.source.with_instrument(runner, survey)
                solution = scene.solve_and_save(runner, run, survey)
        if survey:
            survey.release()
        return setup.with_instrument(solution.scene.instrument), solution

    def _write_l2(self, runner: Runner, plan: Plan, run: Run, setup: Setup, solution: Solution) -> RadianceSource:
        """Runs the pass, and returns the source with its checksums.

        The L1 or geometry that the pass writes is committed before L2, so that a committed L2 always has it.
        """
        source = plan.source
        geometry = new_store(GeometryStore, run.geometry, source) if plan.l1 is L1Stage.NEVER else None
        with new_l1(run.product, source) if plan.l1 is L1Stage.PASS else nullcontext(geometry) as copy:
            parts = l2_pass.run_pass(runner, source, run, setup, solution, copy)
            if copy:
                copied = runner.call("manifest", l2_pass.copied_blocks, parts)
                if source.checksums not in (None, copied.checksums):
                    raise AvngError(f"{source.info.line}: its delivery changed while it was being read")
                source = source._replace(checksums=copied.checksums)
                if isinstance(committed := commit_store(runner, copy, source, copied), L1):
                    make_current(runner, run.product, committed, source.chunk_rows)
        l2_pass.commit_l2(runner, run, source, setup, self._settings, solution.scene, parts)
        return source

    def _clean_up(self, run: Run, info: LineInfo, not_ingested: str | None) -> None:
        """Ends the correct stage, also for a run that was found finished: an attempt may have stopped just before.

        `not_ingested` is the identity of data that were corrected with no L1, and so outdate any other L1 of the line.
        """
        scene.remove_saved(run)
        if is_thinned(info, self._settings):
            provenance.release_claims(run)
        if not_ingested:
            run.product.generations.note_not_ingested(not_ingested)
        self._staging.remove()
