"""Opens an image with what the user says of it and its file does not: its wavelengths, and that it is radiance."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables.band_lists import read_band_list
from avng_dask.raster import maps
from avng_dask.raster.image import POSITION, Image, ImageVariable
from avng_dask.raster.opening import ImageSource, open_image
from avng_dask.raster.quantity import RADIANCE_VARIABLE
from avng_dask.raster.wavelengths import StatedBands, centres_in_nanometres
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_SAME_NM = 0.051  # as when they were rounded to a tenth


def open_as_told(source: ImageSource, settings: AnalysisSettings) -> Image:
    """`open_image`, with the settings `wavelengths` and `quantity` applied."""
    image = open_image(source)
    if isinstance(settings.wavelengths, str):
        file = Location.of(settings.wavelengths)
        image = _with_bands(image, _bands_in(file), str(file))
        image = replace(image, files=(*image.files, file)) if image.files else image  # so that no output replaces it
    elif settings.wavelengths is not None:
        image = _with_bands(image, StatedBands(np.array(settings.wavelengths, float)), "`wavelengths`")
    return _as_radiance(image) if settings.quantity == "radiance" else image


def _bands_in(file: Location) -> StatedBands:
    if (listed := read_band_list(file)) is None:
        raise AvngError(f"{file}: lists no wavelengths; give each band's centre on a line of its own")
    return StatedBands(listed.wavelength, listed.fwhm, listed.listed_good)


def _stacks(image: Image) -> list[tuple[ImageVariable, list[str]]]:
    """Each variable that could be a cube, and the names that it goes by in the image.

    Without wavelengths, a GeoTIFF or an ENVI file opens as a plane for each band, and those are joined here.
    """
    variables = [each for name, each in image.variables.items() if name not in POSITION]
    stacks = [(each, [each.name]) for each in variables if each.bands or each.labels]
    is_one_file = all(each.reader is variables[0].reader and each.first == at for at, each in enumerate(variables))
    if stacks or not variables or not is_one_file:
        return stacks
    names = [each.name for each in variables]
    return [(replace(variables[0], name="reflectance", labels=tuple(names)), names)]


def _with_bands(image: Image, bands: StatedBands, origin: str) -> Image:
    count, stacks = len(bands.wavelength), _stacks(image)
    fitting = [(stack, names) for stack, names in stacks if stack.count == count]
    if not fitting:
        held = " or ".join(dict.fromkeys(str(stack.count) for stack, _ in stacks)) or "no stack of"
        raise AvngError(f"{origin}: has {count} wavelengths, and {image.name} has {held} bands")
    replaced = {name for _, names in fitting for name in names}
    cubes = {stack.name: _with_own(stack, bands, image.name, origin) for stack, _ in fitting}
    others = {name: each for name, each in image.variables.items() if name not in replaced}
    return replace(image, variables=cubes | others)


def _with_own(stack: ImageVariable, bands: StatedBands, name: str, origin: str) -> ImageVariable:
    """The stack with `bands`. Of any that it had, it keeps the widths and the bad bands that `bands` leave unsaid."""
    if own := stack.bands:
        if abs(centres_in_nanometres(own.wavelength) - centres_in_nanometres(bands.wavelength)).max() > _SAME_NM:
            log.warning("%s: states other wavelengths than %s, which are used in their place", name, origin)
        fwhm = own.fwhm if bands.fwhm is None else bands.fwhm
        listed_good = own.listed_good if bands.listed_good is None else bands.listed_good
        bands = StatedBands(bands.wavelength, fwhm, listed_good)
    return replace(stack, bands=bands, labels=None)


def _as_radiance(image: Image) -> Image:
    """A GeoTIFF's or ENVI file's cube is called reflectance for want of a name, which outputs would then repeat."""
    if any(map(RADIANCE_VARIABLE.fullmatch, image.variables)) or "reflectance" not in image.variables:
        return image
    if image.run or (image.files and maps.is_map(image.attrs)):
        raise AvngError(f"{image.name}: holds reflectance; for --quantity radiance, give the delivery's radiance file")
    variables = dict(image.variables)
    return replace(image, variables={"radiance": replace(variables.pop("reflectance"), name="radiance")} | variables)
