import io
import random
import resource
import stat
import struct
import subprocess
import sys
import tarfile
import zipfile

import pytest
import xarray as xr

import avng_dask
from avng_dask.formats.deliveries.archive import MAX_BYTES, unpack
from avng_dask.storage.location import Location
from tests.formats.deliveries.support import IMG, OBS, assert_reads_as, remove, zipped
from tests.storage.support import evict
from tests.support import refused, small_scene, upload
from tools.scenes import LINE


def pack(folder, *extra):
    (archive := folder.parent / "packed" / f"{LINE}.tar.gz").parent.mkdir()
    with tarfile.open(archive, "w:gz") as tar:
        for member, content in extra:
            tar.addfile(member, content and io.BytesIO(content))
        tar.add(folder, f"./{LINE}_rdn_v2")
    return archive


def test_archive_on_disk_and_in_s3(folder, tmp_path, cluster, clean, s3):
    archive = pack(folder)
    for source, out in ((archive, tmp_path / "out"), (upload(archive.parent, s3), str(s3 / "out"))):
        xr.testing.assert_equal(avng_dask.open_l2(avng_dask.process(source, out, **cluster)), clean)
    assert not any((tmp_path / "out" / ".staging").iterdir()) and not (s3 / "out" / ".staging").files()
    assert avng_dask.info(archive)["samples"] == 8


def member(name, size=0, **fields):
    info = tarfile.TarInfo(name)
    info.size = size
    for key, value in fields.items():
        setattr(info, key, value)
    return info


@pytest.mark.parametrize("name", [f"../../../../{IMG}", f"a/../../{IMG}", f"..\\{IMG}", "absolute"])
def test_an_archive_cannot_write_outside_its_folder(name, folder, tmp_path, cluster):
    name = str(tmp_path / IMG) if name == "absolute" else name
    with refused(f"{LINE}.tar.gz", "points outside"):
        avng_dask.process(pack(folder, (member(name, 1), b"x")), tmp_path / "out", **cluster)
    assert [file.parent for file in tmp_path.rglob(IMG)] == [folder]


def test_links_in_an_archive_are_not_followed(folder, tmp_path, bench, clean):
    (outside := tmp_path / "outside").mkdir()
    link = member(f"{LINE}_rdn_v2", type=tarfile.SYMTYPE, linkname=str(outside))
    xr.testing.assert_equal(bench.l2(pack(folder, (link, None))), clean)
    assert not any(outside.iterdir())


def test_a_header_that_points_backwards_is_refused(folder, tmp_path, cluster):
    archive = pack(folder)
    with tarfile.open(archive, "w:gz", format=tarfile.GNU_FORMAT) as tar:
        tar.addfile(member("padding", 2**21), io.BytesIO(bytes(2**21)))
        tar.addfile(member("back", -(2**21)))
    with refused(f"{LINE}.tar.gz", "not a readable tar archive"):
        avng_dask.process(archive, tmp_path / "out", **cluster)


def test_a_large_archive_unpacks_the_same_past_the_page_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("avng_dask.formats.deliveries.archive.MAX_CACHED_BYTES", 0)
    content = random.Random(1).randbytes(3 * 2**22 + 4321)
    (folder := tmp_path / "line").mkdir()
    (folder / IMG).write_bytes(content)
    archive = pack(folder, (member("passed-over.bin", 2**22), content))
    if sys.platform == "linux":
        evict(archive, 2**21)
    unpack(Location.of(archive), Location.of(tmp_path / "out"))
    assert [file.read_bytes() for file in (tmp_path / "out").rglob(IMG)] == [content]


def test_archive_limits(folder, tmp_path, bench):
    with refused(f"{LINE}.tar.gz", "limit of 1,000 members"):
        bench.process(pack(folder, *[(member(f"note{n}"), None) for n in range(1001)]))
    (huge := tmp_path / f"{LINE}.tar").write_bytes(member(IMG, MAX_BYTES + 1).tobuf(tarfile.GNU_FORMAT))
    with refused(huge.name, "unpacks to more than"):
        bench.process(huge)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(lambda data: data[:-3000], "cut off"), (lambda data: data[:9000] + b"flip" + data[9004:], "not a readable tar")],
)
def test_damaged_archives(damage, cause, folder, bench):
    archive = pack(folder)
    archive.write_bytes(damage(archive.read_bytes()))
    with refused(archive.name, cause):
        bench.process(archive)


def test_a_fault_inside_an_archive_names_the_archive(folder, bench):
    remove(OBS, f"{OBS}.hdr")(folder)
    with refused(f"{LINE}.tar.gz/", "obs file"):
        bench.process(pack(folder))


def test_zip_on_disk_and_in_s3(folder, tmp_path, cluster, clean, s3):
    archive = zipped(folder, (f"__MACOSX/._{IMG}", b"x"), ("readme.txt", b"x"))
    for source, out in ((archive, tmp_path / "out"), (upload(archive.parent, s3), str(s3 / "out"))):
        l2 = avng_dask.open_l2(avng_dask.process(source, out, **cluster))
        xr.testing.assert_equal(l2, clean)
        assert l2.run_key == clean.run_key
    assert not any((tmp_path / "out" / ".staging").iterdir())


@pytest.mark.parametrize("form", [{"method": zipfile.ZIP_STORED}, {"name": "Order 7.ZIP"}, {"inner": "a\\b\\"}])
def test_forms_of_zip(form, folder):
    assert_reads_as(zipped(folder, **form).parent, folder)


def test_a_line_is_picked_from_an_archive_of_several(folder, tmp_path, cluster):
    other = "ang20160211t070000"
    alone = small_scene().noisy(3).write(tmp_path / "alone", other)
    archive = zipped(small_scene().noisy(3).write(folder, other), name="order.zip", inner="")
    with refused("order.zip", "holds 2 lines"):
        avng_dask.open_delivery(archive)
    assert_reads_as(archive, alone, line=other)
    results = avng_dask.process(archive, tmp_path / "out", all_lines=True, **cluster)
    assert [result.product for result in results] == [str(tmp_path / "out" / line) for line in (LINE, other)]


@pytest.mark.parametrize("name", [f"../../../../{IMG}", f"a/../../{IMG}", f"..\\{IMG}", f"C:/{IMG}", "absolute"])
def test_a_zip_cannot_write_outside_its_folder(name, folder, tmp_path, cluster):
    name = str(tmp_path / IMG) if name == "absolute" else name
    with refused(f"{LINE}.zip", "points outside"):
        avng_dask.process(zipped(folder, (name, b"x")), tmp_path / "out", **cluster)
    assert [file.parent for file in tmp_path.rglob(IMG)] == [folder]


def test_a_link_in_a_zip_is_passed_over(folder, tmp_path):
    link = zipfile.ZipInfo(f"{LINE}_rdn_v2")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    assert_reads_as(zipped(folder, (link, str(tmp_path))), folder)


def with_directory_field(archive, offset, layout, value):
    """Overwrites a field of the first member's record in the zip's directory."""
    data = bytearray(archive.read_bytes())
    struct.pack_into(layout, data, data.index(b"PK\x01\x02") + offset, value)
    archive.write_bytes(data)
    return archive


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-3000]), "cut off"),
        (
            lambda file: file.write_bytes((data := file.read_bytes())[:9000] + b"flip" + data[9004:]),
            "not a readable zip",
        ),
        (lambda file: file.write_bytes(file.read_bytes()[:4] + file.read_bytes()[2000:]), "not a readable zip"),
        (lambda file: file.write_text("<html>Please log in</html>" * 99), "not a readable zip"),
        (lambda file: with_directory_field(file, 8, "<H", 1), "encrypted"),
    ],
)
def test_damaged_zips(damage, cause, folder):
    damage(archive := zipped(folder))
    with refused(archive.name, cause):
        avng_dask.open_delivery(archive)


def test_a_member_that_is_both_file_and_folder(folder):
    with refused(f"{LINE}.zip", "cannot unpack"):
        avng_dask.open_delivery(zipped(folder, (f"{LINE}_rdn_v2", b"x")))


CAP_BYTES, CAP_CPU_S = 300 * 2**20, 20
UNPACK = """
import sys
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.archive import unpack
from avng_dask.storage.location import Location
try:
    unpack(*map(Location.of, sys.argv[1:]))
except AvngError as error:
    print(error)
"""


def zeros(file, method):
    """One member that is larger than the cap on memory."""
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as packed, packed.open(IMG, "w") as content:
        for _ in range(CAP_BYTES // 2**20 + 20):
            content.write(bytes(2**20))
    return file


def many_members(file, count):
    with zipfile.ZipFile(file, "w") as packed:
        packed.writestr("a", b"")
    data = file.read_bytes()
    start, end = data.index(b"PK\x01\x02"), data.index(b"PK\x05\x06")
    closing = bytearray(data[end:])
    struct.pack_into("<I", closing, 12, (end - start) * count)
    file.write_bytes(data[:start] + data[start:end] * count + closing)


def declared_too_large(file):
    with zipfile.ZipFile(file, "w") as packed:
        packed.writestr(IMG, b"x")
        packed.filelist[0].file_size = MAX_BYTES + 1


def bzip2(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_BZIP2) as packed:
        packed.writestr(IMG, bytes(2**20))


ZIP_BOMBS = {
    "a member too many": (lambda file: many_members(file, 1001), "limit of 1,000 members"),
    "a million members": (lambda file: many_members(file, 10**6), "limit of 1,000 members"),
    "too large": (declared_too_large, "unpacks to more than"),
    "larger than it says": (
        lambda file: with_directory_field(zeros(file, zipfile.ZIP_DEFLATED), 24, "<I", 100),
        "not a readable zip",
    ),
    "a method with no bound on memory": (bzip2, "other than deflate"),
}


def unpack_under_caps(archive, folder, monkeypatch):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
        resource.setrlimit(resource.RLIMIT_CPU, (CAP_CPU_S, CAP_CPU_S))

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread's buffer would count against the cap
    command = [sys.executable, "-c", UNPACK, archive, folder]
    return subprocess.run(command, capture_output=True, text=True, check=True, preexec_fn=cap).stdout


@pytest.mark.parametrize("bomb", ZIP_BOMBS)
def test_zip_limits_hold_under_a_cap_on_memory_and_time(bomb, tmp_path, monkeypatch):
    make, cause = ZIP_BOMBS[bomb]
    make(archive := tmp_path / f"{LINE}.zip")
    assert cause in unpack_under_caps(archive, tmp_path / "out", monkeypatch)
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and file != archive]


@pytest.mark.slow
def test_a_member_larger_than_memory_is_streamed(tmp_path, monkeypatch):
    assert unpack_under_caps(zeros(tmp_path / "a.zip", zipfile.ZIP_DEFLATED), tmp_path, monkeypatch) == ""
    assert (tmp_path / IMG).stat().st_size > CAP_BYTES
    (tmp_path / IMG).unlink()
