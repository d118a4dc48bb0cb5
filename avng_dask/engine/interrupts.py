"""Python drops an exception that is raised in a finaliser or a garbage-collection callback, and Ctrl-C is one."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, NoReturn

_RESEND_EVERY_S = 0.05


def _interrupt_main_thread() -> None:
    main = threading.main_thread().ident
    if main and hasattr(signal, "pthread_kill"):
        signal.pthread_kill(main, signal.SIGINT)  # a real signal also ends a wait
    else:
        _thread.interrupt_main()


class _Keeper:
    """Sends a dropped interrupt again and again, until it has been raised outside `hook`, which would drop it too."""

    def __init__(self) -> None:
        self.usual_hook = sys.unraisablehook
        self._usual_handler = signal.getsignal(signal.SIGINT)
        self.is_owed = False

    def hook(self, dropped: Any) -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            self.usual_hook(dropped)
        elif not self.is_owed and threading.current_thread() is threading.main_thread():
            self.is_owed = True
            self._usual_handler = signal.signal(signal.SIGINT, self._on_signal)
            threading.Thread(target=self._resend, daemon=True).start()

    def _resend(self) -> None:
        time.sleep(_RESEND_EVERY_S)
        while self.is_owed:
            _interrupt_main_thread()
            time.sleep(_RESEND_EVERY_S)

    def _on_signal(self, _number: int, frame: FrameType | None) -> None:
        if all(caller.f_code is not _Keeper.hook.__code__ for caller, _ in traceback.walk_stack(frame)):
            self.pay()

    def pay(self) -> NoReturn:
        self.is_owed = False
        signal.signal(signal.SIGINT, self._usual_handler)
        raise KeyboardInterrupt


@contextmanager
def never_lost() -> Iterator[None]:
    """A dropped KeyboardInterrupt is sent again, or raised at the end if that comes first."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    keeper = _Keeper()
    sys.unraisablehook = keeper.hook
    try:
        yield
    finally:
        sys.unraisablehook = keeper.usual_hook
        if keeper.is_owed:
            keeper.pay()
