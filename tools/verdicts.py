"""Each real scene's verdict, and the expected error against errors that can be measured. Tests hold the limits.

python -m tools.verdicts TEST_DATA
"""

from __future__ import annotations

import itertools
import json
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

import avng_dask
from avng_dask.retrieval.verdict import GOOD_ERROR, WINDOW_NM
from tools import aerosol, scenes
from tools.surface_spectra import COVERS

_OF_AEROSOL = ("aod", "aerosol_type", "method")


class Pair(NamedTuple):
    """Errors of reflectance over the verdict's window."""

    expected: float
    found: float


def real_scenes(data: Path) -> list[Path]:
    return [*sorted((data / "scenes").iterdir()), data / "yuma", data / "india", *sorted(data.glob("pasadena/ang*"))]


def causes(l2: xr.Dataset) -> dict[str, float]:
    return json.loads(l2.scene)["expected_error"]["causes"]


def mean_rms(error: xr.DataArray) -> float:
    """As the expected error is defined: the RMS over the verdict's window, and then the mean over the pixels."""
    return float(np.sqrt((error.sel(wavelength=slice(*WINDOW_NM)) ** 2).mean("wavelength")).mean())


def against_halves(folder: Path) -> list[Pair]:
    """Each half, corrected alone, against the same pixels of the whole. Only the aerosol can differ between them."""
    radiance = avng_dask.open_delivery(folder)
    whole, pairs = avng_dask.correct(radiance).load(), []
    for axis, which in itertools.product("yx", (0, 1)):
        size = radiance.sizes[axis] // 2
        window = {axis: slice(which * size, (which + 1) * size)}
        half = avng_dask.correct(radiance.isel(window))
        expected = math.hypot(*(causes(half).get(name, 0) for name in _OF_AEROSOL))
        pairs.append(Pair(expected, mean_rms(half.reflectance - whole.reflectance.isel(window))))
    return pairs


def in_haze(data: Path) -> tuple[list[aerosol.Score], list[aerosol.Score]]:
    """The scenes of the haze tables: those without soot, and those with."""
    scenes.run_ahead(aerosol.aerosol_states())
    clean = [aerosol.under_modtran(data, names, aod) for names in COVERS.values() for aod in aerosol.MODTRAN_AODS]
    sooty: list[aerosol.Score] = []
    for names, state in itertools.product(COVERS.values(), aerosol.aerosol_states()):
        (sooty if state.aerosol == aerosol.SOOTY else clean).append(aerosol.under_6s(data, names, state))
    return clean, sooty


def described(pairs: list[Pair]) -> str:
    expected, found = np.array(pairs).T
    return (
        f"{len(pairs)} cases, found over expected {np.median(found / expected):.2f} (median), "
        f"within twice {np.mean(found <= 2 * expected):.0%}, rank correlation {spearmanr(expected, found)[0]:.2f}"
    )


def main(data: Path) -> None:
    for folder in real_scenes(data):
        l2 = scenes.corrected(folder)
        by_cause = ", ".join(f"{name} {error:.4f}" for name, error in causes(l2).items())
        print(f"{folder.name}: {l2.verdict}, {l2.expected_error:.4f} ({by_cause})", flush=True)
    halved = [*sorted((data / "scenes").iterdir()), data / "yuma", data / "india"]
    print(f"halves: {described([pair for folder in halved for pair in against_halves(folder)])}", flush=True)
    clean, sooty = in_haze(data)
    for name, scores in (("haze without soot", clean), ("sooty haze", sooty)):
        good = [score.rmse for score in scores if score.expected_error <= GOOD_ERROR]
        print(f"{name}: {described([Pair(score.expected_error, score.rmse) for score in scores])}")
        print(f"  {len(good)} good, erring by up to {max(good, default=0):.4f}")
        print(f"  {sum(score.warns_of_soot for score in scores)} warn of soot")
    print(f"sooty haze, by error_if_sooty: {described([Pair(score.error_if_sooty, score.rmse) for score in sooty])}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
