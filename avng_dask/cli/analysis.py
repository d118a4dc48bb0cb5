"""The commands that turn reflectance into maps, and maps into tables."""

import functools
import inspect
from typing import Annotated, Any

from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    CLUSTER_SETTINGS,
    CUBE_SETTINGS,
    VALUE_SETTINGS,
    Bbox,
    End,
    Handler,
    Json,
    Start,
    State,
    Verdict,
    only_given,
    parse_bbox,
    with_settings,
)
from avng_dask.cli.output import show_files, show_map

Cube = Annotated[str, Argument(help="A product; ENVI, GeoTIFF, NetCDF or Zarr reflectance; or a table of spectra.")]
File = Annotated[str, Argument(help="Ends in .zarr, .tif, .hdr or .nc; for a table of spectra, in .csv.")]
Names = list[str] | None
Bands = Annotated[str | None, Option(help="Use only these wavelengths and ranges in nm, as in 400-1000,2200.")]
Model = Annotated[str | None, Option(help="A saved model, to apply in place of a fit.")]
SaveModel = Annotated[str | None, Option(help="Where to save the fitted model, as .npz.")]
_LIBRARY = "An ENVI .sli, a table of spectra, or field files"


def cube_verb(declared: Handler) -> Handler:
    """Makes a command of a function that only declares options. They go to the API's verb of the same name."""

    @functools.wraps(declared)
    def command(*, as_json: bool, **given: Any) -> None:
        given["bbox"] = parse_bbox(given.get("bbox"))
        made = getattr(api, declared.__name__)(**only_given(given))
        if isinstance(made, dict):
            show_files({line: each.file for line, each in made.items()}, as_json)
        else:
            show_map(made, as_json)

    as_json = inspect.Parameter("as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Json)
    parameters = [*inspect.signature(declared).parameters.values(), as_json]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return with_settings(*CUBE_SETTINGS, "overwrite", *CLUSTER_SETTINGS, for_analysis=True)(command)


@cube_verb
def derive(
    cube: Cube,
    file: File,
    layers: Annotated[list[str] | None, Option(help="Named layers, with commas between; see below.")] = None,
    formula: Annotated[
        list[str] | None,
        Option(metavar="NAME=EXPRESSION", help="As in green=(R860-R660)/(R860+R660); may be repeated."),
    ] = None,
    bbox: Bbox = None,
    start: Start = None,
    end: End = None,
    verdict: Verdict = None,
    state: State = None,
) -> None:
    """Map indices, minerals, canopy, snow and water, or your own formulas.

    For an OUT, it maps each line that passes the filters, and puts the flight id in FILE for {line}.
    """


@cube_verb
def transform(
    cube: Cube,
    file: File,
    to: Annotated[
        str | None,
        Option(help="pca, mnf, continuum-removed, derivative, liss-iv, sentinel-2, landsat, or a file of responses."),
    ] = None,
    components: Annotated[int | None, Option(help="How many of pca or mnf; 20 by default.")] = None,
    bands: Bands = None,
    model: Model = None,
    save_model: SaveModel = None,
) -> None:
    """Make another cube: components, absorption features, slopes, or another sensor's bands."""


@cube_verb
def classify(
    cube: Cube,
    file: File,
    train: Annotated[Names, Option(help="A library, shapes with a class, or a label raster; may be repeated.")] = None,
    method: Annotated[
        str | None, Option(help="sam, likelihood, svm, forest or kmeans; svm by default, or sam for lone spectra.")
    ] = None,
    field: Annotated[str | None, Option(help="The field that holds the class.")] = None,
    test: Annotated[Names, Option(help="Labelled data to test on, in place of --holdout; may be repeated.")] = None,
    holdout: Annotated[
        str | None, Option(help="fields (whole polygons or blocks; the default), random or none.")
    ] = None,
    bands: Bands = None,
    select_bands: Annotated[int | None, Option(help="Let a genetic algorithm choose at most so many bands.")] = None,
    max_angle: Annotated[float | None, Option(help="For sam, in radians; 0.1 by default.")] = None,
    components: Annotated[
        int | None, Option(help="Principal components for likelihood or kmeans; 10 by default.")
    ] = None,
    clusters: Annotated[int | None, Option(help="For kmeans; 10 by default, or 3 for each class.")] = None,
    probability: Annotated[bool, Option("--probability", help="Add how likely each class is to be right.")] = False,
    segments: Annotated[bool, Option("--segments", help="One class for each segment of like pixels.")] = False,
    model: Model = None,
    save_model: SaveModel = None,
) -> None:
    """Map classes, with their accuracy and areas."""


@cube_verb
def unmix(
    cube: Cube,
    file: File,
    library: Annotated[list[str] | None, Option(help=f"{_LIBRARY}: the endmembers. Or shapes with a class.")] = None,
    method: Annotated[str | None, Option(help="fixed (the default), or mesma: the best few for each pixel.")] = None,
    field: Annotated[str | None, Option(help="The field that holds the class.")] = None,
    endmembers: Annotated[
        int | None,
        Option(help="Find so many in the cube, by pixel purity. For mesma, the most in a pixel; 3 by default."),
    ] = None,
    constraint: Annotated[str | None, Option(help="normalised (the default), full, non-negative or none.")] = None,
    bands: Bands = None,
    model: Model = None,
    save_model: SaveModel = None,
) -> None:
    """Map the fraction of each endmember."""


@cube_verb
def detect(
    cube: Cube,
    file: File,
    library: Annotated[list[str], Option(help=f"{_LIBRARY}: the targets. Or shapes with a class.")],
    method: Annotated[str, Option(help="ace, matched-filter, angle or feature-fit.")] = "ace",
    bands: Bands = None,
) -> None:
    """Score every pixel against known targets."""


@cube_verb
def regress(
    cube: Cube,
    file: File,
    samples: Annotated[Names, Option(help="A library or shapes with measured values; may be repeated.")] = None,
    target: Annotated[str | None, Option(help="The field to fit.")] = None,
    metadata: Annotated[str | None, Option(help="A table of fields, with a row for each spectrum by name.")] = None,
    index: Annotated[str | None, Option(help="An index or formula to fit a line through, in place of PLSR.")] = None,
    transform: Annotated[
        str | None, Option(help="Of reflectance: none, sqrt, log or reciprocal; by default the best.")
    ] = None,
    components: Annotated[int | None, Option(help="Of PLSR; by default the best.")] = None,
    bands: Bands = None,
    model: Model = None,
    save_model: SaveModel = None,
) -> None:
    """Fit a measured trait to spectra, and map it."""


@cube_verb
def change(
    before: Annotated[str, Argument(help="A cube or a map. The result lies on its pixels.")],
    after: Annotated[str, Argument(help="Another of the same kind.")],
    file: Annotated[str, Argument(help="Ends in .zarr, .tif, .hdr or .nc.")],
    bands: Bands = None,
    variables: Annotated[Names, Option(help="Of maps, with commas between; by default all that both have.")] = None,
    max_shift: Annotated[int | None, Option(help="The largest shift to look for, in pixels; 8 by default.")] = None,
) -> None:
    """Map what differs between two dates or two runs, by more than their noise."""


@with_settings(*VALUE_SETTINGS, "mask", "overwrite", *CLUSTER_SETTINGS, for_analysis=True)
def summarise(
    source: Annotated[str, Argument(metavar="MAP", help="A map, a product, or any GeoTIFF, ENVI, NetCDF or Zarr.")],
    file: Annotated[str, Argument(help="Ends in .csv, .xlsx or .gpkg; for a map of cells or scores, as maps do.")],
    zones: Annotated[Names, Option(help="A GIS file, ENVI ROIs or a table of points; may be repeated.")] = None,
    by: Annotated[str | None, Option(metavar="FIELD", help="Join the zones that share this field's value.")] = None,
    cell: Annotated[float | None, Option(metavar="METRES", help="Square cells, in place of zones.")] = None,
    variables: Annotated[Names, Option(help="With commas between; by default all but spectra.")] = None,
    classes: Annotated[bool, Option("--classes", help="Count whole numbers as classes, and not average them.")] = False,
    edges: Annotated[Names, Option(metavar="INDEX", help="Find its wet and dry edges, and map SWCI.")] = None,
    against: Annotated[str, Option(help="The vegetation index for --edges.")] = "ndvi",
    overlay: Annotated[Names, Option(metavar="NAME=WEIGHT", help="Rank 1-9, as by mrendvi=-1,msi=1,psri=1.")] = None,
    others: Annotated[Names, Option("--with", metavar="MAP", help="Another on the same grid; may be repeated.")] = None,
    poor_fits: Annotated[bool, Option("--poor-fits", help="Count pixels whose status is a poor fit too.")] = False,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Means, class areas and diversity by polygon or cell; wet and dry edges; weighted overlays."""
    made = api.summarise(
        [source, *(others or ())],
        file,
        settings,
        zones=zones,
        by=by,
        cell=cell,
        variables=variables or (),
        classes=classes,
        edges=edges or (),
        against=against,
        overlay=overlay or (),
        poor_fits=poor_fits,
    )
    show_map(made, as_json)
