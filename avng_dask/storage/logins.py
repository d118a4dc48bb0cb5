"""Logins for web servers. Each goes only to the host that it names, and never over a network in the clear."""

from __future__ import annotations

import os
import threading
from functools import cache
from urllib.parse import urlsplit

import requests
from requests.auth import HTTPBasicAuth
from requests.cookies import RequestsCookieJar
from requests.utils import get_netrc_auth

ADVICE = "give a login in .netrc, or in AVNG_HTTP_HOSTS with AVNG_HTTP_TOKEN or AVNG_HTTP_USER and AVNG_HTTP_PASSWORD"

_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_own = threading.local()


def _with_login(request: requests.PreparedRequest) -> requests.PreparedRequest:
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
    elif login := get_netrc_auth(str(request.url)):
        HTTPBasicAuth(*login)(request)
    return request


class _Session(requests.Session):
    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        """Earthdata redirects to its login host and back, and then to a signed address that must get no login."""
        _with_login(prepared_request)


@cache
def _cookies() -> RequestsCookieJar:
    """Shared, so that a process logs in once and not once for each thread."""
    return RequestsCookieJar()


def session() -> requests.Session:
    if not hasattr(_own, "session"):
        _own.session = _Session()
        _own.session.auth, _own.session.cookies = _with_login, _cookies()
        _own.session.headers["Accept-Encoding"] = "identity"  # sizes and ranges must be those of the file itself
    return _own.session
