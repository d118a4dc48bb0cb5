"""ENVI: a band-sequential cube of physical values, and its header."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.nodata import FILL
from avng_dask.raster import contents
from avng_dask.raster.envi_header import format_header
from avng_dask.raster.maps import classes
from avng_dask.raster.products.layout import POSITION_ATTRS
from avng_dask.raster.tiles import Tile, Tiler
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import TILE

if TYPE_CHECKING:
    import xarray as xr

_WIDEST_WINDOW = 4 * TILE  # a wider image is written in pieces of rows


def data_file(header: Path) -> Path:
    has_own_suffix = header.stem.lower().endswith((".img", ".bin", ".dat", ".bsq"))
    return header.with_suffix("" if has_own_suffix else ".img")


def loc_header(header: Path) -> Path:
    return header.with_name(f"{header.stem}_loc.hdr")


def _write_cube(
    file: Path, layers: list[StoredVariable], tiler: Tiler, dtype: str, fields: dict[str, Any], share: float
) -> list[Path]:
    data, view, (lines, samples) = data_file(file), tiler.view, tiler.view.shape
    fill = FILL if np.dtype(dtype).kind == "f" else layers[0].fill
    size, count = np.dtype(dtype).itemsize, sum(layer.count for layer in layers)
    to_physical = {layer.name: layer.to_physical(np.dtype(dtype), fill) for layer in layers}

    def write_tile(tile: Tile) -> None:
        with data.open("r+b") as target:
            for band, stored in enumerate(tile.values, tile.first_band):
                values = to_physical[tile.layer.name](stored)
                for row, piece in enumerate([values] if values.shape[1] == samples else values, tile.window.rows.start):
                    target.seek(((band * lines + row) * samples + tile.window.columns.start) * size)
                    target.write(piece.data)

    with data.open("wb") as target:
        for start in range(0, lines * count if view.lookup else 0, TILE):
            target.write(np.full((min(TILE, lines * count - start), samples), fill, dtype).data)
    for _ in tiler.each(layers, view.windows(TILE, _WIDEST_WINDOW if view.lookup else samples), write_tile, share):
        pass
    placed = view.grid.header_fields() if view.grid else {}
    header = format_header((lines, count, samples), dtype, "bsq", {"data ignore value": fill} | placed | fields)
    file.write_text(header, encoding="utf-8")
    return [data, file]


def _in_header(text: str) -> str:
    """ENVI's lists have no escapes. The exact names are kept under `contents.KEY`."""
    return " ".join(re.sub(r"[,;{}]", " ", text).split()) or "-"


def _description(l2: xr.Dataset, content: str) -> list[str]:
    """It also marks the file as ours, which a later one may replace."""
    return [f"{_in_header(l2.attrs['title'])}: {content}; {l2.attrs['source']}; {l2.attrs.get('history', '')}"]


def _classification(layer: StoredVariable) -> dict[str, Any]:
    """ENVI lists a name and a colour for every code from 0."""
    colours = layer.colours
    if not colours or layer.values.dtype != np.uint8:
        return {}
    names = classes(layer.attrs)
    codes = range(max(colours) + 1)
    return {
        "file type": "ENVI Classification",
        "classes": len(codes),
        "class names": [_in_header(names.get(code, "unused")) for code in codes],
        "class lookup": [level for code in codes for level in colours.get(code, (0, 0, 0))],
    }


def write(file: Path, layers: list[StoredVariable], tiler: Tiler, l2: xr.Dataset) -> list[Path]:
    """Raw geometry has no map info, so it comes with a loc cube, from which ENVI builds a GLT."""
    first, made, dtype = layers[0], [], "<f4"
    fields: dict[str, Any] = {"description": _description(l2, " ".join(layer.name for layer in layers))}
    if first.bands:
        fields |= {"wavelength units": "Nanometers", "wavelength": first.bands.wavelength, "fwhm": first.bands.fwhm}
        fields["bbl"] = first.bands.valid.astype(int)
    else:
        fields["band names"] = [_in_header(name) for layer in layers for name in layer.band_names]
    if len(layers) == 1 and first.is_coded:
        dtype = first.values.dtype.newbyteorder("<").str
        fields |= _classification(first)
    fields[contents.KEY] = contents.describe([layer.content for layer in layers])
    if tiler.view.grid is None and "longitude" in l2.variables:
        names = [name for name in (*POSITION_ATTRS, "elevation") if name in l2.variables]
        location = [StoredVariable(name, l2.variables[name]) for name in names]
        loc_fields = {"description": _description(l2, "location"), "band names": names}
        made = _write_cube(loc_header(file), location, tiler, "<f8", loc_fields, 0)
    return made + _write_cube(file, layers, tiler, dtype, fields, 1)
