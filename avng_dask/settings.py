"""Everything a user can choose. docs/settings.md describes each field."""

from __future__ import annotations

import os
import tomllib
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from avng_dask.errors import AvngError

Layer = Literal["ch4", "co2", "o2a", "uncertainty"]
RadianceUnits = Literal["uW/cm2/nm/sr", "W/m2/um/sr", "W/m2/nm/sr", "W/cm2/um/sr"]

_EXECUTION = {"scheduler", "workers", "chunk_rows", "dashboard_address", "performance_report", "progress"}
MATCH_SETTINGS = (
    "match_distance_m",
    "match_station_km",
    "match_minutes",
    "match_sounding_hours",
    "match_spectrum_hours",
    "match_pixels",
)


class Settings(BaseSettings):
    """Keyword arguments win over `AVNG_*` environment variables."""

    model_config = SettingsConfigDict(env_prefix="AVNG_", extra="forbid", frozen=True, allow_inf_nan=False)

    aod: float | None = Field(None, ge=0, le=2)
    default_aod: float = Field(0.1, ge=0, le=2)
    water_vapour: float | None = Field(None, ge=0, le=8)
    default_water_vapour: float = Field(1.5, gt=0, le=8)
    water_vapour_method: Literal["fit", "apda", "cibr", "cibr-fixed"] = "fit"
    ozone: float = Field(0.3, ge=0, le=1)
    co2: float | None = Field(None, ge=250, le=1000)
    wavelength_shift: float | None = Field(None, ge=-5, le=5)
    polish: bool = True
    water_method: Literal["table", "single-scattering"] = "table"
    gas_method: Literal["matched-filter", "band-ratio"] = "matched-filter"
    products: Annotated[tuple[Layer, ...], NoDecode] = ()
    lut: str | None = None
    gains: str | None = None
    radiance_units: RadianceUnits | None = None
    elevation: float | None = Field(None, ge=-500, le=9000)

    match_distance_m: float = Field(30, gt=0)
    match_station_km: float = Field(25, gt=0)
    match_minutes: float = Field(30, gt=0)
    match_sounding_hours: float = Field(6, gt=0)
    match_spectrum_hours: float = Field(3, gt=0)
    match_pixels: int = Field(3, ge=1, le=99)
    date_order: Literal["day-first", "month-first"] | None = None

    scheduler: str | None = None
    workers: int | None = Field(None, ge=1)
    chunk_rows: int | None = Field(None, ge=1)
    dashboard_address: str = "127.0.0.1:8787"
    performance_report: str | None = None
    progress: bool = False

    @field_validator("products", mode="before")
    @classmethod
    def _split_products(cls, value: Any) -> Any:
        if not isinstance(value, str | list | tuple | set):
            return value
        names = value.split(",") if isinstance(value, str) else value
        return tuple(sorted({str(name).strip().lower() for name in names} - {""}))

    @field_validator("lut", "gains", "performance_report", mode="before")
    @classmethod
    def _as_location(cls, value: Any) -> Any:
        """Absolute, so that a stored setting means the same from any folder."""
        from avng_dask.io.location import Location

        return str(Location.of(value)) if isinstance(value, str | os.PathLike) else value

    @classmethod
    def load(cls, config: str | os.PathLike[str] | None = None, **overrides: Any) -> Self:
        """Settings from a TOML file, with the `overrides` that are not None on top."""
        from avng_dask.io.location import Location
        from avng_dask.io.text.decoding import read_text

        stored: dict[str, Any] = {}
        if config is not None:
            file = Location.of(config)
            try:
                stored = tomllib.loads(read_text(file, limit=2**20))
            except tomllib.TOMLDecodeError as error:
                raise AvngError(f"{file}: not valid TOML: {error}") from None
            for name in ("lut", "gains"):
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
            raise AvngError(f"{origin}setting '{name}': {first['msg']}") from None


def science_choices(settings: Settings) -> dict[str, Any]:
    """The settings that change L2 and differ from their defaults, so that a new setting outdates no product."""
    return settings.model_dump(mode="json", exclude={*_EXECUTION, *MATCH_SETTINGS, "date_order"}, exclude_defaults=True)


def explicit(settings: Settings) -> dict[str, Any]:
    """What the user set, as JSON values."""
    return settings.model_dump(mode="json", exclude_unset=True)
