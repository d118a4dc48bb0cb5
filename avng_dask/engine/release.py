"""Keeps workers that run other code from computing under our run key. Dask compares only its own packages."""

from __future__ import annotations

import hashlib
import importlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from avng_dask.errors import PassingError
from avng_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_PACKAGE = Path(__file__).parents[1]


def _content_hash() -> str:
    """Of all the package's code and tables, since two builds may carry one version number."""
    digest = hashlib.sha256()
    names = sorted(
        file.relative_to(_PACKAGE).as_posix() for kind in ("py", "npz") for file in _PACKAGE.rglob(f"*.{kind}")
    )
    for name in names:
        if "/." not in f"/{name}":  # editors and notebooks leave hidden copies
            content = (_PACKAGE / name).read_bytes()
            digest.update(name.encode())
            digest.update(content.replace(b"\r\n", b"\n") if name.endswith(".py") else content)
    return digest.hexdigest()[:12]


IDENTITY = f"avng-dask {__version__} (code {_content_hash()})"
"""Taken at import, so that files upgraded under a running worker do not vouch for what it has loaded."""


def _release_check() -> Callable[[], str | None]:
    """A function that says how the release where it runs differs from this one, or returns None.

    Nested functions travel whole. One at the top of a module would be looked up in the worker's own release.
    """
    ours, module = IDENTITY, __name__

    def difference() -> str | None:
        try:
            theirs = importlib.import_module(module).IDENTITY
        except ImportError:
            theirs = "an older avng-dask, or none"
        return None if theirs == ours else f"runs {theirs}, and this run needs {ours}; restart it with that release"

    return difference


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, refused by any worker of another release, however late it joined."""
    difference, packed = _release_check(), cloudpickle.dumps(function)

    def task(*arguments: Any) -> Any:
        if found := difference():
            from distributed import get_worker

            raise PassingError(f"worker {get_worker().address}: {found}")
        return pickle.loads(packed)(*arguments)  # only now: another release may have no such function

    return task


def check_workers(client: Client) -> None:
    """Raises if any worker that is connected now runs another release."""
    for address, found in sorted(client.run(_release_check(), on_error="ignore").items()):
        if found:
            raise PassingError(f"worker {address}: {found}")
