"""Reading and writing past the page cache."""

import errno
import os

import numpy as np
import pytest

from avng_dask.errors import AvngError
from avng_dask.kernels.buffers import aligned
from avng_dask.storage import uncached
from avng_dask.storage.location import Location
from tests.storage.support import evict

SIZE = 2**23 + 5001
on_linux = pytest.mark.skipif(not hasattr(os, "RWF_NOWAIT"), reason="needs Linux")


@pytest.fixture
def content(tmp_path):
    content = np.random.default_rng(1).integers(256, size=SIZE, dtype=np.uint8)
    (tmp_path / "a").write_bytes(content.tobytes())
    return content


def read_once(path, start, stop, skew=1):
    target = aligned(np.zeros(stop - start + uncached.SECTOR, np.uint8), uncached.SECTOR, start + skew)
    Location.of(path).uncached().read_into([(start, target)])
    return target


@on_linux
@pytest.mark.parametrize("cached", [0, 2**21, SIZE])
@pytest.mark.parametrize(("start", "stop"), [(0, 2**22), (1, SIZE), (4095, 2**22 + 4095), (2**21 + 7, SIZE - 1)])
@pytest.mark.parametrize("skew", [0, 1])
def test_reading_once_gives_the_same_bytes_whatever_is_cached(cached, start, stop, skew, content, tmp_path):
    evict(tmp_path / "a", cached)
    np.testing.assert_array_equal(read_once(tmp_path / "a", start, stop, skew), content[start:stop])


@on_linux
@pytest.mark.parametrize("failing_call", [1, 2, 3])
def test_a_file_system_that_refuses_is_read_plainly(failing_call, content, tmp_path, monkeypatch):
    calls, preadv = [], os.preadv

    def uncached_then_refusing(file, buffers, start, flags=0):
        calls.append(start)
        if len(calls) == failing_call:
            raise OSError(errno.EOPNOTSUPP if flags else errno.EINVAL, "not here")
        if flags:
            raise BlockingIOError
        return preadv(file, buffers, start)

    monkeypatch.setattr(uncached.os, "preadv", uncached_then_refusing)
    np.testing.assert_array_equal(read_once(tmp_path / "a", 3, SIZE), content[3:])
    assert len(calls) == failing_call


@on_linux
@pytest.mark.parametrize("cached", [0, SIZE])
@pytest.mark.parametrize("skew", [0, 1])
@pytest.mark.parametrize(("start", "stop"), [(2**22, SIZE + 1), (5, SIZE + 2**20), (SIZE - 9, SIZE + 2**20)])
def test_reading_once_notices_a_file_that_is_cut_off(cached, start, stop, skew, content, tmp_path):
    evict(tmp_path / "a", cached)
    with pytest.raises(AvngError, match="a: the file is cut off"):
        read_once(tmp_path / "a", start, stop, skew)


@pytest.mark.parametrize("size", [2**19, 2**19 + 1, 2**22, 2**23 + 4097])
@pytest.mark.parametrize("is_refused", [False, True])
def test_an_uncached_write_stores_the_same_bytes(size, is_refused, tmp_path, monkeypatch):
    content, write, refusals = np.random.default_rng(size).bytes(size), os.write, [errno.EINVAL] * is_refused

    def refusing_once(file, data):
        if refusals and len(data) >= 2**19:
            raise OSError(refusals.pop(), "direct writes need larger sectors")
        return write(file, data)

    monkeypatch.setattr(uncached.os, "write", refusing_once)
    Location.of(tmp_path / "a").uncached().write(content)
    assert (tmp_path / "a").read_bytes() == content and not refusals


@on_linux
@pytest.mark.parametrize("size", [0, 5, uncached.LEAST_UNCACHED_BYTES, SIZE])
def test_a_whole_file_is_read_past_the_cache(size, content, tmp_path):
    os.truncate(tmp_path / "a", size)
    evict(tmp_path / "a", 0)
    assert Location.of(tmp_path / "a").uncached().read() == content[:size].tobytes()


def test_the_option_is_inherited_and_changes_no_identity(tmp_path):
    plain = Location.of(tmp_path)
    assert (plain.uncached() / "a" / "b").is_uncached and not (plain / "a").is_uncached
    assert plain.uncached() == plain and hash(plain.uncached()) == hash(plain)
    assert not plain.uncached(False).is_uncached and not Location.of("s3://bucket/a").uncached().is_uncached


@pytest.mark.parametrize("is_uncached", [False, True])
def test_a_file_is_created_and_read_piece_by_piece(is_uncached, content, tmp_path):
    file = Location.of(tmp_path / "b").uncached(is_uncached)
    with file.create() as stream:
        for piece in np.array_split(content, 5):
            stream.write(piece.tobytes())
        assert stream.tell() == SIZE
    with file.open() as stream:
        assert stream.read(3) + stream.read(2**21) + stream.read() == content.tobytes()
