"""Large S3 transfers through obstore, which needs a third of s3fs's processor time and does not hold the GIL.

It is only a short cut. Its endpoint, region and keys are s3fs's, and whatever fails here is asked again of s3fs, whose
answer counts.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from fsspec.asyn import sync

if TYPE_CHECKING:
    from obstore.store import S3Credential, S3Store

LEAST_BYTES = 2**16
_MOST_FAILURES = 16  # in a row; by then it is plain that this store needs something that only s3fs knows
_KEYS_TRUSTED_FOR = timedelta(minutes=10)  # botocore hands out none that end sooner
_SILENCE, _WHOLE_REQUEST = timedelta(seconds=60), timedelta(minutes=30)
_PLAIN_NAME = re.compile(r"[\w=-][\w.=-]*", re.ASCII)  # obstore would tidy some other keys into those of other objects

_first_process: int | None = None


def _is_forked() -> bool:
    """obstore's threads are not copied into a forked process, which would wait for them for ever."""
    global _first_process
    _first_process = _first_process or os.getpid()
    return _first_process != os.getpid()


class Bulk:
    """For one bucket. Each transfer says whether it was made."""

    def __init__(self, fs: Any, bucket: str) -> None:
        self._fs, self._bucket = fs, bucket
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
        )

    def _attempt(self, key: str, size: int, transfer: Callable[[S3Store], object]) -> bool:
        is_plain = all(map(_PLAIN_NAME.fullmatch, key.split("/")))
        if size < LEAST_BYTES or not is_plain or self._failures >= _MOST_FAILURES or _is_forked():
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
