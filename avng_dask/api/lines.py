"""The verbs that correct a flight line."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, Literal, overload

from avng_dask.api.common import Place, merged, verb
from avng_dask.result import Result
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


@overload
def process(
    source: Place, out: Place, settings: Settings | None = None, *, all_lines: Literal[False] = False, **options: Any
) -> Result: ...
@overload
def process(
    source: Place,
    out: Place,
    settings: Settings | None = None,
    *,
    all_lines: Literal[True],
    concurrency: int | None = None,
    **options: Any,
) -> list[Result]: ...
@verb
def process(
    source: Place,
    out: Place,
    settings: Settings | None = None,
    *,
    all_lines: bool = False,
    concurrency: int | None = None,
    **options: Any,
) -> Result | list[Result]:
    """Correct a flight line for the atmosphere, and publish its product.

    A run that was stopped resumes, and one that is already current does no work.

    Parameters
    ----------
    source : str or path-like
        A folder or prefix that holds a delivery, its radiance file or header, a tar or zip archive, or an L1 store.
    out : str or path-like
        The folder or URL that holds the products, one folder for each line.
    settings : Settings, optional
        Settings for this call.
    all_lines : bool, default False
        Correct every line in `source`. A line that fails does not stop the others; its error comes at the end.
    concurrency : int, optional
        With `all_lines`, the lines in progress at once. By default enough to fill the cluster.
    **options
        Settings by name, which win over `settings`, such as ``aod=0.21`` or ``products="uncertainty"``.

    Returns
    -------
    Result or list of Result
        Where the product, its L1 and L2 stores and its report lie. With `all_lines`, one for each line.

    Examples
    --------
    >>> result = avng_dask.process("delivery", "out", products="ndvi")
    >>> avng_dask.open_l2(result).ndvi.dims
    ('y', 'x')
    """
    from avng_dask.campaign.concurrency import check_concurrency
    from avng_dask.campaign.processing import process_line, process_lines
    from avng_dask.storage.location import Location

    check_concurrency(concurrency)
    if all_lines:
        return process_lines(Location.of(source), Location.of(out), merged(settings, options), concurrency)
    return process_line(Location.of(source), Location.of(out), merged(settings, options))


@verb
def ingest(source: Place, out: Place, settings: Settings | None = None, **options: Any) -> str:
    """Store a delivery's radiance and geometry as L1 Zarr, without correcting it.

    Parameters
    ----------
    source : str or path-like
        A folder or prefix that holds a delivery, its radiance file or header, a tar or zip archive, or an L1 store.
    out : str or path-like
        The folder or URL that holds the products, one folder for each line.
    settings : Settings, optional
        Settings for this call.
    **options
        Settings by name, which win over `settings`, such as ``line`` or ``radiance_units``.

    Returns
    -------
    str
        The L1 store, which `process` and `open_delivery` take as a source.

    Examples
    --------
    >>> l1 = avng_dask.ingest("delivery", "out")
    >>> l1.endswith("l1.zarr")
    True
    """
    from avng_dask.campaign.changes import leave_note
    from avng_dask.correction.line import LineJob
    from avng_dask.correction.sources import find_source
    from avng_dask.engine.cluster import connect
    from avng_dask.engine.retries import with_retries
    from avng_dask.storage.location import Location

    settings = merged(settings, options)
    with (
        closing(LineJob(find_source(Location.of(source), settings), Location.of(out), settings)) as job,
        connect(settings, job.places) as connection,
    ):
        store = with_retries(lambda: job.ingest_alone(connection)).where
    with_retries(lambda: leave_note(job.out, store.parent.name))
    return str(store)


@verb
def info(source: Place, settings: Settings | None = None, **options: Any) -> dict[str, Any]:
    """Describe a delivery, an L1 store, a product or a field file, as it is understood.

    Of a map, a mosaic, an export, a table or a saved model, it gives the ``provenance``, and the lines that have been
    ``reprocessed`` since.

    Parameters
    ----------
    source : str or path-like
        What to describe.
    settings : Settings, optional
        Settings for this call.
    **options
        Settings by name, which win over `settings`, such as ``line`` or ``date_order``.

    Returns
    -------
    dict
        JSON values. The keys depend on the kind of `source`.

    Examples
    --------
    >>> avng_dask.info("delivery")["bands"]
    425
    """
    from avng_dask.description import describe_source
    from avng_dask.storage.location import Location

    return describe_source(Location.of(source), merged(settings, options))


@verb
def open_delivery(
    source: Place, settings: Settings | None = None, *, bbox: Sequence[float] | None = None, **options: Any
) -> xr.Dataset:
    """Open a flight line's radiance and geometry as a lazy Dataset.

    Parameters
    ----------
    source : str or path-like
        A folder or prefix that holds a delivery, its radiance file or header, a tar or zip archive, or an L1 store.
    settings : Settings, optional
        Settings for this call.
    bbox : sequence of four floats, optional
        West, south, east and north, in degrees: only the smallest window that holds the box's pixels.
    **options
        Settings by name, which win over `settings`, such as ``line`` or ``radiance_units``.

    Returns
    -------
    xarray.Dataset
        Backed by Dask, with ``radiance`` in uW/cm2/nm/sr and the other variables that `correct` takes.

    Examples
    --------
    >>> line = avng_dask.open_delivery("delivery")
    >>> line.sizes["wavelength"]
    425
    """
    from avng_dask.correction.lazy import open_source
    from avng_dask.storage.location import Location

    return open_source(Location.of(source), merged(settings, options), bbox)


@verb
def correct(dataset: xr.Dataset, settings: Settings | None = None, **options: Any) -> xr.Dataset:
    """Correct a Dataset of radiance for the atmosphere, and write nothing.

    The aerosol and the other properties of the scene are computed at once, on your own Dask scheduler, from `dataset`
    alone. So a crop's values differ a little from the whole line's.

    Parameters
    ----------
    dataset : xarray.Dataset
        As from `open_delivery`, or from any reader. It holds ``radiance`` (y, x and wavelength, in any order),
        ``wavelength`` (nm) and ``time`` (UTC); and, by pixel or as one number, ``sun_zenith``, ``sun_azimuth``,
        ``view_zenith``, ``view_azimuth``, ``latitude`` and ``longitude`` (degrees), and ``path_length`` and
        ``elevation`` (m).
    settings : Settings, optional
        Settings for this call.
    **options
        Settings by name, which win over `settings`, such as ``aod=0.21``.

    Returns
    -------
    xarray.Dataset
        L2, backed by Dask, with the variables that `open_l2` gives.

    Examples
    --------
    >>> line = avng_dask.open_delivery("delivery")
    >>> l2 = avng_dask.correct(line.isel(y=slice(0, 40)))
    >>> l2.reflectance.sizes["y"]
    40
    """
    from avng_dask.correction.lazy import correct_dataset

    return correct_dataset(dataset, merged(settings, options))


@verb
def build_lut(
    file: Place,
    aerosol: str = "continental",
    settings: Settings | None = None,
    *,
    work: Place | None = None,
    table: str = "6s",
    overwrite: bool = False,
    **options: Any,
) -> str:
    """Build a radiative transfer look-up table. A build that was stopped resumes.

    It needs the ``lut`` extra. The package ships six aerosols and the cloud table, so this is only for another
    aerosol. A 6S table takes about eight minutes on two cores.

    Parameters
    ----------
    file : str or path-like
        The table to write, as .npz.
    aerosol : str, default "continental"
        A shipped type, or the volume fractions of dust, water-soluble, oceanic and soot, with commas between.
    settings : Settings, optional
        Settings for this call.
    work : str or path-like, optional
        The folder that keeps finished runs. By default, `file` with ".runs" added.
    table : {"6s", "cloud"}, default "6s"
        A 6S table for the ``lut`` setting, or the Mie and DISORT table of the cloud layer.
    overwrite : bool, default False
        Replace `file` even if it is not an earlier, unedited table. A delivery or a product is never replaced.
    **options
        Settings by name, which win over `settings`, such as ``scheduler``.

    Returns
    -------
    str
        The table's absolute path or URL.

    Examples
    --------
    >>> avng_dask.build_lut("mine.npz", "0.6,0.3,0.08,0.02")
    '/.../mine.npz'
    """
    from avng_dask import lut
    from avng_dask.storage.location import Location

    settings, target = merged(settings, options), Location.of(file)
    lut.build(target, table, aerosol, Location.of(work or f"{target}.runs"), settings, overwrite)
    return str(target)


@verb
def demo(folder: Place = "avng-demo", settings: Settings | None = None, **options: Any) -> Result:
    """Simulate a small flight line, and correct it with the Prefect flow on a server of its own.

    Parameters
    ----------
    folder : str or path-like, default "avng-demo"
        The delivery goes to its subfolder ``simulated``, and the product to ``out``.
    settings : Settings, optional
        Settings for this call.
    **options
        Settings by name, which win over `settings`.

    Returns
    -------
    Result
        Where the product and its report lie.

    Examples
    --------
    >>> avng_dask.demo().report
    '/.../avng-demo/out/.../report.html'
    """
    from avng_dask.storage.location import Location
    from avng_flows.demo import run_demo

    return run_demo(Location.of(folder), merged(settings, options))
