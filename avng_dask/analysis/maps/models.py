"""Fitted models: applying one to a cube, saving it, and loading it in place of a fit.

A saved model is a NumPy .npz of plain arrays and one JSON header. Loading it runs no code.
"""

from __future__ import annotations

import io
import json
import logging
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from avng_dask.analysis.maps.inputs import BandConversion, Input
from avng_dask.analysis.maps.plan import MapPlan, Output, Report, Stack
from avng_dask.analysis.maps.verb import Planner, plan_pixelwise
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.raster.cube import Cube
from avng_dask.storage import outputs, records
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.records import jsonable
from avng_dask.storage.text import read_limited
from avng_dask.storage.zips import check_unpacked_size
from avng_dask.version import __version__

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_HEADER = "avng_model"
_MAX_BYTES = 2**30


class SavedModel(NamedTuple):
    """What a model's file holds."""

    verb: str
    bands: Bands
    facts: dict[str, Any]
    """Plain values, whose meaning the verb knows."""
    arrays: Mapping[str, np.ndarray]
    is_of_radiance: bool = False


def _is_model(file: Location) -> bool:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def check_saved(file: Location, verb: str) -> None:
    """Raises unless `file` is a model for `verb`."""
    try:
        _read(file, verb)
    except records.DAMAGE:
        raise AvngError(f"{file}: this model is damaged") from None


def _is_model_of(verb: str, file: Location) -> bool:
    try:
        check_saved(file, verb)
    except AvngError:
        return False
    return True


def _save(model: SavedModel, output: outputs.Output) -> None:
    header = {"format_version": FORMAT_VERSION, "source": f"avng-dask {__version__}", "verb": model.verb}
    header |= {"quantity": "radiance"} if model.is_of_radiance else {}
    arrays = {_HEADER: np.array(json.dumps(header | {"facts": jsonable(model.facts)}))}
    arrays |= {"wavelength": model.bands.wavelength, "fwhm": model.bands.fwhm, **model.arrays}
    output.commit({output.file: records.pack(arrays, compressed=True)})


def _read(file: Location, verb: str) -> SavedModel:
    content = read_limited(file, _MAX_BYTES)
    if not _is_model(file):
        raise AvngError(f"{file}: is no model of avng-dask's; `--save-model` writes one")
    check_unpacked_size(zipfile.ZipFile(io.BytesIO(content)).infolist(), _MAX_BYTES, str(file))
    arrays = records.unpack(content)
    header = json.loads(str(arrays.pop(_HEADER)))
    if header["format_version"] > FORMAT_VERSION:
        raise AvngError(f"{file}: model format {header['format_version']} is from a newer avng-dask; upgrade")
    if header["verb"] != verb:
        raise AvngError(f"{file}: is a model for `avng {str(header['verb'])[:20]}`, and not for `avng {verb}`")
    bands = Bands.of(arrays.pop("wavelength"), arrays.pop("fwhm"))
    return SavedModel(verb, bands, header["facts"], arrays, header.get("quantity") == "radiance")


class Model(Protocol):
    """What a verb fits: a function of each spectrum, in the model's own `bands`."""

    @property
    def bands(self) -> Bands: ...

    @property
    def title(self) -> str: ...

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        """From spectra, float32 (band, pixel), to the values of each of `outputs`."""

    def to_saved(self) -> SavedModel: ...

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Self: ...


Kind = TypeVar("Kind", bound=Model)
Fit = Callable[[Input, Runner], tuple[Kind, Report]]
"""Fits a model to the input, and gives it with its report."""


@dataclass(frozen=True)
class _Applied:
    conversion: BandConversion
    model: Model

    def __call__(self, values: np.ndarray) -> list[np.ndarray]:
        return self.model.apply(self.conversion.apply(values))


def _load(file: Location, verb: str, kind: type[Kind], cube: Cube) -> Kind:
    """Loads a model and tries it on one spectrum, so that damage shows here and not on a worker."""
    try:
        with np.errstate(all="ignore"):
            stored = _read(file, verb)
            model = kind.from_saved(stored)
            found = model.apply(np.ones((len(stored.bands.fwhm), 1), np.float32))
            for output, values in zip(model.outputs, found, strict=True):
                values.reshape(output.count if isinstance(output, Stack) else 1)
    except records.DAMAGE:
        raise AvngError(f"{file}: this model is damaged") from None
    if not stored.is_of_radiance:
        cube.check_not_radiance(f"the model {file}")
    elif cube.quantity != "radiance":
        raise AvngError(f"{file}: was fitted to radiance, and {cube.name} holds {cube.quantity}")
    return model


class ModelFiles(NamedTuple):
    """A verb's `model` and `save_model` options."""

    verb: str
    given: Location | None
    to_save: outputs.Output | None

    @classmethod
    def of(
        cls, verb: str, model: PathLike | None, save_model: PathLike | None, overwrite: bool, **fitting: Any
    ) -> ModelFiles:
        """Refuses options that clash. `fitting` has those that only a fit can use, None where not given."""
        clashing = [option for option, value in {**fitting, "save_model": save_model}.items() if value is not None]
        if model is not None and clashing:
            raise AvngError(f"{model}: is fitted already, so give either --model or --{clashing[0].replace('_', '-')}")
        kind = outputs.Kind("model", partial(_is_model_of, verb), verb)
        to_save = None if save_model is None else outputs.Output(Location.of(save_model), kind, overwrite=overwrite)
        return cls(verb, None if model is None else Location.of(model), to_save)

    def planner(self, kind: type[Kind], fit: Fit[Kind]) -> Planner:
        """A planner that loads the given model or fits one, saves it if asked to, and applies it to every pixel."""

        def plan(source: Input, runner: Runner) -> MapPlan:
            cube, is_radiance = source.cube, source.cube.quantity == "radiance"
            model, report = (_load(self.given, self.verb, kind, cube), {}) if self.given else fit(source, runner)
            if is_radiance:  # a fit to the cube's own pixels needs no reflectance
                report = report | {"quantity": "radiance"}
            if cube.radiance_sign:
                log.warning("%s: holds radiance, since %s, and is used as it is", cube.name, cube.radiance_sign)
            if self.to_save:
                _save(model.to_saved()._replace(is_of_radiance=is_radiance), self.to_save)
            conversion = BandConversion.to_model(model.bands, cube, self.given)
            applied = _Applied(conversion, model)
            return plan_pixelwise(source, conversion.cube_bands, applied, model.outputs, self.verb, model.title, report)

        return plan
