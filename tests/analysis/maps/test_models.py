import numpy as np
import pytest

import avng_dask
from tests.analysis.scenes import LIBRARY
from tests.support import digests


@pytest.mark.slow
def test_fits_do_not_depend_on_chunks_or_workers(smooth_scene, cluster, tmp_path):
    cube = smooth_scene[0]
    labels = np.where(np.arange(420)[:, None] % 40 < 2, 1 + (cube[8] > cube[8].median()), 0)
    for verb, options in (
        ("transform", {"to": "mnf"}),
        ("unmix", {"endmembers": 3}),
        ("unmix", {"method": "mesma", "library": LIBRARY}),
        ("classify", {"method": "kmeans"}),
        ("classify", {"train": labels, "method": "sam", "segments": True, "probability": True}),
    ):
        run = getattr(avng_dask, verb)
        alone = digests(run(cube, tmp_path / f"{verb}1.zarr", workers=1, **options))
        spread = run(cube.chunk(y=37, wavelength=7), tmp_path / f"{verb}2.zarr", **options, **cluster)
        assert digests(spread) == alone
