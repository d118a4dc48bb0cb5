"""A leaf as a pile of plates (PROSPECT), and a canopy as four streams of light among leaves (4SAIL).

These build tables, and are in float64: a leaf that hardly absorbs makes SAIL's terms nearly cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.jit import formula, kernel

_AZIMUTHS = 90  # of the leaves, summed numerically
_HOT_SPOT_STEPS = 20
_LEAST_TRANSMISSION = 1e-12


class Structure(NamedTuple):
    """What a canopy's geometry makes of light of any colour. Verhoef's (1984) symbols are in brackets."""

    sun_extinction: float
    """[k], for a unit of leaf area."""
    view_extinction: float
    """[K]"""
    flatness: float
    """The mean squared cosine of the leaves' inclination."""
    reflected: float
    """The share of a leaf's reflectance in [w], the scattering from the sun to the sensor."""
    transmitted: float
    lit_and_seen: float
    """The leaf area that is both."""
    common_gap: float
    """The chance that the ground is both."""


@kernel
def plates(
    transmission: np.ndarray, layers: np.ndarray, entering: np.ndarray, diffuse: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reflectance and transmittance (leaf, wavelength), from the `transmission` of one plate's interior.

    The surface passes `entering` of the lamp's light, and `diffuse` of light from all sides (Allen et al. 1969).
    """
    reflectance, transmittance = np.empty_like(transmission), np.empty_like(transmission)
    for leaf in range(len(layers)):
        for at in range(len(index)):
            inside = max(transmission[leaf, at], _LEAST_TRANSMISSION)
            leaving = diffuse[at] / index[at] ** 2
            echo = (1 - leaving) * inside
            through = inside * leaving / (1 - echo * echo)
            top_t, t = entering[at] * through, diffuse[at] * through
            top_r, r = 1 - entering[at] + echo * top_t, 1 - diffuse[at] + echo * t
            pile_r, pile_t = _pile(r, t, layers[leaf] - 1)
            between = top_t / (1 - pile_r * r)
            reflectance[leaf, at], transmittance[leaf, at] = top_r + between * pile_r * t, between * pile_t
    return reflectance, transmittance


@formula
def _pile(r: float, t: float, count: float) -> tuple[float, float]:
    """Stokes's (1862) solution for any number of like plates, which must absorb a little."""
    root = np.sqrt((1 + r + t) * (1 + r - t) * (1 - r + t) * (1 - r - t))
    a = (1 + r * r - t * t + root) / (2 * r)
    decay = (2 * t / (1 - r * r + t * t + root)) ** count
    return a * (1 - decay * decay) / (a * a - decay * decay), decay * (a * a - 1) / (a * a - decay * decay)


@formula
def _gaps(sun: float, view: float, lai: float, decorrelation: float) -> tuple[float, float]:
    """Kuusk's hot spot: near the sun's direction, the gap that lets light in also lets it out."""
    area, depth, log_gap = 0.0, 0.0, 0.0
    whole = -np.expm1(-decorrelation)
    for step in range(1, _HOT_SPOT_STEPS + 1):
        lost = whole * step / _HOT_SPOT_STEPS  # the steps share the loss of correlation evenly
        deeper = -np.log1p(-lost) / decorrelation if step < _HOT_SPOT_STEPS else 1.0
        log_deeper = lai * (np.sqrt(sun * view) * lost / decorrelation - (sun + view) * deeper)
        area += lai * (deeper - depth) * np.exp(log_gap) * _mean_decay(log_gap - log_deeper)
        depth, log_gap = deeper, log_deeper
    return area, np.exp(log_gap)


@formula
def _mean_decay(depth: float) -> float:
    """The mean of exp(-x) from 0 to `depth`."""
    return -np.expm1(-depth) / depth if abs(depth) > 1e-9 else 1.0


@kernel
def structures(
    lai: np.ndarray, hot_spot: np.ndarray, shares: np.ndarray, inclinations: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """(canopy, field of `Structure`), from the `shares` (canopy, inclination) of leaves.

    `angles` are (canopy, 3): sun zenith, view zenith and relative azimuth. All angles are in radians.
    """
    found = np.empty((len(lai), 7))
    azimuths = (np.arange(_AZIMUTHS) + 0.5) * 2 * np.pi / _AZIMUTHS
    cosines, sines = np.cos(azimuths), np.sin(azimuths)
    uprights, leans = np.cos(inclinations), np.sin(inclinations)
    for canopy in range(len(lai)):
        sun_x, view, azimuth = np.tan(angles[canopy, 0]), np.tan(angles[canopy, 1]), angles[canopy, 2]
        view_x, view_y = view * np.cos(azimuth), view * np.sin(azimuth)
        sun, view, flatness, reflected, transmitted = 0.0, 0.0, 0.0, 0.0, 0.0
        for tilt in range(len(inclinations)):
            share = shares[canopy, tilt] / _AZIMUTHS
            flatness += shares[canopy, tilt] * uprights[tilt] ** 2
            for turn in range(_AZIMUTHS):
                # A leaf's shadow on the ground, and its outline from the sensor. The sign tells which face shows.
                lit = uprights[tilt] + leans[tilt] * sun_x * cosines[turn]
                seen = uprights[tilt] + leans[tilt] * (view_x * cosines[turn] + view_y * sines[turn])
                sun += share * abs(lit)
                view += share * abs(seen)
                reflected += share * max(lit * seen, 0.0)
                transmitted += share * max(-lit * seen, 0.0)
        apart = np.hypot(sun_x - view_x, view_y)
        decorrelation = max(apart / max(hot_spot[canopy], 1e-9) * 2 / (sun + view), 1e-9)
        area, gap = _gaps(sun, view, lai[canopy], decorrelation)
        found[canopy] = sun, view, flatness, reflected, transmitted, area, gap
    return found


class _Beam(NamedTuple):
    """A direct beam's coupling to diffuse light: the sun's beam, or by reciprocity that of the view direction."""

    gap: float
    down: float
    """Its source of the diffuse mode that fades downwards."""
    up: float
    crossing: float
    """Verhoef's J1."""
    reflectance: float
    transmittance: float


@formula
def _beam(
    extinction: float, gap: float, mean: float, skew: float, lai: float, m: float, fade: float, deep: float
) -> _Beam:
    """`mean` and `skew` are half the sum and half the difference of its backward and forward scattering."""
    backward, forward = mean + skew, mean - skew
    down, up = forward + backward * deep, forward * deep + backward
    crossing = (fade - gap) / (extinction - m) if abs(extinction - m) > 1e-6 else lai * gap
    downward, upward = down * crossing, up * (1 - gap * fade) / (extinction + m)
    echo = deep * fade
    bounces = 1 / (1 - echo * echo)
    return _Beam(gap, down, up, crossing, (upward - echo * downward) * bounces, (downward - echo * upward) * bounces)


@formula
def _four_streams(
    r: float, t: float, soil: float, lai: float, of: Structure, sun_gap: float, view_gap: float
) -> tuple[float, float]:
    """The reflectance factor under the sun, and under an even sky (Verhoef et al. 2007)."""
    mean, skew = (r + t) / 2, of.flatness * (r - t) / 2
    attenuation, backscatter = 1 - mean + skew, mean + skew
    m = np.sqrt(max(attenuation**2 - backscatter**2, 1e-12))  # the extinction of diffuse light
    deep, fade = backscatter / (attenuation + m), np.exp(-m * lai)  # `deep` is an endless canopy's reflectance
    bounces = 1 / (1 - (deep * fade) ** 2)
    diffuse_r, diffuse_t = deep * (1 - fade * fade) * bounces, fade * (1 - deep * deep) * bounces
    sun = _beam(of.sun_extinction, sun_gap, of.sun_extinction * mean, skew, lai, m, fade, deep)
    view = _beam(of.view_extinction, view_gap, of.view_extinction * mean, skew, lai, m, fade, deep)

    once = (of.reflected * r + of.transmitted * t) * of.lit_and_seen
    both = (1 - sun.gap * view.gap) / (of.sun_extinction + of.view_extinction)
    often = view.up * sun.down * (both - sun.crossing * view.gap) / (of.view_extinction + m)
    often += view.down * sun.up * (both - view.crossing * sun.gap) / (of.sun_extinction + m)
    often -= deep * view.reflectance * sun.up * (1 - sun.gap * fade) / (of.sun_extinction + m)
    often -= deep * view.transmittance * sun.down * sun.crossing
    often /= 1 - deep * deep

    ground = soil / (1 - soil * diffuse_r)
    by_ground = (sun.gap + sun.transmittance) * view.transmittance
    by_ground += (sun.transmittance + sun.gap * soil * diffuse_r) * view.gap
    under_sun = once + often + of.common_gap * soil + ground * by_ground
    return under_sun, view.reflectance + diffuse_t * ground * (view.transmittance + view.gap)


@kernel
def canopies(
    reflectance: np.ndarray,
    transmittance: np.ndarray,
    soil: np.ndarray,
    skylight: np.ndarray,
    lai: np.ndarray,
    structure: np.ndarray,
) -> np.ndarray:
    """Reflectance factors (canopy, wavelength), as the first four are. `skylight` is the sky's share of the light."""
    found = np.empty_like(reflectance)
    for canopy in range(len(lai)):
        sun, view, flatness, reflected, transmitted, area, gap = structure[canopy]
        of = Structure(sun, view, flatness, reflected, transmitted, area, gap)
        sun_gap, view_gap = np.exp(-sun * lai[canopy]), np.exp(-view * lai[canopy])
        for at in range(found.shape[1]):
            r, t = reflectance[canopy, at], transmittance[canopy, at]
            under_sun, under_sky = _four_streams(r, t, soil[canopy, at], lai[canopy], of, sun_gap, view_gap)
            found[canopy, at] = under_sun + skylight[canopy, at] * (under_sky - under_sun)
    return found
