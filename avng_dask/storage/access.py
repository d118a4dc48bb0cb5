"""How each store is reached: a bucket as the variable AVNG_BUCKETS says, and a web server with a login in .netrc.

AVNG_BUCKETS names profiles, and never holds a key.
"""

from __future__ import annotations

import netrc
import os
import re
from dataclasses import dataclass, replace
from functools import cache

from avng_dask.errors import RefusedError

VARIABLE = "AVNG_BUCKETS"

ANY_HOST = "default"
"""The entry of .netrc that other libraries send to every host. We never send it."""

_PLACE = re.compile(r"(s3a?|gc?s|abfss?|az)://[^/:]+(/.*)?")
_ADDRESS = re.compile(r"https?://[^@?#]+")
_CHOICES = "anonymous, requester-pays, profile=NAME, region=NAME, endpoint=URL or web=URL"


@dataclass(frozen=True)
class Access:
    place: str = ""
    """The bucket or prefix that this is for."""
    anonymous: bool = False
    requester_pays: bool = False
    profile: str | None = None
    region: str | None = None
    endpoint: str | None = None
    web: str | None = None
    """Where a browser finds `place`."""


def access_to(url: str) -> Access:
    """The entry for the longest prefix of `url`."""
    entries = _parse(os.environ.get(VARIABLE, ""))
    matching = [entry for entry in entries if f"{url}/".startswith(f"{entry.place}/")]
    return max(matching, key=lambda entry: len(entry.place), default=Access())


def netrc_logins() -> dict[str, tuple[str, str]]:
    """The user and password of each entry in .netrc, by its host in lower case. A file that is unreadable has none."""
    files = [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]
    file = next(filter(os.path.exists, map(os.path.expanduser, files)), os.devnull)
    try:
        entries = netrc.netrc(file).hosts
    except (netrc.NetrcParseError, OSError, UnicodeError):
        return {}
    return {
        host.lower(): (user or account or "", password or "") for host, (user, account, password) in entries.items()
    }


@cache
def _parse(text: str) -> list[Access]:
    entries = [entry.split() for entry in re.split(r"[;\n]", text) if entry.strip()]
    return [_entry(number, *words) for number, words in enumerate(entries, 1)]


def _entry(number: int, place: str, *options: str) -> Access:
    def fault(cause: str) -> RefusedError:
        return RefusedError(f"{VARIABLE}, entry {number}: {cause}")  # never its text, where a key may have strayed

    if not _PLACE.fullmatch(place):
        raise fault("it must start with a bucket or prefix, such as s3://bucket")
    access = Access(place.rstrip("/"))
    for option in options:
        match option.split("=", 1):
            case ["anonymous"]:
                access = replace(access, anonymous=True)
            case ["requester-pays"]:
                access = replace(access, requester_pays=True)
            case ["profile", name] if name:
                access = replace(access, profile=name)
            case ["region", name] if name:
                access = replace(access, region=name)
            case ["endpoint", address] if _ADDRESS.fullmatch(address):
                access = replace(access, endpoint=address.rstrip("/"))
            case ["web", address] if _ADDRESS.fullmatch(address):
                access = replace(access, web=address.rstrip("/"))
            case _:
                raise fault(f"each option must be {_CHOICES}, with no login in a URL")
    if access.anonymous and (access.profile or access.requester_pays):
        raise fault("anonymous goes with neither a profile nor requester-pays")
    if not place.startswith("s3") and (access.profile or access.region or access.endpoint):
        raise fault("profile, region and endpoint are for S3 alone")
    return access
