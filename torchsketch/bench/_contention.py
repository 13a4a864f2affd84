"""Whether a timing has the processor to itself."""

from __future__ import annotations

import hashlib
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

# The system accounts for other threads' time in ticks of up to 10 ms.
_TICK_SECONDS = 0.012
# OpenBLAS's threads spin for over 0.1 s after a call. Some runtimes are set never to sleep.
_LONGEST_SPIN_SECONDS = 0.4
# About 30 ms of work, which is several of the scheduler's time slices.
_PROBE_HASHES = 40_000


def wait_for_own_threads() -> None:
    """Returns once the idle threads of the last contender have stopped spinning."""
    deadline = time.perf_counter() + _LONGEST_SPIN_SECONDS
    while time.perf_counter() < deadline:
        used = time.process_time()
        time.sleep(_TICK_SECONDS)
        if time.process_time() - used < _TICK_SECONDS / 4:
            return


def _share_of_one_core(_: int) -> float:
    started, used = time.perf_counter(), time.thread_time()
    hashlib.pbkdf2_hmac("sha256", b"", b"", _PROBE_HASHES)  # Any work that releases the GIL.
    return (time.thread_time() - used) / (time.perf_counter() - started)


def share_of_cores(threads: int) -> float:
    """The share of the time that this many busy threads get to run: near 1 on an idle machine."""
    wait_for_own_threads()
    with ThreadPoolExecutor(threads) as pool:
        return statistics.mean(pool.map(_share_of_one_core, range(threads)))
