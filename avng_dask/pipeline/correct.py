"""The second pass: one block of L1 in, every layer of L2 out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, as_plane
from avng_dask.atmosphere.sight import MAX_AOD, Geometry, sight_array, to_reflectance
from avng_dask.io.line import Block, LineInfo, Obs
from avng_dask.io.location import Location
from avng_dask.io.stores import l2
from avng_dask.io.stores.l1 import L1
from avng_dask.io.stores.store import ArraySpec, Receipts
from avng_dask.kernels import sightline as at
from avng_dask.kernels.inversion import invert_to_counts
from avng_dask.kernels.sea_surface import scatter_counts
from avng_dask.nodata import NO_DATA
from avng_dask.pipeline.cluster import scratch
from avng_dask.pipeline.scene import Scene
from avng_dask.pipeline.setup import Setup, ground_elevation, pixel_geometry
from avng_dask.pipeline.survey import lattice, read_blocks
from avng_dask.retrieval import boxes, plumes, uncertainty
from avng_dask.retrieval.oxygen import oxygen_ratios
from avng_dask.retrieval.pixels import Selection
from avng_dask.retrieval.quality import FLAG_NAMES, Quality, negative_floor, surface_flags
from avng_dask.retrieval.water import GLINT_REFLECTANCE, RRS_WINDOW_NM, WaterRetrieval
from avng_dask.retrieval.water_vapour import VapourRetrieval

_OVERVIEW_PIXELS = 250_000
_CROP_STEP = 64  # whole vector loops, so that cropping cannot move a pixel into a scalar tail
_TRUE_COLOUR_NM = (640, 550, 460)


class Corrected(NamedTuple):
    """What the client keeps of a block. Arrays in `overview` join along their first axis."""

    receipts: Receipts
    overview: dict[str, np.ndarray]


def overview_stride(info: LineInfo) -> int:
    return math.ceil(math.sqrt(info.lines * info.samples / _OVERVIEW_PIXELS))


def l2_arrays(setup: Setup) -> dict[str, ArraySpec]:
    rrs_bands = len(setup.info.bands.between(*RRS_WINDOW_NM))
    return l2.pixel_arrays(setup.info, rrs_bands, setup.settings.products, dict(FLAG_NAMES.items()))


@dataclass(frozen=True)
class Corrector:
    """Built once on the cluster and sent once to each worker."""

    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    vapour: VapourRetrieval
    water: WaterRetrieval
    arrays: dict[str, ArraySpec]

    @classmethod
    def of(cls, setup: Setup, scene: Scene) -> Corrector:
        settings, atmosphere = setup.settings, setup.for_scene(scene.facts)
        vapour = VapourRetrieval.of(atmosphere, settings.water_vapour_method)
        water = WaterRetrieval.of(atmosphere, setup.info.bands.between(*RRS_WINDOW_NM), settings.water_method)
        return cls(setup, scene, atmosphere, vapour, water, l2_arrays(setup))

    def layers(self, start: int, block: Block) -> tuple[dict[str, np.ndarray], Geometry]:
        """Each layer as it is stored, and the block's geometry. No work is spent on margins of no data."""
        info, settings = self.setup.info, self.setup.settings
        geometry, valid = pixel_geometry(block, info, settings)
        used = np.flatnonzero(valid.any(axis=0)) // _CROP_STEP if valid.any() else np.zeros(1, int)
        span = slice(used[0] * _CROP_STEP, min((used[-1] + 1) * _CROP_STEP, info.samples))
        if span == slice(0, info.samples):
            layers = self._retrieve(start, span, block, geometry, valid)
        else:
            inside = Geometry(*(field[:, span] for field in geometry))
            found = self._retrieve(start, span, _cropped(block, span), inside, valid[:, span].copy())
            layers = {name: _widened(values, span, self.arrays[name]) for name, values in found.items()}
        located = block.longitude, block.latitude, ground_elevation(block, info, settings)
        return layers | dict(zip(("longitude", "latitude", "elevation"), located, strict=True)), geometry

    def _retrieve(
        self, start: int, span: slice, block: Block, geometry: Geometry, valid: np.ndarray
    ) -> dict[str, np.ndarray]:
        info, settings, radiance = self.setup.info, self.setup.settings, block.radiance
        sight = sight_array(geometry, info.earth_sun_distance)
        rows, columns = np.arange(start, start + len(valid))[:, None], np.arange(span.start, span.stop)
        aod, background = (boxes.bilinear(self.scene.arrays[name], rows, columns) for name in ("aod", "water_vapour"))
        water = self.water.mask(radiance, sight, background, valid)
        flags = {Quality.WATER: water, Quality.OUTSIDE_TABLE: geometry.outside_table}

        water_vapour = background
        if settings.water_vapour is None:
            measured, trust = self.vapour.retrieve(radiance, sight, aod, background)
            trust[water] = 0
            water_vapour = background + trust * (measured - background)
            flags[Quality.WATER_VAPOUR_FILLED] = trust < 0.5
        if self.scene.facts["aod_source"] == "retrieved":
            flags[Quality.AOD_FILLED] = np.isnan(
                self.scene.arrays["aod550_box"][rows // boxes.BOX, columns // boxes.BOX]
            )
            flags[Quality.OUTSIDE_TABLE] |= aod > MAX_AOD - 0.02
        flags[Quality.AOD_DEFAULT] = np.full_like(valid, self.scene.facts["aod_source"] == "default")

        counts = scratch("reflectance", (radiance.shape[1], *valid.shape), np.int16)
        flags[Quality.NEGATIVE] = invert_to_counts(
            *self.atmosphere.kernel_tables,
            radiance,
            sight,
            as_plane(aod, sight),
            as_plane(water_vapour, sight),
            valid,
            self.scene.arrays["polishing_gain"] / np.float32(l2.REFLECTANCE_SCALE),
            negative_floor(info.bands.wavelength),
            counts,
        )
        dryness = water_vapour / background
        flags |= surface_flags(self.atmosphere, radiance, sight[:, at.TO_REFLECTANCE], counts, dryness, water)
        planes = {"water_vapour": water_vapour, "aod550": aod} | self._gas_planes(block, sight, aod, water_vapour)
        layers = {name: np.where(valid, plane, np.nan).astype(np.float32) for name, plane in planes.items()}
        if water.any():
            flags[Quality.GLINT] = self._add_water(layers, radiance, sight, water_vapour, Selection.where(water))
        quality = sum(mask * np.uint16(flag) for flag, mask in flags.items())
        layers |= {
            "reflectance": counts,
            "quality": np.where(valid, quality, np.uint16(Quality.NO_DATA)),
        }
        if "uncertainty" in settings.products:
            layers["reflectance_uncertainty"] = self._uncertainty(layers, radiance, sight, aod, water_vapour)
        return layers

    def _add_water(
        self,
        layers: dict[str, np.ndarray],
        radiance: np.ndarray,
        sight: np.ndarray,
        vapour: np.ndarray,
        water: Selection,
    ) -> np.ndarray:
        """Returns where there is glint."""
        found = self.water.retrieve(radiance, sight, vapour, water, self.setup.settings.aod)
        layers["rrs"] = scratch("rrs", (found.rrs.shape[1], *vapour.shape), np.int16)
        layers["rrs"][:] = NO_DATA
        scatter_counts(found.rrs, 1 / l2.RRS_SCALE, water.rows, water.columns, layers["rrs"])
        for name, values in (("water_aod550", found.aod), ("water_angstrom", found.angstrom)):
            layers[name] = water.unpack(values, np.full(vapour.shape, np.nan, np.float32))
        return water.unpack(found.glint > GLINT_REFLECTANCE, np.zeros(vapour.shape, bool))

    def _gas_planes(
        self, block: Block, sight: np.ndarray, aod: np.ndarray, vapour: np.ndarray
    ) -> dict[str, np.ndarray]:
        planes: dict[str, np.ndarray] = {}
        bands, products = self.setup.info.bands, self.setup.settings.products
        for gas in set(plumes.GASES).intersection(products):
            if matched := self.scene.matched_filter(gas):
                index = plumes.filter_bands(bands, gas)
                amount, noise = plumes.apply_filter(matched, index, block.radiance, sight, block.detector_column)
            else:
                depth = self.scene.arrays[f"{gas}_depth"]
                amount = plumes.by_band_ratio(self.atmosphere, gas, depth, block.radiance, sight, aod, vapour)
                amount -= self.scene.arrays[f"{gas}_ratio_offset"]
                noise = np.full_like(amount, np.nan)
            planes |= {f"{gas}_enhancement": amount, f"{gas}_enhancement_noise": noise}
        if "o2a" in products:
            planes["o2a_ratio"], planes["o2a_ratio_normalised"] = oxygen_ratios(
                self.atmosphere, bands, block.radiance, sight
            )
        return planes

    def _uncertainty(
        self,
        layers: dict[str, np.ndarray],
        radiance: np.ndarray,
        sight: np.ndarray,
        aod: np.ndarray,
        vapour: np.ndarray,
    ) -> np.ndarray:
        aod_step = uncertainty.aod_error(aod, layers["quality"], self.setup.settings.aod is not None)
        vapour_step = uncertainty.water_vapour_error(vapour, layers["quality"])
        counts = scratch("uncertainty", layers["reflectance"].shape, np.int16)
        for y in range(len(radiance)):  # a row at a time stays in the cache
            row = (values[y : y + 1] for values in (radiance, sight, aod, aod_step, vapour, vapour_step))
            error = uncertainty.reflectance_error(self.atmosphere, self.setup.to_standard, *row)[0]
            error = np.ceil(np.fmin(error / l2.REFLECTANCE_SCALE, 32767))
            counts[:, y] = np.where(layers["reflectance"][:, y] == NO_DATA, NO_DATA, error)
        return counts

    def overview(
        self, start: int, block: Block, layers: dict[str, np.ndarray], geometry: Geometry
    ) -> dict[str, np.ndarray]:
        """Thinned maps and exact counts, so that the report and the STAC item need no pass of their own."""
        info, quality = self.setup.info, layers["quality"]
        valid = quality != Quality.NO_DATA
        rows, columns = thin = lattice(start, valid.shape, info, overview_stride(info))
        colours = [info.bands.nearest(wavelength) for wavelength in _TRUE_COLOUR_NM]
        before = np.stack(
            [block.radiance[rows, band, columns] / self.atmosphere.irradiance[band] for band in colours], -1
        )
        after = np.stack([layers["reflectance"][band][thin] * l2.REFLECTANCE_SCALE for band in colours], -1)
        maps = {
            name: layers[name][thin] if name in layers else np.full(valid[thin].shape, np.nan)
            for name, spec in self.arrays.items()
            if spec.dims == ("y", "x")
        }
        rrs = np.zeros((self.arrays["rrs"].shape[0], 0), np.int16)
        if "rrs" in layers:
            rrs = layers["rrs"][:, rows, columns][:, quality[thin] & Quality.WATER > 0]
        hours = block.obs[:, Obs.UTC_HOURS].astype(float)
        timed = valid & (hours >= 0) & (hours < 48)
        start_hour = info.start.hour + info.start.minute / 60 + info.start.second / 3600
        seconds = 3600 * ((hours - start_hour + 12) % 24 - 12)  # the clock may pass midnight
        return {
            name: values.astype(np.uint16 if name == "quality" else np.float32) for name, values in maps.items()
        } | {
            "before": (before * to_reflectance(geometry.sun_zenith[thin], info.earth_sun_distance)[..., None]).astype(
                np.float16
            ),
            "after": after.astype(np.float16),
            "flag_counts": np.array([[np.count_nonzero(quality & np.uint16(flag)) for flag in Quality]]),
            "rrs_sum": rrs.sum(axis=1, where=rrs != NO_DATA)[None],
            "row_seconds": (seconds.sum(axis=1, where=timed) / timed.sum(axis=1)).round(2),
            "edges": _edges(block, valid),
        }


def _cropped(block: Block, span: slice) -> Block:
    radiance = scratch("cropped", block.radiance[..., span].shape, np.float32)  # kernels need it contiguous
    radiance[:] = block.radiance[..., span]
    return Block(radiance, *(values[..., span] for values in block[1:]))


def _widened(values: np.ndarray, span: slice, spec: ArraySpec) -> np.ndarray:
    whole = scratch(f"whole {spec.name}", (*values.shape[:-1], spec.shape[-1]), values.dtype.type)
    whole[..., : span.start] = whole[..., span.stop :] = spec.fill
    whole[..., span] = values
    return whole


def _edges(block: Block, valid: np.ndarray) -> np.ndarray:
    """(row, 2, 2): longitude and latitude of each row's first and last pixel with data; NaN if it has none."""
    rows = np.arange(len(valid))[:, None]
    ends = np.column_stack([valid.argmax(axis=1), valid.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)])
    places = np.stack([block.longitude[rows, ends], block.latitude[rows, ends]], axis=-1)
    return np.where(np.reshape(valid.any(axis=1), (-1, 1, 1)), places, np.nan)


def correct_rows(starts: range, source: L1, corrector: Corrector, where: Location) -> list[Corrected]:
    done = []
    for start, block in read_blocks(starts, source, source.info):
        layers, geometry = corrector.layers(start, block)
        encoded = (item for name, values in layers.items() for item in corrector.arrays[name].encode(values, start))
        done.append(Corrected(where.write_many(encoded), corrector.overview(start, block, layers, geometry)))
    return done
