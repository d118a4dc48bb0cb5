"""A report's verdict: that of the scene, with what field data add. An earlier release's product gets a rough one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from avng_dask.retrieval.verdict import (
    HIDDEN_GROUND_ERROR,
    POOR_ERROR,
    USUAL_PER_AOD,
    ExpectedError,
    Verdict,
    flag_warnings,
    sunlight_error,
)

_LEAST_WITHIN_ENVELOPE = 0.5
_DISAGREEING_RMSE = {"reflectance": POOR_ERROR, "rrs": 0.005}
DISAGREEMENT = (
    f"Field data disagree if the RMSE is over {_DISAGREEING_RMSE['reflectance']} for reflectance or "
    f"{_DISAGREEING_RMSE['rrs']} for Rrs; or, for the air, if under {_LEAST_WITHIN_ENVELOPE:.0%} lie in the envelope."
)

# For a product that states no expected error. Each is a typical value of the lines that do.
_AOD_ERROR_BY_SOURCE = {"given": 0.02, "retrieved": 0.1, "default": 0.2}
_TYPE_ERROR_PER_AOD = 0.025
_USUAL_REFLECTANCE = 0.2
_FLAGGED_ERROR = 2 * POOR_ERROR  # of a pixel that is negative or outside the table: over half of them make a line poor


class Judgement(NamedTuple):
    verdict: Verdict
    expected_error: ExpectedError
    warnings: list[str]


def judge(
    scene: dict[str, Any], flag_shares: dict[str, float], overview: dict[str, np.ndarray], matched: dict[str, Any]
) -> Judgement:
    """From the scene's facts, the pass's flags and maps, and the match-ups. Field data can only lower the verdict."""
    if stated := scene.get("expected_error"):
        error, warnings = ExpectedError.of(stated["causes"], stated["per_aod"]), list(scene["warnings"])
    else:
        error = _rough_error(scene, flag_shares, overview["aod550"])
        warnings = [*error.warnings, *flag_warnings(flag_shares), *scene["warnings"]]
    disagreeing = disagreements(matched["statistics"])
    warnings += [
        f"Field data disagree on {quantity}: RMSE {figures['rmse']:.3g}, bias {figures['bias']:+.3g}. "
        "Check the match-ups; if they are sound, give the atmosphere with --atmosphere, or run `avng calibrate`."
        for quantity, figures in disagreeing.items()
    ]
    if matched["rejected"] and not matched["matchups"]:
        warnings.append("No field measurement could be matched to this line. Read the reasons in the report.")
    if not disagreeing:
        return Judgement(error.verdict, error, warnings)
    error = _raised_to_field_data(error, disagreeing)
    return Judgement("poor" if error.verdict == "poor" else "check", error, warnings)


def disagreements(statistics: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """Of the match-ups' statistics by quantity, those that lower the verdict."""
    return {name: figures for name, figures in statistics.items() if _disagree(name, figures)}


def _disagree(quantity: str, figures: dict[str, float]) -> bool:
    limit = _DISAGREEING_RMSE.get(quantity)
    return figures["rmse"] > limit if limit else figures["within_envelope"] < _LEAST_WITHIN_ENVELOPE


def _raised_to_field_data(error: ExpectedError, statistics: dict[str, dict[str, float]]) -> ExpectedError:
    """With a cause for as much of the measured error as the others leave unexplained."""
    to_reflectance = {"reflectance": 1, "rrs": math.pi, "aod550": error.per_aod}
    measured = max(figures["rmse"] * to_reflectance.get(quantity, 0) for quantity, figures in statistics.items())
    unexplained = math.sqrt(max(measured**2 - error.total**2, 0))
    return ExpectedError.of(error.causes | {"field_data": unexplained}, error.per_aod)


def _rough_error(scene: dict[str, Any], flag_shares: dict[str, float], aod: np.ndarray) -> ExpectedError:
    """From what every release has stored. It knows nothing of the terrain."""
    known = aod[np.isfinite(aod)]
    causes = {
        "aod": USUAL_PER_AOD * (scene.get("aod_error") or _AOD_ERROR_BY_SOURCE[scene["aod_source"]]),
        "aerosol_type": _TYPE_ERROR_PER_AOD * float(np.median(known)) if known.size else 0,
        "sun": _USUAL_REFLECTANCE * sunlight_error(scene["warnings"]),
        "cloud": HIDDEN_GROUND_ERROR * (flag_shares["cloud"] + flag_shares["shadow"]),
        "saturated": HIDDEN_GROUND_ERROR * flag_shares["saturated"],
        "negative": _FLAGGED_ERROR * flag_shares["negative"],
        "outside_table": _FLAGGED_ERROR * flag_shares["outside_table"],
    }
    return ExpectedError.of(causes, USUAL_PER_AOD)
