"""The page in Chromium. Any console error, or request to another host, fails the test."""

import contextlib
import io
import re

import numpy as np
from PIL import Image


class Tab:
    def __init__(self, page, shape):
        self.page, self.shape, self.prompts = page, shape, []
        page.on("dialog", lambda dialog: (self.prompts.append(dialog.type), dialog.accept()))

    def settle(self, part="map"):
        self.page.wait_for_selector(f"#{part}[aria-busy=false]", state="attached")

    def on_screen(self, row, column):
        """While the whole image is in view."""
        box = self.page.locator("#map").bounding_box()
        zoom = min(box["height"] / self.shape[0], box["width"] / self.shape[1])
        x = box["x"] + box["width"] / 2 + (column - self.shape[1] / 2) * zoom
        return x, box["y"] + box["height"] / 2 + (row - self.shape[0] / 2) * zoom

    def click(self, *places):
        for row, column in places:
            self.page.mouse.click(*self.on_screen(row + 0.5, column + 0.5))
        self.settle("inspector")

    def draw(self, *places):
        self.page.click("#draw")
        self.click(*places, places[-1])

    def drag(self, start, end):
        """Between places on the screen."""
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()

    def marks(self):
        """Each one's name and class."""
        return self.page.evaluate(
            "[...document.querySelectorAll('#kept li')].map(li => [...li.querySelectorAll('input')].map(i => i.value))"
        )

    def reload(self):
        self.settle("unsaved")
        self.page.reload()
        self.settle("page")

    def axes(self, chart):
        """The ends of a plot's wavelengths and values, as Bokeh draws them."""
        return self.page.evaluate(
            """async (id) => {
                const view = () => Bokeh.index.roots.find(each => each.el.closest(`#${id}`));
                do await new Promise(requestAnimationFrame); while (!view()?.has_finished());
                const {x_range: x, y_range: y} = view().model;
                return [x.start, x.end, y.start, y.end];
            }""",
            chart,
        )

    def colours(self, places):
        self.settle()
        self.page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        screen = Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")
        return np.array([screen.getpixel(tuple(map(int, self.on_screen(*place)))) for place in places])

    def values(self):
        names, texts = (self.page.locator(f"#values {tag}").all_text_contents() for tag in ("dt", "dd"))
        return dict(zip(names, texts, strict=True))

    def readouts(self, chart, count):
        """Every band, as the arrow keys read them out."""
        return self.page.evaluate(
            """([id, count]) => {
                const press = (key) => document.getElementById(id).dispatchEvent(new KeyboardEvent("keydown", {key}));
                press("ArrowLeft");
                return Array.from({length: count}, () => {
                    const text = document.getElementById(`${id}-readout`).value;
                    press("ArrowRight");
                    return text;
                });
            }""",
            [chart, count],
        )

    def download(self, format, folder):
        with self.page.expect_download() as started:
            self.page.click(f"[data-format={format}]")
        started.value.save_as(file := folder / started.value.suggested_filename)
        return file


@contextlib.contextmanager
def opened(browser, viewer, shape, allowed="^$"):
    faults = []
    with browser as chromium:
        page = chromium.new_page(viewport={"width": 1280, "height": 800})
        page.set_default_timeout(90_000)
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda sent: sent.url.startswith((viewer.url, "data:", "blob:")) or faults.append(sent.url))
        page.goto(viewer.url)
        tab = Tab(page, shape)
        tab.settle("page")
        tab.settle()
        yield tab
    assert [fault for fault in faults if not re.search(allowed, str(fault))] == []
