"""Storing a line as L1, or its geometry alone. The L1 that it had stays whole, and current, until the new one is."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from avng_dask.correction.survey import BlockManifest, RadianceSource, Reading
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError, DamagedError, PassingError, is_permanent
from avng_dask.raster import zarr
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.products.product import Product
from avng_dask.retrieval.setup import Setup
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

Store = TypeVar("Store", bound=LineStore)


def new_store(kind: type[Store], where: Location, source: RadianceSource) -> Store:
    """A store that the blocks of `source` can be written to. Nothing is written yet."""
    return kind(where, source.info, [], source.files, source.fingerprint)


def commit_store(runner: Runner, store: Store, source: RadianceSource, written: BlockManifest) -> Store:
    """Writes the metadata that make `store` whole, unless the delivery has changed since it was opened."""
    whole = replace(store, checksums=written.checksums)
    if lookup_fault := runner.call("commit", partial(_commit_on_worker, whole, source, written.objects)):
        log.warning("%s; exports will be resampled from latitude and longitude", lookup_fault)
    return whole


def _commit_on_worker(store: LineStore, source: RadianceSource, objects: zarr.Manifest) -> str | None:
    """Returns what is wrong with the delivery's lookup table. The correction needs none, so that is no error."""
    lookup, lookup_fault = None, None
    try:
        lookup = source.reader.read_lookup()
    except AvngError as error:
        lookup_fault = str(error)
    source.check_unchanged()
    store.commit(objects, lookup)
    return lookup_fault


def fill_store(runner: Runner, store: Store, source: RadianceSource) -> Store:
    """Copies every block of `source` to `store`, and commits it."""
    return commit_store(runner, store, source, source.read_whole(runner, store, None).manifest)


def current_l1(product: Product) -> L1 | None:
    """None if there is none, or if its metadata is damaged, which ingesting the delivery mends."""
    where = product.l1
    try:
        return L1.open(where)
    except DamagedError:
        return None


@contextmanager
def new_l1(product: Product, source: RadianceSource) -> Iterator[L1]:
    """A store for the body to write, commit and `make_current`. It is removed if the delivery turns out to be bad."""
    generations = product.generations
    where = generations.place_for(source.delivery_id)
    try:
        yield new_store(L1, where, source)
    except AvngError as error:
        if is_permanent(error) and not zarr.is_committed(where):
            where.remove_tree()
            generations.release(source.delivery_id)
        raise
    generations.release(source.delivery_id)


def make_current(runner: Runner, product: Product, new: L1, chunk_rows: int | None) -> L1:
    """Makes `new` the line's L1, and returns that.

    If the current L1 holds the same data, it keeps its address: `new` is copied over it, which mends any damage.
    """
    current = current_l1(product)
    if current is None or current.where == new.where or current.identity != new.identity:
        product.generations.make_current(new.where)
        return new
    source = RadianceSource.of(new, chunk_rows)
    try:
        mended = fill_store(runner, new_store(L1, current.where, source), source)
    except DamagedError as error:  # a racing run finished the same copy, and removed its source
        raise PassingError(str(error)) from None
    product.generations.reinstate()
    zarr.remove(new.where)
    return mended


def write_l1(runner: Runner, product: Product, source: RadianceSource, setup: Setup | None) -> tuple[L1, Reading]:
    """Stores `source` as the line's current L1, and surveys it on the way if there is a `setup`."""
    with new_l1(product, source) as store:
        reading = source.read_whole(runner, store, setup)
        committed = commit_store(runner, store, source, reading.manifest)
        return make_current(runner, product, committed, source.chunk_rows), reading
