"""What each file of a delivery holds. Its bands and variables decide; its name speaks only where they cannot."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from avng_dask.errors import AvngError
from avng_dask.formats.deliveries import geometry, jpl_netcdf
from avng_dask.formats.deliveries.spectral import band_centres
from avng_dask.raster.formats.envi import EnviFile, open_envi, read_header
from avng_dask.raster.formats.envi_header import ENVI_TYPES, Header
from avng_dask.raster.pairs import beside
from avng_dask.storage import naming
from avng_dask.storage.location import Entry, Location
from avng_dask.storage.naming import Role

_FEWEST_SPECTRAL_BANDS = 12
"""More than any obs has."""


@dataclass(frozen=True)
class Holding:
    """An ENVI header with its data file, a NetCDF file or a gain file. `name` and `files` are relative to `root`."""

    root: Location
    name: str
    files: Mapping[str, Entry]
    role: Role | None
    confirmed: bool = False
    """Whether the content bears out the role."""
    size: tuple[int, int] | None = None
    """Lines and samples; None while the file cannot be read."""
    header: Header | None = None
    refusal: str | None = None
    """Why its content could not be seen."""

    @classmethod
    def of(cls, root: Location, name: str, files: Mapping[str, Entry]) -> Holding:
        own = {other: entry for other, entry in files.items() if naming.stem(other) == naming.stem(name)}
        hinted = cls(root, name, own, naming.role(name))
        try:
            if naming.is_netcdf(name):
                role, size = jpl_netcdf.identify(root / name)
                return replace(hinted, role=role, confirmed=True, size=size)
            if not any(map(naming.is_header, own)):
                return hinted
            header = read_header(root, name, own)
            size = header.integer("lines"), header.integer("samples")
            role = _envi_role(header, hinted.role)
        except AvngError:  # it is raised again if this file turns out to be needed
            return hinted
        except PermissionError as error:
            return replace(hinted, refusal=str(error))
        return replace(hinted, role=role or hinted.role, confirmed=role is not None, size=size, header=header)

    @classmethod
    def named(cls, file: Location) -> Holding:
        files = beside(file).files
        if not any(naming.stem(name) == naming.stem(file.name) for name in files):
            raise AvngError(f"{file}: no such file")
        return cls.of(file.parent, file.name, files)

    @property
    def file(self) -> Location:
        return self.root / self.name

    @property
    def stem(self) -> str:
        return naming.stem(self.name)

    @property
    def is_netcdf(self) -> bool:
        return naming.is_netcdf(self.name)

    @property
    def is_mapped(self) -> bool:
        """On a map grid, as opposed to the detector's."""
        return (self.header is not None and "map info" in self.header.fields) or naming.words(self.name)[-1] == "ort"

    def open_envi(self) -> EnviFile:
        return open_envi(self.root, self.name, self.files)


def holdings(root: Location, files: Mapping[str, Entry]) -> list[Holding]:
    """One for each stem, named by its header if it has one."""
    pairs: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name in sorted(files):
        if not naming.is_archive(name):
            pairs[naming.stem(name)][name] = files[name]
    return [Holding.of(root, max(pair, key=naming.is_header), pair) for pair in pairs.values()]


def _envi_role(header: Header, hint: Role | None) -> Role | None:
    bands, stored = header.integer("bands"), ENVI_TYPES.get(header.integer("data type"), "")
    is_float = stored.startswith("f")
    if geometry.names_obs_bands(header):
        return Role.OBS
    if stored == "u1":  # masks and pictures
        return None
    if bands == geometry.LOC_BANDS:
        # A float32 cube of three unnamed bands may as well be a picture.
        is_place = hint in (Role.LOC, Role.IGM) or geometry.names_loc_bands(header) or stored == "f8"
        return (Role.IGM if hint is Role.IGM else Role.LOC) if is_place else None
    if bands == geometry.GLT_BANDS:
        return Role.GLT if hint is Role.GLT or (not is_float and "map info" in header.fields) else None
    if bands >= _FEWEST_SPECTRAL_BANDS:
        return Role.RADIANCE if hint is Role.RADIANCE or band_centres(header) is not None else None
    if bands in geometry.OBS_BAND_COUNTS:
        if hint is not Role.OBS and band_centres(header) is not None:
            return Role.RADIANCE
        return Role.OBS if is_float or hint is Role.OBS else None
    return None
