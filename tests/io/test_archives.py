import io
import tarfile

import pytest
import xarray as xr

import avng_dask
from avng_dask.io import limits
from tests.io.test_deliveries import IMG, OBS, remove
from tests.support import refused, upload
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


def test_archive_limits(folder, tmp_path, bench):
    with refused(f"{LINE}.tar.gz", "limit of 1,000 members"):
        bench.process(pack(folder, *[(member(f"note{n}"), None) for n in range(1001)]))
    (huge := tmp_path / f"{LINE}.tar").write_bytes(member(IMG, limits.ARCHIVE_BYTES + 1).tobuf(tarfile.GNU_FORMAT))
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
