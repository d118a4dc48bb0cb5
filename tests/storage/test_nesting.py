import pytest

from avng_dask.errors import AvngError
from avng_dask.raster import maps
from avng_dask.storage.location import Location
from avng_dask.storage.nesting import DEEPEST, parse_json


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_json_is_read_to_the_limit_and_refused_past_it(opening, closing, tmp_path):
    assert parse_json(opening * DEEPEST + "1" + closing * DEEPEST, "a.json")
    for depth in (DEEPEST + 1, 100_000):
        text = opening * depth + "1" + closing * depth
        (tmp_path / "item.json").write_text(text)
        with pytest.raises(AvngError, match=r"item\.json: its JSON is nested more than"):
            Location.of(tmp_path / "item.json").read_json()
        with pytest.raises(AvngError, match="class_names of a map: its JSON is nested"):
            maps.classes({"flag_values": [1], "class_names": text})
