import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from avng_dask.campaign import catalogue
from avng_dask.report.campaign import chart, rings_of
from avng_dask.storage.location import Location


def box(west, south, width=0.02, height=0.1):
    corners = [(west, south), (west + width, south), (west + width, south + height), (west, south + height)]
    return {"geometry": {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}}


def corners(shape):
    return np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", shape.path), float)


def test_the_map_is_north_up_and_true_to_its_scale_bar():
    drawn = chart([rings_of(box(73, 60)), [], rings_of(box(73.05, 60.05))])
    first, nothing, second = drawn.shapes
    assert nothing is None and (corners(second).mean(axis=0) - corners(first).mean(axis=0) > 0).tolist() == [
        True,
        False,
    ]
    km = np.ptp(corners(first), axis=0) / drawn.bar.at * float(drawn.bar.label.removesuffix(" km"))
    np.testing.assert_allclose(km, [1.11, 11.1], rtol=0.02)
    assert {tick.label: tick.at for tick in drawn.meridians}["73.0° E"] == pytest.approx(
        corners(first)[:, 0].min(), abs=0.2
    )


def test_lines_either_side_of_the_antimeridian_lie_side_by_side():
    west, east = chart([rings_of(box(179.98, -17)), rings_of(box(-180, -17))]).shapes
    assert corners(west)[:, 0].max() == corners(east)[:, 0].min() and west.dot is None


def test_far_lines_are_dots_and_unreadable_ones_nothing():
    assert all(shape.dot for shape in chart([rings_of(box(73, 23)), rings_of(box(-118, 34))]).shapes)
    assert chart([rings_of(item) for item in (None, {}, {"geometry": None}, {"geometry": {"type": "Point"}})]) is None


@pytest.mark.slow
def test_rows_of_an_earlier_release_are_made_again_with_footprints(landscape_product, tmp_path):
    out = Path(shutil.copytree(Path(landscape_product.product).parent, tmp_path / "out"))
    table = json.loads((out / ".listing" / "rows.json").read_text())
    del table["rows"][0]["footprint"]
    (out / ".listing" / "rows.json").write_text(json.dumps(table | {"format_version": 1}))
    catalogue.update_listings(Location.of(out), "ang20160211t060000")
    (link,) = re.findall(
        r'<a href="([^"]+)" class="\w+"><title>\w+: \w+</title><path', (out / "index.html").read_text()
    )
    assert out / link == out / Path(landscape_product.report).relative_to(Path(landscape_product.product).parent)
