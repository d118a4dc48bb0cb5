"""Every verb that writes, on tiny inputs, with two versions of its output and the way that a reader sees them."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.atmosphere import sixs, table
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster.products.product import Product
from avng_dask.raster.zarr_dataset import LocationStore
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from tools import scenes
from tools.scenes import LINE, NM

OLD, NEW = 0, 1
_AEROSOLS = ("0.6,0.3,0.08,0.02", "0.5,0.4,0.08,0.02")
_ON_THREADS: dict[str, Any] = {"workers": 2, "dashboard_address": ""}

Seen = dict[str, dict[str, str]]
"""For each output in a folder, a digest of each of its parts."""


class Case(NamedTuple):
    write: Callable[[Path, Location, int], object]
    """Given the inputs' folder, the outputs' folder, and OLD or NEW."""
    read: Callable[[Location], Seen]
    begin: Callable[[Path, Location], object] | None = None
    """Makes the product that the verb changes, if it needs one."""


def write_inputs(folder: Path) -> None:
    """Two deliveries of one line, the product of the first, a map, and two versions of each table."""
    covers = {"soil": surfaces.soil(NM), "crop": surfaces.vegetation(NM), "clay": surfaces.clay(NM)}
    scene = scenes.by_own_model(scenes.side_by_side(list(covers.values()), 8, 6))
    for version in (OLD, NEW):
        scene.noisy(version).write(folder / f"delivery{version}")
        chosen = dict(list(covers.items())[: 2 + version])
        _write_table(folder / f"covers{version}.csv", ["wavelength", *chosen], zip(NM, *chosen.values(), strict=True))
        measured = covers["soil"] * (1 + version / 20)
        _write_table(folder / f"soil{version}.csv", ["wavelength", "soil"], zip(NM, measured, strict=True))
        site = ["soil", scene.loc[4, 1, 2], scene.loc[4, 0, 2], "2016-02-10T06:15Z", f"soil{version}.csv"]
        _write_table(folder / f"targets{version}.csv", ["name", "latitude", "longitude", "time", "file"], [site])
    plots = [(f"plot{x}", scene.loc[x % 8, 1, x], scene.loc[0, 0, x], x % 5, x // 6) for x in range(18)]
    _write_table(folder / "plots.csv", ["name", "latitude", "longitude", "trait0", "trait1"], plots)
    _process(folder, Location.of(folder / "out"))
    avng_dask.derive(folder / "out" / LINE, folder / "indices.zarr", layers="ndvi,ndwi")


def _write_table(file: Path, titles: list[str], rows: Any) -> None:
    file.write_bytes(table_bytes(titles, rows))


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


def _store_digest(store: Location) -> str:
    """Of the values and attributes that xarray reads. Where the chunks lie is the writer's affair."""
    with xr.open_zarr(LocationStore(store), chunks=None, mask_and_scale=False) as dataset:
        attrs = json.dumps(dataset.attrs, sort_keys=True, default=str).encode()
        return _digest(attrs, *(f"{name}{each.values.tolist()}".encode() for name, each in sorted(dataset.items())))


def _read_files(folder: Location) -> Seen:
    """Files whose names start alike, as map.tif and map.png do, are the parts of one output."""
    seen: Seen = defaultdict(dict)
    for name in folder.files():
        part, _, within = name.partition("/")
        if not part.startswith(".") and within in ("", "zarr.json"):
            digest = _store_digest(folder / part) if within else _digest((folder / part).read())
            seen[part.replace("_", ".").split(".")[0]][part] = digest
    return seen


def _read_product(out: Location) -> Seen:
    """The published run with the L1 that it names, the line's current L1, and each page that is replaced by itself."""
    product = Product(out / LINE)
    seen: Seen = {}
    if (product.l1 / "zarr.json").entry():
        seen["current L1"] = {"l1": _store_digest(product.l1)}
    if item := product.item.read_json():
        assets = {name: product.folder.resolve(asset["href"]) for name, asset in item["assets"].items()}
        stores = {name: _store_digest(assets[name]) for name in ("l1", "l2")}
        seen["product"] = {"item": _digest(json.dumps(stores).encode(), assets["thumbnail"].read())}
        pages = assets["report"], assets["report_json"], out / "index.html", out / "catalog.json"
        seen |= {page.name: {page.name: _digest(page.read())} for page in pages}
    if names := product.calibration.files(depth=1):
        shown = (name for name in names if not name.startswith("."))
        seen["calibration"] = {name: _digest((product.calibration / name).read()) for name in shown}
    return seen


def _process(inputs: Path, out: Location, version: int = OLD) -> None:
    avng_dask.process(inputs / f"delivery{version}", str(out), aod=0.2, **_ON_THREADS)


def _ingest(inputs: Path, out: Location, version: int) -> None:
    avng_dask.ingest(inputs / f"delivery{version}", str(out), **_ON_THREADS)


def _reprocess(_inputs: Path, out: Location, version: int) -> None:
    if failed := avng_dask.reprocess(str(out), ozone=(0.25, 0.35)[version], **_ON_THREADS)["failed"]:
        raise avng_dask.AvngError(str(failed))


def _validate(inputs: Path, out: Location, version: int) -> None:
    avng_dask.validate(str(out / LINE), inputs / f"targets{version}.csv", replace=True)


def _calibrate(inputs: Path, out: Location, version: int) -> None:
    avng_dask.calibrate(str(out / LINE), inputs / f"targets{version}.csv", aod=0.2, water_vapour=1.8)


def _build_lut(inputs: Path, folder: Location, version: int) -> None:
    """6S takes minutes, so its runs are answered from a shipped table, and saved among the inputs."""
    aerosol = _AEROSOLS[version]
    shipped, states = table.ScatteringTable.shipped("continental"), table.table_states(aerosol)

    def spectrum(state: sixs.State) -> np.ndarray:
        path, down, up, albedo = shipped.terms[states.index(state)]
        return np.column_stack([table.WAVELENGTHS_NM, down, up, albedo, path])

    def optics(_aerosol: str, angle: float, nm: float) -> np.ndarray:
        return shipped.optics[table.PHASE_ANGLES.index(angle), table.WAVELENGTHS_NM.index(nm)]

    with mock.patch.multiple(sixs, run_spectrum=spectrum, run_optics=optics):
        avng_dask.build_lut(str(folder / "table.npz"), aerosol, work=inputs / "runs", **_ON_THREADS)


def _file_case(verb: str, name: str, source: str = f"out/{LINE}", **options: tuple[Any, Any]) -> dict[str, Case]:
    """A verb that writes the file `name`. Each option has an old and a new value; {in} and {out} are folders."""

    def write(inputs: Path, folder: Location, version: int) -> None:
        chosen, folders = {option: values[version] for option, values in options.items()}, {"in": inputs, "out": folder}
        filled = {
            option: each.format_map(folders) if isinstance(each, str) else each for option, each in chosen.items()
        }
        getattr(avng_dask, verb)(inputs / source.format(version), str(folder / name), **filled)

    return {f"{verb} {Path(name).suffix}": Case(write, _read_files)}


_COVERS = ("{in}/covers0.csv", "{in}/covers1.csv")
_MODEL = ("{out}/model.npz",) * 2
_PLOTS = ("{in}/plots.csv",) * 2
_export = partial(_file_case, "export", bands=("550,660", "450,550,865"))
_derive = partial(_file_case, "derive", layers=("ndvi,ndwi", "ndwi"))
_mosaic = partial(_file_case, "mosaic", source="indices.zarr", resolution=(5, 4))
_library = partial(_file_case, "library", source="covers{}.csv")

CASES: dict[str, Case] = {
    **_export("cube.tif"),
    **_export("cube.hdr"),
    **_export("cube.nc"),
    **_derive("map.zarr"),
    **_derive("map.tif"),
    **_file_case("transform", "map.hdr", to=("pca", "pca"), components=(2, 3), save_model=_MODEL),
    **_file_case("classify", "map.tif", method=("kmeans", "kmeans"), clusters=(2, 3)),
    **_file_case("unmix", "map.zarr", library=_COVERS),
    **_file_case("detect", "map.nc", library=_COVERS, method=("angle", "angle")),
    **_file_case("regress", "map.tif", samples=_PLOTS, target=("trait0", "trait1"), index=("ndvi", "ndvi")),
    **_file_case("summarise", "table.csv", "indices.zarr", zones=_PLOTS, variables=("ndvi", "ndwi")),
    **_mosaic("map.zarr"),
    **_mosaic("map.nc"),
    **_library("spectra.sli"),
    **_library("spectra.csv"),
    **_library("spectra.png"),
    "lut build": Case(_build_lut, _read_files),
    "ingest": Case(_ingest, _read_product),
    "process": Case(_process, _read_product),
    "reprocess": Case(_reprocess, _read_product, _process),
    "validate": Case(_validate, _read_product, _process),
    "calibrate": Case(_calibrate, _read_product, _process),
}
