"""Opens a line's chosen files, checks that they fit together, and joins them as a Delivery."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.formats.deliveries import choosing, geometry, jpl_netcdf, places
from avng_dask.formats.deliveries.delivery import Companion, Delivery, in_nanometres
from avng_dask.formats.deliveries.gain_file import read_gain_file
from avng_dask.formats.deliveries.inventory import Holding
from avng_dask.formats.deliveries.overrides import Picks
from avng_dask.formats.deliveries.spectral import Cube, band_centres, in_wavelength_order
from avng_dask.raster.formats.envi import EnviFile, EnviRaster
from avng_dask.raster.mapgrid import WGS84, MapGrid
from avng_dask.raster.raster import Raster
from avng_dask.storage import naming
from avng_dask.storage.location import Entry, Location
from avng_dask.storage.naming import Role


def assemble(line: str, radiance: Holding, held: list[Holding], picks: Picks) -> Delivery:
    return _Assembly(line, radiance, held, picks).delivery()


@dataclass
class _Assembly:
    line: str
    main: Holding
    held: list[Holding]
    picks: Picks
    used: dict[Location, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    awaits: str | None = None

    def delivery(self) -> Delivery:
        header = self.main.header
        cube = self._netcdf_cube() if self.main.is_netcdf else self._envi_cube()
        grid = MapGrid.from_header(header) if header else None
        glt = self._glt(cube.raster) if grid else None
        obs = self._obs(cube.raster, grid, glt)
        loc, loc_crs = self._loc(cube.raster, obs, grid, glt)
        # JPL's table describes JPL's positions, and not those of a loc file that the user names.
        lookup = jpl_netcdf.find_lookup([cube.raster.file, obs.raster.file]) if not (header or self.picks.loc) else None
        cube = in_wavelength_order(cube)
        return Delivery(
            line=self.line,
            radiance=cube.raster,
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

    def _choose(self, named: Location | None, *roles: Role, has_glt: bool = False) -> Holding | None:
        if named:
            return Holding.named(named)
        return choosing.companion(self.main, self.held, roles, self.line, has_glt=has_glt)

    def _use(self, holding: Holding, name: str | None = None) -> Location:
        name = name or holding.name
        if name not in holding.files:
            raise AvngError(f"{holding.root / name}: no such file")
        self.used[holding.root / name] = holding.files[name]
        return holding.root / name

    def _envi(self, holding: Holding) -> EnviFile:
        opened = holding.open_envi()
        for name in opened.names:
            self._use(holding, name)
        return opened

    def _cube(
        self, name: object, raster: Raster, centres: np.ndarray, widths: np.ndarray | None, bbl: np.ndarray | None
    ) -> Cube:
        if widths is None:
            self.warnings.append("The header has no fwhm, so usual band widths were assumed.")
        listed_good = np.ones(len(centres), bool) if bbl is None else bbl != 0
        return Cube(raster, *in_nanometres(name, centres, widths), listed_good)

    def _netcdf_cube(self) -> Cube:
        file = self._use(self.main)
        if self.picks.gain:
            raise AvngError(f"{file}: NetCDF radiance states its own scale, and takes no gain file")
        return self._cube(file, *jpl_netcdf.open_radiance(file), None)

    def _envi_cube(self) -> Cube:
        header, raster, _ = self._envi(self.main)
        centres = band_centres(header)
        if centres is None:
            raise header.error("'wavelength' is missing")
        cube = self._cube(header.name, raster, centres, header.per_band("fwhm"), header.per_band("bbl"))
        return cube._replace(raster=self._with_gain_file(raster, cube.wavelength))

    def _with_gain_file(self, raster: EnviRaster, wavelength: np.ndarray) -> EnviRaster:
        """A gain file often stays beside a cube that has been converted, so only bare counts take one unasked."""
        if raster.gains is not None and self.picks.gain:
            raise AvngError(f"{raster.file}: its header has gains already, so it takes no gain file")
        are_counts = raster.dtype.kind != "f" and raster.gains is None
        if not (are_counts or self.picks.gain):
            return raster
        chosen = self._choose(self.picks.gain, Role.GAIN)
        if chosen is None:
            self.awaits = "gain"
            return raster
        return replace(raster, gains=read_gain_file(self._use(chosen), wavelength)[:, None])

    def _glt(self, radiance: Raster) -> Raster | None:
        chosen = self._choose(None, Role.GLT)
        if chosen is None:
            return None
        glt = self._envi(chosen).raster
        if glt.shape != (radiance.shape[0], geometry.GLT_BANDS, radiance.shape[2]):
            raise _mismatch(glt, radiance, AvngError, "; a GLT has two bands on the radiance's grid")
        return glt

    def _obs(self, radiance: Raster, grid: MapGrid | None, glt: Raster | None) -> Companion:
        chosen = self._choose(self.picks.obs, Role.OBS, has_glt=glt is not None)
        if chosen is None:
            missing = "*_OBS.nc file" if self.main.is_netcdf else "obs file (sun and view geometry)"
            raise IncompleteError(f"{radiance.file}: its {missing} is missing")
        if chosen.is_netcdf:
            obs = Companion.whole(jpl_netcdf.open_obs(self._use(chosen)))
        else:
            header, raster, _ = self._envi(chosen)
            obs = Companion(raster, geometry.obs_order(header))
        obs = _on_grid(obs, chosen.is_mapped, radiance, grid, glt)
        if obs.through_glt:
            self.awaits = "obs_ort"
        return obs

    def _loc(
        self, radiance: Raster, obs: Companion, grid: MapGrid | None, glt: Raster | None
    ) -> tuple[Companion | None, str]:
        """And the coordinate system of its first two bands."""
        for file in () if self.picks.loc else (radiance.file, obs.raster.file):
            if naming.is_netcdf(file.name) and (own := jpl_netcdf.open_loc(file)):
                return _on_grid(Companion.whole(own), False, radiance, grid, glt), WGS84
        chosen = self._choose(self.picks.loc, Role.LOC, Role.IGM, has_glt=glt is not None)
        if chosen is None and self.main.is_netcdf:
            raise AvngError(f"{radiance.file}: lacks one of the variables 'lon', 'lat' and 'elev'")
        if chosen is None and grid is None:
            raise IncompleteError(f"{radiance.file}: its loc file is missing, and its header has no 'map info'")
        if chosen is None or (chosen.role is Role.IGM and "ort" not in naming.words(chosen.name)):
            self.awaits = "loc"
        if chosen is None:
            return None, WGS84
        if chosen.is_netcdf:
            if (own := jpl_netcdf.open_loc(self._use(chosen))) is None:
                raise AvngError(f"{chosen.file}: lacks one of the variables 'lon', 'lat' and 'elev'")
            return _on_grid(Companion.whole(own), False, radiance, grid, glt), WGS84
        header, raster, _ = self._envi(chosen)
        loc = _on_grid(Companion(raster, geometry.loc_order(header)), chosen.is_mapped, radiance, grid, glt)
        if grid:
            return loc, WGS84
        others = [holding.header for holding in self.held if holding.header]
        return loc, places.coordinate_system(header, raster, loc.order, others)


def _on_grid(
    layer: Companion, is_mapped: bool, radiance: Raster, grid: MapGrid | None, glt: Raster | None
) -> Companion:
    if layer.raster.shape[::2] == radiance.shape[::2] and (is_mapped or not glt):
        return layer
    if glt and not is_mapped:
        return replace(layer, through_glt=True)
    if grid and not is_mapped:
        raise _mismatch(layer.raster, radiance, IncompleteError, ", and the GLT that joins them is missing")
    # The file in raw geometry may yet follow its orthorectified twin.
    raise _mismatch(layer.raster, radiance, IncompleteError if is_mapped and not grid else AvngError)


def _mismatch(raster: Raster, radiance: Raster, kind: type[AvngError], more: str = "") -> AvngError:
    def grid(of: Raster) -> str:
        return f"{of.shape[0]} lines x {of.shape[2]} samples"

    return kind(f"{raster.file}: its grid, {grid(raster)}, does not match {grid(radiance)} of the radiance{more}")
