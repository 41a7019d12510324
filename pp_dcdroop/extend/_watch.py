"""Run a solver in a thread, so that the caller can show progress, keep a deadline and take Ctrl-C."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from pp_dcdroop.errors import SolverFailed

_POLL_S = 0.05
_MOST_THREADS = 24


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """They are kept, since SCIP crashes once some 64 different threads of a process have used it.

    A forked process has lost its parent's, and gets its own.
    """
    return ThreadPoolExecutor(_MOST_THREADS, "pp_dcdroop solver")


def watched(work: Callable[[], Any], interrupt: Callable[[], Any], stop: Callable[[], bool]) -> Any:
    """The result of `work`. It is interrupted once `stop` says so, or if anything is raised meanwhile."""
    future = _threads(os.getpid()).submit(work)
    try:
        while not stop() and wait([future], _POLL_S).not_done:
            pass
    finally:
        while not future.done():
            interrupt()
            wait([future], _POLL_S)
    try:
        return future.result()
    except Exception as error:
        raise SolverFailed(f"the solver broke down: {error}") from error
