"""Builds look-up tables on the cluster. Each run of the solver is saved as it ends, so a stopped build resumes."""

from __future__ import annotations

import hashlib
import io
import itertools
import logging
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from avng_dask.atmosphere import sixs, table
from avng_dask.engine.cluster import connect
from avng_dask.engine.connection import Connection
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.models.cloud import build as cloud
from avng_dask.models.cloud.table import CloudTable
from avng_dask.settings import Settings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_LEAST_SOLVED = 0.9  # the polynomials do not miss a few runs

Job = Callable[[], np.ndarray]


def _file_name(description: str) -> str:
    return hashlib.sha256(description.encode()).hexdigest()[:24] + ".npy"


def _spectrum_if_solved(state: sixs.State) -> np.ndarray:
    try:
        return sixs.run_spectrum(state)
    except sixs.UnsolvedError:
        return np.empty(0)


def run_missing(
    jobs: dict[str, Job], work: Location, connection: Connection, progress: bool, solver: str = "6S"
) -> dict[str, np.ndarray]:
    """The result of each job by its description. The client saves them, so workers need no shared storage."""
    saved = work.files(depth=1)
    results = {
        name: np.load(io.BytesIO((work / _file_name(name)).read())) for name in jobs if _file_name(name) in saved
    }
    missing = [name for name in jobs if name not in results]
    log.info("%s runs: %d saved in %s, %d to do", solver, len(results), work, len(missing))
    runner = Runner.on_connection(connection, progress=progress, label="lut")
    tasks = (runner.submit("solve", operator.call, jobs[name]) for name in missing)
    for name, result in zip(missing, runner.results(solver, tasks, len(missing)), strict=True):
        buffer = io.BytesIO()
        np.save(buffer, result)
        (work / _file_name(name)).write(buffer.getvalue())
        results[name] = result
    return results


def _checked_output(target: Location, name: str, load: Callable[[Location], object], overwrite: bool) -> outputs.Output:
    """The output for a table, if it may be written. An earlier release's is one that `load` can read."""

    def is_table(file: Location) -> bool:
        try:
            load(file)
        except AvngError:
            return False
        return True

    output = outputs.Output(target, outputs.Kind(name, is_table), overwrite=overwrite)
    output.check()
    return output


def _save(built: table.ScatteringTable | CloudTable, output: outputs.Output) -> None:
    with output.staging() as stage:
        built.save(Location.of(staged := stage.folder / output.file.name))
        output.commit({output.file: staged}, stage)


def build_table(aerosol: str, work: Location, connection: Connection, progress: bool) -> table.ScatteringTable:
    """The 6S table for one aerosol type. `work` is the folder of saved runs."""
    decks = {state: sixs.input_deck(state) for state in table.table_states(aerosol)}
    points = itertools.product(table.PHASE_ANGLES, table.WAVELENGTHS_NM)
    optics = {(angle, wavelength): f"optics {aerosol} {angle:g} {wavelength:g}" for angle, wavelength in points}
    jobs: dict[str, Job] = {name: partial(sixs.run_optics, aerosol, *point) for point, name in optics.items()}
    jobs |= {deck: partial(_spectrum_if_solved, state) for state, deck in decks.items()}
    results = run_missing(jobs, work, connection, progress)
    spectra = {state: results[deck] for state, deck in decks.items() if results[deck].size}
    if len(spectra) < _LEAST_SOLVED * len(decks):
        raise AvngError(f"aerosol {aerosol!r}: 6S solved only {len(spectra)} of its {len(decks)} states")
    return table.ScatteringTable.assemble(aerosol, spectra, {point: results[name] for point, name in optics.items()})


def build(target: Location, kind: str, aerosol: str, work: Location, settings: Settings, overwrite: bool) -> None:
    """Writes the table of this `kind`, 6s or cloud. Everything that can be refused is, before the cluster starts."""
    if str(kind).lower() == "6s":
        sixs.aerosol_cards(aerosol)
        output = _checked_output(target, "6S table", table.ScatteringTable.load, overwrite)
        with connect(settings) as connection:
            _save(build_table(aerosol, work, connection, settings.progress), output)
    elif str(kind).lower() == "cloud":
        if aerosol != "continental":
            raise AvngError(f"aerosol {aerosol!r}: the cloud table holds no aerosol")
        cloud.check_solvers()
        output = _checked_output(target, "cloud table", CloudTable.load, overwrite)
        with connect(settings) as connection:
            _save(cloud.assemble(run_missing(cloud.jobs(), work, connection, settings.progress, "DISORT")), output)
    else:
        raise AvngError(f"table {kind!r}: choose 6s or cloud")
