"""`avng library`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    CLUSTER_SETTINGS,
    VALUE_SETTINGS,
    Command,
    End,
    Json,
    Overwrite,
    Start,
    State,
    Verdict,
    only_given,
    with_settings,
)
from avng_dask.cli.output import say, show
from avng_dask.errors import AvngError

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer(no_args_is_help=True, help="Spectral libraries.", rich_markup_mode=None)

Libraries = Annotated[list[str], Argument(help="ENVI .sli files, tables of spectra, field files or folders of them.")]
LibraryFile = Annotated[str, Argument(help="Ends in .sli or .csv.")]
Metadata = Annotated[str | None, Option(help="A table with a row for each spectrum, and a column of their names.")]
Select = Annotated[list[str] | None, Option(help="Keep a name, a class or FIELD=VALUE, with * and ?; may be repeated.")]
Ranges = Annotated[str | None, Option(help="Keep these ranges in nm, as in 400-1340,1450-1790.")]
By = Annotated[str | None, Option(help="The field of the classes; by default `class`, or the names' stems.")]
Average = Annotated[bool, Option("--average", help="One mean spectrum for each class.")]
DropOutliers = Annotated[bool, Option("--drop-outliers", help="Drop spectra that are unlike the rest of their class.")]
_SENSORS = "liss-iv, sentinel-2 (a, b), landsat (5, 7, 8, 9), aster, modis, a table of responses or an ENVI header."
_WIDEST_CELL = 40


def _write(sources: list[str], file: str, suffixes: tuple[str, ...], as_json: bool, **steps: Any) -> None:
    if not file.lower().endswith(suffixes):
        raise AvngError(f"{file}: the file to write must end in {' or '.join(suffixes)}")
    made = api.library(sources, file, **only_given(steps))
    sizes = {"spectra": made.sizes["spectrum"], "bands": made.sizes["wavelength"]}
    show({"file": file, **sizes, "dropped": made.attrs.get("dropped", [])}, as_json)


@app.command(cls=Command)
@with_settings(*VALUE_SETTINGS, "overwrite", *CLUSTER_SETTINGS, for_analysis=True)
def build(
    sources: Libraries,
    file: LibraryFile,
    at: Annotated[str | None, Option(help="Points or polygons; the sources are then cubes, or an OUT.")] = None,
    metadata: Metadata = None,
    select: Select = None,
    bands: Ranges = None,
    by: By = None,
    drop_outliers: DropOutliers = False,
    average: Average = False,
    start: Start = None,
    end: End = None,
    verdict: Verdict = None,
    state: State = None,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Gather spectra and their metadata into one library, from files or from cubes."""
    steps = {"at": at, "metadata": metadata, "select": select, "bands": bands, "by": by, "settings": settings}
    steps |= {"start": start, "end": end, "verdict": verdict, "state": state}
    _write(sources, file, (".sli", ".csv"), as_json, drop_outliers=drop_outliers, average=average, **steps)


def _records(library: "xr.Dataset") -> list[dict[str, Any]]:
    """For each spectrum: its name, the wavelengths that it spans, and its fields."""
    fields = {str(name): item for name, item in library.coords.items() if item.dims == ("spectrum",)}
    columns = {name: item.astype(object).where(item.notnull(), None).values.tolist() for name, item in fields.items()}
    names, records = columns.pop("spectrum"), []
    for row, known in enumerate(library["reflectance"].notnull().values):
        reach = library["wavelength"].values[known]
        span = {"from_nm": float(reach[0]), "to_nm": float(reach[-1])} if len(reach) else {}
        own = {name: cells[row] if cells[row] == cells[row] else None for name, cells in columns.items()}
        records.append({"name": names[row], **span, "fields": own})
    return records


@app.command("list", cls=Command)
def list_spectra(sources: Libraries, metadata: Metadata = None, select: Select = None, as_json: Json = False) -> None:
    """List a library's spectra, with their metadata."""
    library = api.library(sources, metadata=metadata, select=select or ())
    records, quantity, bands = _records(library), library["reflectance"].attrs["quantity"], library.sizes["wavelength"]
    if as_json:
        return show({"quantity": quantity, "bands": bands, "spectra": records}, as_json)
    rows = [["name", "nm", *records[0]["fields"]]]
    for record in records:
        span = "{from_nm:.0f}-{to_nm:.0f}".format(**record) if "to_nm" in record else "none"
        rows.append([record["name"], span, *("" if cell is None else str(cell) for cell in record["fields"].values())])
    widths = [min(max(map(len, column)), _WIDEST_CELL) for column in zip(*rows, strict=True)]
    say(f"spectra: {len(records)}, bands: {bands}, quantity: {quantity}")
    for row in rows:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@app.command(cls=Command)
def plot(
    sources: Libraries,
    file: Annotated[str, Argument(help="Ends in .png.")],
    metadata: Metadata = None,
    select: Select = None,
    bands: Ranges = None,
    by: By = None,
    average: Average = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Draw a library's spectra, with a colour for each class."""
    steps = {"metadata": metadata, "select": select, "bands": bands, "by": by}
    _write(sources, file, (".png",), as_json, average=average, overwrite=overwrite, **steps)


@app.command(cls=Command)
def compare(
    sources: Libraries,
    file: Annotated[str, Argument(help="Ends in .csv.")],
    measure: Annotated[str, Option(help="angle, euclidean, city-block or price.")] = "angle",
    metadata: Metadata = None,
    select: Select = None,
    bands: Ranges = None,
    by: By = None,
    average: Average = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write the distance between every two spectra, as a matrix."""
    steps = {"metadata": metadata, "select": select, "bands": bands, "by": by}
    _write(sources, file, (".csv",), as_json, average=average, compare=measure or "angle", overwrite=overwrite, **steps)


@app.command(cls=Command)
def resample(
    sources: Libraries,
    file: LibraryFile,
    to: Annotated[str, Option(help=_SENSORS)],
    metadata: Metadata = None,
    select: Select = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a library as another sensor would see it."""
    _write(sources, file, (".sli", ".csv"), as_json, metadata=metadata, select=select, to=to, overwrite=overwrite)
