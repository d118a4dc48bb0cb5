"""The verbs that take a corrected line: to open, export, validate or view it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

from avng_dask.api.common import Choices, Place, campaign_in, for_analysis, merged, verb
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.formats.field.observation import Observation
    from avng_dask.viewer.server import Viewer


@verb
def open_l2(product: Place) -> xr.Dataset:
    """Open a product's current L2 as a lazy Dataset.

    A lost chunk raises an error when it is read, where plain `xarray.open_zarr` would give no data.

    Parameters
    ----------
    product : str, path-like or Result
        The line's folder, ``OUT/<flight id>``.

    Returns
    -------
    xarray.Dataset
        Backed by Dask: surface ``reflectance`` (a fraction), ``rrs`` over water (sr-1), ``water_vapour`` (g/cm2),
        ``aod550``, the ``quality`` flags, and any optional layers. Wavelengths are in nm, and no data is NaN.

    Examples
    --------
    >>> l2 = avng_dask.open_l2("product")
    >>> red = l2.reflectance.sel(wavelength=660, method="nearest")
    >>> bool(0 < red.mean() < 1)
    True
    """
    from avng_dask.formats.radiance_dataset import in_wavelength_order
    from avng_dask.raster.products.product import Run

    return in_wavelength_order(Run.find(product).open())


@verb
def export(
    product: Place | xr.Dataset,
    file: Place,
    *,
    variable: str | None = None,
    bands: str | Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    north_up: bool = False,
    resolution: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
    scheduler: Any = None,
    start: str | date | None = None,
    end: str | date | None = None,
    verdict: Choices = None,
    state: Choices = None,
) -> str | dict[str, str]:
    """Write one variable of a product as a file for other software.

    Parameters
    ----------
    product : str, path-like, Result or xarray.Dataset
        The line's folder, ``OUT/<flight id>``; an OUT, for a file of each of its lines; or a Dataset from `correct` or
        `open_l2`, which may be cropped.
    file : str or path-like
        Ends in .tif (cloud-optimised GeoTIFF), .hdr (ENVI) or .nc (CF NetCDF). For an OUT, each flight id takes the
        place of "{line}", or else goes before the file's name.
    variable : str, optional
        By default ``reflectance``, which in NetCDF comes with the flags, water vapour and AOD.
    bands : str or sequence of float, optional
        Wavelengths and ranges in nm, in the order wanted, as in "640,550,2000-2400". By default all.
    bbox : sequence of four floats, optional
        West, south, east and north, in degrees. Of an OUT, it also chooses the lines.
    north_up : bool, default False
        Resample ENVI or NetCDF to a north-up grid, by nearest pixel, as a GeoTIFF always is.
    resolution : float, optional
        Resample to this pixel size, in the grid's units (metres for UTM). By default no pixel is lost.
    overwrite : bool, default False
        Replace `file` even if it is not an earlier, unedited export. A delivery or a product is never replaced.
    progress : bool, default False
        Show a progress bar.
    scheduler : str, Client or cluster, optional
        A Dask cluster whose workers make the file. By default the open Client, or else this machine's threads.
    start, end, verdict, state : optional
        Of an OUT, take only the lines that pass these filters of `status`.

    Returns
    -------
    str or dict
        The file's absolute path or URL. For an OUT, these by flight id.

    Examples
    --------
    >>> avng_dask.export("product", "rgb.tif", bands=[640, 550, 460])
    '/.../rgb.tif'
    """
    from avng_dask.exports.export import Choice, export_product
    from avng_dask.raster.formats.registry import output_format
    from avng_dask.raster.products.product import Run
    from avng_dask.storage.location import Location

    # AVNG_SCHEDULER does not count: its workers need not see a file that was always written here.
    settings = Settings.load(scheduler=scheduler) if scheduler else Settings.model_construct()
    choice = Choice(variable, bands, bbox, north_up, resolution)

    def export_line(line: Place | xr.Dataset, its_file: Place | None) -> str:
        target = Location.of(its_file or file)
        target.check_can_be_written()
        source = Run.find(line) if isinstance(line, str | os.PathLike) else line
        export_product(source, target, settings, choice, overwrite=overwrite, progress=progress)
        return str(target)

    if out := campaign_in(product, start=start, end=end, verdict=verdict, state=state):
        from avng_dask.campaign.each_line import for_each_line
        from avng_dask.campaign.index import Search

        output_format(Location.of(file), allows_store=False)
        return for_each_line(out, Search.of(bbox, start, end, verdict, state), file, export_line)
    return export_line(product, file)


def _read_field_files(files: Place | Sequence[Place], settings: Settings) -> list[Observation]:
    from avng_dask.formats.field.reading import read_given
    from avng_dask.storage.location import Location

    places = [files] if isinstance(files, str | os.PathLike) else files
    return read_given([Location.of(place) for place in places], settings.date_order)


@verb
def validate(
    product: Place | xr.Dataset,
    field_files: Place | Sequence[Place],
    settings: Settings | None = None,
    *,
    replace: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Compare a product with field data or another reflectance cube, and add the match-ups to its report.

    Parameters
    ----------
    product : str, path-like, Result or xarray.Dataset
        The line's folder, ``OUT/<flight id>``. Or a Dataset from `correct` or `open_l2`, for which nothing is written,
        and the result has only the verdict, the warnings and the match-ups. Or an OUT: each observation then goes to
        the lines that hold it, and OUT/validation.html reports on them all.
    field_files : str, path-like, or a sequence of them
        Field spectra, tables of targets, sun photometers' files, soundings, or reference cubes.
    settings : Settings, optional
        Settings for this call.
    replace : bool, default False
        Drop the field data given before. Otherwise they are kept with the product, and these are added.
    **options
        Settings by name, which win over `settings`, such as ``match_minutes=15``.

    Returns
    -------
    dict
        The content of report.json. ``matchups`` has each one's ``n``, ``bias`` and ``rmse``, in the unit of its
        ``quantity``; ``rejected`` has a ``reason`` for each observation that could not be compared. For an OUT,
        the content of validation.json: each of these has its ``flight_id``, ``unmatched`` has the observations that no
        line holds, and ``report`` locates the page.

    Examples
    --------
    >>> report = avng_dask.validate("product", "targets.csv")
    >>> report["matchups"][0]["rmse"] < 0.05
    True
    """
    from avng_dask.fieldwork import validate_campaign, validate_dataset, validate_run
    from avng_dask.raster.products.product import Run

    settings = merged(settings, options)
    if out := campaign_in(product):
        return validate_campaign(out, _read_field_files(field_files, settings), settings, replace=replace)
    if not isinstance(product, str | os.PathLike):
        return validate_dataset(product, _read_field_files(field_files, settings), settings)
    run = Run.find(product)
    return validate_run(run, _read_field_files(field_files, settings), settings, replace=replace)


@verb
def calibrate(
    product: Place, field_files: Place | Sequence[Place], settings: Settings | None = None, **options: Any
) -> dict[str, Any]:
    """Derive a radiometric gain for each band from targets of known reflectance (vicarious calibration).

    Parameters
    ----------
    product : str, path-like or Result
        The line's folder, ``OUT/<flight id>``.
    field_files : str, path-like, or a sequence of them
        Field spectra of the targets, with their positions.
    settings : Settings, optional
        Settings for this call.
    **options
        Settings by name, which win over `settings`, such as the measured ``aod``, ``water_vapour`` and ``ozone``.

    Returns
    -------
    dict
        The gains (by which radiance is multiplied), their uncertainty budget, and the ``targets`` used and
        ``rejected``. ``gains_file`` is a CSV for the ``gains`` setting.

    Examples
    --------
    >>> calibration = avng_dask.calibrate("product", "targets.csv", aod=0.2)
    >>> 0.9 < calibration["median_gain"] < 1.1
    True
    """
    from avng_dask.fieldwork import calibrate_run
    from avng_dask.raster.products.product import Run

    settings, run = merged(settings, options), Run.find(product)
    return calibrate_run(run, _read_field_files(field_files, settings), settings)


@verb
def view(
    product: Place | xr.Dataset | xr.DataArray,
    settings: Settings | None = None,
    *,
    port: int = 0,
    library: Place | xr.Dataset | xr.DataArray | Sequence[Place | xr.Dataset | xr.DataArray] = (),
    compare: Place | xr.Dataset | xr.DataArray | None = None,
    browser: bool = True,
    block: bool = True,
    **options: Any,
) -> Viewer:
    """Serve a page on 127.0.0.1 that explores an image and its spectra, and print its address.

    Parameters
    ----------
    product : str, path-like or xarray object
        A product, a mosaic, a reflectance cube or a map.
    settings : Settings, optional
        Settings for this call.
    port : int, default 0
        0 takes any free port.
    library : str, path-like, xarray object, or a sequence of them, optional
        Spectral libraries, whose spectra can be laid over a pixel's.
    compare : str, path-like or xarray object, optional
        A second image of the same ground, to show beside the first or under a swipe. Either may then be radiance.
    browser : bool, default True
        Open the page in a browser.
    block : bool, default True
        Serve until interrupted. Otherwise return at once, and serve from another thread.
    **options
        Settings by name, which win over `settings`: ``quantity``, ``scale`` and ``wavelengths``, of `product`.

    Returns
    -------
    Viewer
        It has ``url`` and ``close()``, and works in a ``with`` statement.

    Examples
    --------
    >>> viewer = avng_dask.view("product", browser=False, block=False)
    http://127.0.0.1:...
    >>> viewer.close()
    """
    from avng_dask.viewer.image import ViewedImage
    from avng_dask.viewer.routes import application
    from avng_dask.viewer.server import Viewer, open_browser, serve_until_interrupted

    told, is_pair = for_analysis(settings, options), compare is not None
    images = [ViewedImage.open(product, told, may_be_radiance=is_pair)]
    if compare is not None:
        untold = told.model_copy(update={"quantity": None, "scale": None, "wavelengths": None})
        images.append(ViewedImage.open(compare, untold, may_be_radiance=True))
    viewer = Viewer(application(images, library if isinstance(library, list | tuple) else [library], told), port)
    print(viewer.url, flush=True)
    if browser:
        open_browser(viewer)
    if block:
        serve_until_interrupted(viewer)
    return viewer
