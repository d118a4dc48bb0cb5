"""S3 and its likes. Looking and listing use S3's own calls, because s3fs takes their errors for absences."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache, partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import botocore.exceptions
import botocore.session
import numpy as np
import s3fs
from fsspec.asyn import sync

from avng_dask.errors import RefusedError, StoreError
from avng_dask.storage.access import VARIABLE, Access, access_to
from avng_dask.storage.backend import (
    Backend,
    Entry,
    Listing,
    Ranges,
    RemoteFile,
    Span,
    Upload,
    absent,
    content_type,
    failed,
    refused,
)

if TYPE_CHECKING:
    from obstore.store import S3Credential, S3Store

PART_BYTES = 2**25
"""S3 takes 10,000 parts, so an object may reach 335 GB."""

_PARTS_AT_ONCE = 3

_TRIES = 2
"""s3fs's tries, each of which holds botocore's own."""

_KEYLESS_S = 300
"""For how long "there are no keys" is believed. A machine's role may only have been slow to answer."""

_NOT_THERE = {"404", "NoSuchKey"}
_SET_UP_FAULTS = (
    botocore.exceptions.NoCredentialsError,
    botocore.exceptions.PartialCredentialsError,
    botocore.exceptions.ProfileNotFound,
    botocore.exceptions.ConfigParseError,
    botocore.exceptions.ParamValidationError,
)

_KMS_METHODS = ("aws:kms", "aws:kms:dsse")
_YES = ("1", "true", "on", "yes", "y")

LEAST_BULK_BYTES = 2**16
"""A transfer of this size or more is first tried with obstore."""

MOST_BULK_FAILURES = 16
"""In a row. By then it is plain that this store needs something that only s3fs knows."""

_KEYS_TRUSTED_FOR = timedelta(minutes=10)  # botocore hands out none that end sooner
_SILENCE, _WHOLE_REQUEST = timedelta(seconds=60), timedelta(minutes=30)
_PLAIN_NAME = re.compile(r"[\w=-][\w.=-]*", re.ASCII)  # obstore would tidy some other keys into those of other objects

_first_process: int | None = None


def s3_backend(access: Access) -> S3:
    """One client for each way of access, until the process or its AWS variables change."""
    environment = tuple((name, os.environ.get(name)) for name in os.environ if name.startswith("AWS_"))
    backend = _cached(access, environment, os.getpid())
    if backend.is_keyless and time.monotonic() - backend.made > _KEYLESS_S:
        _cached.cache_clear()
    return backend


@lru_cache(32)
def _cached(access: Access, _environment: object, _process: int) -> S3:
    return S3(access)


def region_of(access: Access) -> str | None:
    """The first that is set: the bucket's own, its profile's, AWS_REGION, AWS_DEFAULT_REGION, the usual profile's.

    botocore alone ignores AWS_REGION, and prefers AWS_DEFAULT_REGION even to a profile that is named for the bucket.
    """
    session = botocore.session.Session(profile=access.profile)
    own = access.region or (access.profile and session.get_scoped_config().get("region"))
    return own or os.environ.get("AWS_REGION") or session.get_config_variable("region")


class _Encryption(NamedTuple):
    """How the store is to encrypt what we write. The variables are those that obstore would read by itself."""

    method: str | None
    kms_key: str | None
    uses_bucket_key: bool | None

    @classmethod
    def from_environment(cls) -> _Encryption:
        key, bucket_key = os.environ.get("AWS_SSE_KMS_KEY_ID") or None, os.environ.get("AWS_SSE_BUCKET_KEY_ENABLED")
        method = os.environ.get("AWS_SERVER_SIDE_ENCRYPTION") or (_KMS_METHODS[0] if key else None)
        return cls(method, key, bucket_key.lower() in _YES if bucket_key and method in _KMS_METHODS else None)

    def check(self) -> None:
        """Raises rather than let an object be stored otherwise than was asked."""
        allowed = _KMS_METHODS if self.kms_key else ("AES256", *_KMS_METHODS)
        if self.method not in (None, *allowed):
            with_key = " with AWS_SSE_KMS_KEY_ID" if self.kms_key else ""
            raise RefusedError(f"AWS_SERVER_SIDE_ENCRYPTION must be one of {', '.join(allowed)}{with_key}")
        if os.environ.get("AWS_SSE_CUSTOMER_KEY_BASE64"):
            raise RefusedError("AWS_SSE_CUSTOMER_KEY_BASE64: a customer's key cannot be used; give AWS_SSE_KMS_KEY_ID")

    def named(self, *names: str) -> dict[str, Any]:
        """The fields that are set, under a client's own names for them."""
        return {name: value for name, value in zip(names, self, strict=True) if value is not None}


def _split(url: str) -> tuple[str, str]:
    bucket, _, key = url.split("://", 1)[1].partition("/")
    return bucket, key


def _folder_prefix(url: str) -> str:
    _, key = _split(url)
    return f"{key}/" if key else ""


def _listed(page: dict[str, Any], prefix: str) -> dict[str, Entry]:
    """Consoles mark a folder with an empty object whose name ends in a slash."""
    objects = (found for found in page.get("Contents", ()) if not found["Key"].endswith("/"))
    return {found["Key"].removeprefix(prefix): Entry(found["Size"], found["ETag"].strip('"')) for found in objects}


def _is_forked() -> bool:
    """obstore's threads are not copied into a forked process, which would wait for them for ever."""
    global _first_process
    _first_process = _first_process or os.getpid()
    return _first_process != os.getpid()


class _Bulk:
    """One bucket's large transfers through obstore, which needs a third of s3fs's processor time and not the GIL.

    It is only a short cut, and each transfer returns whether it was made. Its endpoint, region and keys are s3fs's, and
    whatever fails here is asked again of s3fs, whose answer counts.
    """

    def __init__(self, fs: Any, bucket: str, encryption: _Encryption) -> None:
        self._fs, self._bucket, self._encryption = fs, bucket, encryption
        self._store: S3Store | None = None
        self._failures = 0

    def _keys(self) -> S3Credential:
        async def frozen() -> Any:
            return await (await self._fs.session.get_credentials()).get_frozen_credentials()

        keys, until = sync(self._fs.loop, frozen), datetime.now(UTC) + _KEYS_TRUSTED_FOR
        return {
            "access_key_id": keys.access_key,
            "secret_access_key": keys.secret_key,
            "token": keys.token,
            "expires_at": until,
        }

    def _connect(self) -> S3Store:
        """All is stated, or obstore would take it from the environment, which may be meant for another bucket."""
        from obstore.store import S3Store

        client = self._fs.s3.meta
        return S3Store(
            self._bucket,
            endpoint=client.endpoint_url,
            aws_endpoint_url_s3=client.endpoint_url,
            region="us-east-1" if client.region_name in (None, "aws-global") else client.region_name,
            virtual_hosted_style_request=False,
            skip_signature=self._fs.anon,
            request_payer=bool(self._fs.req_kw),
            credential_provider=self._keys,
            client_options={"allow_http": True, "read_timeout": _SILENCE, "timeout": _WHOLE_REQUEST},
            retry_config={"max_retries": 0},
            **self._encryption.named("server_side_encryption", "sse_kms_key_id", "sse_bucket_key_enabled"),
        )

    def _attempt(self, key: str, size: int, transfer: Callable[[S3Store], object]) -> bool:
        is_plain = all(map(_PLAIN_NAME.fullmatch, key.split("/")))
        if size < LEAST_BULK_BYTES or not is_plain or self._failures >= MOST_BULK_FAILURES or _is_forked():
            return False
        try:
            self._store = self._store or self._connect()
            transfer(self._store)
        except Exception:
            self._failures += 1
            return False
        self._failures = 0
        return True

    def read_into(self, key: str, start: int, target: np.ndarray) -> bool:
        def transfer(store: S3Store) -> None:
            data: Any = store.get_range(key, start=start, length=len(target))
            target[:] = np.frombuffer(data, np.uint8).reshape(target.shape)  # raises if the object ends sooner

        return self._attempt(key, len(target), transfer)

    def write(self, key: str, content: bytes, kind: str) -> bool:
        def transfer(store: S3Store) -> None:
            store.put(key, content, attributes={"Content-Type": kind}, use_multipart=False)

        return self._attempt(key, len(content), transfer)


@dataclass(frozen=True)
class _Multipart(Upload):
    url: str
    identity: str

    def _put(self, method: str, **arguments: Any) -> dict[str, Any]:
        return s3_backend(access_to(self.url))._put(method, self.url, UploadId=self.identity, **arguments)

    def send(self, number: int, content: bytes) -> str:
        return str(self._put("upload_part", PartNumber=number, Body=content)["ETag"])

    def complete(self, receipts: Iterable[str]) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(receipts, 1)]
        self._put("complete_multipart_upload", MultipartUpload={"Parts": parts})

    def abandon(self) -> None:
        with contextlib.suppress(StoreError):
            self._put("abort_multipart_upload")


class S3(Backend):
    range_bytes = 2**24

    def __init__(self, access: Access) -> None:
        self._access, self.made = access, time.monotonic()
        self.is_keyless = False
        self._encryption = _Encryption.from_environment()
        self._bulks: dict[str, _Bulk] = {}

    @cached_property
    def _endpoint(self) -> str | None:
        """A named profile's own comes before the environment's, which is for every other bucket."""
        own = self._access.endpoint
        if self._access.profile and not own:
            own = botocore.session.Session(profile=self._access.profile).get_scoped_config().get("endpoint_url")
        return own or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")

    @cached_property
    def fs(self) -> Any:
        import fsspec.config

        access, own = self._access, fsspec.config.conf.get("s3", {})
        if not (access.anonymous or access.profile or own or "AWS_ACCESS_KEY_ID" in os.environ):
            self.is_keyless = botocore.session.Session().get_credentials() is None
        client = dict(own.get("client_kwargs", {}))
        if access.region or access.profile or not (own.get("profile") or "region_name" in client):
            client["region_name"] = region_of(access) or client.get("region_name")
        encryption = self._encryption.named("ServerSideEncryption", "SSEKMSKeyId", "BucketKeyEnabled")
        chosen = {
            "anon": access.anonymous or self.is_keyless,
            "requester_pays": access.requester_pays,
            "profile": access.profile,
            "endpoint_url": self._endpoint if access.endpoint or access.profile else None,
            "client_kwargs": client,
            # s3fs adds these to every call that takes them: a put, a copy, and the start of an upload in parts.
            "s3_additional_kwargs": own.get("s3_additional_kwargs", {}) | encryption,
        }
        fs = s3fs.S3FileSystem(
            use_listings_cache=False,  # it would hide what other processes write
            skip_instance_cache=True,
            max_concurrency=1,  # or each read first asks for the size, and may join parts of two versions
            **{name: value for name, value in chosen.items() if value},
        )
        fs.retries = _TRIES
        return fs

    def _bulk(self, url: str) -> _Bulk | None:
        """None where fsspec is configured for S3: obstore would pass over that, and over any encryption it asks for."""
        import fsspec.config

        if fsspec.config.conf.get("s3") or fsspec.config.conf.get("s3a"):
            return None
        bucket, _ = _split(url)
        return self._bulks.get(bucket) or self._bulks.setdefault(bucket, _Bulk(self.fs, bucket, self._encryption))

    @contextlib.contextmanager
    def _asking(self, url: str, action: str, right: str) -> Iterator[None]:
        """Of a reply only the code is repeated: its text can hold a key's id or a signature."""
        try:
            yield
        except StoreError:
            raise
        except _SET_UP_FAULTS as error:
            raise refused(url, action, str(error)) from None
        except Exception as error:
            reply = getattr(error.__cause__ or error.__context__, "response", None)
            code = reply.get("Error", {}).get("Code") if isinstance(reply, dict) else None
            if code in _NOT_THERE and action == "read":
                raise absent(url) from None
            if code == "NoSuchBucket":
                raise RefusedError(f"s3://{_split(url)[0]}: no such bucket") from None
            if isinstance(error, PermissionError) and code:
                raise refused(url, action, f"{right} was answered with {code}{self._advice}") from None
            raise failed(url, action, f"the store answered {code}" if code else type(error).__name__) from None

    @property
    def _advice(self) -> str:
        if self.is_keyless or self._access.anonymous:
            return "; the request had no keys"
        return "" if self._access.place else f"; {VARIABLE} can give this bucket other keys, none, or requester-pays"

    def _call(self, method: str, url: str, **arguments: Any) -> dict[str, Any]:
        payer = {"RequestPayer": "requester"} if self._access.requester_pays else {}
        return self.fs.call_s3(method, Bucket=_split(url)[0], **payer, **arguments)

    def _page(self, url: str, prefix: str, **options: Any) -> dict[str, Any]:
        with self._asking(url, "list", "s3:ListBucket"):
            return self._call("list_objects_v2", url, Prefix=prefix, **options)

    def _pages(self, url: str, prefix: str, **options: Any) -> Iterator[dict[str, Any]]:
        page = self._page(url, prefix, **options)
        yield page
        while page["IsTruncated"]:
            page = self._page(url, prefix, ContinuationToken=page["NextContinuationToken"], **options)
            yield page

    def _is_shown_absent(self, url: str) -> bool:
        """S3 answers 403 for a missing key unless the whole bucket may be listed, so a narrower listing must tell."""
        _, key = _split(url)
        with contextlib.suppress(RefusedError):
            first = self._page(url, key, MaxKeys=1).get("Contents", ())
            return all(found["Key"] != key for found in first)
        with contextlib.suppress(RefusedError):  # a policy for "prefix/*" leaves out the prefix's own name
            return self.is_folder(url)
        return False

    def entry(self, url: str) -> Entry | None:
        _, key = _split(url)
        if not key:
            return None
        try:
            with self._asking(url, "read", "s3:GetObject"):
                head = self._call("head_object", url, Key=key)
        except FileNotFoundError:
            return None
        except RefusedError:
            if self._is_shown_absent(url):
                return None
            raise
        return Entry(head["ContentLength"], head.get("ETag", "").strip('"'))

    def is_folder(self, url: str) -> bool:
        page = self._page(url, _folder_prefix(url), Delimiter="/", MaxKeys=1)
        return bool(page.get("Contents") or page.get("CommonPrefixes") or not _folder_prefix(url))

    def children(self, url: str, start: str = "") -> Listing:
        prefix, listing = _folder_prefix(url), Listing({}, [])
        for page in self._pages(url, prefix + start, Delimiter="/"):
            listing.files.update(_listed(page, prefix))
            names = (found["Prefix"].removeprefix(prefix).rstrip("/") for found in page.get("CommonPrefixes", ()))
            listing.folders.extend(filter(None, names))
        return listing

    def folders_starting(self, url: str, start: str) -> list[str]:
        return self.children(url, start).folders

    def files(self, url: str, depth: int | None) -> dict[str, Entry]:
        return self.files_starting(url, "") if depth is None else super().files(url, depth)

    def files_starting(self, url: str, start: str) -> dict[str, Entry]:
        prefix = _folder_prefix(url)
        pages = self._pages(url, prefix + start)
        return {name: entry for page in pages for name, entry in _listed(page, prefix).items()}

    def read(self, url: str, span: Span | None = None) -> bytes:
        limits = {"start": span.start, "end": span.stop} if span else {}
        try:
            with self._asking(url, "read", "s3:GetObject"):
                return self.fs.cat_file(url, **limits)
        except RefusedError:
            if self._is_shown_absent(url):
                raise absent(url) from None
            raise

    def read_into(self, url: str, start: int, target: np.ndarray) -> int:
        with self._asking(url, "read", "s3:GetObject"):
            if (bulk := self._bulk(url)) and bulk.read_into(_split(url)[1], start, target):
                return len(target)
        return super().read_into(url, start, target)

    def open(self, url: str) -> IO[bytes]:
        return RemoteFile(Ranges(self, url))

    def _put(self, method: str, url: str, **arguments: Any) -> dict[str, Any]:
        with self._asking(url, "write", "s3:PutObject"):
            return self._call(method, url, Key=_split(url)[1], **arguments)

    def write(self, url: str, content: bytes | IO[bytes]) -> None:
        self._encryption.check()
        if isinstance(content, bytes):
            self._write_whole(url, content)
            return
        parts = iter(partial(content.read, PART_BYTES), b"")
        first = list(itertools.islice(parts, 2))
        if len(first) > 1:
            self._write_parts(url, itertools.chain(first, parts))
        else:
            self.write(url, b"".join(first))

    def _write_whole(self, url: str, content: bytes) -> None:
        with self._asking(url, "write", "s3:PutObject"):
            if (bulk := self._bulk(url)) and bulk.write(_split(url)[1], content, content_type(url)):
                return
        self._put("put_object", url, Body=content, ContentType=content_type(url))

    def _write_parts(self, url: str, parts: Iterator[bytes]) -> None:
        """s3fs's own file would store what it had been given when its source failed."""
        upload, receipts, sending = self.begin_upload(url), [], deque[Future[str]]()
        try:
            with ThreadPoolExecutor(_PARTS_AT_ONCE) as pool:
                for number, part in enumerate(parts, 1):
                    sending.append(pool.submit(upload.send, number, part))
                    if len(sending) == _PARTS_AT_ONCE:
                        receipts.append(sending.popleft().result())
                receipts += [each.result() for each in sending]
            upload.complete(receipts)
        except BaseException:
            upload.abandon()
            raise

    def begin_upload(self, url: str) -> Upload:
        self._encryption.check()
        return _Multipart(url, self._put("create_multipart_upload", url, ContentType=content_type(url))["UploadId"])

    def copy(self, url: str, target: str) -> bool:
        self._encryption.check()
        bucket, key = _split(url)
        self._put("copy_object", target, CopySource={"Bucket": bucket, "Key": key})
        return True

    def remove(self, url: str) -> None:
        with self._asking(url, "delete", "s3:DeleteObject"):
            self._call("delete_object", url, Key=_split(url)[1])

    def check_writable(self, url: str) -> None:
        """A listing of the prefix shows that the bucket is there. HeadBucket needs the right to list all of it."""
        self._encryption.check()
        self.is_folder(url)

    def browser_address(self, url: str) -> str:
        bucket, key = _split(url)
        if self._endpoint:
            without_login = re.sub(r"(?<=://)[^/]*@", "", self._endpoint.rstrip("/"))
            return f"{without_login}/{bucket}/{quote(key)}"
        return f"https://s3.console.aws.amazon.com/s3/object/{bucket}?prefix={quote(key)}"
