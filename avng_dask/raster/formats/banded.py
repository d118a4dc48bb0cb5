"""ENVI and GeoTIFF files, whose bands are all that they have, as Images."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.raster import contents
from avng_dask.raster.envi_header import Header
from avng_dask.raster.formats.envi import open_pair
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, Image, ImageVariable, Packing, Reader, StatedBands, tile_for
from avng_dask.raster.mapgrid import MapGrid, crs_text
from avng_dask.raster.wavelengths import band_centres, centres_in_names
from avng_dask.storage.location import Location


def _variables(
    whole: ImageVariable, count: int, names: Sequence[str], described: str | None, name: str
) -> dict[str, ImageVariable]:
    """A cube is one variable. A map of ours says what its bands hold, and each band of another's is a plane."""
    listed = contents.parse(described, name) if described else []
    if listed and sum(len(each.labels or ()) or each.bands or 1 for each in listed) == count:
        variables, first = {}, 0
        for each in listed:
            bands = whole.bands if each.bands else None
            variables[each.name] = dataclasses.replace(
                whole, name=each.name, attrs=each.attrs, labels=each.labels, bands=bands, first=first
            )
            first += variables[each.name].count
        return variables
    if whole.bands:
        return {whole.name: whole}
    is_named = len(names) == count and len(set(names)) == count and all(names)
    names = names if is_named else [f"band_{number + 1}" for number in range(count)]
    return {title: dataclasses.replace(whole, name=title, first=band) for band, title in enumerate(names)}


def _envi_classes(header: Header) -> dict[str, Any]:
    names = header.items("class names")
    return {"flag_values": list(range(len(names))), "class_names": json.dumps(names)} if names else {}


def _envi_positions(header_file: Location, frame: Frame) -> dict[str, ImageVariable]:
    """From the loc cube that comes with our own files in raw geometry."""
    loc = header_file.parent / f"{header_file.name.rsplit('.', 1)[0]}_loc.hdr"
    if frame.grid or not loc.visible_entry():
        return {}
    header, raster, _ = open_pair(loc.parent, loc.name)
    if tuple(header.items("band names")[:2]) != POSITION or raster.shape[::2] != frame.shape:
        return {}
    packing = Packing(fill=raster.packing.fill, dtype=np.float64)
    return {name: ImageVariable(name, raster.reader, packing, first=band) for band, name in enumerate(POSITION)}


def open_envi_image(file: Location) -> Image:
    header, raster, names = open_pair(file.parent, file.name)
    lines, count, samples = raster.shape
    divisor = header.number("reflectance scale factor", header.fields.get("reflectance scale factor", "1"))
    if not 0 < divisor < np.inf:
        raise header.error("'reflectance scale factor' must be above zero")
    scale, offset = raster.packing.scale / divisor, raster.packing.offset / divisor
    centres, good = band_centres(header), header.per_band("bbl")
    bands = (
        None if centres is None else StatedBands(centres, header.per_band("fwhm"), None if good is None else good != 0)
    )
    whole = ImageVariable(
        "reflectance",
        raster.reader,
        Packing(scale, offset, raster.packing.fill),
        _envi_classes(header),
        bands,
        is_integer=raster.is_integer,
    )
    frame = Frame(str(file), lines, samples, tile_for(lines, samples, by_rows=True), MapGrid.from_header(header))
    described = header.fields.get(contents.KEY.replace("_", " "))
    variables = _variables(whole, count, header.items("band names"), described, str(file))
    data_file, header_file = (file.parent / name for name in names)
    return Image(frame, variables | _envi_positions(header_file, frame), files=(data_file, header_file))


@contextmanager
def _opened_tiff(file: Location) -> Iterator[Any]:
    import warnings

    import rasterio

    def opener(path: str, mode: str = "rb") -> Any:
        if path != file.name:  # GDAL's guesses at side files
            raise FileNotFoundError(path)
        return file.open()

    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            opened = (
                rasterio.open(file.url, driver="GTiff") if file.is_local else rasterio.open(file.name, opener=opener)
            )
        with opened:
            yield opened
    except rasterio.errors.RasterioIOError:
        raise AvngError(f"{file}: not a readable GeoTIFF; is it cut off?") from None


@dataclass(frozen=True)
class _TiffReader(Reader):
    file: Location

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        with _opened_tiff(self.file) as tiff:
            return tiff.read((index + 1).tolist(), window=tuple((span.start, span.stop) for span in window))


def _per_band(tags: Sequence[Mapping[str, str]], whole: Mapping[str, str], *keys: str) -> np.ndarray | None:
    """From each band's tags, or from one list for them all, as GDAL leaves an ENVI header's."""
    for key in keys:
        texts = [band[key] for band in tags if key in band] or re.findall(r"[^\s,{}\[\]]+", whole.get(key, ""))
        if len(texts) == len(tags) and all(re.match(r"\s*\.?\d", text) for text in texts):
            return np.array([float(re.findall(r"[\d.]+(?:e[-+]?\d+)?", text, re.IGNORECASE)[0]) for text in texts])
    return None


def _tiff_bands(tiff: Any) -> StatedBands | None:
    def lower(tags: Mapping[str, str]) -> dict[str, str]:
        return {key.lower(): value for key, value in tags.items()}

    tags = [lower(tiff.tags(band, ns="IMAGERY") | tiff.tags(band)) for band in tiff.indexes]
    whole = lower(tiff.tags(ns="ENVI") | tiff.tags())
    centres = _per_band(tags, whole, "wavelength", "wavelengths", "central_wavelength_um")
    if centres is None:
        centres = centres_in_names([description or "" for description in tiff.descriptions])
    if centres is None:
        return None
    good = _per_band(tags, whole, "bbl")
    return StatedBands(centres, _per_band(tags, whole, "fwhm", "fwhm_um"), None if good is None else good != 0)


def open_tiff_image(file: Location) -> Image:
    import pyproj

    with _opened_tiff(file) as tiff:
        grid = MapGrid(crs_text(pyproj.CRS(tiff.crs)), tuple(tiff.transform)[:6]) if tiff.crs else None
        is_striped = tiff.block_shapes[0][1] == tiff.width
        frame = Frame(str(file), tiff.height, tiff.width, tile_for(tiff.height, tiff.width, by_rows=is_striped), grid)
        packing = Packing(np.array(tiff.scales), np.array(tiff.offsets), tiff.nodata)
        is_integer = np.dtype(tiff.dtypes[0]).kind != "f"
        attrs = {key: value for key, value in tiff.tags().items() if key in ("units", "long_name")}
        whole = ImageVariable(
            "reflectance", _TiffReader(file), packing, attrs, _tiff_bands(tiff), is_integer=is_integer
        )
        names = [description or "" for description in tiff.descriptions]
        return Image(
            frame, _variables(whole, tiff.count, names, tiff.tags().get(contents.KEY), str(file)), files=(file,)
        )
