"""The .aux.xml that gives GDAL, and so QGIS and ArcGIS, the names and colours of a raster's classes."""

from __future__ import annotations

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

from avng_dask.errors import printable
from avng_dask.raster.writing import OutputVariable

ENDING = ".aux.xml"
_MOST_LISTED_CODES = 2**12  # GDAL's categories are a list with an entry for every code from 0
# Each column's title, with GDAL's numbers for its type (integer, text) and for its use (value, name, colours).
_COLUMNS = (("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))
_GREY = (128, 128, 128)


def _describe(band: Element, names: dict[int, str], colours: dict[int, tuple[int, ...]]) -> None:
    if min(names) >= 0 and max(names) < _MOST_LISTED_CODES:
        categories = SubElement(band, "CategoryNames")
        for code in range(max(names) + 1):
            SubElement(categories, "Category").text = printable(names.get(code, ""))
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, (title, kind, use) in enumerate(_COLUMNS):
        column = SubElement(table, "FieldDefn", index=str(index))
        for tag, text in (("Name", title), ("Type", kind), ("Usage", use)):
            SubElement(column, tag).text = str(text)
    for index, (code, name) in enumerate(names.items()):
        row = SubElement(table, "Row", index=str(index))
        for cell in (code, printable(name), *colours.get(code, _GREY)):
            SubElement(row, "F").text = str(cell)


def class_names(variables: Sequence[OutputVariable]) -> bytes | None:
    """For a file whose bands are those of `variables`, in turn. None if none has classes."""
    root, band = Element("PAMDataset"), 1
    for variable in variables:
        if variable.classes and variable.count == 1:
            _describe(SubElement(root, "PAMRasterBand", band=str(band)), variable.classes, variable.colours)
        band += variable.count
    return tostring(root, "utf-8") if len(root) else None
