"""The steps of `change`: pair the pixels, measure the shift, learn the noise, and compare."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.change.comparisons import CHANGED, Comparison, CubeComparison, MapComparison, SharedVariable
from avng_dask.analysis.change.pairing import Paired, Pairer, Pairing, Shift, best_shift, correlations, without_shift
from avng_dask.analysis.maps.calls import Call, input_files
from avng_dask.analysis.maps.geometry import ANGLES, M2_PER_HECTARE, pixel_areas
from avng_dask.analysis.maps.inputs import BandConversion, ChosenBands, Input
from avng_dask.analysis.maps.plan import Mapped, MapPlan, Report, as_dataset, cf_word
from avng_dask.analysis.maps.verb import MapOrFile
from avng_dask.analysis.maps.writing import checked_map, write_map
from avng_dask.analysis.summarise.inputs import Maps, listed_names
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.engine.tasks import Arrays, Pieces
from avng_dask.errors import AvngError
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, Piece
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

USUAL_MAX_SHIFT, _LARGEST_SHIFT = 8, 64
_MATCHED_WINDOWS, _SAMPLED_WINDOWS, _MOST_SAMPLES, _FEWEST_SAMPLES = 16, 64, 50_000, 10
_BAND_REACH_NM = 5  # beyond a band's own width
_NOT_OF_THE_GROUND = (
    "_status",
    "_range",
    "_uncertainty",
    "probability",
    "source_line",
    "spectrum_used",
    "residual",
    ANGLES,
)


class Request(NamedTuple):
    """The options of `avng_dask.change`."""

    bands: ChosenBands = None
    variables: str | Sequence[str] = ()
    max_shift: int | None = None


class _Subjects(NamedTuple):
    """The two inputs, and how they are read and compared."""

    images: tuple[Image, Image]
    pieces: tuple[Pieces, Pieces]
    comparison: Comparison
    layers: int
    """That are read of AFTER."""
    report: Report


def _cubes(before: Input, after: Input, request: Request) -> _Subjects:
    first, second = before.cube, after.cube
    for cube in (first, second):
        cube.check_radiance_is_meant()
    if request.variables:
        raise AvngError("variables: is for maps; of cubes, choose --bands")
    if first.quantity != second.quantity:
        raise AvngError(f"{second.name}: holds {second.quantity}, and {first.name} holds {first.quantity}")
    wanted, bands = before.chosen_bands(request.bands), first.bands
    reach = np.minimum(bands.fwhm / 2 + _BAND_REACH_NM, 3 * _BAND_REACH_NM)
    index = np.array([band for band in wanted if second.bands.covers(bands.wavelength[band], reach[band])], int)
    if not len(index):
        raise AvngError(f"{second.name}: has no good band in common with {first.name}")
    conversion = BandConversion.to_model(bands.subset(index), second, first.name)
    readings = before.reading(index), after.reading(conversion.cube_bands)
    comparison = CubeComparison((readings[0].unpack, readings[1].unpack), conversion)
    pieces = readings[0].pieces, readings[1].pieces
    return _Subjects((first.image, second.image), pieces, comparison, len(readings[1].index), {"bands": len(index)})


def _maps(before: Maps, after: Maps, request: Request) -> _Subjects:
    if request.bands is not None:
        raise AvngError("bands: is for cubes; of maps, choose --variables")
    if listed_names(request.variables):
        names = before.chosen(request.variables)
        after.chosen(names)
    else:
        names = [
            name for name in before.chosen(()) if name in after.variables and not name.endswith(_NOT_OF_THE_GROUND)
        ]
    if not names:
        raise AvngError(f"{after.name}: has no variable in common with {before.name}")
    stated = [f"{name}_uncertainty" for name in names]
    stated = [name for name in stated if name in before.variables and name in after.variables and name not in names]
    first, second = (each.select([*names, *stated]) for each in (before, after))
    variables = []
    for name, own, theirs in zip(names, first.measures, second.measures, strict=False):
        if set(own.labels or ()) != set(theirs.labels or ()) or (own.classes is None) != (theirs.classes is None):
            raise AvngError(
                f"{after.name}: its {name[:60]!r} is not of the same kind or layers as that of {before.name}"
            )
        variables.append(
            SharedVariable.of(own, theirs, f"{name}_uncertainty" if f"{name}_uncertainty" in stated else None)
        )
    comparison = MapComparison((first.values, second.values), variables)
    layers = sum(len(measure.titles) for measure in second.measures)
    return _Subjects((before.image, after.image), (first.pieces, second.pieces), comparison, layers, {})


def _open(sources: Sequence[Any], request: Request, settings: AnalysisSettings) -> _Subjects:
    before, after = (Maps.open([source], settings) for source in sources)
    are_cubes = [any(variable.bands for variable in each.variables.values()) for each in (before, after)]
    if all(are_cubes) and not listed_names(request.variables):
        return _cubes(Input.of_image(before.image, settings), Input.of_image(after.image, settings), request)
    if any(are_cubes) and not listed_names(request.variables):
        cube, other = (before, after) if are_cubes[0] else (after, before)
        raise AvngError(f"{cube.name}: is a cube, and {other.name} is a map; give two of a kind, or name --variables")
    return _maps(before, after, request)


@dataclass(frozen=True)
class _Work:
    """The tasks of each pass."""

    pairer: Pairer
    comparison: Comparison
    shift: Shift = Shift()  # noqa: RUF009
    stride: int = 1

    def _paired(self, window: Window, read: Arrays) -> Paired:
        """On the window with its halo."""
        before, after = self.comparison.values(*self.pairer.sides(read))
        laid, classes = self.pairer.laid_on(window, read, after), self.comparison.class_names
        return Paired(
            before, {name: without_shift(laid[name], self.shift, interpolates=name not in classes) for name in laid}
        )

    def match(self, window: Window, read: Arrays) -> np.ndarray:
        before, after = map(self.comparison.features, self._paired(window, read))
        return correlations(before, after, self.pairer.halo)

    def sample(self, window: Window, read: Arrays) -> np.ndarray:
        own = self.comparison.sample(self._paired(window, read))[:, *window.within(self.pairer.wide(window))]
        pixels = own.reshape(len(own), -1)
        return pixels[:, np.flatnonzero(np.isfinite(pixels[0]))[:: self.stride]]

    def compare(self, window: Window, read: Arrays) -> Mapped:
        inner = window.within(self.pairer.wide(window))
        values = {name: each[..., *inner] for name, each in self.comparison.compare(self._paired(window, read)).items()}
        is_compared = values[CHANGED.name] != 0
        areas = (
            pixel_areas(self.pairer.before, window, read)[is_compared] if self.comparison.class_names else np.zeros(0)
        )
        transitions: dict[tuple[Any, ...], np.ndarray] = {}
        for name in self.comparison.class_names:
            codes = np.stack([values[f"{cf_word(name)}_{when}"][is_compared] for when in ("before", "after")])
            pairs, pair, counts = np.unique(codes, axis=1, return_inverse=True, return_counts=True)
            sizes = np.column_stack([counts, np.bincount(pair.ravel(), areas, len(counts))])
            transitions |= {(name, *own): size for own, size in zip(pairs.T.tolist(), sizes, strict=True) if all(own)}
        return Mapped(values, is_compared, transitions)


def _from_to(class_names: dict[str, list[str]], tallies: list[dict[tuple[str, int, int], np.ndarray]]) -> Report:
    """The table of what each class became."""
    sizes: dict[tuple[str, int, int], Any] = Counter()
    for tally in tallies:
        for key, size in tally.items():
            sizes[key] = sizes[key] + size
    rows = [
        {"variable": name, "from": class_names[name][before - 1], "to": class_names[name][after - 1]}
        | {"pixels": int(pixels), "hectares": square_metres / M2_PER_HECTARE}
        for (name, before, after), (pixels, square_metres) in sorted(sizes.items())
    ]
    return {"from_to": rows} if rows else {}


def _tables(report: Report) -> dict[str, bytes]:
    rows = report.get("from_to")
    return {".from-to.csv": table_bytes(list(rows[0]), (row.values() for row in rows))} if rows else {}


def _spread(windows: Sequence[Window], most: int) -> list[Window]:
    return list(windows[:: math.ceil(len(windows) / most)])


def _measure_shift(pairing: Pairing, subjects: _Subjects, runner: Runner) -> tuple[Shift, Report]:
    work, windows = _Work(pairing.pairer, subjects.comparison), _spread(pairing.windows, _MATCHED_WINDOWS)
    shift, peak = best_shift(runner.each("match", windows, lambda at: pairing.pieces(at, *subjects.pieces), work.match))
    if shift:
        return shift, {"shift": {"rows": shift.rows, "columns": shift.columns, "correlation": peak}}
    warning = (
        f"No shift could be measured, and none was removed: within {pairing.halo - 1} pixels the two images' detail "
        f"correlates by {peak:.2f} at best. If they lie further apart, give a larger --max-shift."
    )
    return Shift(), {"shift": None, "warnings": [warning]}


def _plan(subjects: _Subjects, max_shift: int, runner: Runner) -> MapPlan:
    before, after = subjects.images
    pairing = Pairing.of(before, after, max_shift + 1, subjects.layers, runner)  # one more shows that a peak is one
    shift, of_shift = _measure_shift(pairing, subjects, runner) if max_shift else (Shift(), {})
    pairing = replace(pairing, halo=min(shift.halo + 1, pairing.halo + 1))  # one more for each pixel's neighbours

    def pieces(window: Window) -> dict[str, Piece]:
        return pairing.pieces(window, *subjects.pieces) | before.position_pieces(window)

    windows = _spread(pairing.windows, _SAMPLED_WINDOWS)
    stride = math.ceil(sum(math.prod(window.shape) for window in windows) / _MOST_SAMPLES)
    work = _Work(pairing.pairer, subjects.comparison, shift, stride)
    samples = np.hstack(list(runner.each("sample", windows, pieces, work.sample)))
    if samples.shape[1] < _FEWEST_SAMPLES:
        raise AvngError(f"{after.name}: shares too few usable pixels with {before.name} to tell their noise")
    comparison, of_noise = subjects.comparison.fitted(samples)
    warnings = [*of_shift.get("warnings", ()), *of_noise.get("warnings", ())]
    for warning in warnings:
        log.warning("%s", warning)
    names = [str(image.attrs.get("flight_id") or image.name.rsplit("/", 1)[-1]) for image in subjects.images]
    work = replace(work, comparison=comparison)
    return MapPlan(
        "change",
        f"Change from {names[0]} to {names[1]}",
        before.frame,
        comparison.outputs,
        pieces,
        work.compare,
        before,
        subjects.report | of_shift | of_noise | {"warnings": warnings},
        partial(_from_to, comparison.class_names),
        tuple(pairing.windows) if before.frame.grid and before.frame.grid.north_up else None,  # positions need all
        beside=_tables,
    )


def run(before: Any, after: Any, file: PathLike | None, settings: AnalysisSettings, request: Request) -> MapOrFile:
    """Does the work of `avng_dask.change`."""
    max_shift = USUAL_MAX_SHIFT if request.max_shift is None else request.max_shift
    if max_shift not in range(_LARGEST_SHIFT + 1):
        raise AvngError(f"max_shift: must be a whole number of pixels, from 0 to {_LARGEST_SHIFT}")
    subjects = _open([before, after], request, settings)
    files = tuple(each for image in subjects.images for each in image.files)
    inputs = (*input_files([before, after]), *files)
    output = None if file is None else checked_map(Location.of(file), "change", inputs, settings.overwrite)
    provenance = Call("change", [before, after], request._asdict(), settings).provenance(subjects.images)

    def work(runner: Runner) -> MapOrFile:
        plan = replace(_plan(subjects, int(max_shift), runner), provenance=provenance)
        return write_map(plan, output, runner) if output else as_dataset(plan)

    is_object = not all(image.files for image in subjects.images)
    return with_runner(work, settings, Places(files, output.file if output else None), own_scheduler=is_object)
