import json

import numpy as np

import avng_dask


def made(passes, **options):
    """The computed mosaic of simulated passes or of Datasets, and its report."""
    lines = [each.dataset() if hasattr(each, "brightening") else each for each in passes]
    mosaic = avng_dask.mosaic(lines, **options)
    return mosaic.compute(), json.loads(mosaic.attrs["report"])


def change(passes):
    """The largest share by which normalising changes a value."""
    normalised, plain = (made(passes, brdf=brdf)[0].reflectance for brdf in (True, False))
    return float(np.nanmax(abs(normalised / plain - 1)))
