"""The viewer's routes. A request names things only by their numbers, or by a key of a fixed table.

What the first picture does not need is imported when it is asked for.
"""

from __future__ import annotations

import base64
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from avng_dask.errors import AvngError, one_line
from avng_dask.report.colours import ramp
from avng_dask.viewer.image import ViewedImage
from avng_dask.viewer.patches import Patches
from avng_dask.viewer.pixels import PixelInspector, json_numbers
from avng_dask.viewer.server import guarded

if TYPE_CHECKING:
    from avng_dask.formats.libraries.library import Library

RAMPS = ("viridis", "gray", "magma", "cividis", "YlGn", "Blues", "RdBu_r", "turbo")
MAX_REQUEST_BYTES = 64 * 2**20
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_BYTES = "application/octet-stream"
_BOKEH_SCRIPTS = ("bokeh.min.js", "bokeh-api.min.js")

Count = Annotated[int, Field(ge=0, lt=2**31)]
Coordinate = Annotated[float, Field(gt=-1e9, lt=1e9)]
Text = Annotated[str, Field(max_length=200)]


class EmptyRequest(BaseModel):
    pass


class PatchRequest(BaseModel):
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
    corners: Annotated[list[tuple[Coordinate, Coordinate]], Field(min_length=1, max_length=10_000)]


class SaveRequest(BaseModel):
    format: Literal["csv", "sli", "geojson"]
    marks: Annotated[list[MarkRequest], Field(min_length=1)]


class PickedRequest(BaseModel):
    files: Annotated[dict[str, str], Field(min_length=1)]
    """Base64, by name."""


def _check_within(what: str, numbers: Sequence[int], counts: Sequence[int]) -> None:
    if any(number >= count for number, count in zip(numbers, counts, strict=True)):
        raise AvngError(f"the image has no such {what}")


class Handlers:
    """A method for each POST route, whose path is the method's name."""

    def __init__(self, viewed: ViewedImage, libraries: Sequence[Library]) -> None:
        self._viewed, self._frame = viewed, viewed.image.frame
        self._patches, self._pixels = Patches(viewed), PixelInspector(viewed)
        self._overlays = []
        if libraries:
            from avng_dask.viewer.libraries import overlay

            self._overlays = [overlay(library, viewed.spectra_cube()) for library in libraries]

    def description(self, _: EmptyRequest) -> dict[str, Any]:
        return self._viewed.described() | {"patch": self._patches.shape, "ramps": RAMPS}

    def patch(self, asked: PatchRequest) -> bytes:
        _check_within("variable", [asked.variable], [len(self._viewed.shown)])
        shown, window = self._viewed.shown[asked.variable], self._patches.window(asked.down, asked.across)
        _check_within("layer", [max(asked.layers)], [len(shown.order)])
        _check_within("patch", [span.start for span in window], self._frame.shape)
        return self._patches.read(shown, asked.layers, window, asked.stride).astype("<f4", copy=False).tobytes()

    def ramp(self, asked: RampRequest) -> bytes:
        return ramp(RAMPS[asked.number]).tobytes()

    def pixel(self, asked: PixelRequest) -> dict[str, Any]:
        _check_within("pixel", (asked.row, asked.column), self._frame.shape)
        return self._pixels.describe(asked.row, asked.column)

    def region(self, asked: MarkRequest) -> dict[str, Any]:
        from avng_dask.viewer.marks import Mark

        mark = Mark.of(asked.name, asked.label, asked.corners, self._frame)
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

        files = {name: base64.b64decode(text) for name, text in asked.files.items()}
        return overlay(library_of_files(files), self._viewed.spectra_cube())

    def save(self, asked: SaveRequest) -> bytes:
        from avng_dask.viewer.marks import WRITERS, Mark

        marks = []
        for number, each in enumerate(asked.marks, 1):
            name, label = (" ".join(text.split()) for text in (each.name, each.label))
            marks.append(Mark.of(name or f"mark {number}", label, each.corners, self._frame))
        return WRITERS[asked.format](self._viewed, marks)


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_REQUEST_BYTES:
            raise AvngError("that is too large for the page; give it to `avng view` with --library")
    return bytes(body) or b"{}"


def _post_route(handler: Callable[[Any], Any], model: type[BaseModel]) -> Route:
    """Validates the body as `model` for `handler`. Its failure is sent with status 200, for the page to show."""

    def respond(body: bytes) -> Response:
        result = handler(model.model_validate_json(body))
        return Response(result, media_type=_BYTES) if isinstance(result, bytes) else JSONResponse(result)

    async def endpoint(request: Request) -> Response:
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


def application(viewed: ViewedImage, libraries: Sequence[Library]) -> ASGIApp:
    """The web application that shows `viewed`, with `libraries` to lay over its spectra."""
    handlers = Handlers(viewed, libraries)
    routes = [
        _post_route(handlers.description, EmptyRequest),
        _post_route(handlers.patch, PatchRequest),
        _post_route(handlers.ramp, RampRequest),
        _post_route(handlers.pixel, PixelRequest),
        _post_route(handlers.region, MarkRequest),
        _post_route(handlers.libraries, EmptyRequest),
        _post_route(handlers.picked, PickedRequest),
        _post_route(handlers.save, SaveRequest),
    ]
    return guarded(Starlette(routes=[*routes, *_file_routes()]))
