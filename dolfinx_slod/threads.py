"""Independent steps on the cores that this rank has to itself."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from dolfinx_slod.resources import blas_threads, cores_per_rank, limit_blas

#: A quicker step is mostly Python, which threads take turns at, and lose time by.
_WORTH_THREADS = 1.5e-3
#: Steps that are timed to find out. The first may include one-time work.
_TRIALS = 3
#: One step this slow settles it, since there may be few of them.
_PLAINLY_WORTH = 2e-2

_allowed = ContextVar("threads_allowed", default=True)


def in_threads[S, T](step: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """The step's result for each item, in order. It must not communicate."""
    quickest = float("inf")
    done = 0
    for item in items[:_TRIALS]:
        start = time.perf_counter()
        result = step(item)
        quickest = min(quickest, time.perf_counter() - start)
        done += 1
        yield result
        if quickest > _PLAINLY_WORTH:
            break

    cores = cores_per_rank() if _allowed.get() and quickest > _WORTH_THREADS else 1
    if cores == 1:
        yield from map(step, items[done:])
        return
    with blas_threads():  # A BLAS that is built on OpenMP has a limit for each thread.
        pool = ThreadPoolExecutor(cores, initializer=limit_blas)
        try:
            yield from pool.map(step, items[done:])
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def threads_allowed(allowed: bool) -> Iterator[None]:
    """Within a block, permit or forbid threads. PETSc and SLEPc must not be called from them."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)
