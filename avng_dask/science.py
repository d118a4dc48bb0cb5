"""The settings that change L2. They lie below the layers, which read them; `settings.Settings` adds the rest."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

RadianceUnits = Literal["uW/cm2/nm/sr", "W/m2/um/sr", "W/m2/nm/sr", "W/cm2/um/sr"]
AerosolName = Literal["continental", "rural", "water-soluble", "urban", "maritime", "desert"]


class ScienceSettings(BaseSettings):
    """The settings that change L2, and so the run key."""

    model_config = SettingsConfigDict(
        env_prefix="AVNG_", extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    aod: float | None = Field(None, ge=0, le=2)
    """Measured aerosol optical depth (AOD) of the whole column at 550 nm, 0 to 2, in place of the retrieval. It is used
    over water too."""
    default_aod: float = Field(0.1, ge=0, le=2)
    """The AOD at 550 nm for a line whose own cannot be retrieved."""
    aod_method: Literal["combined", "dark-vegetation"] = "combined"
    """How AOD is retrieved: combined uses every kind of surface, and dark-vegetation uses only dark vegetation (Mishra
    et al. 2019, eq. 2-3)."""
    aerosol: AerosolName | None = None
    """The aerosol type: continental, rural, water-soluble, urban, maritime or desert. By default it is chosen from the
    scene."""
    aerosol_height: float | None = Field(None, ge=0.7, le=4)
    """The aerosol's scale height, 0.7 to 4 km. By default it is chosen from the scene."""
    atmosphere: Annotated[tuple[str, ...], NoDecode] = ()
    """Prior evidence on the aerosol and water vapour, weighted by distance in time and place: files of AERONET, a
    Microtops, soundings or a table of stations, and other lines' products. Give one or several, or a folder."""
    adjacency: bool = True
    """Remove the adjacency effect: light scattered into a pixel from the ground around it."""
    terrain: bool = False
    """Correct for the illumination of slopes. Otherwise the ground is taken as flat."""
    water_vapour: float | None = Field(None, ge=0, le=8)
    """Measured water vapour column above the ground, in g/cm2, in place of the retrieval."""
    default_water_vapour: float = Field(1.5, gt=0, le=8)
    """The column in g/cm2 for a line with no ground bright enough to measure it, such as open water."""
    water_vapour_method: Literal["fit", "apda", "cibr", "cibr-fixed"] = "fit"
    """How water vapour is retrieved: fit fits its absorption bands; apda and cibr are band ratios; cibr-fixed has the
    fixed coefficients of Mishra et al. 2019, eq. 9."""
    ozone: float = Field(0.3, ge=0, le=1)
    """The ozone column, in atm-cm."""
    co2: float | None = Field(None, ge=250, le=1000)
    """Carbon dioxide, in ppm. By default it is fitted to the line."""
    wavelength_shift: float | None = Field(None, ge=-5, le=5)
    """Added to the header's wavelengths, in nm. By default it is fitted to the line; 0 turns the fit off."""
    polish: bool = True
    """Spectral polishing: one gain for each band, which removes spikes that the whole scene shares, and a filter for
    those that each pixel keeps in its gas bands."""
    water_method: Literal["table", "single-scattering"] = "table"
    """How the aerosol over water is removed: table uses the 6S tables, and single-scattering follows Mishra et al.
    2019, eq. 10-17."""
    gas_method: Literal["matched-filter", "band-ratio"] = "matched-filter"
    """How the ch4 and co2 layers find plumes: matched-filter or band-ratio."""
    cloud_method: Literal["fit", "spectral-angle"] = "fit"
    """How the cloud layer matches its table: fit, or spectral-angle, which ignores brightness."""
    canopy_bands: Literal["all", "chapter-19"] = "all"
    """The bands that the canopy layer inverts: all, or chapter-19 for the six for leaf area and four for chlorophyll of
    ISRO's 2017 science report."""
    products: Annotated[tuple[str, ...], NoDecode] = ()
    """Optional layers to add to L2, with commas between, such as uncertainty,ch4,ndvi. `avng process --help` lists
    them."""
    lut: str | None = None
    """A 6S table from `avng lut build`, in place of the shipped aerosols."""
    gains: str | None = None
    """A CSV with the columns wavelength_nm and gain, as `avng calibrate` writes. Radiance is multiplied by the gain."""
    responses: str | None = None
    """A table with a column of wavelengths and one of each band's response, for bands that are not Gaussian."""
    radiance_units: RadianceUnits | None = None
    """Units of the radiance, if not uW/cm2/nm/sr: W/m2/um/sr, W/m2/nm/sr or W/cm2/um/sr. L1 remembers them."""
    elevation: float | None = Field(None, ge=-500, le=9000)
    """Ground height in m, for an orthorectified delivery with no loc or igm file. By default 0, with a warning."""

    @field_validator("products", mode="before")
    @classmethod
    def _split_products(cls, value: Any) -> Any:
        if not isinstance(value, str | list | tuple | set):
            return value
        names = value.split(",") if isinstance(value, str) else value
        return tuple(sorted({str(name).strip().lower() for name in names} - {""}))

    @field_validator("lut")
    @classmethod
    def _one_aerosol(cls, lut: str | None, others: ValidationInfo) -> str | None:
        if lut and others.data.get("aerosol"):
            raise ValueError("a table holds its own aerosol, so give either 'lut' or 'aerosol'")
        return lut


def science_choices(settings: ScienceSettings) -> dict[str, Any]:
    """Those that differ from their defaults, so that a new setting outdates no product."""
    return settings.model_dump(mode="json", include=set(ScienceSettings.model_fields), exclude_defaults=True)
