"""Files on a web server, to read. A folder is the page of links that the server shows for it."""

from __future__ import annotations

import contextlib
import io
import os
import threading
import time
from collections.abc import Callable
from functools import cache
from html.parser import HTMLParser
from http import HTTPStatus
from typing import IO, Any
from urllib.parse import unquote, urljoin, urlsplit

import requests
import urllib3
from requests.auth import HTTPBasicAuth
from requests.cookies import RequestsCookieJar

from avng_dask.errors import AvngError, RefusedError, StoreError
from avng_dask.storage.access import ANY_HOST, netrc_logins
from avng_dask.storage.backend import (
    COPY_BYTES,
    Backend,
    Entry,
    Listing,
    Outcome,
    Ranges,
    RemoteFile,
    Span,
    absent,
    failed,
    in_parallel,
    refused,
)

RETRY_DELAYS_S = (0.5, 2)
MOST_LINKS = 200
"""Each file of a folder costs a request, because a page of links gives no exact sizes."""

MOST_SKIPPED_BYTES = 2**28
"""A server that ignores Range sends all that lies before each piece."""

_TIMEOUT_S = 60
_MOST_PAGE_BYTES = 2**23
_NOT_THERE = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
_REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
_LOST = (requests.RequestException, urllib3.exceptions.HTTPError)

_ADVICE = (
    "give a login for that machine in .netrc, "
    "or in AVNG_HTTP_HOSTS with AVNG_HTTP_TOKEN or AVNG_HTTP_USER and AVNG_HTTP_PASSWORD"
)

_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_own = threading.local()


def _with_login(request: requests.PreparedRequest) -> requests.PreparedRequest:
    """Each login goes only to the host that it names, and never over a network in the clear."""
    request.headers.pop("Authorization", None)
    address = urlsplit(str(request.url))
    if address.scheme != "https" and address.hostname not in _LOOPBACK:
        return request
    hosts = os.environ.get("AVNG_HTTP_HOSTS", "").lower().replace(",", " ").split()
    is_named = address.hostname in hosts or address.netloc in hosts
    if is_named and (token := os.environ.get("AVNG_HTTP_TOKEN", "").strip()):
        request.headers["Authorization"] = f"Bearer {token}"
    elif is_named and (user := os.environ.get("AVNG_HTTP_USER")):
        HTTPBasicAuth(user.encode(), os.environ.get("AVNG_HTTP_PASSWORD", "").encode())(request)
    elif address.hostname != ANY_HOST and (login := netrc_logins().get(str(address.hostname))):
        HTTPBasicAuth(*map(str.encode, login))(request)
    return request


class _Session(requests.Session):
    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        """Earthdata redirects to its login host and back, and then to a signed address that must get no login."""
        _with_login(prepared_request)


@cache
def _cookies() -> RequestsCookieJar:
    """Shared, so that a process logs in once and not once for each thread."""
    return RequestsCookieJar()


def _session() -> requests.Session:
    if not hasattr(_own, "session"):
        _own.session = _Session()
        _own.session.auth, _own.session.cookies = _with_login, _cookies()
        _own.session.headers["Accept-Encoding"] = "identity"  # sizes and ranges must be those of the file itself
    return _own.session


def _with_retries(url: str, action: str, request: Callable[[], Outcome]) -> Outcome:
    """The result of `request`. An error's own text is left out: after a redirect it can hold a signed address."""

    def attempt() -> Outcome:
        try:
            return request()
        except requests.exceptions.SSLError:
            raise refused(url, action, "the server's certificate is not trusted") from None
        except requests.TooManyRedirects:
            raise refused(url, action, f"it redirects without end; {_ADVICE}") from None
        except _LOST as error:
            raise failed(url, action, type(error).__name__) from None

    for delay in RETRY_DELAYS_S:
        try:
            return attempt()
        except RefusedError:
            raise
        except StoreError:
            time.sleep(delay)
    return attempt()


def _is_page(reply: requests.Response) -> bool:
    return reply.headers.get("Content-Type", "").startswith("text/html")


def _get(url: str, action: str, wanted: str | None = None) -> requests.Response:
    """Never HEAD, which an address signed for GET refuses. `wanted` is a range of bytes."""
    headers = {"Range": f"bytes={wanted}"} if wanted else {}
    reply = _session().get(url.replace("#", "%23"), headers=headers, stream=True, timeout=_TIMEOUT_S)
    status, asked, answered = reply.status_code, urlsplit(url), urlsplit(reply.url)
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return reply
    is_same_name = unquote(answered.path).rstrip("/").endswith(unquote(asked.path).rstrip("/").rpartition("/")[2])
    if status in _NOT_THERE:
        error: OSError = absent(url)
    elif status in _REFUSALS:
        error = refused(url, action, f"{answered.hostname} answered {status}; {_ADVICE}")
    elif not reply.ok:
        error = failed(url, action, f"{answered.hostname} answered {status}")
    elif _is_page(reply) and not is_same_name:
        error = refused(url, action, f"it leads to a page at {answered.hostname}; {_ADVICE}")
    elif _is_page(reply) and not url.endswith(("/", ".html", ".htm")):
        error = absent(url)  # a folder, or a page that says "not found"
    else:
        return reply
    reply.close()
    raise error


def _size(reply: requests.Response) -> int:
    total = reply.headers.get("Content-Range", "").rpartition("/")[2]
    if total.isdigit():
        return int(total)
    if reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return 0
    if reply.status_code == HTTPStatus.OK and reply.headers.get("Content-Length", "").isdigit():
        return int(reply.headers["Content-Length"])
    raise RefusedError(f"{urlsplit(reply.url).hostname}: does not give the size of its files; download them first")


def _get_from(url: str, start: int, last: int | None = None) -> requests.Response:
    """A reply whose next byte is `start`."""
    reply = _get(url, "read", f"{start}-{'' if last is None else last}")
    if reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        reply.close()
        raise failed(url, "read", "it is shorter than it was")
    if reply.status_code != HTTPStatus.PARTIAL_CONTENT:
        if start > MOST_SKIPPED_BYTES:
            reply.close()
            raise RefusedError(f"{url}: the server cannot send parts of a file; download it first")
        for skipped in range(0, start, COPY_BYTES):
            _exactly(url, reply, min(COPY_BYTES, start - skipped))
    return reply


def _exactly(url: str, reply: requests.Response, count: int) -> bytes:
    data = reply.raw.read(count)
    if len(data) != count:
        raise failed(url, "read", "the reply was cut off")
    return data


class _Download(Ranges):
    """Reading in order is one request, taken up again where it breaks."""

    _reply: requests.Response | None = None
    _next_byte: int | None = None

    def _fetch(self, span: Span) -> bytes:
        def piece() -> bytes:
            if self._reply is None or self._next_byte != span.start:
                self._hang_up()
                self._reply = _get_from(self._url, span.start)
            self._next_byte = None
            data = _exactly(self._url, self._reply, span.stop - span.start)
            self._next_byte = span.stop
            return data

        return _with_retries(self._url, "read", piece)

    def _hang_up(self) -> None:
        if self._reply is not None:
            self._reply.close()
        self._reply = None

    def close(self) -> None:
        self._hang_up()
        super().close()


class _Links(HTMLParser):
    """The names directly below a folder, as they are written in its addresses."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder
        self.names: set[str] = set()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        target = urljoin(self._folder, dict(attrs).get("href") or "") if tag == "a" else ""
        name = target.removeprefix(self._folder)
        if target.startswith(self._folder) and name.rstrip("/") and not set(name.rstrip("/")) & set("/?#"):
            self.names.add(name)


class Web(Backend):
    @property
    def fs(self) -> Any:
        import fsspec

        return fsspec.filesystem("https")

    def entry(self, url: str) -> Entry | None:
        def look() -> Entry:
            with _get(url, "read", "0-0") as reply:
                version = reply.headers.get("ETag") or reply.headers.get("Last-Modified", "")
                return Entry(_size(reply), version.strip('"'))

        with contextlib.suppress(FileNotFoundError):
            return _with_retries(url, "read", look)
        return None

    def _links(self, url: str) -> list[str]:
        def look() -> list[str]:
            with _get(f"{url}/", "list") as reply:
                links = _Links(reply.url)
                if _is_page(reply):
                    links.feed(_whole(reply, _MOST_PAGE_BYTES).decode(errors="replace"))
                return sorted(links.names)

        with contextlib.suppress(FileNotFoundError):
            return _with_retries(url, "list", look)
        return []

    def is_folder(self, url: str) -> bool:
        return self.entry(url) is None and bool(self._links(url))

    def folders(self, url: str) -> list[str]:
        return [name.rstrip("/") for name in self._links(url) if name.endswith("/")]

    def children(self, url: str) -> Listing:
        links = self._links(url)
        if len(links) > MOST_LINKS:
            raise RefusedError(f"{url}: has more than {MOST_LINKS} links; name a file")
        names = [name for name in links if not name.endswith("/")]
        entries = in_parallel(self.entry, [f"{url}/{name}" for name in names])
        files = {name: entry for name, entry in zip(names, entries, strict=True) if entry}
        return Listing(files, [name.rstrip("/") for name in links if name.endswith("/")])

    def read(self, url: str, span: Span | None = None) -> bytes:
        def fetch() -> bytes:
            if span is None:
                with _get(url, "read") as reply:
                    return reply.content
            with _get_from(url, span.start, span.stop - 1) as reply:
                return _exactly(url, reply, span.stop - span.start)

        return _with_retries(url, "read", fetch)

    def open(self, url: str) -> IO[bytes]:
        return RemoteFile(_Download(self, url))

    def check_writable(self, url: str) -> None:
        raise AvngError(f"{url}: a web address can only be read; give a folder or a bucket")

    def write(self, url: str, content: bytes | IO[bytes]) -> None:
        self.check_writable(url)

    def remove(self, url: str) -> None:
        self.check_writable(url)

    def browser_address(self, url: str) -> str:
        return requests.utils.requote_uri(url)


def _whole(reply: requests.Response, limit: int) -> bytes:
    page = io.BytesIO()
    for piece in reply.iter_content(io.DEFAULT_BUFFER_SIZE):
        page.write(piece)
        if page.tell() > limit:
            raise RefusedError(
                f"{urlsplit(reply.url).hostname}: its page of links is over {limit:,} bytes; name a file"
            )
    return page.getvalue()
