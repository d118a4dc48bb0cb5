"""Finds a flight line's files among whatever else a folder holds, and checks that they fit together."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.io import limits, naming
from avng_dask.io.deliveries.delivery import Companion, Delivery, in_nanometres
from avng_dask.io.deliveries.geometry import NEEDED_OBS, find_obs_bands, loc_order, obs_order
from avng_dask.io.location import Entry, Location
from avng_dask.io.rasters.envi import EnviRaster, open_envi
from avng_dask.io.rasters.header import Header
from avng_dask.io.rasters.mapgrid import WGS84, MapGrid, utm_crs
from avng_dask.io.rasters.netcdf import NetcdfRaster, open_netcdf
from avng_dask.io.rasters.raster import read_rows

SEARCH_DEPTH = 3


@dataclass(frozen=True)
class Candidate:
    """The files that may belong to one line, by name relative to `root`. `main` is the one the user named."""

    root: Location
    line: str
    files: dict[str, Entry]
    main: str | None = None

    @property
    def archive(self) -> str | None:
        """The archive to unpack, unless its content already lies beside it."""
        if self.main:
            return self.main if naming.is_archive(self.main) else None
        archives = [name for name in self.files if naming.is_archive(name)]
        if not archives or self._stems("radiance"):
            return None
        return self._only(archives, "archives")

    @property
    def folder(self) -> Location:
        """The outermost folder that holds one of the line's files."""
        return (self.root / min(self.files, key=lambda name: name.count("/"))).parent

    def fingerprint(self, names: list[str] | None = None) -> str:
        listed = sorted((name.rsplit("/", 1)[-1], *self.files[name]) for name in names or self.files)
        return hashlib.sha256(repr(listed).encode()).hexdigest()[:24]

    def check_unchanged(self, names: Collection[str]) -> None:
        """A file that is replaced while it is read would give a cube of two versions."""
        for name, entry in self.files.items():
            if name.rsplit("/", 1)[-1] in names and (self.root / name).entry() != entry:
                raise AvngError(f"{self.root / name}: changed while it was being read")

    def open(self) -> Delivery:
        """Reads headers only. Raises IncompleteError while files are missing or short."""
        stems = [naming.stem(self.main)] if self.main else self._stems("radiance")
        if not stems:
            raise IncompleteError(f"{self.root}: no radiance file (*_rdn_*) for {self.line}")
        stem = self._only(stems, "radiance files")
        return self._open_netcdf(stem) if naming.is_netcdf(stem) else self._open_envi(stem)

    def _only(self, names: list[str], kind: str) -> str:
        if len(names) > 1:
            raise AvngError(f"{self.root}: {self.line} has {len(names)} {kind} ({', '.join(sorted(names)[:4])})")
        return names[0]

    def _stems(self, role: str) -> list[str]:
        names = (name for name in self.files if not naming.is_archive(name) and naming.role(name) == role)
        return sorted({naming.stem(name) for name in names})

    def _companion(self, radiance: str, role: str, *, orthorectified: bool) -> str | None:
        """The file of this role whose folder and name are most like the radiance's."""

        def likeness(stem: str) -> tuple[bool, int, bool, int]:
            words = naming.words(stem)
            own = set(words) - {role, "ort", "rdn", "img", "l1b"}
            shared = own & set(naming.words(radiance))
            same_folder = stem.rpartition("/")[0] == radiance.rpartition("/")[0]
            return same_folder, len(shared), ("ort" in words) == orthorectified, -len(own - shared)

        stems = [stem for stem in self._stems(role) if naming.is_netcdf(stem) == naming.is_netcdf(radiance)]
        if not stems:
            return None
        best = max(map(likeness, stems))
        return self._only([stem for stem in stems if likeness(stem) == best], f"{role} files")

    def _envi(self, stem: str, used: list[str]) -> tuple[Header, EnviRaster]:
        names = sorted((name for name in self.files if naming.stem(name) == stem), key=naming.is_header)
        opened = open_envi(self.root, self.main if self.main in names else names[-1], self.files)
        used += opened.names
        return opened.header, opened.raster

    def _open_envi(self, stem: str) -> Delivery:
        used: list[str] = []
        header, radiance = self._envi(stem, used)
        centres, widths, listed_good = (header.per_band(key) for key in ("wavelength", "fwhm", "bbl"))
        if centres is None:
            raise header.error("'wavelength' is missing")
        wavelength, fwhm = in_nanometres(header.name, centres, widths)
        grid, size = MapGrid.from_header(header), radiance.shape[::2]
        obs_stem, loc_stem, igm_stem, glt_stem = (
            self._companion(stem, role, orthorectified=grid is not None) for role in ("obs", "loc", "igm", "glt")
        )
        glt = self._envi(glt_stem, used)[1] if glt_stem and grid else None
        if glt and glt.shape != (size[0], 2, size[1]):
            raise _mismatch(glt, radiance, AvngError, "; a GLT has two bands on the radiance's grid")

        def on_grid(layer_stem: str) -> tuple[Header, EnviRaster, bool]:
            layer_header, raster = self._envi(layer_stem, used)
            mapped = "map info" in layer_header.fields or naming.words(layer_stem)[-1] == "ort"
            if raster.shape[::2] == size and (mapped or not glt):
                return layer_header, raster, False
            if glt and not mapped:
                return layer_header, raster, True
            if grid and not mapped:
                raise _mismatch(raster, radiance, IncompleteError, ", and the GLT that joins them is missing")
            raise _mismatch(raster, radiance, AvngError)

        if obs_stem is None:
            raise IncompleteError(f"{radiance.file}: its obs file (sun and view geometry) is missing")
        obs_header, obs_raster, through_glt = on_grid(obs_stem)
        obs = Companion(obs_raster, obs_order(obs_header), through_glt)
        awaits = "obs_ort" if through_glt else None
        loc, loc_crs = None, WGS84
        if place_stem := loc_stem or igm_stem:
            loc_header, loc_raster, through_glt = on_grid(place_stem)
            loc = Companion(loc_raster, loc_order(loc_header), through_glt)
            loc_crs = WGS84 if grid else _coordinate_system(loc_header, loc)
        elif grid is None:
            raise IncompleteError(f"{radiance.file}: its loc file is missing, and its header has no 'map info'")
        if not loc_stem and "ort" not in naming.words(igm_stem or ""):
            awaits = "loc"
        return Delivery(
            self.line,
            radiance,
            wavelength,
            fwhm,
            np.ones(len(wavelength), bool) if listed_good is None else listed_good != 0,
            obs,
            loc,
            loc_crs,
            glt,
            grid,
            tuple(sorted(name.rsplit("/", 1)[-1] for name in used)),
            self.fingerprint(used),
            simulated=header.fields.get("description", "").startswith("SIMULATED"),
            warnings=() if widths is not None else ("The header has no fwhm, so usual band widths were assumed.",),
            awaits=awaits,
        )

    def _open_netcdf(self, name: str) -> Delivery:
        file, obs_name = self.root / name, self._companion(name, "obs", orthorectified=True)
        if obs_name is None:
            raise IncompleteError(f"{file}: its *_OBS.nc file is missing")
        cube = "radiance/radiance"
        with open_netcdf(file) as root:
            for needed in (cube, "radiance/wavelength", "lon", "lat", "elev"):
                if needed not in root:
                    raise AvngError(f"{file}: has no variable '{needed}'")
            widths = root["radiance/fwhm"][:].astype(float) if "radiance/fwhm" in root else None
            wavelength, fwhm = in_nanometres(file, root["radiance/wavelength"][:].astype(float), widths)
            size, bands = root["lat"].shape, len(wavelength)
            layouts: dict[tuple[int, ...], int] = {(*size, bands): 2, (bands, *size): 0}
            if len(size) != 2 or root[cube].shape not in layouts or {root[n].shape for n in ("lon", "elev")} != {size}:
                raise AvngError(f"{file}: the grids of radiance, wavelength, lat, lon and elev do not match")
            limits.check_shape(file, size[0], bands, size[1])
            radiance = NetcdfRaster(file, (size[0], bands, size[1]), (cube,), layouts[root[cube].shape])
        with open_netcdf(self.root / obs_name) as root:
            names = list(root.get("observation_parameters", ()))
            order = find_obs_bands(names)
            if None in order[:NEEDED_OBS]:
                raise AvngError(f"{self.root / obs_name}: 'observation_parameters' lacks the path length or an angle")
            variables = tuple("" if index is None else f"observation_parameters/{names[index]}" for index in order)
            if any(root[variable].shape != size for variable in variables if variable):
                raise AvngError(f"{self.root / obs_name}: its grid does not match the {size} of {file.name}")
        obs = NetcdfRaster(self.root / obs_name, (size[0], len(order), size[1]), variables)
        loc = NetcdfRaster(file, (size[0], 3, size[1]), ("lon", "lat", "elev"))
        return Delivery(
            self.line,
            radiance,
            wavelength,
            fwhm,
            np.ones(bands, bool),
            Companion(obs, tuple(range(len(order)))),
            Companion(loc, (0, 1, 2)),
            files=(file.name, obs.file.name),
            fingerprint=self.fingerprint([name, obs_name]),
        )


def _mismatch(raster: EnviRaster, radiance: EnviRaster, kind: type[AvngError], more: str = "") -> AvngError:
    def grid(of: EnviRaster) -> str:
        return f"{of.shape[0]} lines x {of.shape[2]} samples"

    return kind(f"{raster.file}: its grid, {grid(raster)}, does not match {grid(radiance)} of the radiance{more}")


def _coordinate_system(header: Header, loc: Companion) -> str:
    """An igm may hold UTM metres, and name the zone in its description."""
    text = f"{header.fields.get('description', '')} {header.fields.get('band names', '')}".lower()
    middle = loc.raster.shape[0] // 2
    if not (read_rows(loc.raster, middle, middle + 1)[0, loc.order[0]] > 10_000).any():
        return WGS84
    zone = re.search(r"utm zone\W*(\d\d?)\W*(n|s)", text)
    if not zone or not 1 <= int(zone[1]) <= 60:
        raise header.error("it holds map coordinates, but neither it nor the radiance's header names their zone")
    return utm_crs(int(zone[1]), zone[2] == "s")


def group_lines(root: Location, files: dict[str, Entry]) -> dict[str, Candidate]:
    """Delivery files by flight line; a file without an id takes its folder's."""
    groups: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, entry in files.items():
        line = naming.line_id(f"{root.name}/{name}")
        packed = naming.is_archive(name) and not naming.is_hidden(name) and not naming.is_level_2(name)
        if line and (packed or naming.role(name)):
            groups[line][name] = entry
    return {line: Candidate(root, line, found) for line, found in sorted(groups.items())}


def find_line(source: Location) -> Candidate:
    """The one line in a folder, or the line of a named radiance file, header or archive."""
    if entry := source.entry():
        line = naming.line_id(f"{source.parent.name}/{source.name}")
        if naming.is_archive(source.name):
            return Candidate(source.parent, line or "", {source.name: entry}, source.name)
        if line is None:
            raise AvngError(f"{source}: neither its name nor its folder's holds a flight id, like ang20160210t061239")
        if naming.role(source.name) not in ("radiance", None):
            raise AvngError(f"{source}: this is the line's {naming.role(source.name)} file; name its radiance")
        beside = source.parent.files(depth=1)
        own = {name: entry for name, entry in beside.items() if naming.stem(name) == naming.stem(source.name)}
        group = group_lines(source.parent, beside).get(line)
        return Candidate(source.parent, line, (group.files if group else {}) | own, source.name)
    files = source.files(SEARCH_DEPTH)
    if not files:
        raise AvngError(f"{source}: no such file or folder, or it is empty")
    return only_line(source, files)


def only_line(folder: Location, files: dict[str, Entry]) -> Candidate:
    lines = group_lines(folder, files)
    whole = {line: found for line, found in lines.items() if found._stems("radiance") or found.archive} or lines
    if not whole:
        raise AvngError(f"{folder}: holds no radiance named like ang20160210t061239_rdn_v2m2_img")
    if len(whole) > 1:
        raise AvngError(f"{folder}: holds {len(whole)} lines ({', '.join(list(whole)[:4])}); name one's radiance file")
    return next(iter(whole.values()))
