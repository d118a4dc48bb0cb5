"""What a thinned survey changes, against a survey of every row. docs/speed.md holds the figures.

    python -m tests.benchmarks.thinning SCRATCH

The line is simulated by our own model, so its truth shows what thinning costs, and not how good the correction is.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage

import avng_dask
from avng_dask.simulation import landscape
from avng_dask.simulation.flight import Flight

LINES, SAMPLES = 1100, 598  # about the shortest line whose cells are as coarse as the longest's
ROWS, COLUMNS = np.indices((LINES, SAMPLES))
PLUME = 0.4 * np.exp(-(((ROWS - 950) / 20) ** 2) - ((COLUMNS - 420) / 100) ** 2)  # 200 m thick, across the track
PONDS = (np.hypot(ROWS % 70 - 30, COLUMNS % 110 - 50) < 4.5) & (ROWS < 420) & (COLUMNS < 330)  # between surveyed rows
CANAL = (abs(ROWS - 465) <= 2) & (COLUMNS < 330)  # along one of them
WAVELENGTHS_NM = (450, 550, 660, 865, 1240, 1650, 2200)


class WithSmallFeatures(Flight):
    def landscape(self):
        land = super().landscape()
        land.aod = land.aod + PLUME
        land.shares[:, PONDS | CANAL] = 0
        land.shares[landscape.CLEAR, PONDS | CANAL] = 1
        return land


def corrected(folder, out):
    l2 = avng_dask.open_l2(avng_dask.process(folder, out, keep_l1=False, dashboard_address=""))
    planes = {"AOD": l2.aod550, "vapour": l2.water_vapour}
    planes["reflectance"] = l2.reflectance.sel(wavelength=list(WAVELENGTHS_NM), method="nearest")
    return {name: plane.values for name, plane in planes.items()}


def main(scratch):
    flight = WithSmallFeatures(LINES, SAMPLES, period=LINES)
    land, folder = flight.landscape(), scratch / "features"
    if not any(folder.glob("*.hdr")):
        flight.write(folder)
    thinned = corrected(folder, scratch / "thinned")
    with mock.patch("avng_dask.correction.survey.MAX_UNTHINNED_ROWS", LINES):
        whole = corrected(folder, scratch / "whole")
    bands = [land.bands.nearest(nm) for nm in WAVELENGTHS_NM]
    ground = np.stack([land.reflectance(row, np.full(SAMPLES, 140.0))[bands] for row in range(LINES)], axis=1)
    truth = {"AOD": land.aod, "vapour": land.water_vapour, "reflectance": ground}
    clear = ~ndimage.binary_dilation(land.cloud > 0, iterations=5)
    for place, chosen in {"line": clear, "narrow plume": PLUME > 0.2, "ponds": PONDS, "canal": CANAL}.items():
        for name, true in truth.items():
            pairs = (thinned[name], whole[name]), (thinned[name], true), (whole[name], true)
            apart, *errors = (abs(one - other)[..., chosen] for one, other in pairs)
            print(
                f"{place}, {name}: apart by {apart.mean():.5f}, and {np.percentile(apart, 99):.5f} at the 99th "
                f"percentile; mean error {errors[0].mean():.5f} thinned and {errors[1].mean():.5f} whole"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
