"""What a photometer's file and an AERONET inversion do for reflectance, in MODTRAN's and 6S's haze.

python -m tools.priors TEST_DATA
"""

from __future__ import annotations

import itertools
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from avng_dask.atmosphere import sixs
from avng_dask.correction.atmosphere import read_sources
from avng_dask.retrieval.priors import Prior, Track
from avng_dask.settings import Settings
from tools import scenes
from tools.aerosol import MODTRAN_AODS, SOOTY, Score, aerosol_states, under_6s, under_modtran
from tools.surface_spectra import COVERS

_CHANNELS_NM = (440, 675, 870, 1020)
_REAL_STATIONS = ("160605_160605_Pretoria_CSIR-DPSS.lev15", "DPSS20160610.log", "aeronet-AOD15-example.txt")
_MOST_HIDDEN = 40
_MODTRAN_GROUND_M = 350
_RURAL_EXPONENT = 1.2  # about that of MODTRAN's rural aerosol, whose tables do not state it


def aeronet(aods: np.ndarray, elevation_m: float, albedos: np.ndarray | None = None) -> str:
    """AERONET's file of a station 5 km from the scenes, with a scan ten minutes before them and one twenty after.

    With `albedos` it is that of an inversion.
    """
    titles = [f"AOD_{nm}nm" if albedos is None else f"AOD_Coincident_Input[{nm}nm]" for nm in _CHANNELS_NM]
    titles += [] if albedos is None else [f"Single_Scattering_Albedo[{nm}nm]" for nm in _CHANNELS_NM]
    values = ",".join(f"{value:.4f}" for value in (*aods, *(() if albedos is None else albedos)))
    heading = "AERONET_Site,Date(dd:mm:yyyy),Time(hh:mm:ss),Site_Latitude(Degrees),Site_Longitude(Degrees)"
    rows = [f"Simulated,10:02:2016,{clock},23.045,73.0,{elevation_m},{values}" for clock in ("06:02:00", "06:32:00")]
    return "\n".join(["AERONET Version 3;", f"{heading},Site_Elevation(m),{','.join(titles)}", *rows, ""])


def _given(content: str, score: Callable[..., Score]) -> Score:
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch) / "station.lev15").write_text(content)
        return score(atmosphere=file)


def modtran_with_photometer(data: Path, cover: str, aod: float, read_as: float | None = None) -> Score:
    """`read_as` is the AOD that the photometer reads, if not the true one."""
    aods = (aod if read_as is None else read_as) * (np.array(_CHANNELS_NM) / 550) ** -_RURAL_EXPONENT
    return _given(aeronet(aods, _MODTRAN_GROUND_M), partial(under_modtran, data, COVERS[cover], aod))


@cache
def _optics(aerosol: str) -> np.ndarray:
    """6S's extinction relative to 550 nm, and its albedo, by channel."""
    return np.array([sixs.run_optics(aerosol, 120, nm)[1:3] for nm in _CHANNELS_NM]).T


def sixs_with_station(data: Path, cover: str, state: sixs.State, *, is_inversion: bool) -> Score:
    extinction, albedos = _optics(state.aerosol)
    content = aeronet(state.aod550 * extinction, 1000 * state.ground_km, albedos if is_inversion else None)
    return _given(content, partial(under_6s, data, COVERS[cover], state))


def coverage(file: Path, quantity: str, hours: float) -> np.ndarray:
    """How far a real station's readings lie, in stated errors, from what those at least `hours` away say."""
    (source,) = read_sources(Settings(atmosphere=(str(file),)))
    readings = [each for series in source.by_line.values() for each in series if each.quantity == quantity]
    misses = []
    for hidden in readings[:: 1 + len(readings) // _MOST_HIDDEN]:
        others = [each for each in readings if abs(each.time - hidden.time) >= 3600 * hours]
        track = Track([hidden.time], [hidden.latitude], [hidden.longitude], hidden.elevation)
        if found := getattr(Prior.of(others, track), quantity):
            misses.append((found.mean - hidden.value) / found.error)
    return np.array(misses)


def main(data: Path) -> None:
    def show(name: str, **scores: Score) -> None:
        figures = (f"{given} {score.rmse:.4f} (AOD {score.aod:.2f})" for given, score in scores.items())
        print(f"{name}: RMSE {', '.join(figures)}", flush=True)

    for quantity, hours in itertools.product(("aod550", "angstrom", "water_vapour"), (0.5, 2, 4)):
        misses = np.concatenate([coverage(data / "field" / name, quantity, hours) for name in _REAL_STATIONS])
        print(f"real {quantity}, from {hours} h away: {np.mean(abs(misses) <= 2):.2f} of {len(misses)} within 2 sd")
    for cover in ("red soils", "turf and sand", "farmland"):
        for aod in MODTRAN_AODS:
            alone, helped = under_modtran(data, COVERS[cover], aod), modtran_with_photometer(data, cover, aod)
            show(f"{cover}, MODTRAN rural {aod}", alone=alone, photometer=helped)
    show("red soils, MODTRAN rural 0.5 read as 0.45", photometer=modtran_with_photometer(data, "red soils", 0.5, 0.45))
    sooty = [state for state in aerosol_states() if state.aerosol == SOOTY]
    scenes.run_ahead(sooty)
    for cover in ("red soils", "farmland"):
        for state in sooty:
            show(
                f"{cover}, 6S sooty {state.aod550} from {state.sensor_height_km} km",
                alone=under_6s(data, COVERS[cover], state),
                photometer=sixs_with_station(data, cover, state, is_inversion=False),
                inversion=sixs_with_station(data, cover, state, is_inversion=True),
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
