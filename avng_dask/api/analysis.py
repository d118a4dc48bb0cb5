"""The verbs that turn reflectance into maps.

`cube` is a product, a reflectance file, a table of spectra or an xarray object. With a `file`, each writes it and
returns a MapResult; without, it returns a Dataset, which for a cube is lazy. `bands` are wavelengths and ranges in nm,
as in "400-1000,2200". `save_model` writes what was fitted, and `model` applies that in place of a fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from avng_dask.api.common import Place, for_analysis, verb
from avng_dask.result import MapResult
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

Spectra: TypeAlias = "Place | Sequence[Place] | xr.Dataset | xr.DataArray"
Bands: TypeAlias = "str | Sequence[float] | None"
Map: TypeAlias = "xr.Dataset | MapResult"


@verb
def derive(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    layers: str | Sequence[str] = (),
    formula: str | Sequence[str] | Mapping[str, str] = (),
    **options: Any,
) -> Map:
    """Named `layers`, and each `formula`, which is "NAME=EXPRESSION" or a mapping of names to expressions."""
    from avng_dask.analysis.derive import chosen_layers, derive_table, plan_layers
    from avng_dask.analysis.maps.delivery import deliver

    chosen, given = chosen_layers(layers, formula), for_analysis(settings, options)
    map_table = partial(derive_table, layers=chosen)
    return deliver(cube, file, given, lambda source, _: plan_layers(source, chosen), map_table=map_table)


@verb
def transform(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    to: Place | None = None,
    components: int | None = None,
    bands: Bands = None,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Another cube: `to` is pca, mnf, continuum-removed, derivative, a sensor's name, or a file of responses."""
    from avng_dask.analysis.maps.delivery import deliver
    from avng_dask.analysis.maps.fitted import ModelFiles, check_counts
    from avng_dask.analysis.transform import plan_transform

    check_counts(components=components)
    files = ModelFiles.of("transform", model, save_model, components=components, bands=bands)
    planner = partial(
        plan_transform, to=None if to is None else str(to), components=components, bands=bands, files=files
    )
    return deliver(cube, file, for_analysis(settings, options), planner, [to, model, save_model])


@verb
def classify(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    train: Any = None,
    method: str | None = None,
    field: str | None = None,
    test: Any = None,
    holdout: str | None = None,
    bands: Bands = None,
    select_bands: int | None = None,
    max_angle: float | None = None,
    components: int | None = None,
    clusters: int | None = None,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Classes by sam, likelihood, svm, forest or kmeans.

    `train` and `test` are a library, points or polygons with a class in `field`, or a label raster on the cube's grid.
    """
    from avng_dask.analysis.classify.plan import Classification, Request, fit_classes
    from avng_dask.analysis.maps.delivery import deliver
    from avng_dask.analysis.maps.fitted import ModelFiles

    request = Request(train, test, method, field, bands, holdout, select_bands, max_angle, components, clusters)
    files = ModelFiles.of("classify", model, save_model, **vars(request))
    planner = files.planner(Classification, partial(fit_classes, request=request))
    return deliver(cube, file, for_analysis(settings, options), planner, [train, test, model, save_model])


@verb
def unmix(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    library: Spectra | None = None,
    endmembers: int | None = None,
    constraint: str | None = None,
    bands: Bands = None,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Fractions of the spectra of a `library`, or of so many `endmembers` found by pixel purity."""
    from avng_dask.analysis.maps.delivery import deliver
    from avng_dask.analysis.maps.fitted import ModelFiles
    from avng_dask.analysis.unmix import Mixture, Request, fit_mixture

    request = Request(library, endmembers, constraint, bands)
    files = ModelFiles.of("unmix", model, save_model, **vars(request))
    planner = files.planner(Mixture, partial(fit_mixture, request=request))
    return deliver(cube, file, for_analysis(settings, options), planner, [library, model, save_model])


@verb
def detect(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    library: Spectra,
    method: str = "ace",
    bands: Bands = None,
    **options: Any,
) -> Map:
    """A score for each spectrum of the `library`, by ace, matched-filter, angle or feature-fit."""
    from avng_dask.analysis.detect import METHODS, plan_detect
    from avng_dask.analysis.libraries.reading import read_library
    from avng_dask.analysis.maps.delivery import deliver
    from avng_dask.analysis.maps.fitted import check_choice

    check_choice("method", method, METHODS)
    planner = partial(plan_detect, library=read_library(library), method=method, bands=bands)
    return deliver(cube, file, for_analysis(settings, options), planner, [library])


@verb
def regress(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    samples: Any = None,
    target: str | None = None,
    metadata: Place | None = None,
    index: str | None = None,
    transform: str | None = None,
    components: int | None = None,
    bands: Bands = None,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Fits the field `target` of `samples`, a library or points, by PLSR or a line through an `index`, and maps it."""
    from avng_dask.analysis.maps.delivery import deliver
    from avng_dask.analysis.maps.fitted import ModelFiles
    from avng_dask.analysis.regress import Request, Trait, fit_trait

    request = Request(samples, target, metadata, index, transform, components, bands)
    files = ModelFiles.of("regress", model, save_model, **vars(request))
    planner = files.planner(Trait, partial(fit_trait, request=request))
    return deliver(cube, file, for_analysis(settings, options), planner, [samples, metadata, model, save_model])
