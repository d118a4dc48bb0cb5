import numpy as np
import openpyxl
import pytest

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
