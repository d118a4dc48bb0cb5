"""A small simulated site, with the field data and libraries that the manual's examples name."""

import json

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.simulation import modelled, surfaces
from avng_dask.simulation.flight import Flight
from tests.analysis.cubes import save_table
from tools.scenes import NM


def plots(l2, land, seed):
    """Squares of 2 x 2 pixels, each wholly of one cover."""
    ndvi = avng_dask.derive(l2, layers="ndvi").ndvi.values
    features = []
    for name, inside in (("crop", (ndvi > 0.7) & ~land.water), ("soil", (abs(ndvi - 0.17) < 0.08) & ~land.water)):
        whole = inside[:-2, :-2] & inside[2:, 2:] & inside[1:-1, 1:-1] & inside[2:, :-2] & inside[:-2, 2:]
        for y, x in np.random.default_rng(seed).permutation(np.argwhere(whole))[:6]:
            corners = [y, y, y + 2, y + 2, y], [x, x + 2, x + 2, x, x]
            ring = np.column_stack([l2[axis].values[corners] for axis in ("longitude", "latitude")]).tolist()
            fields = {"class": name, "nitrogen": float(3 * ndvi[y, x])}
            features.append(
                {"type": "Feature", "properties": fields, "geometry": {"type": "Polygon", "coordinates": [ring]}}
            )
    return json.dumps({"type": "FeatureCollection", "features": features})


def write_site(folder, cluster, out):
    """Writes them into `folder`, and returns the product, which lies under `folder / out`."""
    flight = Flight(100, 90, varied=True)
    product = avng_dask.process(flight.write(folder / "delivery"), folder / out, **cluster)
    for seed, name in enumerate(("fields", "checks")):
        (folder / f"{name}.geojson").write_text(plots(avng_dask.open_l2(product), flight.landscape(), seed))
    crops = {f"crop_{number}": modelled.canopy(NM, 2 + number / 2, 40) for number in range(4)}
    save_table(
        folder / "crops.csv", crops | {f"soil_{number}": surfaces.soil(NM, 0.2 + number / 20) for number in range(4)}
    )
    save_table(folder / "rocks.csv", {"clay": surfaces.clay(NM, 0.3), "dark": surfaces.asphalt(NM)})
    save_table(
        folder / "covers.csv", {"crop": crops["crop_2"], "soil": surfaces.soil(NM), "road": surfaces.asphalt(NM)}
    )
    save_table(
        folder / "waters.csv", {f"{load} NTU": np.pi * modelled.water_rrs(NM, 10, load, 0.6) for load in (5, 15, 25)}
    )
    depths = np.linspace(0, 0.15, 12)
    soils = [surfaces.clay(NM, depth) * (1 + 0.2 * np.sin(99 * depth)) for depth in depths]
    avng_dask.library(
        xr.DataArray(soils, {"clay": ("spectrum", 400 * depths), "wavelength": NM}, ("spectrum", "wavelength")),
        folder / "soils.csv",
    )
    return product
