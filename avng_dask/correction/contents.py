"""What a line's L2 holds, whether it is stored or handed back as a Dataset."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from avng_dask.layers.quality import QUALITY, TERRAIN_QUALITY
from avng_dask.layers.registry import chosen_layers
from avng_dask.layers.variables import Cube, Variable
from avng_dask.raster.line import LineInfo
from avng_dask.raster.products import l2
from avng_dask.raster.zarr import ArraySpec, SmallArray
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.science import science_choices
from avng_dask.settings import Settings
from avng_dask.version import __version__


def _variables(setup: Setup) -> list[Variable]:
    variables = [variable for layer in chosen_layers(setup.settings.products) for variable in layer.variables]
    return [TERRAIN_QUALITY if each is QUALITY and setup.settings.terrain else each for each in variables]


def pixel_arrays(setup: Setup) -> dict[str, ArraySpec]:
    """The arrays that workers fill, by name."""
    specs = [variable.spec(setup.info) for variable in _variables(setup)] + l2.location_arrays(setup.info)
    return {spec.name: spec for spec in specs}


def small_arrays(setup: Setup, scene: Scene, row_seconds: np.ndarray) -> list[SmallArray]:
    windowed = (each for each in _variables(setup) if isinstance(each, Cube) and each.window_nm)
    band_axes = {cube.axis: cube.wavelength(setup.info) for cube in windowed}
    of_layers = [array for layer in chosen_layers(setup.settings.products) for array in layer.small_arrays(scene)]
    return l2.coordinates(setup.info, band_axes, row_seconds) + of_layers


def attributes(
    info: LineInfo, settings: Settings, scene: Scene, key: str, provenance: dict[str, object], source_files: list[str]
) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.10",
        "title": f"{'SIMULATED s' if info.simulated else 'S'}urface reflectance of {info.line}",
        "source": f"avng-dask {__version__}",
        "history": f"Corrected from radiance by avng-dask {__version__}",  # no time, so that a rerun has the same bytes
        "avng_level": "L2",
        "format_version": l2.FORMAT_VERSION,
        "flight_id": info.line,
        "run_key": key,
        "source_files": source_files,
        "wavelength_shift_nm": scene.spectral.shift_nm,
        "aod_source": scene.haze.source,
        "settings": json.dumps(science_choices(settings)),
        "provenance": json.dumps(provenance),
        "scene": json.dumps(scene.facts()),
        "line_info": json.dumps(dataclasses.asdict(info)),
    }
