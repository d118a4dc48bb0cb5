import csv
import json

import numpy as np
import pytest
import spyndex
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.formulas.parsing import parse
from avng_dask.layers.indices import INDICES
from tests.analysis.cubes import GROUNDS, as_array, at, mixtures, save_envi, save_table
from tests.support import refused
from tools.scenes import NM

CUBE = mixtures()[0]


def value_of(text, spectrum=GROUNDS["crop"], wavelength=NM):
    return avng_dask.derive(as_array(np.reshape(spectrum, (-1, 1, 1)), wavelength), formula={"f": text}).f.values.item()


@pytest.mark.parametrize(
    ("ours", "theirs", "bands"),
    [
        ("ndvi", "NDVI", {"N": 862, "R": 661}),
        ("ndii", "NDII", {"N": 862, "S1": 1664}),
        ("evi", "EVI", {"N": 862, "R": 661, "B": 470}),
        ("sipi", "SIPI", {"N": 800, "R": 680, "A": 440}),
        ("msi", "MSI", {"N": 819, "S1": 1599}),
        ("psri", "PSRI", {"R": 680, "B": 500, "RE2": 750}),
        ("ndsi", "NDSI", {"G": 555, "S1": 1640}),
    ],
)
def test_indices_agree_with_spyndex(ours, theirs, bands):
    constants = {"g": 2.5, "C1": 6, "C2": 7.5, "L": 1}
    wanted = spyndex.computeIndex(theirs, constants | {name: at(CUBE, nm) for name, nm in bands.items()})
    np.testing.assert_allclose(avng_dask.derive(CUBE, layers=ours)[ours], wanted, rtol=1e-3, atol=1e-6)


def test_green_vegetation_lies_in_the_ranges_of_chapter_26():
    assert 0.2 < value_of("mrendvi") < 0.8 and 0.3 < value_of("msi") < 2 and -0.1 < value_of("psri") < 0.2


@pytest.mark.parametrize("edge_nm", [704.0, 716.3, 728.9])
def test_the_red_edge_is_found_between_bands(edge_nm):
    assert value_of("rep", 0.04 + 0.45 / (1 + np.exp((edge_nm - NM) / 12))) == pytest.approx(edge_nm, abs=0.3)


def test_soil_has_no_red_edge():
    assert np.isnan([value_of(name, GROUNDS["soil"]) for name in ("rep", "rep_linear")]).all()


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("(R860-R660)/(R860+R660)", 0.6),
        ("nd(860, 660) - ND(r860, R_660.5)", 0),
        ("1 + 2 * R860 / 4 - -R660", 1.3),
        ("-R860^2 + 2**-1", 0.34),
        ("R860 * 2^3^2", 204.8),
        ("R860 \u2212 2 \u00d7 R660", 0.2),
        ("0.05 < R660 <= 0.2 and not R860 > 0.5", 1),
        ("R660 > 0.2 or R860 > 0.2 & R860 > 0.5", 0),
        ("where(ndvi > 0.5, sqrt(R860 * 10), 7) + max(R660, R860, 0.3) + log10(R660)", 1.4),
        ("mean(660, 860) + 1e3 * slope(660, 860)", 1.75),
        ("classes(a: R860 > 1, b: R860 > 0.3, c: R860 > 0)", 2),
        ("R860 / (R660 - R660)", np.nan),
        ("log(-R860) > 1", np.nan),
    ],
)
def test_formulas(text, wanted):
    assert value_of(text, [0.1, 0.4], [660, 860]) == pytest.approx(wanted, abs=1e-4, nan_ok=True)


def test_formulas_measure_a_feature():
    spectrum = (0.3 + NM / 1e4) * (1 - 0.2 * np.exp(-0.5 * ((NM - 2206) / 12) ** 2))
    measures = {"depth": 0.2, "position": 2206, "width": 28.3, "area": 6.02, "straight_ibd": 1.203}
    for name, wanted in measures.items():
        assert value_of(f"{name}(2130, 2280)", spectrum) == pytest.approx(wanted, rel=2e-4 if wanted > 99 else 0.02)
    assert value_of("gauss_centre(2130, 2280, 1, 1)", spectrum) == pytest.approx(2206, abs=0.5)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("f=(R860-R660", "expected ')', but it ends (at character 11)"),
        ("f=R860 R660", "expected an operator"),
        ("f=R860+", "expected a band"),
        ("f=", "expected a band"),
        ("f=NIR/R660", "no index 'NIR'"),
        ("f=ndiv", "is it nd"),
        ("f=R860*0,5", "expected an operator"),
        ("f=R0.86", "no wavelength in nm"),
        ("f=1+1", "uses no band"),
        ("f=sqrt(R860, 2)", "sqrt takes 1 value"),
        ("f=depth(2250, 2150)", "the lower wavelength first"),
        ("f=depth(2150, 2152)", "fewer than 3 good bands"),
        ("f=R2800", "no band near 2800 nm"),
        ("f=open('x')", "no function 'open'"),
        ("f=R860.real", "expected an operator"),
        ("f=" + "(" * 500 + "R860" + ")" * 500, "nested too deeply"),
        ("f=" + "+".join(["R860"] * 500), "steps in a row"),
        ("R860>0.3", "NAME=EXPRESSION"),
        ("R860>=0.3", "NAME=EXPRESSION"),
        ("../f=R860", "a name is letters"),
        ("x=R860", "taken"),
        (["f=R860", "F=R660"], "taken"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_formula_gets_one_line_and_writes_nothing(formula, cause, tmp_path):
    with refused(cause):
        avng_dask.derive(CUBE, tmp_path / "a.zarr", formula=formula)
    assert not list(tmp_path.iterdir())


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*"()+-*/^,<:'.\"é ", "R860", "2", "2200", "not ", "nd", "depth", "classes"])).map("".join)
)
def test_any_text_is_parsed_or_refused(text):
    try:
        assert parse(text, {}, "f").spans
    except avng_dask.AvngError as error:
        assert str(error).startswith("f: ")


def test_broad_bands_serve_only_the_indices_that_they_can(tmp_path):
    liss = save_envi(tmp_path / "liss.hdr", np.float32([[[0.1]], [[0.1]], [[0.4]]]), [555, 650, 815], fwhm=[70, 60, 90])
    assert avng_dask.derive(liss, layers="ndvi").ndvi.values == pytest.approx(0.6)
    for layer, cause in (("ndii", "no band near 1664"), ("pri", "no separate bands for 531 and 570")):
        with refused("liss.hdr", cause, f"'{layer}'"):
            avng_dask.derive(liss, layers=layer)
    for layer, cause in (("ndv1", "is it ndvi"), ("ch4", "needs radiance"), ("", "nothing to derive")):
        with refused(cause):
            avng_dask.derive(liss, layers=layer)


def test_a_table_of_spectra_gives_a_table(tmp_path, caplog):
    spectra = {"=1+1": GROUNDS["crop"], "blé": GROUNDS["soil"], "short": np.where(NM < 1000, GROUNDS["crop"], np.nan)}
    table, file = save_table(tmp_path / "field.csv", spectra), tmp_path / "out.csv"
    for _ in range(2):
        avng_dask.derive(table, file, layers="ndvi,ndii", formula="kind=classes('@green': ndvi > 0.5)")
    titles, crop, soil, short = csv.reader(file.read_text("utf-8-sig").splitlines())
    assert titles == ["spectrum", "ndvi", "ndii", "kind"] and (soil[0], soil[3]) == ("blé", "none")
    assert (crop[0], float(crop[1]), crop[3]) == ("'=1+1", pytest.approx(value_of("ndvi"), abs=1e-5), "'@green")
    assert short[1:3] == [crop[1], ""] and "'short'" in caplog.text
    assert avng_dask.derive(table, layers="ndvi").ndvi.sel(spectrum="short") == pytest.approx(float(crop[1]))
    for name, cause in (("field.csv", "is an input"), ("a.tif", "must be .csv")):
        with refused(name, cause):
            avng_dask.derive(table, tmp_path / name, layers="ndvi")


def test_the_command_takes_every_index_and_formulas_that_build_on_them(tmp_path):
    source, run = save_envi(tmp_path / "a.hdr", CUBE, NM), CliRunner().invoke
    layers = ",".join(index.name for index in INDICES)
    formulas = ["--formula", "twice=2*ndvi", "--formula", "lush = classes(green: twice > 1)"]
    done = run(app, ["derive", str(source), str(tmp_path / "a.nc"), "--layers", layers, *formulas, "--json"])
    areas = json.loads(done.stdout)["areas"]["lush"]
    assert areas[1]["pixels"] == (avng_dask.derive(CUBE, layers="ndvi").ndvi > 0.5).sum()
    assert "green" in run(app, ["derive", str(source), str(tmp_path / "a.nc"), *formulas]).stdout
    assert all(index.name in run(app, ["derive", "--help"]).stdout for index in INDICES)
