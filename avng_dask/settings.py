"""Every setting. The fields' docstrings, here and in science.py, make the commands' help and docs/settings.md."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, time
from datetime import date as Date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_serializer, field_validator
from pydantic_settings import NoDecode

from avng_dask import flight_ids
from avng_dask.errors import AvngError
from avng_dask.science import ScienceSettings

SETTINGS_NAME = "settings.toml"
"""Of the file beside a delivery that gives the service that line's own settings."""

_INPUT_FILES = ("lut", "gains", "responses", "obs_file", "loc_file", "gain_file")

MATCH_SETTINGS = (
    "match_distance_m",
    "match_station_km",
    "match_minutes",
    "match_sounding_hours",
    "match_spectrum_hours",
    "match_pixels",
)


class Settings(ScienceSettings):
    """Every setting of the correction, checked and frozen.

    The verbs take a `Settings`, settings by keyword, or both. A keyword wins over a `Settings`, and that over an
    environment variable such as ``AVNG_OZONE``.

    Parameters
    ----------
    **settings
        Settings by name. ``Settings.model_fields[name].description`` gives the meaning and unit of each, as do
        ``avng process --help`` and docs/settings.md.

    Examples
    --------
    >>> settings = avng_dask.Settings(aod=0.21, products="uncertainty,ch4")
    >>> settings.products
    ('ch4', 'uncertainty')
    """

    line: str | None = None
    """A flight id. It picks one line from a folder or archive, or names a cube that has no id."""
    date: datetime | None = None
    """For a cube that has no flight id: 2016-02-10, or 2016-02-10T06:12:39 in UTC unless it has an offset. The id
    becomes arr20160210t061239; a date alone counts as 12:00."""
    obs_file: str | None = None
    """The obs file of sun and view angles, ENVI or NetCDF, in place of the one found."""
    loc_file: str | None = None
    """The loc or igm file of pixel positions, ENVI or NetCDF, in place of the one found."""
    gain_file: str | None = None
    """The divisors of integer counts, as AVIRIS Classic delivers them, in place of the file found. For calibration, see
    gains."""

    match_distance_m: float = Field(30, gt=0)
    """The greatest distance from a field spectrum to the nearest pixel, in m."""
    match_station_km: float = Field(25, gt=0)
    """The greatest distance from a photometer or sounding to the nearest pixel, in km."""
    match_minutes: float = Field(30, gt=0)
    """Photometer readings within so many minutes of the overpass are averaged."""
    match_sounding_hours: float = Field(6, gt=0)
    """The longest time from a sounding to the overpass, in hours."""
    match_spectrum_hours: float = Field(3, gt=0)
    """The longest time from a field spectrum to the overpass, in hours."""
    match_pixels: int = Field(3, ge=1, le=99)
    """The side of the window of pixels that is compared. An even number counts as the next odd one."""
    date_order: Literal["day-first", "month-first"] | None = None
    """day-first or month-first, for dates like 01/02/2016."""

    keep_l1: bool = True
    """Store a copy of the radiance as L1. Without it, reprocessing and calibration need the delivery."""
    scheduler: Annotated[Any, NoDecode] = None
    """The address of a Dask scheduler, or in Python also a Client or a cluster. Its workers must run the same
    avng-dask, and reach the input and the output. By default the open Client, or else a local cluster."""
    workers: int | None = Field(None, ge=1)
    """Threads of the local cluster; under `avng serve`, processes. By default one for each core, and half as many again
    where `process` works over a network."""
    chunk_rows: int | None = Field(None, ge=1)
    """Rows in a task, rounded up to whole stored blocks. By default one block, or up to eight where many lines share
    the cluster."""
    dashboard_address: str = "127.0.0.1:8787"
    """Where the local cluster's dashboard listens. Another port is taken if it is busy; empty for no dashboard."""
    performance_report: str | None = None
    """A local HTML file for Dask's performance report."""
    progress: bool = False
    """Show progress bars. The command line turns them on."""

    @field_validator("products")
    @classmethod
    def _known_layers(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not names:  # spares most commands the layers' imports
            return names
        from avng_dask.layers.registry import optional_layers

        known = optional_layers()
        for name in names:
            if name not in known:
                raise ValueError(f"there is no layer {name!r}; choose from {', '.join(known)}")
        return names

    @field_validator("scheduler")
    @classmethod
    def _has_address(cls, scheduler: Any) -> Any:
        if scheduler is not None:
            scheduler_address(scheduler)
        return scheduler

    @field_serializer("scheduler")
    def _by_address(self, scheduler: Any) -> str | None:
        """A Client holds sockets and TLS keys, so only its address is stored or sent."""
        return None if scheduler is None else scheduler_address(scheduler)

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        return state | {"__dict__": state["__dict__"] | {"scheduler": self._by_address(self.scheduler)}}

    @field_validator("line")
    @classmethod
    def _flight_id(cls, name: str | None) -> str | None:
        """It becomes a folder under OUT."""
        if name is None:
            return None
        line = name.strip().lower().removesuffix("_000")
        if not (flight_ids.is_line_id(line) and flight_ids.start_time(line)):
            raise ValueError(f"{name[:60]!r} is not a flight id like ang20160210t061239")
        return line

    @field_validator("date", mode="before")
    @classmethod
    def _in_utc(cls, value: Any) -> datetime | None:
        if isinstance(value, str):
            with contextlib.suppress(ValueError):
                is_date_alone = len(value.strip()) <= len("2016-02-10")
                value = (Date if is_date_alone else datetime).fromisoformat(value.strip())
        if isinstance(value, datetime):
            return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
        if isinstance(value, Date):
            return datetime.combine(value, time(flight_ids.DATE_ONLY_HOUR), UTC)
        if value is not None:
            raise ValueError("write it as 2016-02-10, or with the time in UTC as 2016-02-10T06:12:39")
        return None

    @field_validator(*_INPUT_FILES, "performance_report", mode="before")
    @classmethod
    def _as_location(cls, value: Any) -> Any:
        """Absolute, so that a stored setting means the same from any folder."""
        from avng_dask.storage.location import Location

        return str(Location.of(value)) if isinstance(value, str | os.PathLike) else value

    @field_validator("atmosphere", mode="before")
    @classmethod
    def _as_locations(cls, value: Any) -> Any:
        return tuple(dict.fromkeys(map(cls._as_location, _one_or_several(value))))

    @classmethod
    def load(cls, config: str | os.PathLike[str] | None = None, **overrides: Any) -> Self:
        """Read settings from a TOML file.

        Parameters
        ----------
        config : str or path-like, optional
            The TOML file. Paths within it are relative to its folder.
        **overrides
            Settings by name, which win over the file's. A value of None is ignored.

        Returns
        -------
        Settings

        Raises
        ------
        AvngError
            If a setting is unknown or out of range.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("site.toml").write_text("aod = 0.21")
        >>> settings = avng_dask.Settings.load("site.toml", ozone=0.28)
        >>> settings.aod, settings.ozone
        (0.21, 0.28)
        """
        from avng_dask.storage.location import Location
        from avng_dask.storage.text import read_toml

        stored: dict[str, Any] = {}
        if config is not None:
            file = Location.of(config)
            stored = read_toml(file)
            for name in (*_INPUT_FILES, "wavelengths"):
                if isinstance(stored.get(name), str):
                    stored[name] = str(file.parent.resolve(stored[name]))
            if isinstance(named := stored.get("atmosphere"), str | list):
                stored["atmosphere"] = [
                    str(file.parent.resolve(each)) if isinstance(each, str) else each
                    for each in ([named] if isinstance(named, str) else named)
                    if each != ""
                ]
        given = {name: value for name, value in overrides.items() if value is not None}
        if unknown := sorted((stored | given).keys() - cls.model_fields.keys()):
            raise AvngError(f"{config or 'options'}: there is no setting '{unknown[0]}'")
        try:
            return cls(**(stored | given))
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            origin = f"{config}: " if name in stored and name not in given else ""
            raise AvngError(f"{origin}setting '{name}': {first['msg'].removeprefix('Value error, ')}") from None


class AnalysisSettings(Settings):
    """`Settings`, and those that say how the analysis verbs read a reflectance cube and write their output."""

    quantity: Literal["reflectance", "rrs", "radiance"] | None = None
    """What the values are. rrs is remote-sensing reflectance (sr-1), and picks a product's variable rrs. radiance is
    for the work that needs no reflectance. reflectance insists on that for a cube that looks like radiance."""
    wavelengths: str | tuple[float, ...] | None = None
    """A file of the bands' centres, and perhaps widths, for a cube that states none: a line for each band, or another
    cube's ENVI header."""
    scale: float | None = Field(None, gt=0)
    """The value that stands for a reflectance of 1, such as 10000; an input in fractions is left as it is. By default,
    values over 2 are taken as percent or as 10000ths, with a warning."""
    sun_zenith: float | None = Field(None, ge=0, lt=90)
    """The solar zenith angle in degrees. By default it comes from a product's L1, or from the time in a flight id and
    the cube's place."""
    mask: Annotated[tuple[str, ...], NoDecode] = ("saturated", "cloud", "cirrus", "shadow")
    """The quality flags whose pixels are left out, with commas between, or none."""
    all_bands: bool = False
    """Use the bad bands too: those in strong gas absorptions, listed as bad, or blank."""
    overwrite: bool = False
    """Replace an output's files even if they are not this verb's own earlier, unedited output. An input, a delivery or
    a product is never replaced."""

    @field_validator("wavelengths", mode="before")
    @classmethod
    def _file_or_numbers(cls, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return value.values.tolist() if hasattr(value, "dims") else value  # an xarray coordinate

    @field_validator("mask", mode="before")
    @classmethod
    def _known_flags(cls, value: Any) -> tuple[str, ...]:
        from avng_dask.retrieval.quality import TERRAIN_FLAG_NAMES

        listed = value.split(",") if isinstance(value, str) else value or ()
        names = sorted({str(name).strip().lower() for name in listed} - {"", "none"})
        for name in names:
            if name not in TERRAIN_FLAG_NAMES.values():
                raise ValueError(
                    f"there is no flag {name[:60]!r}; choose from {', '.join(TERRAIN_FLAG_NAMES.values())}"
                )
        return tuple(names)


def scheduler_address(scheduler: Any) -> str:
    """Of an address, a Dask cluster or a Client. Raises ValueError for anything else."""
    if isinstance(scheduler, str):
        return scheduler
    if hasattr(scheduler, "scheduler_address"):
        return str(scheduler.scheduler_address)
    with contextlib.suppress(AttributeError):  # a closed Client has no scheduler
        return str(scheduler.scheduler.address)
    raise ValueError("give an address, or a Dask Client or cluster that is running")


def _one_or_several(value: Any) -> list[Any]:
    """One text may list several with commas between, as the environment and --set must, unless a file is so named."""
    if isinstance(value, str) and not os.path.exists(os.path.expanduser(value)):
        return [part.strip() for part in value.split(",") if part.strip()]
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value)
    return [] if value is None else [value]


def description(name: str) -> str:
    """A setting's meaning and unit, on one line."""
    return " ".join((AnalysisSettings.model_fields[name].description or "").split())


def default_text(name: str) -> str:
    """A setting's default as a user would type it; empty if it has none."""
    default = AnalysisSettings.model_fields[name].default
    if isinstance(default, tuple):
        return ",".join(default)
    return "" if default is None else str(default).lower()


def explicit(settings: Settings) -> dict[str, Any]:
    """What the user set, as JSON values."""
    return settings.model_dump(mode="json", exclude_unset=True)
