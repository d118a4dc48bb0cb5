"""Every verb in turn, on workers that have one thread and 1.5 GB, and share only a bucket with the client."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.simulation import surfaces
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from tests.engine.clusters import Relay, empty_cluster, peak_bytes, worker_process
from tests.support import digests, upload
from tools.scenes import NM

pytestmark = pytest.mark.slow

PAUSED_AT_BYTES = 0.8 * 1.5e9
LINES = "sim20160210t061239", "sim20160210t061500"


class Remote(NamedTuple):
    root: Location
    scheduler: str
    workers: list
    relays: list
    """Between the client and the scheduler, and between the client and the store."""

    def client_bytes(self):
        return sum(relay.take_count() for relay in self.relays)

    def has_memory_to_spare(self):
        return max(map(peak_bytes, self.workers)) < PAUSED_AT_BYTES


@pytest.fixture(scope="module")
def remote(s3_server, tmp_path_factory):
    """One worker is tuned as ours, and one is not. They have no limit, at which a failure would be a wait for ever."""
    with ExitStack() as stack:
        address = stack.enter_context(empty_cluster()).scheduler_address
        workers = [
            stack.enter_context(
                worker_process(address, "--memory-limit", "0", *tuning, hidden=tmp_path_factory.getbasetemp())
            )
            for tuning in ([], ["--preload", "avng_dask.engine.host"])
        ]
        relays = [stack.enter_context(Relay(each)) for each in (address, s3_server.url)]
        root = Location(f"s3://{s3_server.BUCKET}/small-workers")
        upload(Flight(lines=240, samples=598, margin=40).write(tmp_path_factory.mktemp("line")), root / "in")
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("AWS_ENDPOINT_URL", relays[1].address)
        yield Remote(root, relays[0].address, workers, relays)


@pytest.fixture(scope="module")
def product(remote):
    return avng_dask.process(str(remote.root / "in"), str(remote.root / "out"), scheduler=remote.scheduler).product


def test_each_analysis_verb_has_memory_to_spare(remote, product):
    cover = np.linspace(0, 1, 12)
    spectra = np.outer(cover, surfaces.vegetation(NM)) + np.outer(1 - cover, surfaces.soil(NM))
    spectra += np.random.default_rng(1).normal(0, 0.002, spectra.shape)
    axes = {"spectrum": [f"plot {number}" for number in range(len(cover))], "wavelength": NM}
    samples = xr.DataArray(spectra, axes).assign_coords(cover=("spectrum", cover))
    library = samples[[0, -1]]
    for verb, source, options in [
        ("derive", product, {"layers": "ndvi,minerals"}),
        ("transform", product, {"to": "mnf", "components": 5}),
        ("classify", product, {"train": library, "method": "sam"}),
        ("unmix", product, {"library": library}),
        ("detect", product, {"library": library}),
        ("regress", product, {"samples": samples, "target": "cover"}),
        ("summarise", str(remote.root / "unmix.tif"), {"cell": 100}),
    ]:
        getattr(avng_dask, verb)(source, str(remote.root / f"{verb}.tif"), scheduler=remote.scheduler, **options)
        assert remote.has_memory_to_spare(), verb


@pytest.mark.parametrize(("verb", "name"), [("mosaic", "a.tif"), ("export", "a.nc"), ("export", "a.hdr")])
def test_a_file_is_the_same_as_on_one_machine_and_bypasses_the_client(verb, name, remote, product, tmp_path):
    folder = remote.root / f"{verb}-{name}"
    remote.client_bytes()
    getattr(avng_dask, verb)(product, str(folder / name), scheduler=remote.scheduler)
    through_client = remote.client_bytes()
    assert through_client < 0.05 * sum(entry.size for entry in folder.files().values())
    assert remote.has_memory_to_spare()
    getattr(avng_dask, verb)(product, tmp_path / name)
    assert without_manifest(folder) == without_manifest(tmp_path)


def without_manifest(folder):
    return {name: digest for name, digest in digests(folder).items() if not name.endswith(".avng")}
