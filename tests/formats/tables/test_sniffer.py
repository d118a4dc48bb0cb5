import numpy as np
import openpyxl
import pytest

from avng_dask.formats.tables.band_lists import read_band_list
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.gains import read_gains
from avng_dask.formats.tables.layout import table_of_numbers
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import has_titles
from avng_dask.storage.location import Location

ROWS = [["Playa"], ["wavelength", "gain"], [400, 1.25], [500, 0.75], [600, 1.5]]


def saved(file, separator, mark):
    if separator is None:
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(file)
    else:
        file.write_text("\n".join(separator.join(map(str, row)).replace(".", mark) for row in ROWS))
    return Location.of(file)


@pytest.mark.parametrize(
    ("separator", "mark"), [(",", "."), (";", ","), ("\t", ","), ("|", "."), (" ", "."), ("   ", ","), (None, ".")]
)
def test_titles_and_numbers_lead_to_the_same_table(separator, mark, tmp_path):
    file = saved(tmp_path / "table", separator, mark)
    source = Source(file)
    for table in source.table(has_titles("wavelength", "gain")), table_of_numbers(next(source.sheets())):
        assert (table.notes, table.header.cells) == (ROWS[0], ROWS[1])
        assert [column.values.tolist() for column in table.columns()] == [[400, 500, 600], [1.25, 0.75, 1.5]]
    assert read_gains(file, np.array([500.0, 600])).tolist() == [0.75, 1.5]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.5", 1234.5),
        ("-1.234.567,5", -1234567.5),
        ("1,23,456.5", 123456.5),
        ("500,0.92", None),
        ("5,0,0.9", None),
    ],
)
def test_only_whole_groups_of_digits_are_thousands(text, value):
    assert as_number(text) == value


def test_rows_of_whole_numbers_with_one_fraction_are_no_list_of_bands(tmp_path):
    (file := tmp_path / "curves.csv").write_text("wavelength,a,b\n490,0,0\n500,0.9,0\n510,0,0.8\n520,0.1,0\n530,0,0\n")
    assert read_band_list(Location.of(file)) is None
