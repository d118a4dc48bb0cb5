"""A library's classes, fields and gaps, and the forms that other software gives one."""

import io
import zipfile

import numpy as np
import pytest

import avng_dask
from tests.analysis.cubes import GROUNDS, save_table
from tests.support import refused
from tools.scenes import NM


def test_a_class_spelt_in_two_ways_is_one(tmp_path):
    rows = ["name,class,500,600,700", "a,For\u00eat,0.1,0.1,0.1", "b,fore\u0302t,0.3,0.3,0.3", "c,eau,0.5,0.5,0.5"]
    (file := tmp_path / "lib.csv").write_text("\n".join(rows), encoding="utf-8")
    means = avng_dask.library(file, average=True).reflectance
    assert means.spectrum.values.tolist() == ["For\u00eat", "eau"]
    np.testing.assert_allclose(means[:, 0], [0.2, 0.5])
    assert avng_dask.library(file, select="class=FOR\u00caT").spectrum.values.tolist() == ["a", "b"]
