"""The viewer's routes. A request names things only by their numbers, or by a key of a fixed table.

What the first picture does not need is imported when it is asked for.
"""

from __future__ import annotations

import base64
import secrets
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from avng_dask.errors import AvngError, one_line
from avng_dask.raster.frame import Window
from avng_dask.report.colours import ramp
from avng_dask.settings import AnalysisSettings
from avng_dask.viewer.image import ViewedImage
from avng_dask.viewer.kept import KeptMarks
from avng_dask.viewer.notices import logged_warnings
from avng_dask.viewer.patches import Patches
from avng_dask.viewer.pixels import PixelInspector, json_numbers
from avng_dask.viewer.server import guarded

if TYPE_CHECKING:
    from avng_dask.viewer.counterpart import Counterpart

RAMPS = ("viridis", "gray", "magma", "cividis", "YlGn", "Blues", "RdBu_r", "turbo")
MAX_REQUEST_BYTES = 64 * 2**20
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_BYTES = "application/octet-stream"
_START_HEADER = "Avng-Start"
_RESTARTED = "The viewer was restarted, perhaps on another image. Reload this page; marks stay with their image."
_BOKEH_SCRIPTS = ("bokeh.min.js", "bokeh-api.min.js")

Count = Annotated[int, Field(ge=0, lt=2**31)]
Coordinate = Annotated[float, Field(gt=-1e9, lt=1e9)]
Corner = tuple[Coordinate, Coordinate]
Text = Annotated[str, Field(max_length=200)]


class EmptyRequest(BaseModel):
    pass


class PatchRequest(BaseModel):
    side: Count = 0
    """0 for the image, and 1 for the one that it is compared with."""
    variable: Count
    layers: Annotated[list[Count], Field(min_length=1, max_length=3)]
    down: Count
    across: Count
    stride: Annotated[Count, Field(ge=1)]


class PixelRequest(BaseModel):
    row: Count
    column: Count


class RampRequest(BaseModel):
    number: Annotated[int, Field(ge=0, lt=len(RAMPS))]


class MarkRequest(BaseModel):
    name: Text = "The region"
    label: Text = ""
    corners: Annotated[list[Corner], Field(min_length=1, max_length=100_000)]
    holes: list[Annotated[list[Corner], Field(min_length=3)]] = []


class KeptMark(MarkRequest):
    id: Text
    """Marks are listed in its order."""
    is_saved: bool = False
    """Whether a GeoJSON file holds it as it is."""


class KeepRequest(BaseModel):
    key: Text
    put: list[KeptMark]
    removed: list[Text]


class SaveRequest(BaseModel):
    format: Literal["csv", "sli", "geojson"]
    marks: Annotated[list[MarkRequest], Field(min_length=1)]


class PickedRequest(BaseModel):
    files: Annotated[dict[str, str], Field(min_length=1)]
    """Base64, by name."""

    def decoded(self) -> dict[str, bytes]:
        return {name: base64.b64decode(text) for name, text in self.files.items()}


def _check_within(what: str, numbers: Sequence[int], counts: Sequence[int]) -> None:
    if any(number >= count for number, count in zip(numbers, counts, strict=True)):
        raise AvngError(f"the image has no such {what}")


class _Side(NamedTuple):
    """One of the images on the page."""

    viewed: ViewedImage
    patches: Patches
    pixels: PixelInspector
    counterpart: Counterpart | None

    @classmethod
    def of(cls, viewed: ViewedImage, first: ViewedImage) -> _Side:
        counterpart = None
        if viewed is not first:
            from avng_dask.viewer.counterpart import Counterpart

            counterpart = Counterpart.of(first.image, viewed.image)
        return cls(viewed, Patches(viewed, first.image.frame, counterpart), PixelInspector(viewed), counterpart)

    def describe(self, row: int, column: int) -> dict[str, Any]:
        """What it has at that pixel of the first image; nothing where it does not reach."""
        if self.counterpart:
            pixel = Window(slice(row, row + 1), slice(column, column + 1))
            row, column = self.counterpart.places(pixel).ravel().tolist()
        return self.pixels.describe(row, column) if row >= 0 else {}


class Handlers:
    """A method for each POST route, whose path is the method's name."""

    def __init__(self, images: Sequence[ViewedImage], libraries: Sequence[Any], settings: AnalysisSettings) -> None:
        self.start = secrets.token_hex(8)
        """Tells this run of the server from any other on the same port."""
        self._viewed, self._frame, self._scale = images[0], images[0].image.frame, settings.scale
        self._sides, self._kept = [_Side.of(each, images[0]) for each in images], KeptMarks(images[0].image)
        self._overlays = []
        with logged_warnings() as self._warnings:
            if libraries:
                from avng_dask.formats.field.libraries import read_library
                from avng_dask.viewer.libraries import overlay

                cube = self._viewed.spectra_cube()
                self._overlays = [overlay(read_library(each), cube, self._scale) for each in libraries]

    def description(self, _: EmptyRequest) -> dict[str, Any]:
        own, *others = (side.viewed.described() for side in self._sides)
        own["warnings"] = [*own["warnings"], *self._warnings]
        kept = {"key": self._kept.key, "outlasts_server": self._kept.outlasts_server}
        fixed = {"start": self.start, "patch": self._sides[0].patches.shape, "ramps": RAMPS, "kept": kept}
        return own | fixed | {"other": others[0] if others else None}

    def bearings(self, _: EmptyRequest) -> dict[str, Any]:
        return self._viewed.bearings()

    def patch(self, asked: PatchRequest) -> bytes:
        _check_within("side", [asked.side], [len(self._sides)])
        viewed, patches, *_ = self._sides[asked.side]
        _check_within("variable", [asked.variable], [len(viewed.shown)])
        shown, window = viewed.shown[asked.variable], patches.window(asked.down, asked.across)
        _check_within("layer", [max(asked.layers)], [len(shown.order)])
        _check_within("patch", [span.start for span in window], self._frame.shape)
        return patches.read(shown, asked.layers, window, asked.stride).astype("<f4", copy=False).tobytes()

    def ramp(self, asked: RampRequest) -> bytes:
        return ramp(RAMPS[asked.number]).tobytes()

    def pixel(self, asked: PixelRequest) -> dict[str, Any]:
        _check_within("pixel", (asked.row, asked.column), self._frame.shape)
        own, *others = (side.describe(asked.row, asked.column) for side in self._sides)
        return own | ({"other": others[0]} if others else {})

    def kept(self, _: EmptyRequest) -> list[dict[str, Any]]:
        return self._kept.read()

    def keep(self, asked: KeepRequest) -> dict[str, Any]:
        if asked.key != self._kept.key:
            raise AvngError("the viewer now shows another image")
        self._kept.change([mark.model_dump() for mark in asked.put], asked.removed)
        return {}

    def training(self, asked: PickedRequest) -> dict[str, Any]:
        from avng_dask.viewer.training import marks_in

        with logged_warnings() as warnings:
            return marks_in(asked.decoded(), self._viewed.image) | {"warnings": warnings}

    def region(self, asked: MarkRequest) -> dict[str, Any]:
        from avng_dask.viewer.marks import Mark

        mark = Mark.of(asked.name, asked.label, asked.corners, self._frame, asked.holes)
        facts = {"pixels": mark.pixel_count(self._frame)}
        if self._viewed.cube is None:
            return facts
        mean = mark.mean(self._viewed.cube)
        curves = {"spectrum": json_numbers(mean.values), "spread": json_numbers(mean.deviation)}
        return facts | curves | {"used": mean.pixels, "flagged": mean.is_flagged}

    def libraries(self, _: EmptyRequest) -> list[dict[str, Any]]:
        from avng_dask.viewer.libraries import shipped_overlay

        try:
            return [*self._overlays, shipped_overlay(self._viewed.spectra_cube())]
        except AvngError:  # it covers none of the bands
            return self._overlays

    def picked(self, asked: PickedRequest) -> dict[str, Any]:
        from avng_dask.formats.field.libraries import library_of_files
        from avng_dask.viewer.libraries import overlay

        with logged_warnings() as warnings:
            library = library_of_files(asked.decoded())
            return overlay(library, self._viewed.spectra_cube(), self._scale) | {"warnings": warnings}

    def save(self, asked: SaveRequest) -> bytes:
        from avng_dask.viewer.marks import WRITERS, Mark

        marks = []
        for number, each in enumerate(asked.marks, 1):
            name, label = (" ".join(text.split()) for text in (each.name, each.label))
            marks.append(Mark.of(name or f"mark {number}", label, each.corners, self._frame, each.holes))
        return WRITERS[asked.format](self._viewed, marks)


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_REQUEST_BYTES:
            raise AvngError("that is too large for the page")
    return bytes(body) or b"{}"


def _post_route(handler: Callable[[Any], Any], model: type[BaseModel], start: str | None) -> Route:
    """Validates the body as `model` for `handler`. Its failure is sent with status 200, for the page to show.

    A page from another `start` is refused, since the numbers in its request mean another image's pixels.
    """

    def respond(body: bytes) -> Response:
        result = handler(model.model_validate_json(body))
        return Response(result, media_type=_BYTES) if isinstance(result, bytes) else JSONResponse(result)

    async def endpoint(request: Request) -> Response:
        if start and request.headers.get(_START_HEADER, start) != start:
            return JSONResponse({"error": _RESTARTED, "is_stale": True})
        try:
            return await run_in_threadpool(respond, await _body(request))
        except ValidationError as error:
            first = error.errors()[0]
            return JSONResponse({"error": f"{'.'.join(map(str, first['loc']))}: {first['msg']}"}, 400)
        except Exception as error:
            return JSONResponse({"error": one_line(error)})

    return Route(f"/{handler.__name__}", endpoint, methods=["POST"])


def _file_route(path: str, file: Path) -> Route:
    content = file.read_bytes()

    async def endpoint(_: Request) -> Response:
        return Response(content, media_type=_MEDIA_TYPES[file.suffix])

    return Route(path, endpoint)


def _file_routes() -> list[Route]:
    bokeh, own = find_spec("bokeh"), Path(__file__).parent / "static"  # importing Bokeh would take a second
    scripts = Path(bokeh.origin).parent / "server" / "static" / "js" if bokeh and bokeh.origin else None
    if scripts is None or not all((scripts / name).is_file() for name in _BOKEH_SCRIPTS):
        raise AvngError("the viewer needs Bokeh's JavaScript, which is not installed: pip install bokeh")
    files = [*(scripts / name for name in _BOKEH_SCRIPTS), *own.glob("*.js"), *own.glob("*.css")]
    return [_file_route("/", own / "index.html"), *(_file_route(f"/{file.name}", file) for file in files)]


def application(images: Sequence[ViewedImage], libraries: Sequence[Any], settings: AnalysisSettings) -> ASGIApp:
    """The web application that shows one image, or two. `libraries` are read, to lay over the first's spectra."""
    handlers = Handlers(images, libraries, settings)
    models: dict[Callable[[Any], Any], type[BaseModel]] = {
        handlers.description: EmptyRequest,
        handlers.bearings: EmptyRequest,
        handlers.patch: PatchRequest,
        handlers.ramp: RampRequest,
        handlers.pixel: PixelRequest,
        handlers.region: MarkRequest,
        handlers.libraries: EmptyRequest,
        handlers.picked: PickedRequest,
        handlers.kept: EmptyRequest,
        handlers.training: PickedRequest,
        handlers.save: SaveRequest,
    }
    routes = [_post_route(handler, model, handlers.start) for handler, model in models.items()]
    routes.append(_post_route(handlers.keep, KeepRequest, None))  # an earlier page of this image may still owe marks
    return guarded(Starlette(routes=[*routes, *_file_routes()]))
