"""Real files, and small made ones, that are easily misread. Their README gives each right value."""

import json

import numpy as np
import pytest

import avng_dask
from avng_dask.formats.field.reading import read_given
from avng_dask.formats.field.spectra import read_bare_spectrum, read_spectra
from avng_dask.storage.location import Location
from tests.formats.field.support import at, read, utc
from tests.support import avng, refused


@pytest.fixture
def folder(data):
    return data / "awkward" / "field"


@pytest.mark.parametrize(
    ("name", "nm", "value"),
    [
        ("asd-export.txt", 550, 0.42804),
        ("svc.sig", 550.1, 0.0835),
        ("spectral-evolution.sed", 550, 0.11971),
        ("ecostress.txt", 850, 0.3665),
    ],
)
def test_instruments_and_libraries_are_known_by_their_content(name, nm, value, folder, tmp_path):
    (found,) = read(tmp_path / "no-telling-name", (folder / name).read_bytes())
    assert found.quantity == "reflectance"
    assert np.interp(nm, found.wavelength, found.values) == pytest.approx(value, abs=5e-5)
    assert (np.diff(found.wavelength) > 0).all()


@pytest.mark.parametrize(
    ("name", "quantity", "value", "gaps", "spread"),
    [
        ("sd-first.csv", "reflectance", 0.5, [], 0.04),
        ("panel-first.csv", "reflectance", 0.5, [], np.nan),
        ("hash-title.txt", "reflectance", 0.5, [], 0.04),
        ("hole-in-spaces.txt", "reflectance", 0.5, [650], 0.04),
        ("hole-in-row-2.csv", "rrs", 0.01, [450], np.nan),
        ("percent-in-note.csv", "reflectance", 0.012, [], np.nan),
    ],
)
def test_plain_spectra(name, quantity, value, gaps, spread, folder):
    (found,) = read(folder / name)
    assert found.quantity == quantity and found.wavelength == list(range(400, 851, 50))
    np.testing.assert_allclose(found.values, [np.nan if nm in gaps else value for nm in found.wavelength])
    np.testing.assert_allclose(found.spread, spread)


def test_two_spectra_are_never_the_first_alone(folder):
    file = Location.of(folder / "two-spectra.csv")
    assert [(found.name, at(found, 550)) for found in read_spectra(file)] == [("a00001.asd", 0.2), ("a00002.asd", 0.3)]
    assert len(read(folder / "two-spectra.csv")) == 2
    with refused("two-spectra.csv", "'a00001.asd', 'a00002.asd'", "two-spectra.csv#a00001.asd"):
        read_bare_spectrum(file)


@pytest.mark.parametrize("name", ["degrees-west.csv", "zone-column.csv"])
def test_pasadena_at_18_42(name, folder):
    (found,) = read(folder / name)
    assert (found.latitude, found.longitude, found.times) == (34.139, -118.127, [utc("2017-11-08T18:42")])


def test_an_aod_at_870_is_not_one_at_550(folder):
    with refused("aod-at-870.csv", "line 2", "870 nm"):
        read(folder / "aod-at-870.csv")


def test_microtops_scans_that_missed_the_sun(folder, tmp_path):
    aerosol, vapour = read(folder / "microtops-dark-scans.txt")
    near = abs(np.array(aerosol.times) - utc("2016-07-06T07:45")) <= 1800
    assert np.array(aerosol.values)[near].mean() == pytest.approx(0.18, abs=0.01)
    assert min(aerosol.times) == min(vapour.times) == utc("2016-07-06T07:42:32")
    assert "16 of the file's 32 scans missed the sun" in aerosol.notes[0]
    with refused("all 9 scans missed the sun"):
        read(tmp_path / "dark.txt", "\n".join((folder / "microtops-dark-scans.txt").read_text().splitlines()[:10]))


def test_a_sounding_may_end_in_dry_air_but_not_in_moist(folder, tmp_path):
    assert read(folder / "sounding-dry-aloft.txt")[0].values == pytest.approx([1.109], abs=0.001)
    lines = (folder / "sounding-dry-aloft.txt").read_text().splitlines()
    moist = [line for line in lines if not line.startswith(("  64", "  63", "  62", "  61", "  60"))]
    with refused("moist.txt", "ends at 652 hPa"):
        read(tmp_path / "moist.txt", "\n".join(moist))


def test_aeronet_inversion(folder):
    (found,) = read(folder / "aeronet-inversion.all")
    assert (found.name, found.kind, found.latitude, found.longitude) == ("Taihu", "photometer", 31.421, 120.215333)
    assert (found.times[0], round(found.values[0], 3)) == (utc("2005-09-06T22:51:02"), 0.410)


def test_aeronet_sda(folder):
    (found,) = read(folder / "aeronet-sda.csv")
    assert (found.name, found.kind, found.times[0]) == ("Cuiaba (daily mean)", "daily mean", utc("1995-07-10T12:00"))
    assert found.values[0] == pytest.approx(0.088931 * 1.1**-1.862104)


@pytest.mark.parametrize("skipped", [0, 6])
def test_aeronet_daily_means_with_or_without_their_preamble(skipped, folder, tmp_path):
    lines = (folder / "aeronet-daily.lev15").read_text().splitlines()[skipped:]
    aerosol, vapour = read(tmp_path / "daily", "\n".join(lines))
    assert (aerosol.kind, aerosol.times[0]) == ("daily mean", utc("2023-05-31T12:00"))
    assert (round(aerosol.values[0], 3), round(vapour.values[0], 2)) == (0.125, 2.21)


def test_radcalnet(folder):
    *spectra, aerosol, vapour = read(folder / "radcalnet.input")
    first, when = spectra[0], utc("2018-05-28T04:00")
    assert (len(spectra), first.times, first.latitude, first.longitude) == (7, [when], 40.85486, 109.6272)
    assert (at(first, 550), first.spread[0]) == (0.1912, 0.0023) and np.isnan(at(first, 2500))
    assert [round(found.values[found.times.index(when)], 3) for found in (aerosol, vapour)] == [0.298, 0.594]


def test_radcalnets_top_of_atmosphere_is_never_the_ground(folder, tmp_path):
    text = (folder / "radcalnet.input").read_text()
    row = next(line for line in text.split("\n") if line.startswith("760"))
    dipped = text.replace(row, "760" + "\t0.15" * 13)
    for name, content in (("day.output", text), ("renamed.txt", dipped)):
        assert [found.quantity for found in read(tmp_path / name, content)] == ["aod550", "water_vapour"]
        with refused(name, "top of the atmosphere"):
            read_spectra(Location.of(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "keep"),
    [("svc.sig", 20_010), ("spectral-evolution.sed", 30_000), ("ecostress.txt", 30_000), ("radcalnet.input", 30_000)],
)
def test_cut_off_files(name, keep, folder, tmp_path):
    with refused(name):
        read(tmp_path / name, (folder / name).read_bytes()[:keep])


def test_a_spectrum_with_its_own_fix_counts_once_when_a_table_lists_it(folder, tmp_path):
    (tmp_path / "a.sed").write_bytes((folder / "spectral-evolution.sed").read_bytes())
    (alone,) = read_given([Location.of(tmp_path)], None)
    assert (alone.latitude, alone.longitude, alone.times) == (72.3567, 126.31747, [utc("2018-08-15T03:31:37")])
    (tmp_path / "targets.csv").write_text("name,lat,lon,time,file\nMoss,72.4,126.3,,a.sed\n")
    (listed,) = read_given([Location.of(tmp_path)], None)
    assert (listed.name, listed.latitude, listed.times) == ("Moss", 72.4, alone.times)


def test_info_shows_how_a_file_was_understood(folder):
    shown = json.loads(avng("info", folder / "spectral-evolution.sed", "--json", check=True).stdout)
    assert {name: shown[name] for name in ("format", "column", "unit", "place", "time")} == {
        "format": "Spectral Evolution .sed",
        "column": ["Tgt./Ref. %"],
        "unit": ["percent"],
        "place": ["72.3567 N 126.31747 E"],
        "time": "2018-08-15T03:31:37Z",
    }
    assert avng_dask.info(f"{folder}/two-spectra.csv#a00002.asd")["column"] == ["a00002.asd"]
    for file in folder.iterdir():
        if file.name != "aod-at-870.csv":
            assert avng_dask.info(file)["kind"] == "field file"
