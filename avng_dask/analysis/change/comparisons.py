"""What counts as a change between two cubes or two maps. The noise is learnt from the pair, as little changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from avng_dask.analysis.change.pairing import Paired, moved
from avng_dask.analysis.maps.inputs import BandConversion, Unpacker
from avng_dask.analysis.maps.plan import Output, Report, Stack, cf_word, classes_plane
from avng_dask.analysis.multivariate import TINY, broad_bands, norms
from avng_dask.analysis.summarise.inputs import Measure
from avng_dask.engine.tasks import Arrays
from avng_dask.layers.variables import Picture, Plane


class Changed(IntEnum):
    NOT_COMPARED = 0
    SAME = 1
    CHANGED = 2


_CODES = Plane.coded(
    "changed", "whether the pixel changed by more than the noise", [each.name.lower() for each in Changed]
)
CHANGED = replace(
    _CODES,
    attrs={**_CODES.attrs, "flag_colours": "#ffffff #d9d9d9 #d62728"},
    picture=Picture("Changed by more than the noise"),
)
ANGLE = Plane(
    "spectral_angle",
    {"long_name": "angle between the two spectra", "units": "rad"},
    Picture("Spectral angle", "rad", "magma"),
)
DIFFERENCE = Plane(
    "difference",
    {"long_name": "root mean square difference in broad bands, at equal overall brightness"},
    Picture("Difference", colours="magma"),
)

DEVIATIONS = 3
"""Of the noise, beyond which a difference is a change."""
_SD_PER_MAD = 1.4826
_SPECTRA, _BROAD_BANDS, _MATCHED_BANDS = "spectra", 24, 3
_LEAST_RATIO = 1.5  # to the usual difference, however alike all differences are
_LEAST_SHARE_OF_BRIGHTNESS = 0.02  # about what calibration leaves uncertain
_WIDESPREAD_SHARE = 0.1  # of the brightness: a usual difference this large is no noise
_REWEIGHTINGS = 15
_LEAST_SHARE_OF_RANGE = 0.01
_MOST_MATCHED = 16


def _robust_sd(values: np.ndarray) -> np.ndarray:
    return _SD_PER_MAD * np.nanmedian(abs(values - np.nanmedian(values, axis=-1, keepdims=True)), axis=-1)


def _codes(is_compared: np.ndarray, is_changed: np.ndarray) -> np.ndarray:
    return np.where(is_compared, Changed.SAME + is_changed, Changed.NOT_COMPARED).astype(np.uint8)


class Comparison(Protocol):
    """Arrays are (layer, row, column) by name, with NaN for no value."""

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    @property
    def class_names(self) -> dict[str, list[str]]:
        """Of each variable of classes, by code from 0. Such a variable is never interpolated."""

    def values(self, before: Arrays, after: Arrays) -> tuple[Arrays, Arrays]:
        """From what was read of each image, on its own pixels."""

    def features(self, values: Arrays) -> np.ndarray:
        """(feature, row, column), by which the two are matched."""

    def sample(self, pair: Paired) -> np.ndarray:
        """(quantity, row, column): what `fitted` needs of a pixel. The first is NaN where none is compared."""

    def fitted(self, samples: np.ndarray) -> tuple[Self, Report]:
        """With the noise learnt from `samples` (quantity, pixel), and what the report says of it."""

    def compare(self, pair: Paired) -> Arrays:
        """The values of `outputs`."""


# Cubes


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(axis=0))


def _contrast(broad: np.ndarray) -> np.ndarray:
    """The largest difference from a neighbour. What is left of a shift, and any blur, shows in proportion to it."""
    steps = (_rms(broad - moved(broad, *step)) for step in ((1, 0), (-1, 0), (0, 1), (0, -1)))
    return np.nan_to_num(np.fmax.reduce(list(steps)))


class CubeNoise(NamedTuple):
    gain: float
    """AFTER's brightness over BEFORE's."""
    terms: np.ndarray
    """The usual difference is the first, plus the second times the brightness, plus the third times the contrast."""
    ratio: float
    """To the usual difference, above which a pixel has changed."""
    least: float
    """No smaller difference is a change."""


def _median_fit(predictors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Terms of 0 or more with the least absolute error, by reweighting, so that real changes hardly count."""
    from scipy.optimize import nnls

    weights, floor = np.ones(len(target)), max(0.01 * float(np.median(target)), TINY**0.5)
    for _ in range(_REWEIGHTINGS):
        terms, _ = nnls(predictors * weights[:, None], target * weights)
        weights = np.maximum(abs(target - predictors @ terms), floor) ** -0.5
    return terms


@dataclass(frozen=True)
class CubeComparison:
    unpackers: tuple[Unpacker, Unpacker]
    to_before: BandConversion
    noise: CubeNoise | None = None
    outputs = (CHANGED, ANGLE, DIFFERENCE)

    @property
    def class_names(self) -> dict[str, list[str]]:
        return {}

    def values(self, before: Arrays, after: Arrays) -> tuple[Arrays, Arrays]:
        def spectra(unpack: Unpacker, read: Arrays, convert: Callable[[np.ndarray], np.ndarray]) -> Arrays:
            found = unpack(read)
            values = convert(found.values)
            values[:, ~found.usable] = np.nan
            return {_SPECTRA: values.reshape(-1, *read[unpack.key].shape[1:])}

        return spectra(self.unpackers[0], before, np.copy), spectra(self.unpackers[1], after, self._converted)

    def _converted(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if self.to_before.matrix is None else self.to_before.apply(values)

    def features(self, values: Arrays) -> np.ndarray:
        return broad_bands(values[_SPECTRA], _MATCHED_BANDS)

    def sample(self, pair: Paired) -> np.ndarray:
        before, after = (broad_bands(each[_SPECTRA], _BROAD_BANDS) for each in pair)
        contrasts = [_contrast(before), _contrast(after)]
        return np.concatenate([np.where(np.isfinite(after[0]), before, np.nan), after, contrasts])

    @staticmethod
    def _measured(sample: np.ndarray, gain: float) -> tuple[np.ndarray, np.ndarray]:
        """The difference, and the predictors of its usual size on the last axis. A change's own edge is no contrast."""
        before, after = np.split(sample[:-2], 2)
        contrast = np.minimum(sample[-2], sample[-1] / gain)
        return _rms(after / gain - before), np.stack([np.ones(contrast.shape), _rms(before), contrast], axis=-1)

    def fitted(self, samples: np.ndarray) -> tuple[Self, Report]:
        samples = samples.astype(float)
        before, after = (_rms(each) for each in np.split(samples[:-2], 2))
        is_bright = before >= np.median(before)  # over water, the air and glint decide the ratio
        gain = float(np.median(after[is_bright] / np.maximum(before[is_bright], TINY)))
        difference, predictors = self._measured(samples, gain)
        terms, brightness = _median_fit(predictors, difference), float(np.median(before))
        least = _LEAST_SHARE_OF_BRIGHTNESS * brightness
        excess = np.log((difference + TINY) / (predictors @ terms + TINY))
        ratio = max(float(np.exp(min(np.median(excess) + DEVIATIONS * _robust_sd(excess), 10))), _LEAST_RATIO)
        usual = float(np.median(difference))
        report: Report = {"brightness_ratio": gain, "usual_difference": usual}
        report["usual_threshold"] = max(ratio * float(np.median(predictors @ terms)), least)
        if usual > _WIDESPREAD_SHARE * brightness:
            report["warnings"] = [
                f"The usual pixel differs by {usual / brightness:.0%} of its brightness, and that counts as noise. If "
                "most of the ground changed, read `difference` and `spectral_angle`, and not `changed`."
            ]
        return replace(self, noise=CubeNoise(gain, terms, ratio, least)), report

    def compare(self, pair: Paired) -> Arrays:
        assert self.noise is not None
        gain, terms, ratio, least = self.noise
        difference, predictors = self._measured(self.sample(pair), gain)
        is_changed = difference > np.maximum(ratio * (predictors @ terms), least)
        before, after = (each[_SPECTRA].reshape(len(each[_SPECTRA]), -1) for each in pair)
        chord = norms(before / np.maximum(norms(before), TINY) - after / np.maximum(norms(after), TINY))
        angle = 2 * np.arcsin(np.minimum(chord / 2, 1))  # an arc cosine would lose small angles in float32
        return {
            CHANGED.name: _codes(np.isfinite(difference), is_changed),
            ANGLE.name: angle.reshape(difference.shape).astype(np.float32),
            DIFFERENCE.name: difference.astype(np.float32),
        }


# Maps


class SharedVariable(NamedTuple):
    """One that both maps have."""

    measure: Measure
    """BEFORE's."""
    after_layers: np.ndarray
    """AFTER's layer for each of BEFORE's."""
    names: list[str]
    """Of the classes of both, if it has classes."""
    recodings: tuple[dict[int, int], dict[int, int]]
    """From each map's codes to places among `names`."""
    uncertainty: str | None
    """The variable that holds its standard deviation, if both have that."""

    @classmethod
    def of(cls, before: Measure, after: Measure, uncertainty: str | None) -> SharedVariable:
        layers = [list(after.labels or ()).index(label) for label in before.labels] if before.labels else [0]
        listed = [each.classes or {} for each in (before, after)]
        names = list(dict.fromkeys(name for classes in listed for name in classes.values()))
        first, second = ({code: names.index(name) for code, name in classes.items()} for classes in listed)
        return cls(before, np.array(layers), names, (first, second), uncertainty)

    @property
    def outputs(self) -> tuple[Output, ...]:
        name, labels = self.measure.name, self.measure.labels
        if self.names:
            classes = dict(enumerate(self.names, 1))
            return tuple(
                classes_plane(f"{cf_word(name)}_{when}", f"{name}, {when}", classes, Picture(f"{name}, {when}"))
                for when in ("before", "after")
            )
        attrs: dict[str, Any] = {"long_name": f"{name}: after minus before"}
        attrs |= {"units": self.measure.units} if self.measure.units else {}
        own, picture = f"{cf_word(name)}_difference", Picture(attrs["long_name"], colours="RdBu")
        if labels:
            return (Stack(own, attrs, f"{cf_word(name)}_label", tuple(map(str, labels)), picture=picture),)
        return (Plane(own, attrs, picture),)


def _recoded(codes: np.ndarray, places: dict[int, int]) -> np.ndarray:
    found = np.full(codes.shape, np.nan, np.float32)
    for code, place in places.items():
        found[codes == code] = place
    return found


@dataclass(frozen=True)
class MapComparison:
    readers: tuple[Callable[[Arrays], Arrays], Callable[[Arrays], Arrays]]
    variables: Sequence[SharedVariable]
    noise: dict[str, np.ndarray] | None = None
    """The standard deviation of each layer's difference, by variable."""

    @property
    def outputs(self) -> tuple[Output, ...]:
        return CHANGED, *(output for variable in self.variables for output in variable.outputs)

    @property
    def class_names(self) -> dict[str, list[str]]:
        return {each.measure.name: each.names for each in self.variables if each.names}

    @property
    def _numeric(self) -> list[SharedVariable]:
        return [each for each in self.variables if not each.names]

    def values(self, before: Arrays, after: Arrays) -> tuple[Arrays, Arrays]:
        first, second = (
            {name: values.astype(np.float32) for name, values in read(own).items()}
            for read, own in zip(self.readers, (before, after), strict=True)
        )
        for measure, layers, names, recodings, _ in self.variables:
            second[measure.name] = second[measure.name][layers]
            for values, places in zip((first, second), recodings, strict=True) if names else ():
                values[measure.name] = _recoded(values[measure.name], places)
        return first, second

    def features(self, values: Arrays) -> np.ndarray:
        """Each in units of its own spread. A pixel with no value has the mean, since each variable has its own gaps."""
        planes = [plane for each in self._numeric for plane in values[each.measure.name]]
        for name, names in self.class_names.items():
            (codes,) = values[name]
            planes += [np.where(np.isnan(codes), np.nan, codes % _MOST_MATCHED == at) for at in range(len(names))]
        stack = np.ma.masked_invalid(planes[:_MOST_MATCHED])
        spread = stack.std(axis=(1, 2), keepdims=True)
        standard = ((stack - stack.mean(axis=(1, 2), keepdims=True)) / spread).filled(0)
        return np.where(np.ma.getmaskarray(stack).all(axis=0), np.nan, standard)

    def sample(self, pair: Paired) -> np.ndarray:
        is_compared = np.any(
            [np.isfinite(pair.before[name] + pair.after[name]).any(axis=0) for name in pair.before], axis=0
        )
        layers = [side[each.measure.name] for each in self._numeric for side in pair]
        return np.concatenate([np.where(is_compared, 1, np.nan)[None], *layers])

    def fitted(self, samples: np.ndarray) -> tuple[Self, Report]:
        noise, rows, first = {}, [], 1
        for variable in self._numeric:
            titles = variable.measure.titles
            before, after = np.split(samples[first : first + 2 * len(titles)], 2)
            first += 2 * len(titles)
            deviations = []
            for title, own, difference in zip(titles, before, after - before, strict=True):
                if (known := np.isfinite(difference)).any():
                    least = _LEAST_SHARE_OF_RANGE * np.ptp(np.percentile(own[known], (2, 98))) / DEVIATIONS
                    deviations.append(max(float(_robust_sd(difference[known])), least))
                    rows.append(
                        {"name": title, "median_difference": np.median(difference[known]), "noise": deviations[-1]}
                    )
                else:
                    deviations.append(0)
            noise[variable.measure.name] = np.array(deviations, np.float32)[:, None, None]
        return replace(self, noise=noise), {"differences": rows}

    def compare(self, pair: Paired) -> Arrays:
        assert self.noise is not None
        found, compared, changed = {}, [], []
        for variable in self.variables:
            before, after = (side[variable.measure.name] for side in pair)
            difference, limit = after - before, np.float32(0)
            if variable.names:
                for output, codes in zip(variable.outputs, (before, after), strict=True):
                    found[output.name] = np.where(np.isfinite(difference), codes + 1, 0)[0].astype(output.dtype)
            else:
                stated = np.hypot(*(side[variable.uncertainty] for side in pair)) if variable.uncertainty else 0
                limit = DEVIATIONS * np.fmax(self.noise[variable.measure.name], stated)
                found[variable.outputs[0].name] = difference if variable.measure.labels else difference[0]
            compared.append(np.isfinite(difference).any(axis=0))
            changed.append((abs(difference) > limit).any(axis=0))
        return {CHANGED.name: _codes(np.any(compared, axis=0), np.any(changed, axis=0)), **found}
