"""The `transform` verb: PCA, MNF, continuum removal, the first derivative, or resampling to another sensor's bands."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from avng_dask.analysis.libraries.sensors import SENSORS, find_sensor
from avng_dask.analysis.maps.inputs import BandConversion, ChosenBands, Input
from avng_dask.analysis.maps.models import Fitted, ModelFiles
from avng_dask.analysis.maps.plan import MapPlan, Output, Stack
from avng_dask.analysis.maps.sampling import gather_statistics
from avng_dask.analysis.maps.saved import SavedModel
from avng_dask.analysis.maps.verb import MapOrFile, check_counts, make_map, plan_pixelwise
from avng_dask.analysis.multivariate import Projection, mnf, pca
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture
from avng_dask.settings import AnalysisSettings
from avng_dask.spectroscopy.features import continuum_removed
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.records import from_arrays, to_arrays

_FITTED_METHODS = {"pca": "Principal components", "mnf": "Minimum noise fraction"}
_SHAPE_METHODS = ("continuum-removed", "derivative")
_DEFAULT_COMPONENTS = 20
_GAP_STEPS = 4  # no derivative is taken across a gap wider than this many median steps between bands


@dataclass(frozen=True)
class Components:
    """The fitted model of PCA or MNF."""

    bands: Bands
    method: str
    projection: Projection

    @property
    def title(self) -> str:
        return _FITTED_METHODS[self.method]

    @property
    def outputs(self) -> tuple[Output, ...]:
        labels = tuple(f"{self.method} {number + 1}" for number in range(len(self.projection.axes)))
        attrs = {"long_name": self.title.lower(), "units": "1"}
        return (Stack(self.method, attrs, "component", labels, picture=Picture("Component", colours="gray")),)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        return [self.projection.apply(values)]

    def to_saved(self) -> SavedModel:
        return SavedModel("transform", self.bands, {"method": self.method}, to_arrays(self.projection))

    @classmethod
    def from_saved(cls, stored: SavedModel) -> Components:
        return cls(stored.bands, stored.facts["method"], from_arrays(Projection, stored.arrays))


def _fit(source: Input, runner: Runner, method: str, index: np.ndarray, count: int | None) -> Fitted[Components]:
    """Fits `count` components to the bands `index` of the whole cube, and reports their variances."""
    if method == "mnf" and source.table:
        raise AvngError(f"{source.cube.name}: MNF finds the noise between neighbouring pixels, which a table lacks")
    if count and count > len(index):
        raise AvngError(f"{source.cube.name}: its {len(index)} bands cannot give {count} components")
    is_mnf = method == "mnf"
    signal, noise = gather_statistics(source.reading(index), runner, len(index) + 1 if is_mnf else 2, with_noise=is_mnf)
    projection, variances = mnf(signal, noise) if is_mnf else pca(signal)
    projection = projection.leading(count or _DEFAULT_COMPONENTS)
    shares = variances / max(variances.sum(), np.finfo(float).tiny)
    listed = [
        {"component": number + 1, "variance": variances[number], "share": shares[number]}
        for number in range(len(projection.axes))
    ]
    model = Components(source.cube.bands.subset(index), method, projection)
    return Fitted(model, {"bands": len(index), "components": listed})


def _derivative_matrix(wavelength: np.ndarray) -> np.ndarray:
    """(band, band): central differences, and one-sided ones at an end or beside a gap."""
    steps, own = np.diff(wavelength), np.arange(len(wavelength))
    is_near = steps <= _GAP_STEPS * np.median(steps)
    has_lower, has_upper = np.r_[False, is_near], np.r_[is_near, False]
    is_alone = ~has_lower & ~has_upper
    lower, upper = own - (has_lower | (is_alone & (own > 0))), own + (has_upper | (is_alone & (own < own[-1])))
    identity = np.eye(len(own))
    return (identity[upper] - identity[lower]) / (wavelength[upper] - wavelength[lower])[:, None]


def _as_only_output(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> list[np.ndarray]:
    return [function(values)]


def _plan_shape(source: Input, to: str, index: np.ndarray) -> MapPlan:
    """Plans continuum removal or the first derivative."""
    bands = source.cube.bands.subset(index)
    if len(index) < (fewest := 2 if to == "derivative" else 3):
        raise AvngError(f"{source.cube.name}: has {len(index)} good bands, and '{to}' needs {fewest}")
    function: Callable[[np.ndarray], np.ndarray]
    if to == "derivative":
        function = BandConversion(index, _derivative_matrix(bands.wavelength).astype(np.float32)).apply
        title, units = "First derivative", "nm-1"
    else:
        function = partial(continuum_removed, wavelength=bands.wavelength)
        title, units = f"{'Radiance' if source.cube.quantity == 'radiance' else 'Reflectance'} over its hull", "1"
    attrs = {"long_name": title.lower(), "units": units}
    stack = Stack(to.replace("-", "_"), attrs, bands=bands, picture=Picture(title))
    return plan_pixelwise(source, index, partial(_as_only_output, function), (stack,), verb="transform", title=title)


def _plan_sensor(source: Input, to: str, index: np.ndarray) -> MapPlan:
    """Plans resampling to the sensor, or the file of spectral responses, that `to` names."""
    cube = source.cube
    try:
        sensor = find_sensor(to)
    except AvngError:
        if Location.of(to).visible_entry():
            raise
        choices = ", ".join([*_FITTED_METHODS, *_SHAPE_METHODS, *SENSORS])
        raise AvngError(f"to: there is no {to[:60]!r}; choose from {choices}, or give a file of responses") from None
    offered = Bands(cube.bands.wavelength, cube.bands.fwhm, np.isin(np.arange(len(cube.order)), index))
    try:
        bands, names, matrix = sensor.weights(offered)
    except AvngError as error:
        raise AvngError(f"{cube.name}: {error}") from None
    conversion, title = BandConversion.of_weights(matrix), f"View by {sensor.name}"
    units = {"rrs": "sr-1", "reflectance": "1"}.get(cube.quantity) or cube.variable.attrs.get("units")
    attrs = {"long_name": f"{cube.quantity} in the bands of {sensor.name}"} | ({"units": units} if units else {})
    stack = Stack(cube.quantity, attrs, bands=bands, picture=Picture(sensor.name))
    report = {"bands": list(names), "left_out": [name for name in sensor.band_names if name not in names]}
    convert = partial(_as_only_output, conversion.apply)
    return plan_pixelwise(source, conversion.cube_bands, convert, (stack,), "transform", title, report)


def plan_transform(
    source: Input, runner: Runner, to: str | None, components: int | None, bands: ChosenBands, files: ModelFiles
) -> MapPlan:
    index, method = source.chosen_bands(bands), (to or "").lower()
    if files.given or method in _FITTED_METHODS:
        fit = partial(_fit, method=method, index=index, count=components)
        return files.planner(Components, fit)(source, runner)
    if not to:
        raise AvngError("say what to transform it to, with --to")
    if files.to_save or components:
        raise AvngError(f"to: only pca and mnf have {'components' if components else 'a model to save'}")
    source.cube.check_radiance_is_meant()
    return _plan_shape(source, method, index) if method in _SHAPE_METHODS else _plan_sensor(source, to, index)


def run(
    cube: Any,
    file: PathLike | None,
    settings: AnalysisSettings,
    to: PathLike | None,
    components: int | None,
    bands: ChosenBands,
    model: PathLike | None,
    save_model: PathLike | None,
) -> MapOrFile:
    """Does the work of `avng_dask.transform`."""
    check_counts(components=components)
    files = ModelFiles.of("transform", model, save_model, settings.overwrite, components=components, bands=bands)
    name = None if to is None else str(to)
    planner = partial(plan_transform, to=name, components=components, bands=bands, files=files)
    options = {"to": to, "components": components, "bands": bands, "model": model}
    return make_map("transform", cube, file, settings, planner, options, model=files.to_save)
