"""docs/nomenclature.md names only what exists."""

import re
from importlib import import_module
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def quoted(cell):
    return re.findall(r"`([\w.]+)`", cell)


def table_rows():
    """Each row of each table, by the titles of its columns."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", (DOCS / "nomenclature.md").read_text(encoding="utf-8")):
        titles, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        yield from (dict(zip(titles, row, strict=True)) for row in rows)


def is_defined(name, module):
    """A field of a dataclass shows only among the annotations of its class."""
    first, _, member = name.partition(".")
    found = getattr(import_module(f"avng_dask.{module}"), first, None)
    return found is not None and (not member or hasattr(found, member) or member in found.__annotations__)


def test_every_name_exists_in_its_module():
    rows = list(table_rows())
    assert len(rows) > 50
    for row in rows:
        names, modules = quoted(row["Name in the code"]), quoted(row["Module"])
        assert names and all(any(is_defined(name, module) for module in modules) for name in names), row


def test_every_l2_variable_is_one_of_the_format():
    documented = quoted((DOCS / "format.md").read_text(encoding="utf-8"))
    variables = {name for row in table_rows() for name in quoted(row.get("L2 variable", ""))}
    assert len(variables) > 10 and variables <= set(documented)
