"""Finds the layers: every module of this package that has a `LAYERS` tuple."""

from __future__ import annotations

import pkgutil
from collections.abc import Collection
from importlib import import_module

from avng_dask import layers
from avng_dask.layers.base import Layer, ReflectanceLayer
from avng_dask.layers.variables import Plane


def all_layers() -> list[Layer]:
    """Those of every product first, then the optional ones; each kind by name."""
    modules = (import_module(f"{layers.__name__}.{found.name}") for found in pkgutil.iter_modules(layers.__path__))
    declared = [layer for module in modules for layer in getattr(module, "LAYERS", ())]
    return sorted(declared, key=lambda layer: (layer.optional, layer.name))


def optional_layers() -> dict[str, Layer]:
    return {layer.name: layer for layer in all_layers() if layer.optional}


def derivable_layers() -> dict[str, ReflectanceLayer]:
    return {name: layer for name, layer in optional_layers().items() if isinstance(layer, ReflectanceLayer)}


def chosen_layers(products: Collection[str]) -> list[Layer]:
    return [layer for layer in all_layers() if not layer.optional or layer.name in products]


def drawn_planes() -> dict[str, Plane]:
    """Those that have a picture, by name, in the report's order."""
    variables = (variable for layer in all_layers() for variable in layer.variables)
    return {each.name: each for each in variables if isinstance(each, Plane) and each.picture}
