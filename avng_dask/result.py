"""What a finished run hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Result:
    """Where a corrected line lies. It can stand for the product in any other verb.

    Attributes
    ----------
    product : str
        The line's folder, ``OUT/<flight id>``.
    l1 : str or None
        The Zarr store of radiance; None if ``keep_l1`` is false and the line has none.
    l2 : str
        The Zarr store of reflectance.
    report : str
        The HTML report.
    seconds : dict of str to float
        How long each stage took. A stage that an earlier run had finished is absent.

    Examples
    --------
    >>> result = avng_dask.process("delivery", "out")
    >>> result.l2.endswith("l2.zarr")
    True
    """

    product: str
    l1: str | None
    l2: str
    report: str
    seconds: dict[str, float] = field(default_factory=dict, compare=False)

    def __fspath__(self) -> str:
        return self.product


@dataclass(frozen=True)
class MapResult:
    """Where an analysis verb wrote its map or table. It can stand for that file anywhere.

    Attributes
    ----------
    file : str
        The map or table.
    picture : str or None
        A PNG of the map, with legends.
    report : dict
        What the command prints: accuracy, class areas and the like. Its ``provenance`` says what the file was made
        from, and its ``warnings`` repeat those of the lines.
    others : dict of str to str
        The tables, plots and report beside it, by the endings of their names, such as "confusion.csv".

    Examples
    --------
    >>> made = avng_dask.derive("product", "ndvi.tif", layers="ndvi")
    >>> made.picture.endswith("ndvi.png")
    True
    """

    file: str
    picture: str | None = None
    report: dict[str, Any] = field(default_factory=dict, compare=False)
    others: dict[str, str] = field(default_factory=dict, compare=False)

    def __fspath__(self) -> str:
        return self.file

    def __str__(self) -> str:
        return self.file
