"""`transform`: from one cube to another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from avng_dask.analysis import moments
from avng_dask.analysis.libraries.sensors import SENSORS, find_sensor
from avng_dask.analysis.maps.fitted import ModelFiles
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import ChosenBands, Conversion
from avng_dask.analysis.maps.passes import gather_statistics
from avng_dask.analysis.maps.pixelwise import plan_pixelwise
from avng_dask.analysis.maps.plan import MapPlan, Output, Stack
from avng_dask.analysis.maps.saved import SavedModel, arrays_of
from avng_dask.analysis.moments import Projection
from avng_dask.bands import Bands
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Picture
from avng_dask.spectroscopy.continuum import continuum_removed
from avng_dask.storage.location import Location

FITTED = {"pca": "Principal components", "mnf": "Minimum noise fraction"}
_OF_SHAPE = ("continuum-removed", "derivative")
_USUAL_COMPONENTS = 20
_GAP_STEPS = 4  # usual steps between bands: no slope is drawn across more


@dataclass(frozen=True)
class Components:
    bands: Bands
    method: str
    projection: Projection

    @property
    def title(self) -> str:
        return FITTED[self.method]

    @property
    def outputs(self) -> tuple[Output, ...]:
        labels = tuple(f"{self.method} {number + 1}" for number in range(len(self.projection.axes)))
        attrs = {"long_name": self.title.lower(), "units": "1"}
        return (Stack(self.method, attrs, "component", labels, picture=Picture("Component", colours="gray")),)

    def apply(self, values: np.ndarray) -> list[np.ndarray]:
        return [self.projection.apply(values)]

    def to_saved(self) -> SavedModel:
        return SavedModel("transform", self.bands, {"method": self.method}, dict(arrays_of(self.projection)))

    @classmethod
    def restored(cls, stored: SavedModel) -> Components:
        return cls(stored.bands, stored.facts["method"], stored.record(Projection))


def _fit(
    source: Input, runner: Runner, method: str, index: np.ndarray, count: int | None
) -> tuple[Components, dict[str, Any]]:
    if method == "mnf" and source.table:
        raise AvngError(f"{source.cube.name}: MNF finds the noise between neighbouring pixels, which a table lacks")
    if count and count > len(index):
        raise AvngError(f"{source.cube.name}: its {len(index)} bands cannot give {count} components")
    is_mnf = method == "mnf"
    signal, noise = gather_statistics(source.reading(index), runner, len(index) + 1 if is_mnf else 2, with_noise=is_mnf)
    projection, variances = moments.mnf(signal, noise) if is_mnf else moments.pca(signal)
    projection = projection.leading(count or _USUAL_COMPONENTS)
    shares = variances / max(variances.sum(), np.finfo(float).tiny)
    listed = [
        {"component": number + 1, "variance": variances[number], "share": shares[number]}
        for number in range(len(projection.axes))
    ]
    return Components(source.cube.bands.subset(index), method, projection), {"bands": len(index), "components": listed}


def _slopes(wavelength: np.ndarray) -> np.ndarray:
    """(band, band): central differences, and one-sided ones at an end or beside a gap."""
    steps, own = np.diff(wavelength), np.arange(len(wavelength))
    is_near = steps <= _GAP_STEPS * np.median(steps)
    has_lower, has_upper = np.r_[False, is_near], np.r_[is_near, False]
    is_alone = ~has_lower & ~has_upper
    lower, upper = own - (has_lower | (is_alone & (own > 0))), own + (has_upper | (is_alone & (own < own[-1])))
    identity = np.eye(len(own))
    return (identity[upper] - identity[lower]) / (wavelength[upper] - wavelength[lower])[:, None]


def _alone(function: Any, values: np.ndarray) -> list[np.ndarray]:
    return [function(values)]


def _plan_shape(source: Input, to: str, index: np.ndarray) -> MapPlan:
    bands = source.cube.bands.subset(index)
    if len(index) < (fewest := 2 if to == "derivative" else 3):
        raise AvngError(f"{source.cube.name}: has {len(index)} good bands, and '{to}' needs {fewest}")
    function: Any = partial(continuum_removed, wavelength=bands.wavelength)
    title, units = "Reflectance over its hull", "1"
    if to == "derivative":
        function, title, units = (
            Conversion(index, _slopes(bands.wavelength).astype(np.float32)),
            "First derivative",
            "nm-1",
        )
    stack = Stack(
        to.replace("-", "_"), {"long_name": title.lower(), "units": units}, bands=bands, picture=Picture(title)
    )
    return plan_pixelwise(source, index, partial(_alone, function), (stack,), verb="transform", title=title)


def _plan_sensor(source: Input, to: str, index: np.ndarray) -> MapPlan:
    cube = source.cube
    try:
        sensor = find_sensor(to)
    except AvngError:
        if Location.of(to).visible_entry():
            raise
        choices = ", ".join([*FITTED, *_OF_SHAPE, *SENSORS])
        raise AvngError(f"to: there is no {to[:60]!r}; choose from {choices}, or give a file of responses") from None
    offered = Bands(cube.bands.wavelength, cube.bands.fwhm, np.isin(np.arange(len(cube.order)), index))
    try:
        bands, names, matrix = sensor.weights(offered)
    except AvngError as error:
        raise AvngError(f"{cube.name}: {error}") from None
    conversion, title = Conversion.of_weights(matrix), f"View by {sensor.name}"
    attrs = {
        "long_name": f"{cube.quantity} in the bands of {sensor.name}",
        "units": "sr-1" if cube.quantity == "rrs" else "1",
    }
    stack = Stack(cube.quantity, attrs, bands=bands, picture=Picture(sensor.name))
    report = {"bands": list(names), "left_out": [name for name in sensor.band_names if name not in names]}
    return plan_pixelwise(
        source,
        conversion.cube_bands,
        partial(_alone, conversion),
        (stack,),
        verb="transform",
        title=title,
        report=report,
    )


def plan_transform(
    source: Input, runner: Runner, to: str | None, components: int | None, bands: ChosenBands, files: ModelFiles
) -> MapPlan:
    index, method = source.chosen_bands(bands), (to or "").lower()
    if files.given or method in FITTED:
        fit = partial(_fit, method=method, index=index, count=components)
        return files.planner(Components, fit)(source, runner)
    if not to:
        raise AvngError("say what to transform it to, with --to")
    if files.to_save or components:
        raise AvngError(f"to: only pca and mnf have {'components' if components else 'a model to save'}")
    return _plan_shape(source, method, index) if method in _OF_SHAPE else _plan_sensor(source, to, index)
