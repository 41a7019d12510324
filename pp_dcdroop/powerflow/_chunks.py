"""Work on scenarios in chunks: here, on threads, or on any executor."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from numba import config

from pp_dcdroop._arguments import whole_number
from pp_dcdroop._warn import warn
from pp_dcdroop.powerflow._lanes import WIDTH
from pp_dcdroop.tables import Inputs

T = TypeVar("T")

_CELLS_PER_CHUNK = 2**19
"""Small enough for the cache. A chunk that travels to an executor is four times this."""
_CELLS_WORTH_A_THREAD = 2**17
_CHUNKS_IN_FLIGHT = 16
"""On an executor of unknown size, unless `threads` says how many workers it has."""
_PATIENCE_S, _ADAPTIVE_PATIENCE_S = 10.0, 60.0
"""For how long a cluster may be without workers before a warning says so."""


def worker_count(threads: int | None, executor: Executor | None) -> int:
    if threads is None:
        return int(config.NUMBA_DEFAULT_NUM_THREADS) if executor is None else _CHUNKS_IN_FLIGHT // 2
    return whole_number("threads", threads)


def split(
    inputs: Inputs, n: int, workers: int, chunk_size: int | None = None, far: bool = False
) -> list[slice]:
    """Chunks of `n` scenarios that are small enough for memory and many enough for the workers."""
    if chunk_size is None:
        cells = max(1, sum(map(len, inputs.tables.values())))
        rows = min(
            _CELLS_PER_CHUNK * (4 if far else 1) // cells,
            max(-(-n // workers), _CELLS_WORTH_A_THREAD // cells),
        )
        chunk_size = max(1, -(-rows // WIDTH)) * WIDTH
    chunk_size = whole_number("chunk_size", chunk_size)
    return [slice(first, min(first + chunk_size, n)) for first in range(0, n, chunk_size)]


def run_chunks(
    function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], workers: int, executor: Executor | None
) -> Generator[T, None, None]:
    """The results of `function(*job)` in order. Jobs are drawn only a little ahead, to bound the memory."""
    if executor is None and workers == 1:
        yield from (function(*job) for job in jobs)
        return
    pending: deque[tuple[Future[T], Callable[[], Future[T]]]] = deque()
    with ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(workers))
        stack.callback(lambda: [future.cancel() for future, _ in pending])
        for job in jobs:
            submit = partial(pool.submit, function, *job)
            pending.append((submit(), submit))
            if len(pending) >= 2 * workers:
                yield _result(*pending.popleft(), pool)
        while pending:
            yield _result(*pending.popleft(), pool)


def _result(future: Future[T], again: Callable[[], Future[T]] | None, pool: Executor) -> T:
    """Wait for a chunk, and say so while a Dask cluster has no worker to give it to.

    That is no error: workers may yet come, from a batch queue for example, and the chunks done are kept.
    """
    client: Any = getattr(pool, "_client", None)
    if hasattr(client, "nthreads"):
        adapts = getattr(client.cluster, "_adaptive", None) is not None
        patience_s = _ADAPTIVE_PATIENCE_S if adapts else _PATIENCE_S
        staffed_at = monotonic()
        while not wait([future], _PATIENCE_S / 10).done:
            if client.status == "running" and client.nthreads():
                staffed_at = monotonic()
            elif (idle_s := monotonic() - staffed_at) > patience_s:
                warn(
                    f"the Dask cluster has had no workers for {idle_s:.0f} s. The study goes on as soon as "
                    "one joins: start workers, or interrupt it and run it without `executor`"
                )
                patience_s *= 4
        # If a worker leaves while its result is fetched, Dask takes that for an error and fails to unpack it.
        if again and type(future.exception()) in (TypeError, ValueError, AttributeError):
            return _result(again(), None, pool)
    return future.result()
