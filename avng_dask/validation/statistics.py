"""Agreement between retrieved and reference values."""

from __future__ import annotations

import math

import numpy as np

ENVELOPES = {"aod550": (0.05, 0.15), "water_vapour": (0.0, 0.10), "reflectance": (0.005, 0.05), "rrs": (0.0005, 0.15)}
"""The usual expected error, as a constant plus a share of the reference."""


def carder_error(retrieved: np.ndarray, reference: np.ndarray) -> float:
    """In percent; Mishra et al. (2019) eq. 18-19. A retrieved value at or under zero counts as 1e-5."""
    known = reference > 0
    if not known.any():
        return math.nan
    rmse = np.sqrt(np.mean(np.log10(np.maximum(retrieved[known], 1e-5) / reference[known]) ** 2))
    return float(50 * ((10**rmse - 1) + (1 - 10**-rmse)))


def spectral_angle(retrieved: np.ndarray, reference: np.ndarray) -> float:
    """In degrees."""
    lengths = np.linalg.norm(retrieved) * np.linalg.norm(reference)
    return math.degrees(math.acos(np.clip(retrieved @ reference / lengths, -1, 1))) if lengths else math.nan


def agreement(retrieved: np.ndarray, reference: np.ndarray, quantity: str) -> dict[str, float]:
    """Bias is retrieved minus reference. `scatter` is the standard error about the fitted line (n - 2)."""
    error, (constant, share) = retrieved - reference, ENVELOPES[quantity]
    figures = {
        "n": len(error),
        "bias": float(error.mean()),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "within_envelope": float(np.mean(abs(error) <= constant + share * abs(reference) + 1e-12)),
        **dict.fromkeys(("r", "slope", "intercept", "scatter"), math.nan),
    }
    if len(error) > 2 and np.ptp(reference) > 1e-9 and np.ptp(retrieved) > 1e-9:
        slope, intercept = np.polyfit(reference, retrieved, 1)
        scatter = np.sqrt(np.sum((retrieved - slope * reference - intercept) ** 2) / (len(error) - 2))
        figures |= {
            "r": np.corrcoef(reference, retrieved)[0, 1],
            "slope": slope,
            "intercept": intercept,
            "scatter": scatter,
        }
    return figures
