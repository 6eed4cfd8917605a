"""Share work among the cores. NumPy releases the interpreter's lock in the loops that matter."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xrake.core.arrays import slices

_MOST_THREADS = 8

Progress = Callable[[Iterator[Any], int], Iterator[Any]]


def threads() -> int:
    """Work that is already on a thread of its own, such as a dask task, takes no more."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, _MOST_THREADS)


_pools: list[ThreadPoolExecutor] = []


@contextlib.contextmanager
def pooled() -> Iterator[None]:
    """Let the calls of `each` share their threads. None outlives the block, since a process may fork later."""
    if _pools or threads() == 1:
        yield
        return
    _pools.append(ThreadPoolExecutor(threads()))
    try:
        yield
    finally:
        _pools.pop().shutdown(cancel_futures=True)


def each(work: Callable[[Any], Any], items: Sequence[Any], progress: Progress | None = None) -> list[Any]:
    """Apply `work` to the items, and return the results in order."""

    def quiet(item: Any) -> Any:
        # Trial steps overflow by design; every result is judged by its residual.
        with np.errstate(all="ignore"):
            return work(item)

    is_serial = len(items) <= 1 or threads() == 1
    with contextlib.nullcontext() if is_serial else pooled():
        results = map(quiet, items) if is_serial else _pools[-1].map(quiet, items)
        return list(progress(results, len(items)) if progress else results)


def extremes(values: Any) -> tuple[float, float, bool]:
    """The least and the greatest value apart from NaN, and whether there is a NaN, in one pass over memory."""

    def scan(block: Any) -> tuple[float, float, bool]:
        least, most = block.min(initial=np.inf), block.max(initial=-np.inf)
        if least == least:
            return least, most, False
        return np.fmin.reduce(block, initial=np.inf), np.fmax.reduce(block, initial=-np.inf), True

    flat = values.ravel("K")
    blocks = [flat[run] for run in slices(flat.size, 1, 2**20)] or [flat]
    least, most, gaps = zip(*each(scan, blocks), strict=True)
    return min(least), max(most), any(gaps)


class _SerialBlas:
    """A context in which BLAS takes one thread: for the many small products of a solve, more only spin."""

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.limit = _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.limit is not None:
                self.limit.restore_original_limits()


@functools.cache
def _controller(with_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own when it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


serial_blas = _SerialBlas()
