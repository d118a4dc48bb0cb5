"""No work is lost."""

import json
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.viewer.browsing import opened
from tests.viewer.support import LINES, SAMPLES, ask, dataset, image

pytestmark = pytest.mark.slow
SHAPE, TRIANGLE, OTHER = (LINES, SAMPLES), ((5, 5), (5, 15), (15, 15)), ((20, 20), (20, 30), (26, 30))
expect.set_options(timeout=60_000)


def corners(tab, viewer):
    """Of each mark as the server keeps it: (row, column) of the pixels that they lie in."""
    tab.settle("unsaved")
    return [[(int(y), int(x)) for x, y in mark["corners"]] for mark in ask(viewer, "kept")]


def test_marks_outlast_a_reload_and_a_restart_and_open_from_their_file(view, browser, tmp_path):
    cube = image("rotated", tmp_path)
    with opened(browser, first := view(cube), SHAPE, allowed=r"^http://127\.0\.0\.1") as tab:
        page = tab.page
        page.fill("#label", "water")
        tab.draw(*TRIANGLE)
        tab.click((25, 3))  # a finished region needs no keeping
        page.click("#keep")
        kept = [["water 1", "water"], ["pixel 1", ""]]  # nor is its class handed on
        assert tab.marks() == kept

        tab.download("csv", tmp_path)
        assert "2 outlines not saved" in page.text_content("#unsaved")
        tab.reload()
        expect(page.locator("#kept li")).to_have_count(2)
        assert tab.prompts == ["beforeunload"] and "2 outlines not saved" in page.text_content("#unsaved")

        file = tab.download("geojson", tmp_path)
        expect(page.locator("#unsaved")).to_be_empty()
        tab.settle("unsaved")
        page.goto((second := view(cube)).url)
        tab.settle("page")
        first.close()
        expect(page.locator("#kept li")).to_have_count(2)
        assert tab.marks() == kept and len(tab.prompts) == 1

        page.set_input_files("#mark-files", file)
        expect(page.locator("#kept li")).to_have_count(4)
        found = corners(tab, second)
        assert tab.marks()[2:] == [kept[0], ["pixel 1", "pixel 1"]]
        assert [sorted(each) for each in found] == [list(TRIANGLE), [(25, 3)]] * 2
        page.select_option("#class-field", "name")
        assert tab.marks()[2] == ["water 1", "water 1"]


def test_corners_are_moved_added_and_removed_with_undo(view, browser):
    with opened(browser, viewer := view(dataset()), SHAPE) as tab:
        page, steps = tab.page, [[list(TRIANGLE)]]
        tab.draw(*TRIANGLE)
        size = page.text_content("#position")
        tab.drag(tab.on_screen(15.5, 15.5), tab.on_screen(20.5, 15.5))
        steps.append([[(5, 5), (5, 15), (20, 15)]])
        assert corners(tab, viewer) == steps[-1]
        expect(page.locator("#position")).not_to_have_text(size)
        tab.drag(tab.on_screen(5.5, 10.5), tab.on_screen(2.5, 10.5))
        steps.append([[(5, 5), (2, 10), (5, 15), (20, 15)]])
        assert corners(tab, viewer) == steps[-1]
        for place in ((5.5, 5.5), (5.5, 15.5)):
            page.mouse.click(*tab.on_screen(*place), button="right")
        assert corners(tab, viewer) == [[(2, 10), (5, 15), (20, 15)]]
        assert "three corners" in page.text_content("#problem-text")
        for step in [*reversed(steps), []]:
            page.keyboard.press("Control+z")
            assert corners(tab, viewer) == step
        page.keyboard.press("Control+Shift+z")
        assert corners(tab, viewer) == steps[0]


def test_a_slip_of_the_hand_loses_nothing(view, browser):
    with opened(browser, viewer := view(dataset()), SHAPE) as tab:
        page = tab.page
        page.check("#same-class")
        page.fill("#label", "soil")
        for region in (TRIANGLE, OTHER):
            tab.draw(*region)
        both = [["soil 1", "soil"], ["soil 2", "soil"]]
        page.get_by_label("Remove").first.dblclick()
        assert tab.marks() == both[1:]
        page.click("#undo")
        assert tab.marks() == both

        page.locator("#kept li input").nth(1).fill("")
        page.keyboard.type("water")
        page.click("#draw")
        tab.click((10, 30), (10, 36), (2, 2))
        page.keyboard.press("Control+z")
        x, y = tab.on_screen(15.5, 36.5)
        for place in ((x, y), (x - 3, y + 3), (x - 6, y + 3)):  # each under 8 pixels from the last
            page.mouse.click(*place)
        page.click("#draw")
        assert corners(tab, viewer)[2] == [(10, 30), (10, 36), (15, 36), (15, 36), (15, 36)]
        page.focus("#name")
        for _ in range(6):
            page.keyboard.press("Control+z")  # the browser's own undo
        assert tab.marks()[0] == ["soil 1", "water"]


def test_an_old_tab_is_told_of_a_restart_and_its_marks_stay_with_their_image(view, browser, tmp_path):
    cube = image("north-up", tmp_path)
    first = view(cube)
    port = urlsplit(first.url).port
    with opened(browser, first, SHAPE, allowed="ERR_") as tab:
        page = tab.page
        tab.draw(*TRIANGLE)
        tab.settle("unsaved")
        first.close()
        second = view(dataset(), port=port)
        tab.click((25, 3))
        expect(page.locator("#problem-text")).to_contain_text("The viewer was restarted")
        assert page.is_visible("#reload") and not tab.values() and page.is_disabled("#keep")
        page.locator("#kept li input").nth(1).fill("late")
        expect(page.locator("#unsaved")).to_contain_text("only in this page")
        assert ask(second, "kept") == []
        second.close()
        third = view(cube, port=port)
        tab.settle("unsaved")
        assert [mark["label"] for mark in ask(third, "kept")] == ["late"]


def test_two_pages_of_one_image_lose_nothing_of_each_other(view, tmp_path):
    cube = image("north-up", tmp_path)
    viewers = view(cube), view(cube)
    key = ask(viewers[0], "description")["kept"]["key"]
    for viewer, name, removed in zip(viewers * 2, "abc", ([], [], ["a"]), strict=False):
        assert ask(viewer, "keep", key=key, put=[{"id": name, "corners": [(1, 1)]}], removed=removed) == {}
    assert [mark["id"] for mark in ask(viewers[1], "kept")] == ["b", "c"]


def test_marks_of_format_1_are_read_and_a_newer_file_is_left_alone(view, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    viewer = view(image("north-up", tmp_path))
    assert ask(viewer, "kept") == []
    key, mark = ask(viewer, "description")["kept"]["key"], {"id": "a", "name": "b", "label": "", "corners": [[1, 2]]}
    file = tmp_path / "avng-dask" / "marks" / f"{key[:32]}.json"
    file.write_text(json.dumps({"format_version": 1, "marks": [mark]}))
    assert np.array_equal(ask(viewer, "kept")[0]["corners"], [[1, 2]])
    file.write_text(newer := json.dumps({"format_version": 2, "marks": [mark]}))
    assert "move it aside" in ask(viewer, "keep", key=key, put=[], removed=["a"])["error"] and file.read_text() == newer
