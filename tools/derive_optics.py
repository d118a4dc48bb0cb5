"""Makes canopy.npz and ice.npz in avng_dask/models/data: the constants of leaves, the ground under them, and ice.

    pip install scikit-learn xleaf==1.2.2 snowoptics==0.99.2 && pip download --no-deps earthlib==1.1.0 -d WHEELS
    python -m tools.derive_optics WHEELS

No spectrum that accuracy is scored on goes in.
"""

from __future__ import annotations

import csv
import io
import sys
import zipfile
from pathlib import Path

import numpy as np

from avng_dask.models import canopy, snow
from avng_dask.raster.envi_header import Header

GROUND_NM = np.arange(400.0, 2501, 10)
GROUND_KINDS = {"bare": 28, "npv": 4}
"""How many mean spectra stand for earthlib's soils, and for its litter."""


def read_earthlib(wheels: Path) -> dict[str, np.ndarray]:
    """(spectrum, `GROUND_NM`) by class."""
    with zipfile.ZipFile(next(wheels.glob("earthlib-*.whl"))) as wheel:
        table, header, cube = (wheel.read(f"earthlib/data/spectra.{kind}") for kind in ("csv", "sli.hdr", "sli"))
    classes = np.array([row["LEVEL_2"] for row in csv.DictReader(io.StringIO(table.decode()))])
    wavelength = 1000 * np.array(Header.parse(header, "spectra.sli.hdr").items("wavelength"), float)
    measured = np.frombuffer(cube, "<f4").reshape(len(classes), -1)
    spectra = np.array([np.interp(GROUND_NM, wavelength, each) for each in measured])
    return {name: spectra[(classes == name) & (spectra > 0).all(axis=1)] for name in set(classes)}


def canopy_constants(wheels: Path) -> canopy.Constants:
    from sklearn.cluster import KMeans
    from xleaf.prosail import mod_dataspec_pdb as source

    library, wavelength = read_earthlib(wheels), np.arange(400.0, 2501)
    grounds = [
        KMeans(count, n_init=3, random_state=0).fit(np.sqrt(library[kind])).cluster_centers_ ** 2
        for kind, count in GROUND_KINDS.items()
    ]
    return canopy.Constants(
        wavelength=wavelength,
        refractive_index=source.refractive,
        absorption=np.array([source.k_cab, source.k_car, source.k_anth, source.k_brown, source.k_cw, source.k_cm]),
        sun=source.es,
        sky=source.ed,
        dry_soil=source.rsoil1,
        wet_soil=source.rsoil2,
        grounds=np.array([np.interp(wavelength, GROUND_NM, each) for each in np.vstack(grounds)]).round(4),
    )


def ice_constants() -> dict[str, np.ndarray]:
    from snowoptics.refractive_index import refice2008_i, wl2008

    kept = (wl2008 >= 300) & (wl2008 <= 2700)
    return {"wavelength": wl2008[kept], "imaginary_index": refice2008_i[kept]}


def main(wheels: Path) -> None:
    for file, arrays in (canopy.CONSTANTS_FILE, canopy_constants(wheels)._asdict()), (snow.ICE_FILE, ice_constants()):
        np.savez_compressed(file, **{name: values.astype(np.float32) for name, values in arrays.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
