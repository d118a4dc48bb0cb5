"""The CSV that every verb writes."""

import csv
import io

import pytest

from avng_dask.formats.tables.writing import table_bytes


@pytest.mark.parametrize("name", ["oak\rleaf", "oak\nleaf", "oak\r\nleaf", "oak\r", 'oak, "old"\r'])
def test_a_line_break_in_a_name_stays_in_its_cell(name):
    written = table_bytes(["name", name], [[name, 0.5], ["pine", 1]]).decode()
    assert list(csv.reader(io.StringIO(written, newline=""))) == [["name", name], [name, "0.5"], ["pine", "1"]]
    assert written.endswith("0.5\npine,1\n")
