"""Opens a line's chosen files, checks that they fit together, and joins them as a Delivery."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from avng_dask import flight_ids
from avng_dask.errors import AvngError, IncompleteError
from avng_dask.formats.deliveries import geometry, hdf5_files
from avng_dask.formats.deliveries.delivery import Companion, Delivery, in_nanometres
from avng_dask.formats.deliveries.gain_file import read_gain_file
from avng_dask.formats.deliveries.inventory import DeliveredFile, Role, choose_companion, words
from avng_dask.raster.formats.envi import EnviPair, open_pair
from avng_dask.raster.image import FileVariable
from avng_dask.raster.mapgrid import WGS84, MapGrid
from avng_dask.raster.wavelengths import ascending, band_centres
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry
from avng_dask.storage.location import Location


@dataclass(frozen=True)
class Overrides:
    """What the user says of a delivery that its names do not. None of it is stored as a setting of the product."""

    line: str | None = None
    date: datetime | None = None
    obs: Location | None = None
    loc: Location | None = None
    gain: Location | None = None
    has_elevation: bool = field(default=False, compare=False)
    """Whether the ground's height is given, so that no loc file is needed for it."""

    @property
    def given_id(self) -> str | None:
        """The flight id for a cube whose name holds none."""
        return self.line or (flight_ids.made_id(self.date) if self.date else None)

    @property
    def files(self) -> list[Location]:
        return [file for file in (self.obs, self.loc, self.gain) if file]

    def check_agrees(self, source: Location, line: str) -> None:
        """Raises if the flight id `line`, found in `source`, contradicts the id or the date that was given."""
        if self.line not in (None, line):
            raise AvngError(f"{source}: this is the line {line}, not {self.line}")
        start = flight_ids.start_time(line)
        if self.date and start and start.date() != self.date.date():
            raise AvngError(f"{source}: its flight id {line} is not of the date given, {self.date:%Y-%m-%d}")


NO_OVERRIDES = Overrides()


class Spectra(NamedTuple):
    """A radiance cube, with each band's centre and width in nm, and whether the header's `bbl` calls it good."""

    variable: FileVariable
    wavelength: np.ndarray
    fwhm: np.ndarray
    listed_good: np.ndarray


def in_wavelength_order(cube: Spectra) -> Spectra:
    """The spectrometers of AVIRIS Classic overlap, so its wavelengths step back three times."""
    order, centres = ascending(cube.wavelength)
    if np.array_equal(centres, cube.wavelength):
        return cube
    return Spectra(cube.variable.select(order), centres, cube.fwhm[order], cube.listed_good[order])


def assemble(line: str, radiance: DeliveredFile, inventory: list[DeliveredFile], overrides: Overrides) -> Delivery:
    """Joins the `radiance` to its geometry in the `inventory`. Raises IncompleteError while a file may yet arrive."""
    return _Assembly(line, radiance, inventory, overrides).delivery()


@dataclass
class _Assembly:
    """Gathers, as it opens them, the files in use and the warnings."""

    line: str
    main: DeliveredFile
    inventory: list[DeliveredFile]
    overrides: Overrides
    used: dict[Location, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    awaits: str | None = None

    def delivery(self) -> Delivery:
        header = self.main.header
        cube = self._netcdf_cube() if self.main.is_hdf5 else self._envi_cube()
        if header:
            grid = MapGrid.from_header(header)
            glt = self._glt(cube.variable) if grid else None
        else:
            grid, glt = hdf5_files.open_map(cube.variable.file)
        obs = self._obs(cube.variable, grid, glt)
        loc, loc_crs = self._loc(cube.variable, obs, grid, glt)
        # The makers' table describes their positions, and not those of a loc file that the user names.
        lookup = (
            hdf5_files.find_lookup([cube.variable.file, obs.raster.file])
            if not (header or self.overrides.loc)
            else None
        )
        cube = in_wavelength_order(cube)
        return Delivery(
            line=self.line,
            radiance=cube.variable,
            wavelength=cube.wavelength,
            fwhm=cube.fwhm,
            listed_good=cube.listed_good,
            obs=obs,
            loc=loc,
            loc_crs=loc_crs,
            glt=glt,
            grid=grid,
            lookup_file=lookup,
            entries=self.used,
            simulated=header is not None and header.fields.get("description", "").startswith("SIMULATED"),
            warnings=tuple(self.warnings),
            awaits=self.awaits,
        )

    def _choose(self, named: Location | None, *roles: Role, has_glt: bool = False) -> DeliveredFile | None:
        if named:
            return DeliveredFile.named(named)
        return choose_companion(self.main, self.inventory, roles, self.line, has_glt=has_glt)

    def _use(self, item: DeliveredFile, name: str | None = None) -> Location:
        name = name or item.name
        if name not in item.files:
            raise AvngError(f"{item.root / name}: no such file")
        self.used[item.root / name] = item.files[name]
        return item.root / name

    def _envi(self, item: DeliveredFile) -> EnviPair:
        opened = open_pair(item.root, item.name, item.files)
        for name in opened.names:
            self._use(item, name)
        return opened

    def _cube(
        self, name: object, raster: FileVariable, centres: np.ndarray, widths: np.ndarray | None, bbl: np.ndarray | None
    ) -> Spectra:
        if widths is None:
            self.warnings.append(
                "The header has no fwhm, so usual band widths were assumed. Add it if narrow features matter."
            )
        listed_good = np.ones(len(centres), bool) if bbl is None else bbl != 0
        return Spectra(raster, *in_nanometres(name, centres, widths), listed_good)

    def _netcdf_cube(self) -> Spectra:
        file = self._use(self.main)
        if self.overrides.gain:
            raise AvngError(f"{file}: NetCDF radiance states its own scale, and takes no gain file")
        return self._cube(file, *hdf5_files.open_radiance(file), None)

    def _envi_cube(self) -> Spectra:
        header, raster, _ = self._envi(self.main)
        centres = band_centres(header)
        if centres is None:
            raise header.error("'wavelength' is missing")
        cube = self._cube(header.name, raster, centres, header.per_band("fwhm"), header.per_band("bbl"))
        return cube._replace(variable=self._with_gain_file(raster, cube.wavelength))

    def _with_gain_file(self, raster: FileVariable, wavelength: np.ndarray) -> FileVariable:
        """A gain file often stays beside a cube that has been converted, so only bare counts take one unasked."""
        has_gains = np.ndim(raster.packing.scale) > 0
        if has_gains and self.overrides.gain:
            raise AvngError(f"{raster.file}: its header has gains already, so it takes no gain file")
        are_counts = raster.is_integer and not has_gains
        if not (are_counts or self.overrides.gain):
            return raster
        chosen = self._choose(self.overrides.gain, Role.GAIN)
        if chosen is None:
            self.awaits = "gain"
            return raster
        gains = read_gain_file(self._use(chosen), wavelength)
        return replace(raster, packing=raster.packing._replace(scale=gains))

    def _glt(self, radiance: FileVariable) -> FileVariable | None:
        chosen = self._choose(None, Role.GLT)
        if chosen is None:
            return None
        glt = self._envi(chosen).variable
        if glt.shape != (radiance.shape[0], geometry.GLT_BANDS, radiance.shape[2]):
            raise _mismatch(glt, radiance, AvngError, "; a GLT has two bands on the radiance's grid")
        return glt

    def _obs(self, radiance: FileVariable, grid: MapGrid | None, glt: FileVariable | None) -> Companion:
        chosen = self._choose(self.overrides.obs, Role.OBS, has_glt=glt is not None)
        if chosen is None and self.main.is_hdf5 and hdf5_files.has_obs(radiance.file):
            return _on_grid(Companion(*hdf5_files.open_obs(radiance.file)), grid is not None, radiance, grid, glt)
        if chosen is None:
            missing = "*_OBS.nc file" if self.main.is_hdf5 else "obs file (sun and view geometry)"
            raise IncompleteError(f"{radiance.file}: its {missing} is missing")
        if chosen.is_hdf5:
            obs = Companion(*hdf5_files.open_obs(self._use(chosen)))
        else:
            header, raster, _ = self._envi(chosen)
            obs = Companion(raster, geometry.obs_order(header))
        obs = _on_grid(obs, chosen.is_mapped, radiance, grid, glt)
        if obs.through_glt:
            self.awaits = "obs_ort"
        return obs

    def _loc(
        self, radiance: FileVariable, obs: Companion, grid: MapGrid | None, glt: FileVariable | None
    ) -> tuple[Companion | None, str]:
        """The positions, if any file has them, and the coordinate system of their first two bands."""
        for file in () if self.overrides.loc else (radiance.file, obs.raster.file):
            if naming.is_hdf5(file.name) and (own := hdf5_files.open_loc(file)):
                is_mapped = grid is not None and file == radiance.file
                return _on_grid(Companion.whole(own), is_mapped, radiance, grid, glt), WGS84
        chosen = self._choose(self.overrides.loc, Role.LOC, Role.IGM, has_glt=glt is not None)
        if chosen is None and self.main.is_hdf5:
            raise AvngError(f"{radiance.file}: lacks one of the variables 'lon', 'lat' and 'elev'")
        if chosen is None and grid is None:
            raise IncompleteError(f"{radiance.file}: its loc file is missing, and its header has no 'map info'")
        if chosen is None or (chosen.role is Role.IGM and "ort" not in words(chosen.name)):
            self.awaits = "loc"
        if chosen is None:
            return None, WGS84
        if chosen.is_hdf5:
            if (own := hdf5_files.open_loc(self._use(chosen))) is None:
                raise AvngError(f"{chosen.file}: lacks one of the variables 'lon', 'lat' and 'elev'")
            return _on_grid(Companion.whole(own), False, radiance, grid, glt), WGS84
        header, raster, _ = self._envi(chosen)
        loc = _on_grid(Companion(raster, geometry.loc_order(header)), chosen.is_mapped, radiance, grid, glt)
        if grid:
            return loc, WGS84
        others = [item.header for item in self.inventory if item.header]
        return loc, geometry.coordinate_system(header, raster, loc.order, others)


def _on_grid(
    layer: Companion, is_mapped: bool, radiance: FileVariable, grid: MapGrid | None, glt: FileVariable | None
) -> Companion:
    """`layer`, set to be read through the GLT if it needs that. Raises if it cannot reach the radiance's grid."""
    if layer.raster.shape[::2] == radiance.shape[::2] and (is_mapped or not glt):
        return layer
    if glt and not is_mapped:
        return replace(layer, through_glt=True)
    if grid and not is_mapped:
        raise _mismatch(layer.raster, radiance, IncompleteError, ", and the GLT that joins them is missing")
    # The file in raw geometry may yet follow its orthorectified twin.
    raise _mismatch(layer.raster, radiance, IncompleteError if is_mapped and not grid else AvngError)


def _mismatch(raster: FileVariable, radiance: FileVariable, kind: type[AvngError], more: str = "") -> AvngError:
    def grid(of: FileVariable) -> str:
        return f"{of.shape[0]} lines x {of.shape[2]} samples"

    return kind(f"{raster.file}: its grid, {grid(raster)}, does not match {grid(radiance)} of the radiance{more}")
