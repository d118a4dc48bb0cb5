"""The verbs that turn reflectance into maps, tables and spectral libraries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, TypeAlias

from avng_dask.api.common import Choices, Place, campaign_in, for_analysis, verb
from avng_dask.result import MapResult
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


Spectra: TypeAlias = "Place | Sequence[Place] | xr.Dataset | xr.DataArray"
Bands: TypeAlias = "str | Sequence[float] | None"
Map: TypeAlias = "xr.Dataset | MapResult"
AnyMap: TypeAlias = "Place | xr.Dataset | xr.DataArray"


@verb
def derive(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    layers: str | Sequence[str] = (),
    formula: str | Sequence[str] | Mapping[str, str] = (),
    bbox: Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    verdict: Choices = None,
    state: Choices = None,
    **options: Any,
) -> Map | dict[str, Map]:
    """Map named layers, such as indices and minerals, and your own formulas.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library. Or an OUT,
        for a map of each of its lines.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum. For an OUT,
        each flight id takes the place of "{line}", or else goes before the file's name.
    settings : Settings, optional
        Settings for this call.
    layers : str or sequence of str, optional
        Names such as "ndvi", "minerals", "canopy", "snow" or "water-quality". ``avng derive --help`` lists them.
    formula : str, sequence of str, or mapping, optional
        Each is "NAME=EXPRESSION", where ``R860`` is the reflectance at 860 nm; or a mapping of names to expressions.
    bbox, start, end, verdict, state : optional
        Of an OUT, take only the lines that pass these filters of `status`.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        Each layer gives one or more variables, with their ``units``. For an OUT, a dict of these by flight id.

    Examples
    --------
    >>> maps = avng_dask.derive("product", layers="ndvi", formula={"ratio": "R2200 / R2100"})
    >>> sorted(maps.data_vars)
    ['ndvi', 'ratio']
    """
    from avng_dask.analysis.derive import chosen_layers, run

    chosen = for_analysis(settings, options)
    if out := campaign_in(cube, bbox=bbox, start=start, end=end, verdict=verdict, state=state):
        from avng_dask.campaign.each_line import for_each_line
        from avng_dask.campaign.index import Search

        chosen_layers(layers, formula)  # refuses a bad one once, and not for each line
        search = Search.of(bbox, start, end, verdict, state)
        return for_each_line(out, search, file, lambda line, its_file: run(line, its_file, chosen, layers, formula))
    return run(cube, file, chosen, layers, formula)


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
    """Make another cube: components, continuum-removed or derivative spectra, or another sensor's bands.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum.
    settings : Settings, optional
        Settings for this call.
    to : str or path-like
        "pca", "mnf" (minimum noise fraction), "continuum-removed", "derivative" (per nm), a sensor such as
        "sentinel-2", or a file of band responses. It is needed unless `model` is given.
    components : int, optional
        How many components of "pca" or "mnf" to keep. By default 20.
    bands : str or sequence of float, optional
        Wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band.
    model : str or path-like, optional
        A saved model to apply in place of a fit. It is resampled to the cube's bands if they differ.
    save_model : str or path-like, optional
        Where to save what was fitted, as .npz.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        Its variable is ``pca``, ``mnf``, ``continuum_removed``, ``derivative`` or ``reflectance``.

    Examples
    --------
    >>> avng_dask.transform("product", to="pca", components=3).pca.sizes["component"]
    3
    """
    from avng_dask.analysis.transform import run

    return run(cube, file, for_analysis(settings, options), to, components, bands, model, save_model)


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
    probability: bool = False,
    segments: bool = False,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Give each pixel a class, and report the accuracy.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum.
    settings : Settings, optional
        Settings for this call.
    train : str, path-like, xarray object, shapes, or a list of those
        Labelled data: a spectral library, points or polygons with a class, or a raster of labels on the cube's grid.
        A raster's 0 is unlabelled, unless it names that class or marks unlabelled pixels in another way. The classes
        of several sources are paired by name. Only "kmeans" and a saved `model` need none.
    method : {"svm", "forest", "sam", "likelihood", "kmeans"}, optional
        Support vector machine, random forest, spectral angle mapper, Gaussian maximum likelihood, or k-means.
        By default "svm", or "sam" with fewer than three samples in a class.
    field : str, optional
        The field of `train` and `test` that holds the class, if it is not plain which.
    test : same as `train`, optional
        Other labelled data on which to measure the accuracy, in place of `holdout`.
    holdout : {"fields", "random", "none"}, optional
        How `train` is split into five folds to measure the accuracy. By default whole fields or polygons are held
        out. "random" holds out single pixels, which flatters, since neighbours are alike.
    bands : str or sequence of float, optional
        Wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band.
    select_bands : int, optional
        Let a genetic algorithm keep at most so many bands.
    max_angle : float, optional
        For "sam": a pixel farther than this from every class, in radians, is unclassified. By default 0.1.
    components : int, optional
        For "likelihood" and "kmeans": how many principal components to use. By default 10.
    clusters : int, optional
        For "kmeans". By default 10, or 3 for each class of `train`.
    probability : bool, default False
        Add ``probability``: how likely each pixel's class is to be right, calibrated on held-out samples.
    segments : bool, default False
        Group like neighbours into segments, and give each segment the commonest class of its pixels.
    model : str or path-like, optional
        A saved model to apply in place of a fit. It is resampled to the cube's bands if they differ.
    save_model : str or path-like, optional
        Where to save what was fitted, as .npz.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        ``class`` holds the codes; 0 is no data or unclassified. The report has ``overall_accuracy``, ``kappa`` and
        each class's accuracy, with 95% intervals, and the confusion matrix. If `test` is points drawn at random, a
        written map's also has ``adjusted_areas``.

    Examples
    --------
    >>> made = avng_dask.classify("product", "crops.tif", train="fields.geojson", method="forest")
    >>> made.report["overall_accuracy"] > 0.9
    True
    """
    from avng_dask.analysis.classify.plan import Request, run

    fitting = train, test, method, field, bands, holdout, select_bands, max_angle, components, clusters
    request = Request(*fitting, probability, segments)
    return run(cube, file, for_analysis(settings, options), request, model, save_model)


@verb
def unmix(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    library: Any = None,
    method: str | None = None,
    field: str | None = None,
    endmembers: int | None = None,
    constraint: str | None = None,
    bands: Bands = None,
    model: Place | None = None,
    save_model: Place | None = None,
    **options: Any,
) -> Map:
    """Map the fraction of each endmember in each pixel, by linear spectral unmixing.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum.
    settings : Settings, optional
        Settings for this call.
    library : str, path-like, xarray object, shapes, or a list of those, optional
        The endmembers' spectra; or points, polygons or a raster of labels on the cube, each class of which gives one.
    method : {"fixed", "mesma"}, optional
        By default "fixed": every pixel is a mixture of all the endmembers. With "mesma", each is the best mixture of
        shade and at most one spectrum of each class, so that a class may vary.
    field : str, optional
        The field of `library` that holds the class, if it is not plain which.
    endmembers : int, optional
        In place of a `library`, find so many in the cube, by the pixel purity index. For "mesma", the most in a pixel
        besides shade; by default 3.
    constraint : {"normalised", "full", "non-negative", "none"}, optional
        By default "normalised": fractions are non-negative, and are then divided by their sum, so that shade does
        not count as a material. With "full" they are non-negative and sum to 1 within the fit.
    bands : str or sequence of float, optional
        Wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band.
    model : str or path-like, optional
        A saved model to apply in place of a fit. It is resampled to the cube's bands if they differ.
    save_model : str or path-like, optional
        Where to save what was fitted, as .npz.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        It holds ``fraction`` (endmember, y, x) and ``residual``, the root mean square misfit in reflectance.
        "mesma" adds ``shade`` and ``spectrum_used``.

    Examples
    --------
    >>> mixture = avng_dask.unmix("product", library="covers.csv")
    >>> mixture.fraction.endmember.values.tolist()
    ['crop', 'soil', 'road']
    """
    from avng_dask.analysis.unmix import Request, run

    request = Request(library, endmembers, constraint, bands, method, field)
    return run(cube, file, for_analysis(settings, options), request, model, save_model)


@verb
def detect(
    cube: Spectra,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    library: Any,
    method: str = "ace",
    bands: Bands = None,
    **options: Any,
) -> Map:
    """Score every pixel against known target spectra.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum.
    settings : Settings, optional
        Settings for this call.
    library : str, path-like, xarray object, shapes, or a list of those
        The targets' spectra; or points, polygons or a raster of labels on the cube, each class of which gives one.
    method : {"ace", "matched-filter", "angle", "feature-fit"}, default "ace"
        "ace", the adaptive cosine estimator, runs from 0 to 1. "matched-filter" is 0 at the cube's mean and 1 at the
        target. "angle" is the spectral angle in radians. "feature-fit" runs from 0 to 1, and compares the
        continuum-removed absorption within `bands`.
    bands : str or sequence of float, optional
        Wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        It holds ``score`` (target, y, x).

    Examples
    --------
    >>> avng_dask.detect("product", library="covers.csv", method="angle").score.dims
    ('target', 'y', 'x')
    """
    from avng_dask.analysis.detect import run

    return run(cube, file, for_analysis(settings, options), library, method, bands)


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
    """Fit a measured trait to spectra by partial least squares regression (PLSR), and map it.

    Parameters
    ----------
    cube : str, path-like, xarray object, or sequence of paths
        Reflectance: a product, a mosaic, an ENVI, GeoTIFF, NetCDF or Zarr cube, or a spectral library.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc. For a library, a .csv with a row for each spectrum.
    settings : Settings, optional
        Settings for this call.
    samples : str, path-like, xarray object, shapes, or a list of those
        A spectral library with the measured values as a field, or points or polygons on the cube that have them.
    target : str
        The field to fit. It and `samples` are needed unless `model` is given.
    metadata : str or path-like, optional
        A table of fields for a library, with a row for each spectrum by name.
    index : str, optional
        An index or a formula, such as "R750/R705", through which to fit a line in place of PLSR.
    transform : {"none", "sqrt", "log", "reciprocal"}, optional
        Applied to reflectance before PLSR. By default cross-validation chooses.
    components : int, optional
        The number of PLSR components. By default cross-validation chooses, up to 25.
    bands : str or sequence of float, optional
        Wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band.
    model : str or path-like, optional
        A saved model to apply in place of a fit. It is resampled to the cube's bands if they differ.
    save_model : str or path-like, optional
        Where to save what was fitted, as .npz.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        The trait has the name of `target` and the unit of the samples. ``<target>_range`` is 2 where a pixel lies
        beyond the samples, and 1 elsewhere. ``<target>_uncertainty`` is one standard deviation. The report has the
        cross-validated R2, RMSE and bias, and beside a written map lie the held-out predictions and the bands' VIP.

    Examples
    --------
    >>> trait = avng_dask.regress("product", samples="fields.geojson", target="nitrogen", index="ndvi")
    >>> sorted(trait.data_vars)
    ['nitrogen', 'nitrogen_range', 'nitrogen_uncertainty']
    """
    from avng_dask.analysis.regress import Request, run

    request = Request(samples, target, metadata, index, transform, components, bands)
    return run(cube, file, for_analysis(settings, options), request, model, save_model)


@verb
def change(
    before: AnyMap,
    after: AnyMap,
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    bands: Bands = None,
    variables: str | Sequence[str] = (),
    max_shift: int | None = None,
    **options: Any,
) -> Map:
    """Map what differs between two dates or two runs, by more than their noise.

    `after` is laid on the pixels of `before`, and a shift between them is measured and removed. Cubes are compared at
    equal overall brightness. The noise is learnt from the pair, so most of the ground must be unchanged.

    Parameters
    ----------
    before, after : str, path-like or xarray object
        Two reflectance cubes, such as products or mosaics; or two maps. Their grids and bands may differ.
    file : str or path-like, optional
        The map to write: .zarr, .tif, .hdr or .nc.
    settings : Settings, optional
        Settings for this call.
    bands : str or sequence of float, optional
        For cubes: wavelengths and ranges to use, in nm, as in "400-1000,2200". By default, every good band of both.
    variables : str or sequence of str, optional
        For maps: by default, all that both have, but statuses and uncertainties.
    max_shift : int, optional
        The largest shift to look for, in the pixels of `before`. By default 8; 0 trusts the georeferencing.
    **options
        Settings by name, which win over `settings`: ``mask``, ``scale``, ``quantity``, ``all_bands`` and the rest.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        ``changed`` is 0 where nothing was compared, 1 for the same and 2 for changed. Cubes add ``spectral_angle``, in
        radians, and ``difference``. Maps add ``<name>_difference``, or for classes ``<name>_before`` and
        ``<name>_after``, with the table ``from_to`` in a written map's report.

    Examples
    --------
    >>> same = avng_dask.change("product", "product", "change.tif")
    >>> [row["name"] for row in same.report["areas"]["changed"] if row["pixels"]]
    ['same']
    """
    from avng_dask.analysis.change.plan import Request, run

    return run(before, after, file, for_analysis(settings, options), Request(bands, variables, max_shift))


@verb
def summarise(
    map: AnyMap | Sequence[AnyMap],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    zones: Any = None,
    by: str | None = None,
    cell: float | None = None,
    variables: str | Sequence[str] = (),
    classes: bool = False,
    edges: str | Sequence[str] = (),
    against: str = "ndvi",
    overlay: str | Sequence[str] | Mapping[str, float] = (),
    poor_fits: bool = False,
    **options: Any,
) -> xr.Dataset | MapResult:
    """Make a table of a map's statistics: by zone, by square cell, or for the whole map.

    Parameters
    ----------
    map : str, path-like, xarray object, or a sequence of them
        A map, a product or any other raster; or several on one grid.
    file : str or path-like, optional
        A .csv, an .xlsx, or a .gpkg with the zones' outlines. For a map of cells or scores: .zarr, .tif, .hdr or .nc.
    settings : Settings, optional
        Settings for this call.
    zones : str, path-like, shapes, or a list of those, optional
        A file of polygons or points, GeoJSON as a mapping, or an object with ``__geo_interface__``.
    by : str, optional
        Join the zones that share this field's value.
    cell : float, optional
        In place of `zones`, square cells with this side, in m.
    variables : str or sequence of str, optional
        By default, all but flags and spectra.
    classes : bool, default False
        Count a raster's whole numbers as classes, in place of averaging them.
    edges : str or sequence of str, optional
        Water indices. Find each one's wet and dry edges against a vegetation index, and map the standardised water
        content index (SWCI). That map is then what is summarised.
    against : str, default "ndvi"
        The vegetation index for `edges`.
    overlay : str, sequence of str, or mapping, optional
        Signed weights of variables, as in "msi=1,mrendvi=-1", for a weighted overlay that ranks pixels from 1 to 9.
        That map is then what is summarised.
    poor_fits : bool, default False
        Count the pixels whose status is a poor fit too.
    **options
        Settings by name, which win over `settings`, such as ``mask``.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a Dataset by ``zone`` of ``pixels``, ``hectares``
        and each variable's statistics; or the map of `edges` or `overlay`, if there are no zones or cells.

    Examples
    --------
    >>> maps = avng_dask.derive("product", layers="ndvi")
    >>> table = avng_dask.summarise(maps, zones="fields.geojson", by="class")
    >>> table.ndvi_mean.sizes["zone"]
    2
    """
    from avng_dask.analysis.summarise import plan as summaries
    from avng_dask.analysis.summarise.scores import parse_weights
    from avng_dask.storage.location import Location

    request = summaries.Request(zones, by, cell, variables, classes, edges, against, parse_weights(overlay), poor_fits)
    sources = list(map) if isinstance(map, list | tuple) else [map]
    where = None if file is None else Location.of(file)
    return summaries.summarise(sources, where, request, for_analysis(settings, options))


@verb
def library(
    source: Place | xr.Dataset | xr.DataArray | Sequence[Place | xr.Dataset | xr.DataArray],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    at: Any = None,
    metadata: Place | None = None,
    select: str | Sequence[str] = (),
    bands: str | None = None,
    by: str | None = None,
    drop_outliers: bool = False,
    average: bool = False,
    to: Place | None = None,
    compare: str | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    verdict: Choices = None,
    state: Choices = None,
    **options: Any,
) -> xr.Dataset:
    """Read spectra as a spectral library; and select, clean, average, resample or compare them.

    The steps are taken in the order of the keywords.

    Parameters
    ----------
    source : str, path-like, xarray object, or a sequence of them
        ENVI .sli files, tables of spectra, field spectrometers' files, or folders of them. With `at`, a cube,
        several, or an OUT.
    file : str or path-like, optional
        What to write: .sli or .csv for the library, .png for a plot, or with `compare` .csv for the distances.
    settings : Settings, optional
        Settings for this call.
    at : str, path-like or shapes, optional
        Points or polygons, each of which gives the mean spectrum of the cube's unflagged pixels there. Of several
        cubes, each that holds a shape gives a spectrum, with the fields ``shape`` and ``line``.
    metadata : str or path-like, optional
        A table of fields to add, with a row for each spectrum by name.
    select : str or sequence of str, optional
        Keep the spectra that match a name, a class or "FIELD=VALUE", with ``*`` and ``?``.
    bands : str, optional
        Keep these ranges, in nm, as in "400-1340,1450-1790".
    by : str, optional
        The field that holds the class. By default ``class``, or else the name without a replicate's number.
    drop_outliers : bool, default False
        Drop the spectra that are unlike the rest of their class.
    average : bool, default False
        Keep one mean spectrum for each class.
    to : str or path-like, optional
        Resample to a sensor such as "sentinel-2", or to a file of band responses.
    compare : {"angle", "euclidean", "city-block", "price"}, optional
        Add ``distance`` (spectrum, other) between every two spectra. An angle is in radians.
    start, end, verdict, state : optional
        Of an OUT, take only the lines that pass these filters of `status`.
    **options
        Settings by name, which win over `settings`, such as ``scale`` or ``quantity``.

    Returns
    -------
    xarray.Dataset
        ``reflectance`` (spectrum, wavelength), with wavelengths in nm and the spectra's fields as coordinates.

    Examples
    --------
    >>> crops = avng_dask.library("crops.csv", average=True, to="sentinel-2")
    >>> crops.spectrum.values.tolist()
    ['crop', 'soil']
    """
    from avng_dask.analysis.libraries.verb import Lines, Steps, make_library
    from avng_dask.storage.location import Location

    patterns = [select] if isinstance(select, str) else select
    alone = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    if out := campaign_in(None if at is None else alone, start=start, end=end, verdict=verdict, state=state):
        from avng_dask.campaign.each_line import products_at
        from avng_dask.campaign.index import Search

        source = Lines(products_at(out, Search.of(None, start, end, verdict, state), at))
    steps = Steps(at, metadata, patterns, bands, by, drop_outliers, average, to, compare)
    return make_library(source, None if file is None else Location.of(file), steps, for_analysis(settings, options))
