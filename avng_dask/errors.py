"""The exceptions that users are meant to see."""

from __future__ import annotations

import errno


class AvngError(Exception):
    """Bad input or set-up. The message is one line that names the file and the cause.

    Examples
    --------
    >>> try:
    ...     avng_dask.process("nowhere", "out")
    ... except avng_dask.AvngError as error:
    ...     print(error)
    /.../nowhere: no such file...
    """


class IncompleteError(AvngError):
    """A delivery lacks a file, or part of one, that may yet arrive."""


class DamagedError(AvngError):
    """A chunk of a store is missing or is not what was written."""


class PassingError(AvngError):
    """The input is not at fault, and another try may succeed."""


class SchedulerLostError(PassingError):
    """The Dask scheduler stopped or was restarted, and has forgotten the run's tasks."""


class StoreError(OSError):
    """A store failed to answer, which says nothing about the data.

    It is no AvngError, so that no handler of bad input can take it for one. The API's verbs raise it as a PassingError.
    """


class RefusedError(StoreError, PermissionError):
    """A store will not allow this until its keys or its policy change."""


def is_permanent(error: BaseException) -> bool:
    """Whether trying again on the same input is pointless."""
    return isinstance(error, AvngError) and not isinstance(error, PassingError)


def is_worth_retrying(error: BaseException) -> bool:
    """Whether a fault may pass within seconds, as a lost connection may and a full disk or a bug will not."""
    lasting = PermissionError, NotADirectoryError, FileExistsError, TypeError, ValueError, LookupError, AssertionError
    no_room = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EROFS, errno.EFBIG)
    return not (is_permanent(error) or isinstance(error, lasting) or no_room or "Credentials" in type(error).__name__)


def printable(text: str) -> str:
    """Users' text may hold control characters, which a terminal would obey, and bytes that are no Unicode."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def one_line(error: BaseException) -> str:
    text = str(error) if isinstance(error, AvngError | StoreError) else f"{type(error).__name__}: {error}"
    return printable(" ".join(text.split()))
