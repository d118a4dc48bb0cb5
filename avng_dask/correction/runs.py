"""Which folder a run goes to.

A long line's L2 is written before all of its content is known, and a bucket has no rename. So its key stands for the
rows that the survey saw, and other data may have the same key. One delivery claims the folder, and any other falls
back on the key of its whole content. L2's provenance always names the whole content.
"""

from __future__ import annotations

import contextlib
import hashlib
import json

from avng_dask.correction.setup import key_of
from avng_dask.errors import AvngError
from avng_dask.raster import zarr
from avng_dask.raster.products.product import Product, Run
from avng_dask.storage.location import Location

_CLAIM = ".writing-"

Provenance = dict[str, object]


def keyed(product: Product, made_from: Provenance) -> Run:
    return Run(product.folder / key_of(made_from))


def is_made_from(run: Run, made_from: Provenance) -> bool:
    """False unless its L2 is sealed."""
    stored = (zarr.read_attrs(run.l2) or {}).get("provenance")
    return stored is not None and key_of(json.loads(stored)) == key_of(made_from)


def sealed(product: Product, made_from: Provenance) -> Run | None:
    """The run that holds this L2, under either kind of key."""
    for run in product.runs():
        with contextlib.suppress(AvngError):  # a damaged run holds nothing that can be used
            if is_made_from(run, made_from):
                return run
    return None


def is_finished(run: Run) -> bool:
    return run.overview.entry() is not None and zarr.is_whole(run.l2)


def _claims(run: Run) -> list[Location]:
    return [run.folder / name for name in run.folder.files(depth=1) if name.startswith(_CLAIM)]


def claim(run: Run, delivery: str) -> bool:
    """Whether `delivery` may write this run. Each writes its claim before it looks, so at most one is ever alone.

    A claim stays until L2 is sealed, even one that lost or whose run failed: some task may still be writing under it.
    """
    if zarr.is_committed(run.l2):
        return False
    own = run.folder / (_CLAIM + hashlib.sha256(delivery.encode()).hexdigest()[:12])
    own.write(b"")
    is_alone = _claims(run) == [own]
    if zarr.is_committed(run.l2):  # looked at last, since claims go only after the seal
        release(run)
        return False
    return is_alone


def release(run: Run) -> None:
    """Once L2 is sealed."""
    for each in _claims(run):
        each.remove()
