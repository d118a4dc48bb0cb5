"""Which URLs are taken, and the backend for each. A backend's packages are imported only when it is used."""

from __future__ import annotations

import re
from importlib.util import find_spec
from typing import NamedTuple

from avng_dask.errors import AvngError
from avng_dask.storage.access import access_to
from avng_dask.storage.backend import Backend
from avng_dask.storage.disk import Disk

_S3, _GOOGLE, _AZURE, _WEB = ("s3", "s3a"), ("gs", "gcs"), ("abfss", "abfs", "az"), ("https", "http")

_CREDENTIALS = re.compile(r"://[^/:]+:[^@]*@|://[^/]*@|\?.*(signature|token|sig|key)\w*=", re.I)
_AZURE_ACCOUNT = re.compile(r"(?<=://)[a-z0-9$-]+@(?=[a-z0-9]+\.(dfs|blob)\.core\.windows\.net(/|$))")
_DISK = Disk()


class _Extra(NamedTuple):
    name: str
    module: str


_EXTRAS = dict.fromkeys(_GOOGLE, _Extra("gcs", "gcsfs")) | dict.fromkeys(_AZURE, _Extra("azure", "adlfs"))


def check_url(url: str) -> None:
    scheme, rest = url.split("://", 1)
    if _CREDENTIALS.search(_AZURE_ACCOUNT.sub("", url) if scheme in _AZURE else url):
        raise AvngError("a URL holds credentials: give them in the environment, as in AWS_ACCESS_KEY_ID")
    if scheme not in (*_S3, *_GOOGLE, *_AZURE, *_WEB):
        raise AvngError(f"{url}: give a path, or a URL that starts with s3://, gs://, abfss:// or https://")
    if not rest.split("/")[0]:
        raise AvngError(f"{url}: names no bucket or host")
    if scheme in _WEB and "?" in rest:
        raise AvngError(f"{url.split('?')[0]}: give the file's own address, with no query after it")
    if (extra := _EXTRAS.get(scheme)) and not find_spec(extra.module):
        raise AvngError(f'{url}: {scheme}:// needs an extra: pip install "avng-dask[{extra.name}]"')


def backend_for(url: str) -> Backend:
    scheme, is_url, _ = url.partition("://")
    if not is_url:
        return _DISK
    if scheme in _S3:
        from avng_dask.storage.s3 import s3_backend

        return s3_backend(access_to(url))
    if scheme in _WEB:
        from avng_dask.storage.web import Web

        return Web()
    from avng_dask.storage.clouds import Azure, Google

    check_url(url)  # a worker may lack the extra
    return Google(access_to(url)) if scheme in _GOOGLE else Azure(access_to(url), url)
