"""Water vapour from the bands at 940 and 1140 nm (eq. 4-9): each pixel's column, and a smooth field for the line.

A pixel's own value also shows its surface. Over a dark one aerosol fills the bands in, light in a shadow has come a
long way round, and at an edge the bands see different mixtures. So such pixels are drawn towards the field.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.atmosphere.gas import WATER_SCALE_HEIGHT_KM
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Field, as_plane
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels import water_vapour as kernels
from avng_dask.kernels.inversion import InterpolatedTable
from avng_dask.raster.line import STRIP_ROWS
from avng_dask.retrieval import grids
from avng_dask.retrieval.grids import Cells, cell_size
from avng_dask.retrieval.pixels import apparent, normalised_difference
from avng_dask.retrieval.setup import Setup

FIT_WINDOWS_NM = ((870, 1020), (1075, 1215))
RATIO_BANDS_NM = ((867, 940, 1009), (1045, 1140, 1240))
"""Reference, measurement and reference channels; the first set is that of Mishra et al. (2019)."""

# A sensor that ends near 1000 nm has the weak band at 820 nm in place of that at 1140 nm.
_VNIR_FIT_WINDOWS_NM = ((795, 850), FIT_WINDOWS_NM[0])
_VNIR_CONTINUUM_WINDOWS_NM = ((775, 788), (860, 880))
_PASSES = 3
_TYPICAL_PATH = 4.0  # g cm-2
_PATH_ERRORS = (0.002, 0.012)  # an error in path reflectance, as a share of a bright surface and of a dark one
_CONTINUUM_WINDOWS_NM = ((1030, 1050), (1232, 1250))
_DARK, _BRIGHT_ENOUGH = 0.015, 0.035

# Errors and departures are shares of the column.
_AIR_VARIES = 0.05  # within a few hundred metres
_LEAST_ERROR = 0.01
_DARK_GROUND, _DARK_ERROR, _BRIGHT_GROUND = 0.08, 0.08, 0.25  # the error grows as one over the reflectance squared
_TEXTURE, _EDGE_ERROR = 0.05, 0.5  # contrast with a neighbour that does no harm, and the error of each unit more
_OUTLIER = 0.1  # a value that departs by more than this from the field is more likely the surface's than the air's
_FAR_FROM_LINE, _FAR_G_CM2, _FAR_WEIGHT = 0.3, 0.1, 1e-4  # as over cloud tops, which are dry


def continuum_weights(left: float, middle: float, right: float) -> tuple[float, float]:
    """The weights of the two reference channels (eq. 5-6), from the three wavelengths."""
    return (right - middle) / (right - left), (middle - left) / (right - left)


def surface_shapes(wavelength: np.ndarray, degree: int) -> np.ndarray:
    """(band, shape): a basis for a surface's log reflectance across a window, leaf water included."""
    place = (wavelength - wavelength.mean()) / max(np.ptp(wavelength), 1)
    shapes = [place**power for power in range(degree + 1)]
    if wavelength.min() > 850:
        # Water bound in leaves absorbs a few nm from where the pure liquid does.
        shapes += [gas.liquid_water_absorption(wavelength + offset) for offset in (-5, 5)]
    return np.column_stack(shapes)


def model_error(depth: np.ndarray) -> np.ndarray:
    """Expected error of a band's log reflectance, given its gas optical depth."""
    return 0.004 + 0.015 * depth


def _fit_index(atmosphere: Atmosphere, path_error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Generalised least squares for the vapour's signature, blind to the surface's shapes."""
    members, weights, response = [], [], 0.0
    for window in _VNIR_FIT_WINDOWS_NM if atmosphere.bands.is_vnir else FIT_WINDOWS_NM:
        index = atmosphere.bands.between(*window)
        subset = atmosphere.subset(index)
        depth = subset.gases.water_depth(_TYPICAL_PATH)
        signature = subset.gases.water_depth(1.1 * _TYPICAL_PATH) - depth
        # Over a dark surface, unmodelled aerosol above the water vapour fills the band in.
        by_path = path_error * np.exp(depth)
        covariance = np.diag(model_error(depth) ** 2 + (0.25 * by_path) ** 2) + np.outer(by_path, by_path)
        shapes = surface_shapes(subset.bands.wavelength, 2)
        whitened = np.linalg.solve(covariance, shapes)
        explained = shapes @ np.linalg.lstsq(shapes.T @ whitened, whitened.T @ signature, rcond=None)[0]
        members.append(index)
        weights.append(np.linalg.solve(covariance, signature - explained))
        response += weights[-1] @ signature
    weight = np.concatenate(weights)
    return np.concatenate(members), np.ones(len(weight)), 0.1 * weight / response


def _ratio_index(atmosphere: Atmosphere) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of eq. 4, summed over both features."""
    members, shares, weights = [], [], []
    for wanted in RATIO_BANDS_NM[:1] if atmosphere.bands.is_vnir else RATIO_BANDS_NM:
        left, middle, right = index = [atmosphere.bands.nearest(wavelength) for wavelength in wanted]
        members += [left, right, middle]
        shares += [*continuum_weights(*atmosphere.bands.wavelength[index]), 1]
        weights += [0, -1, 1]
    return np.array(members), np.array(shares), np.array(weights)


class VapourEstimate(NamedTuple):
    """By pixel."""

    column: np.ndarray
    """g cm-2"""
    brightness: np.ndarray
    """The surface reflectance beside the bands."""
    reliability: np.ndarray
    """From 0 over a very dark surface, where the column is noise, up to 1."""


@dataclass(frozen=True)
class VapourRetrieval:
    """`fit` and `apda` remove path radiance first; `cibr` does not; `cibr-fixed` is eq. 8-9 as printed."""

    method: str
    atmosphere: Atmosphere
    index: kernels.Index
    continuum_bands: Broadbands
    greenness_bands: Broadbands

    @classmethod
    def of(cls, atmosphere: Atmosphere, method: str) -> VapourRetrieval:
        indices = [
            _fit_index(atmosphere, error) if method == "fit" else _ratio_index(atmosphere) for error in _PATH_ERRORS
        ]
        (members, share, _), weight = indices[0], np.array([weight for *_, weight in indices])
        subset, closing = atmosphere.subset(members), np.flatnonzero(weight[0])
        group_end = closing[np.minimum(np.searchsorted(closing, np.arange(len(share))), len(closing) - 1)]
        growth = (share * weight[:, group_end]) @ subset.gases.water
        index = kernels.Index(*(values.astype(np.float32) for values in (share, weight, growth)))
        greenness = Broadbands.of(atmosphere, ((655, 665), (860, 870)))
        continuum = _VNIR_CONTINUUM_WINDOWS_NM if atmosphere.bands.is_vnir else _CONTINUUM_WINDOWS_NM
        return cls(method, subset, index, Broadbands.of(atmosphere, continuum), greenness)

    def retrieve(
        self,
        radiance: np.ndarray,
        viewing: np.ndarray,
        aod: Field,
        first_guess: Field,
        *,
        is_close: bool = False,
        interpolated: InterpolatedTable | None = None,
    ) -> VapourEstimate:
        """The column at each pixel of `radiance` (row, band, column), from a `first_guess` in g cm-2.

        A guess that `is_close` comes from the line's own field, and needs a pass less. `interpolated` is for all bands,
        from a caller that has it already.
        """
        brightness = self.continuum_bands.reflectance(
            radiance, viewing, aod, first_guess, interpolated=interpolated
        ).min(axis=0)
        if self.method == "cibr-fixed":
            column = self._by_equation_9(radiance, viewing)
        else:
            darkness = (0.05 / np.fmax(brightness, 0.05)) ** 2
            aod, guess, darkness = (as_plane(field, viewing) for field in (aod, first_guess, darkness))
            passes = _PASSES - (is_close and self.method == "fit")
            if self.method == "cibr":
                interpolated = self.atmosphere.unscattered(viewing)
            interpolated = interpolated or self.atmosphere.interpolated(viewing, aod)
            tables = interpolated.terms, self.atmosphere.channels(interpolated.nodes), self.index
            column = kernels.retrieve(*tables, radiance, viewing, aod, guess, darkness, passes)
        reliability = ((brightness - _DARK) / (_BRIGHT_ENOUGH - _DARK)).clip(0, 1)
        known = np.isfinite(column + reliability)
        return VapourEstimate(*(np.where(known, values, 0) for values in (column, brightness, reliability)))

    def _by_equation_9(self, radiance: np.ndarray, viewing: np.ndarray) -> np.ndarray:
        left, right, middle = (radiance[:, band] for band in self.atmosphere.source[:3])
        red, near = apparent(self.greenness_bands, radiance, viewing[:, at.TO_REFLECTANCE])
        vegetation = normalised_difference(near, red) > 0.3
        depth = -np.log(np.minimum(middle / (self.index.share[0] * left + self.index.share[1] * right), 1))
        path = np.where(vegetation, (depth / 0.599) ** (1 / 0.575), (depth / 0.592) ** (1 / 0.568))
        return path / (1 / viewing[:, at.SUN_COSINE] + 1 / viewing[:, at.VIEW_COSINE])


class VapourField(NamedTuple):
    """The smooth field of water vapour over a line."""

    by_box: np.ndarray
    """In g cm-2. A retrieved field is reduced to sea level, so that it can follow each pixel's height."""
    source: Literal["given", "retrieved", "prior", "default"]
    typical: float
    """The line's median column, in g cm-2."""

    def at(self, rows: np.ndarray, columns: np.ndarray, ground_km: np.ndarray) -> np.ndarray:
        """The column in g cm-2 above pixels at these elevations."""
        column = grids.bilinear(self.by_box, rows, columns)
        return column * np.exp(-ground_km / WATER_SCALE_HEIGHT_KM) if self.source == "retrieved" else column

    @property
    def warnings(self) -> list[str]:
        if self.source != "default":
            return []
        return [
            f"No ground is bright enough to measure water vapour; {self.typical:g} g/cm2 was assumed. "
            "Give a measured value with --water-vapour, or a sounding with --atmosphere."
        ]


def edge_contrast(plane: np.ndarray) -> np.ndarray:
    """The largest step to a neighbour, over the pixel's own value; `plane` starts at a strip's first row.

    Neighbours are sought within strips of rows that are fixed to the line, so chunks cannot change the result.
    """
    down, across = (np.nan_to_num(abs(np.diff(plane, axis=axis))) for axis in (0, 1))
    down[STRIP_ROWS - 1 :: STRIP_ROWS] = 0
    step = np.zeros_like(plane)
    for part, steps in ((step[1:], down), (step[:-1], down), (step[:, 1:], across), (step[:, :-1], across)):
        np.maximum(part, steps, out=part)
    return step / np.maximum(abs(plane), 1e-9)


def _error(estimate: VapourEstimate, contrast: np.ndarray | float = 0.0) -> np.ndarray:
    """The relative error that a dark surface and a hard edge add to a pixel's column."""
    darkness = (_DARK_GROUND / np.maximum(estimate.brightness, 1e-3)) ** 2 - (_DARK_GROUND / _BRIGHT_GROUND) ** 2
    return np.hypot(_DARK_ERROR * np.maximum(darkness, 0), _EDGE_ERROR * np.maximum(contrast - _TEXTURE, 0))


def pixel_weight(estimate: VapourEstimate, field: np.ndarray, contrast: np.ndarray | float = 0.0) -> np.ndarray:
    """The share of its departure from the field that a pixel keeps. A bright, even surface keeps all of it."""
    departure = estimate.column / np.maximum(field, 1e-3) - 1
    variance_ratio = (_error(estimate, contrast) / _AIR_VARIES) ** 2 * (1 + (departure / _OUTLIER) ** 2)
    return np.nan_to_num(estimate.reliability / (1 + variance_ratio))


def find_vapour(
    setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: np.ndarray | float, clear: np.ndarray
) -> tuple[VapourField, VapourEstimate]:
    """The field from the cells that are `clear`, and each cell's own estimate."""
    settings, size, geometry = setup.settings, cell_size(setup.info), cells.geometry
    shape = grids.box_shape(setup.info.lines, setup.info.samples)
    estimate = _estimate_cells(setup, atmosphere, cells, np.broadcast_to(aod, cells.cover.shape))
    weight = cells.cover * clear * (estimate.reliability == 1) / (1 + (_error(estimate) / _LEAST_ERROR) ** 2)
    if settings.water_vapour is not None:
        return VapourField(np.full(shape, settings.water_vapour, np.float32), "given", settings.water_vapour), estimate
    if not weight.any() and (prior := setup.prior.water_vapour):
        return VapourField(np.full(shape, prior.mean, np.float32), "prior", prior.mean), estimate
    if not weight.any():
        assumed = settings.default_water_vapour
        return VapourField(np.full(shape, assumed, np.float32), "default", assumed), estimate

    at_sea_level = estimate.column * np.exp(geometry.ground_km / WATER_SCALE_HEIGHT_KM)
    rows, columns = np.broadcast_arrays(*cells.centres(size))

    def smoothed(weight: np.ndarray) -> np.ndarray:
        weight = weight * (size / grids.BOX) ** 2
        places = rows.astype(int), columns.astype(int), shape
        return grids.fill_and_smooth(grids.box_sums(weight * at_sea_level, *places), grids.box_sums(weight, *places))

    centre = _weighted_median(at_sea_level, weight)
    weight = weight * np.where(abs(at_sea_level - centre) <= _FAR_FROM_LINE * centre + _FAR_G_CM2, 1, _FAR_WEIGHT)
    departure = at_sea_level / np.maximum(grids.bilinear(smoothed(weight), rows, columns), 1e-3) - 1
    by_box = smoothed(weight / (1 + (departure / _AIR_VARIES) ** 2)).astype(np.float32)
    return VapourField(by_box, "retrieved", _weighted_median(estimate.column, weight)), estimate


def _estimate_cells(setup: Setup, atmosphere: Atmosphere, cells: Cells, aod: np.ndarray) -> VapourEstimate:
    retrieval = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
    viewing = atmosphere.viewing_array(cells.geometry, setup.info.earth_sun_distance)
    guess = setup.settings.default_water_vapour
    parts = [retrieval.retrieve(strip, viewing[rows], aod[rows], guess) for rows, strip in cells.by_strip()]
    return VapourEstimate(*map(np.concatenate, zip(*parts, strict=True)))


def _weighted_median(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.quantile(values.ravel(), 0.5, weights=weight.ravel(), method="inverted_cdf"))
