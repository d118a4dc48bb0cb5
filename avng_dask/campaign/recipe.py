"""A recipe: the steps that follow a line's publishing, read from TOML, and which of them are due.

Each output has a stamp in OUT/.status/recipe, which says what it was made from. The stamp is written after the output,
so a run that is killed makes at most one output again, with the same content.
"""

from __future__ import annotations

import hashlib
import json
import logging
import time
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from avng_dask.analysis import derive, regress, transform, unmix
from avng_dask.analysis.classify import plan as classify
from avng_dask.analysis.maps.saved import read_saved
from avng_dask.campaign.each_line import LINE_MARK, file_for
from avng_dask.campaign.index import Search, current_rows
from avng_dask.campaign.ledger import LOST_REQUEST_S, RECIPE, Ledger, Record
from avng_dask.errors import AvngError, is_permanent, one_line
from avng_dask.exports.export import Choice, export_product
from avng_dask.mosaics import plan as mosaics
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.products.product import Run
from avng_dask.raster.products.selection import Selection
from avng_dask.report.campaign import Row
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location
from avng_dask.storage.manifests import read_manifest
from avng_dask.storage.outputs import is_vacant
from avng_dask.storage.text import read_toml
from avng_dask.version import __version__

log = logging.getLogger(__name__)

WHOLE_RECIPE = "campaign"
"""In the place of a flight id, for the ledger's record of a pass through the recipe."""


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


class _Step(BaseModel):
    """What every step has. The keys of a step are the keywords of its verb."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    file: str
    bbox: list[float] | None = None
    start: date | None = None
    end: date | None = None
    verdict: str | list[str] | None = None
    overwrite: bool = False

    @property
    def search(self) -> Search:
        return Search.of(self.bbox, self.start, self.end, self.verdict)

    def settings(self, scheduler: str | None) -> AnalysisSettings:
        own = self.model_dump(include={"overwrite", "mask", "quantity", "all_bands"})
        return AnalysisSettings.load(scheduler=scheduler, **own)

    def check(self) -> None:
        """Raises for what would fail on every line."""
        Search.of(self.bbox, self.start, self.end, self.verdict)
        self.settings(None)
        output_format(Location.of(self.file))

    def made_with(self) -> object:
        """All that decides its outputs, apart from the lines."""
        return [__version__, self.model_dump(mode="json")]


class _AnalysisStep(_Step):
    mask: str | list[str] | None = None
    quantity: str | None = None
    all_bands: bool | None = None


class _Derive(_AnalysisStep):
    verb: Literal["derive"]
    layers: str | list[str] = []
    formula: str | list[str] | dict[str, str] = []

    def check(self) -> None:
        super().check()
        derive.chosen_layers(self.layers, self.formula)

    def make(self, runs: Sequence[Run], file: str, settings: AnalysisSettings) -> None:
        derive.run(str(runs[0].folder), file, settings, self.layers, self.formula)


class _ApplyModel(_AnalysisStep):
    verb: Literal["classify", "regress", "unmix", "transform"]
    model: str

    def check(self) -> None:
        super().check()
        read_saved(Location.of(self.model), self.verb)

    def made_with(self) -> object:
        return [super().made_with(), hashlib.sha256(Location.of(self.model).read()).hexdigest()]

    def make(self, runs: Sequence[Run], file: str, settings: AnalysisSettings) -> None:
        cube = str(runs[0].folder)
        match self.verb:
            case "classify":
                classify.run(cube, file, settings, classify.Request(), self.model, None)
            case "regress":
                regress.run(cube, file, settings, regress.Request(), self.model, None)
            case "unmix":
                unmix.run(cube, file, settings, unmix.Request(), self.model, None)
            case "transform":
                transform.run(cube, file, settings, None, None, None, self.model, None)


class _Export(_Step):
    verb: Literal["export"]
    variable: str | None = None
    bands: str | list[float] | None = None
    north_up: bool = False
    resolution: float | None = Field(None, gt=0)

    def check(self) -> None:
        super().check()
        output_format(Location.of(self.file), allows_store=False)

    def make(self, runs: Sequence[Run], file: str, settings: AnalysisSettings) -> None:
        choice = Choice(**self.model_dump(include=set(Choice._fields)))
        export_product(runs[0], Location.of(file), settings, choice, overwrite=self.overwrite)


class _Mosaic(_AnalysisStep):
    verb: Literal["mosaic"]
    resolution: float | None = Field(None, gt=0)
    brdf: bool = True
    blend: bool = False
    whole_box: bool = False

    @property
    def _request(self) -> mosaics.Request:
        selection = Selection.of(self.bbox, self.start, self.end)
        return mosaics.Request(selection, self.resolution, self.brdf, self.blend, self.whole_box)

    def check(self) -> None:
        super().check()
        if LINE_MARK in self.file:
            raise AvngError(f"a mosaic is of many lines, so its file cannot hold {LINE_MARK}")
        self._request.check()
        if not (
            self.whole_box and self.resolution and not self.brdf and output_format(Location.of(self.file)).is_store
        ):
            log.warning(
                "%s: each new line may remake all of it. To remake only the tiles that a line touches, write .zarr, "
                "give a bbox and a resolution, and set whole_box = true and brdf = false",
                self.file,
            )

    def make(self, runs: Sequence[Run], file: str, settings: AnalysisSettings) -> None:
        mosaics.make_mosaic([str(run.folder) for run in runs], file, self._request, settings)


Step = Annotated[_Derive | _ApplyModel | _Export | _Mosaic, Field(discriminator="verb")]


class Recipe(BaseModel):
    """Its paths are absolute, so it means the same in a flow's process."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    step: list[Step] = Field(min_length=1)

    @classmethod
    def read(cls, file: Location, out: Location) -> Recipe:
        """A step's `file` is relative to `out`, and its `model` to the recipe. Raises for any step that cannot work."""
        try:
            as_written = cls.model_validate(read_toml(file))
        except ValidationError as error:
            raise AvngError(f"{file}: {_first_fault(error)}") from None
        steps: list[Any] = []
        for number, step in enumerate(as_written.step, 1):
            try:
                places = {"file": out.resolve(step.file)}
                places |= {"model": file.parent.resolve(step.model)} if isinstance(step, _ApplyModel) else {}
                placed = step.model_copy(update={name: str(place) for name, place in places.items()})
                placed.check()
                if placed.file in (earlier.file for earlier in steps):
                    raise AvngError("an earlier step writes the same file")
            except AvngError as error:
                raise AvngError(f"{file}: step {number}: {error}") from None
            steps.append(placed)
        return cls(step=steps)

    def due_among(self, rows: Sequence[Row]) -> list[Row]:
        """The lines that have not been through this recipe as they now are, or are to be tried again."""
        identity, now = self.identity, time.time()
        return [
            row
            for row in _settled(rows)
            if row.recipe != _fingerprint(identity, row) or (row.recipe_retry_at and row.recipe_retry_at <= now)
        ]

    @property
    def identity(self) -> str:
        return _digest(self.model_dump(mode="json"))


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    match fault["loc"], fault["type"]:
        case ("step", int(at), _, key, *_), "extra_forbidden":
            return f"step {at + 1}: its verb has no option {str(key)[:60]!r} in a recipe"
        case ("step", int(at), _, key, *_), _:
            return f"step {at + 1}: {key}: {fault['msg'].lower()}"
        case ("step", int(at)), _:
            return f"step {at + 1}: its verb must be derive, export, mosaic, classify, regress, unmix or transform"
    return "a recipe is one or more tables headed [[step]], and nothing else"


def _settled(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.published and row.state != "running"]


def _fingerprint(identity: str, row: Row) -> str:
    return _digest(identity, row.run_key, row.published and row.published.verdict)


Attempt = Callable[[str, str, Callable[[], None]], None]
"""Does the work of a verb for the named file, as often as it sees fit."""


class Followed(NamedTuple):
    made: list[str]
    failed: dict[str, str]
    """The reason, by flight id."""


class _Pass:
    """One pass through a recipe."""

    def __init__(self, recipe: Recipe, out: Location, scheduler: str | None, attempt: Attempt) -> None:
        self._recipe, self._out, self._scheduler, self._attempt = recipe, out, scheduler, attempt
        self._made_with: dict[str, object] = {}
        self._errors: dict[str, Exception] = {}
        self.followed = Followed([], {})

    def mosaics(self, rows: Sequence[Row], due: Sequence[Row]) -> set[str]:
        """Returns the lines that answer for a failed mosaic: for each, the last one that has changed."""
        for step in (step for step in self._recipe.step if isinstance(step, _Mosaic)):
            if lines := step.search.among(row for row in rows if row.published):
                self._make(step, lines, Location.of(step.file), ([row for row in lines if row in due] or lines)[-1])
        return set(self._errors)

    def line(self, row: Row) -> None:
        for step in self._recipe.step:
            if not isinstance(step, _Mosaic) and step.search.among([row]):
                self._make(step, [row], file_for(Location.of(step.file), row.key), row)
        self.record(row, self._errors.get(row.key))

    def record(self, row: Row, error: Exception | None) -> None:
        ledger, fingerprint = Ledger(self._out), _fingerprint(self._recipe.identity, row)
        before = ledger.read(row.key, RECIPE)
        is_repeated = before is not None and before.fingerprint == fingerprint
        if error:
            attempts = before.attempts + 1 if before and is_repeated else 1
            reason = self.followed.failed[row.key] = f"the recipe failed: {one_line(error)}"
            ledger.write(row.key, Record("failed", fingerprint, reason, is_permanent(error), attempts), RECIPE)
        elif not (before and is_repeated and before.state == "done"):
            ledger.write(row.key, Record("done", fingerprint), RECIPE)

    def _make(self, step: Step, lines: Sequence[Row], file: Location, answerable: Row) -> None:
        try:
            if step.file not in self._made_with:
                self._made_with[step.file] = step.made_with()
            stamp = _digest(self._made_with[step.file], [_fingerprint(row.key, row) for row in lines])
            stamp_file = self._out / ".status" / RECIPE / f"{_digest(file.url)}.json"
            manifest = read_manifest(file)
            if stamp_file.read_json() == stamp and manifest and manifest.is_final and not is_vacant(file):
                return
            runs = [Run(self._out / row.key / str(row.run_key)) for row in lines]
            self._attempt(step.verb, file.name, partial(step.make, runs, str(file), step.settings(self._scheduler)))
            stamp_file.write_json(stamp)
            self.followed.made.append(str(file))
        except Exception as error:  # one step's failure must not stop the rest
            self._errors.setdefault(answerable.key, error)


def follow(recipe: Recipe, out: Location, scheduler: str | None, attempt: Attempt, *, thorough: bool) -> Followed:
    """Makes what is missing or stale: for the lines that are due, or if `thorough`, for all.

    Only that also finds an output that was deleted, or a model that was replaced.
    """
    ledger, work = Ledger(out), _Pass(recipe, out, scheduler, attempt)
    before = ledger.read(WHOLE_RECIPE, RECIPE)
    with ledger.tracking(WHOLE_RECIPE, job=RECIPE):
        rows = current_rows(out)
        due = recipe.due_among(rows)
        if due and before and before.state == "running" and before.attempts > 1:  # a run that dies cannot say so
            work.record(due[0], RuntimeError(f"its last {before.attempts} runs did not end; they may lack memory"))
            work.followed.failed.clear()
        answerable = work.mosaics(rows, due)
        keys = {row.key for row in (_settled(rows) if thorough else due)} | answerable
        for row in (row for row in rows if row.key in keys):
            work.line(row)
    return work.followed


def is_under_way(out: Location) -> bool:
    record = Ledger(out).read(WHOLE_RECIPE, RECIPE)
    return record is not None and record.alive


def may_start(out: Location, asked: float) -> bool:
    """False while a pass is under way or, having been `asked` for at that time, about to be.

    It is also false for a while after passes that failed as a whole.
    """
    record = Ledger(out).read(WHOLE_RECIPE, RECIPE) or Record("done")
    if record.updated < asked and time.time() - asked < LOST_REQUEST_S:
        return False
    return record.state == "done" or (not record.alive and (record.attempts <= 1 or record.retry_at <= time.time()))


def forget_failures(out: Location) -> None:
    """For an OUT whose service no longer has a recipe."""
    for row in current_rows(out):
        if row.failure.startswith(RECIPE):
            Ledger(out).forget(row.key, RECIPE)
