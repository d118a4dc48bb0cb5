"""Thinned maps and exact counts from each block, so that the report and the STAC item need no pass of their own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from avng_dask.layers.quality import QUALITY
from avng_dask.layers.reflectance import REFLECTANCE
from avng_dask.layers.water import RRS
from avng_dask.nodata import NO_DATA
from avng_dask.raster.line import Block, LineInfo
from avng_dask.raster.zarr import ArraySpec
from avng_dask.retrieval.quality import FLAG_NAMES, Quality
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.scene import Scene

_OVERVIEW_PIXELS = 250_000
_TRUE_COLOUR_NM = (640, 550, 460)


class Overview(NamedTuple):
    """Of one block."""

    maps: dict[str, np.ndarray]
    """Every plane of L2, by name."""
    before: np.ndarray
    after: np.ndarray
    flag_counts: np.ndarray
    rrs_sum: np.ndarray
    edges: np.ndarray


def _stride(info: LineInfo) -> int:
    return math.ceil(math.sqrt(info.lines * info.samples / _OVERVIEW_PIXELS))


def of_block(
    rows: Rows, values: Mapping[str, np.ndarray], specs: Mapping[str, ArraySpec], irradiance: np.ndarray
) -> Overview:
    quality = values[QUALITY.name]
    y, x = thin = rows.lattice(_stride(rows.info))
    maps = {}
    for name, spec in specs.items():
        if spec.dims == ("y", "x"):
            plane = values[name][thin] if name in values else np.full(quality[thin].shape, spec.fill, spec.dtype)
            maps[name] = plane.astype(np.float32 if plane.dtype.kind == "f" else plane.dtype)
    colours = [rows.info.bands.nearest(wavelength) for wavelength in _TRUE_COLOUR_NM]
    before = np.stack([rows.radiance[y, band, x] / irradiance[band] for band in colours], axis=-1)
    before *= rows.to_reflectance[thin][..., None]
    after = np.stack([values[REFLECTANCE.name][band][thin] * REFLECTANCE.scale for band in colours], axis=-1)
    rrs = np.zeros((specs[RRS.name].shape[0], 0), np.int16)
    if RRS.name in values:
        rrs = values[RRS.name][:, y, x][:, quality[thin] & Quality.WATER > 0]
    return Overview(
        maps,
        before.astype(np.float16),
        after.astype(np.float16),
        np.array([[np.count_nonzero(quality & np.uint16(flag)) for flag in FLAG_NAMES]]),
        rrs.sum(axis=1, where=rrs != NO_DATA)[None] * RRS.scale,
        _edges(rows.block, rows.valid),
    )


def of_line(blocks: list[Overview], info: LineInfo, scene: Scene, row_seconds: np.ndarray) -> dict[str, np.ndarray]:
    """As overview.npz holds it."""
    parts = [block.maps | block._asdict() for block in blocks]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "maps"}
    return joined | {
        "example_surface": scene.examples.surface,
        "example_apparent": scene.examples.at_sensor,
        "polishing_gain": scene.polishing.gain,
        "row_seconds": row_seconds,
        "rrs_wavelength": RRS.wavelength(info),
        "stride": np.array(_stride(info)),
    }


def _edges(block: Block, valid: np.ndarray) -> np.ndarray:
    """(row, 2, 2): longitude and latitude of each row's first and last pixel with data; NaN if it has none."""
    rows = np.arange(len(valid))[:, None]
    ends = np.column_stack([valid.argmax(axis=1), valid.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)])
    places = np.stack([block.longitude[rows, ends], block.latitude[rows, ends]], axis=-1)
    return np.where(np.reshape(valid.any(axis=1), (-1, 1, 1)), places, np.nan)
