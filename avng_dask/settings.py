"""Everything a user can choose. docs/settings.md describes each field."""

from __future__ import annotations

import contextlib
import os
import tomllib
from datetime import UTC, datetime, time
from datetime import date as Date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import NoDecode

from avng_dask.errors import AvngError
from avng_dask.science import ScienceSettings
from avng_dask.storage import naming

_INPUT_FILES = ("lut", "gains", "obs_file", "loc_file", "gain_file")

MATCH_SETTINGS = (
    "match_distance_m",
    "match_station_km",
    "match_minutes",
    "match_sounding_hours",
    "match_spectrum_hours",
    "match_pixels",
)


class Settings(ScienceSettings):
    """Keyword arguments win over `AVNG_*` environment variables."""

    line: str | None = None
    date: datetime | None = None
    obs_file: str | None = None
    loc_file: str | None = None
    gain_file: str | None = None

    match_distance_m: float = Field(30, gt=0)
    match_station_km: float = Field(25, gt=0)
    match_minutes: float = Field(30, gt=0)
    match_sounding_hours: float = Field(6, gt=0)
    match_spectrum_hours: float = Field(3, gt=0)
    match_pixels: int = Field(3, ge=1, le=99)
    date_order: Literal["day-first", "month-first"] | None = None

    keep_l1: bool = True

    scheduler: str | None = None
    workers: int | None = Field(None, ge=1)
    chunk_rows: int | None = Field(None, ge=1)
    dashboard_address: str = "127.0.0.1:8787"
    performance_report: str | None = None
    progress: bool = False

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

    @field_validator("line")
    @classmethod
    def _flight_id(cls, name: str | None) -> str | None:
        """It becomes a folder under OUT."""
        if name is None:
            return None
        line = name.strip().lower().removesuffix("_000")
        if not (naming.is_line_id(line) and naming.start_time(line)):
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
            return datetime.combine(value, time(naming.DATE_ONLY_HOUR), UTC)
        if value is not None:
            raise ValueError("write it as 2016-02-10, or with the time in UTC as 2016-02-10T06:12:39")
        return None

    @field_validator(*_INPUT_FILES, "performance_report", mode="before")
    @classmethod
    def _as_location(cls, value: Any) -> Any:
        """Absolute, so that a stored setting means the same from any folder."""
        from avng_dask.storage.location import Location

        return str(Location.of(value)) if isinstance(value, str | os.PathLike) else value

    @classmethod
    def load(cls, config: str | os.PathLike[str] | None = None, **overrides: Any) -> Self:
        """Settings from a TOML file, with the `overrides` that are not None on top."""
        from avng_dask.storage.location import Location
        from avng_dask.storage.text import read_text

        stored: dict[str, Any] = {}
        if config is not None:
            file = Location.of(config)
            try:
                stored = tomllib.loads(read_text(file, limit=2**20))
            except tomllib.TOMLDecodeError as error:
                raise AvngError(f"{file}: not valid TOML: {error}") from None
            for name in _INPUT_FILES:
                if isinstance(stored.get(name), str):
                    stored[name] = str(file.parent.resolve(stored[name]))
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
    """Those of the verbs that take a finished cube."""

    quantity: Literal["reflectance", "rrs"] | None = None
    scale: float | None = Field(None, gt=0)
    sun_zenith: float | None = Field(None, ge=0, lt=90)
    mask: Annotated[tuple[str, ...], NoDecode] = ("saturated", "cloud", "cirrus", "shadow")
    all_bands: bool = False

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


def explicit(settings: Settings) -> dict[str, Any]:
    """What the user set, as JSON values."""
    return settings.model_dump(mode="json", exclude_unset=True)
