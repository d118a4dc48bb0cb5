"""Google Cloud Storage and Azure Blob Storage, through the fsspec packages that their extras install."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from http import HTTPStatus
from typing import IO, Any
from urllib.parse import quote

from avng_dask.errors import RefusedError, StoreError
from avng_dask.storage.access import ANY_HOST, Access, netrc_logins
from avng_dask.storage.backend import (
    COPY_BYTES,
    Backend,
    Entry,
    Listing,
    Ranges,
    RemoteFile,
    Span,
    absent,
    content_type,
    failed,
    refused,
)

_REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


def _entry(info: Mapping[str, Any]) -> Entry:
    return Entry(int(info["size"]), str(info.get("generation") or info.get("etag") or "").strip('"'))


def _is_file(info: Mapping[str, Any]) -> bool:
    return info["type"] == "file" and not info["name"].endswith("/")


def _status(error: BaseException | None) -> int | None:
    """Of the reply behind an error, which these packages may wrap in another."""
    if error is None:
        return None
    if str(error).startswith("Forbidden"):  # gcsfs keeps no status for it
        return HTTPStatus.FORBIDDEN
    status = getattr(error, "status_code", None) or getattr(error, "code", None)
    return status if isinstance(status, int) else _status(error.__cause__)


class _Cloud(Backend):
    def __init__(self, access: Access) -> None:
        self._access = access

    def _path(self, url: str) -> str:
        """Bucket or container, and name."""
        return url.split("://", 1)[1]

    @abstractmethod
    def _typed(self, url: str) -> dict[str, Any]:
        """The arguments that give an upload its Content-Type."""

    @contextlib.contextmanager
    def _asking(self, url: str, action: str) -> Iterator[None]:
        """An error's own text is left out: it can hold a signed address."""
        try:
            yield
        except StoreError:
            raise
        except Exception as error:
            status = _status(error)
            if isinstance(error, FileNotFoundError) or status == HTTPStatus.NOT_FOUND:
                raise (refused(url, action, "no such bucket") if action == "write" else absent(url)) from None
            if status in _REFUSALS:
                raise refused(url, action, f"the store answered {status}") from None
            raise failed(url, action, f"the store answered {status}" if status else type(error).__name__) from None

    def entry(self, url: str) -> Entry | None:
        if "/" not in self._path(url):
            return None
        with contextlib.suppress(FileNotFoundError), self._asking(url, "read"):
            info = self.fs.info(self._path(url))
            return _entry(info) if _is_file(info) else None
        return None

    def _below(self, url: str, *, at_any_depth: bool) -> dict[str, Mapping[str, Any]]:
        root = f"{self._path(url)}/"
        with contextlib.suppress(FileNotFoundError), self._asking(url, "list"):
            found = self.fs.find(root, detail=True).values() if at_any_depth else self.fs.ls(root, detail=True)
            inside = (info for info in found if info["name"].startswith(root) and info["name"] != root)
            return {info["name"].removeprefix(root).rstrip("/"): info for info in inside}
        return {}

    def children(self, url: str) -> Listing:
        found = self._below(url, at_any_depth=False)
        files = {name: _entry(info) for name, info in found.items() if _is_file(info)}
        return Listing(files, [name for name in found if name not in files])

    def files(self, url: str, depth: int | None) -> dict[str, Entry]:
        if depth is not None:
            return super().files(url, depth)
        return {name: _entry(info) for name, info in self._below(url, at_any_depth=True).items() if _is_file(info)}

    def read(self, url: str, span: Span | None = None) -> bytes:
        limits = {"start": span.start, "end": span.stop} if span else {}
        with self._asking(url, "read"):
            return self.fs.cat_file(self._path(url), **limits)

    def open(self, url: str) -> IO[bytes]:
        return RemoteFile(Ranges(self, url))

    def write(self, url: str, content: bytes | IO[bytes]) -> None:
        if isinstance(content, bytes):
            with self._asking(url, "write"):
                self.fs.pipe_file(self._path(url), content, **self._typed(url))
            return
        # An fsspec file would store what it had been given when its source failed.
        with tempfile.NamedTemporaryFile(prefix="avng-") as whole:
            shutil.copyfileobj(content, whole, COPY_BYTES)
            whole.flush()
            with self._asking(url, "write"):
                self.fs.put_file(whole.name, self._path(url), **self._typed(url))

    def remove(self, url: str) -> None:
        with self._asking(url, "delete"):
            self.fs.rm_file(self._path(url))


class Google(_Cloud):
    @property
    def fs(self) -> Any:
        from gcsfs.core import GCSFileSystem  # the package's default class also calls a second, gRPC service

        emulator = os.environ.get("STORAGE_EMULATOR_HOST")
        return GCSFileSystem(
            token="anon" if self._access.anonymous or emulator else None,
            endpoint_url=emulator,
            requester_pays=self._access.requester_pays,
            use_listings_cache=False,
        )

    def _typed(self, url: str) -> dict[str, Any]:
        return {"content_type": content_type(url)}

    def browser_address(self, url: str) -> str:
        return f"https://storage.cloud.google.com/{quote(self._path(url))}"


class Azure(_Cloud):
    def __init__(self, access: Access, url: str) -> None:
        super().__init__(access)
        named = re.search(r"://[^/@]+@(\w+)\.", url)
        self._connection = os.environ.get("AZURE_STORAGE_CONNECTION_STRING")
        connected = re.search(r"AccountName=(\w+)", self._connection or "")
        if named and connected and named[1] != connected[1]:
            raise RefusedError(f"{url}: AZURE_STORAGE_CONNECTION_STRING is for another account")
        found = named or connected
        self._account = found[1] if found else os.environ.get("AZURE_STORAGE_ACCOUNT_NAME")
        if not (self._account or self._connection):
            raise RefusedError(f"{url}: name the account, as in abfss://container@account.dfs.core.windows.net")
        if ANY_HOST in netrc_logins():  # adlfs has no way to tell its HTTP client to ignore the file
            advice = "remove that entry, or let NETRC name an empty file"
            raise RefusedError(f"{url}: Azure's client would send it the default login in .netrc; {advice}")

    @property
    def fs(self) -> Any:
        from adlfs import AzureBlobFileSystem

        return AzureBlobFileSystem(
            account_name=self._account,
            connection_string=self._connection,
            anon=self._access.anonymous,
            use_listings_cache=False,
        )

    def _path(self, url: str) -> str:
        return re.sub(r"^([^/@]+)@[^/]+", r"\1", super()._path(url))

    def _typed(self, url: str) -> dict[str, Any]:
        from azure.storage.blob import ContentSettings

        return {"content_settings": ContentSettings(content_type=content_type(url))}

    def browser_address(self, url: str) -> str:
        return f"https://{self._account}.blob.core.windows.net/{quote(self._path(url))}"
