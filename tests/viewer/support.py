"""Small images of each geometry, and a client for the viewer's routes."""

import numpy as np
import requests
import xarray as xr

from avng_dask.raster.envi_header import format_header
from avng_dask.raster.mapgrid import MapGrid

NM = np.arange(420.0, 1300, 20)
LINES, SAMPLES = 30, 40
GEOMETRIES = ("raw", "rotated", "north-up", "unlocated")
_GROUNDS = np.array([0.1 + NM / 5000, np.where(NM > 720, 0.5, 0.05), 0.4 - NM / 4000])


def truth():
    """Three stripes, from the left."""
    return np.broadcast_to(np.arange(SAMPLES) * 3 // SAMPLES, (LINES, SAMPLES))


def spectra():
    """(band, row, column); no two pixels are alike."""
    noise = np.random.default_rng(0).normal(0, 0.004, (len(NM), LINES, SAMPLES))
    return (np.moveaxis(_GROUNDS[truth()], -1, 0) + noise).astype(np.float32)


def dataset(name="reflectance"):
    return xr.Dataset({name: (("wavelength", "y", "x"), spectra())}, {"wavelength": NM})


def image(geometry, folder):
    cos, sin = (4.0, 3.0) if geometry != "north-up" else (5.0, 0.0)
    grid = MapGrid("EPSG:32643", (cos, sin, 300_000.0, sin, -cos, 2_600_000.0))
    if geometry == "unlocated":
        return dataset()
    if geometry == "raw":  # the aircraft rolls by several pixels
        longitude, latitude = grid.longitude_latitude(np.arange(LINES), SAMPLES)
        roll = np.sin(np.arange(LINES) / 3)[:, None]
        places = {"longitude": longitude + 8e-5 * roll, "latitude": latitude + 5.5e-5 * roll}
        return dataset().assign_coords({name: (("y", "x"), values) for name, values in places.items()})
    spectra().tofile(folder / "cube.img")
    fields = grid.header_fields() | {"wavelength": NM}
    (folder / "cube.hdr").write_text(format_header((LINES, len(NM), SAMPLES), "f4", "bsq", fields))
    return folder / "cube.hdr"


def ask(viewer, route, **question):
    response = requests.post(viewer.url + route, json=question, timeout=120)
    return response.json() if response.headers["content-type"] == "application/json" else response.content
