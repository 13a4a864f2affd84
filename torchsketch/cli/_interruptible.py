"""Lets Ctrl-C through while compiled code runs."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, TimeoutError
from typing import NoReturn, TypeVar

Result = TypeVar("Result")


def interruptibly(work: Callable[[], Result]) -> Result:
    """Runs `work` on another thread, as Python handles signals only between its own steps."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not outcome.done():
        with contextlib.suppress(TimeoutError):
            outcome.exception(0.1)
    return outcome.result()


def leave_at_once(message: str) -> NoReturn:
    """After Ctrl-C. A normal exit would tear down memory that a kernel is still using."""
    sys.stdout.flush()
    print(f"\n{message}", file=sys.stderr, flush=True)
    os._exit(130)
