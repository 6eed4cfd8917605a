"""Choose between the compiled kernels and NumPy, by the size of the work alone, so that a call always rounds alike.

A kernel module states its signatures, so importing it either loads it from numba's cache or compiles it.
"""

from __future__ import annotations

import atexit
import contextlib
import importlib
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

WORTH_LOADING = {"tiles": 2_000_000, "products": 10_000_000}
"""From so many values, in a whole call or in one pass, NumPy loses more than the second that loading takes."""

_lock = threading.Lock()
_loaded: dict[str, ModuleType | None] = {}
"""None stands for a module that cannot be had."""

_opted_in = threading.Event()

_private_cache: list[str] = []
"""A folder of this process's own, if numba cannot use its usual ones."""


def kernel(name: str, values: int) -> ModuleType | None:
    """Give a module of kernels, if work on so many `values` is to be done by it."""
    if os.environ.get("XRAKE_KERNELS") == "0" or (values < WORTH_LOADING[name] and not _opted_in.is_set()):
        return None
    if name not in _loaded:
        with _lock:
            try:
                _loaded[name] = _loaded[name] if name in _loaded else _import(name)
            except Exception:
                # numba may lag behind NumPy. No call fails for that; `load_kernels` shows why.
                _loaded[name] = None
    return _loaded[name]


def load_kernels() -> None:
    """Load the compiled kernels now, and let smaller calls use them too.

    Without it only a call of millions of entries does, and the first such call on a machine compiles them. The
    kernels round differently from NumPy, so the last digits of a smaller call may change.
    """
    if os.environ.get("XRAKE_KERNELS") == "0":
        return
    with _lock:
        for name in WORTH_LOADING:
            _loaded[name] = _import(name)
    _opted_in.set()


def _import(name: str) -> ModuleType | None:
    from numba import config

    if config.DISABLE_JIT:
        return None
    usual = config.CACHE_DIR
    try:
        config.CACHE_DIR = _private_cache[0] if _private_cache else usual
        with _saying_so():
            return importlib.import_module(f"{__package__}.{name}")
    except Exception:
        # The usual cache may be damaged, or there may be no place for one.
        if _private_cache:
            raise
    finally:
        config.CACHE_DIR = usual
    folder = tempfile.TemporaryDirectory(prefix="xrake-", ignore_cleanup_errors=True)
    atexit.register(folder.cleanup)
    _private_cache.append(folder.name)
    return _import(name)


@contextlib.contextmanager
def _saying_so() -> Iterator[None]:
    """On a terminal, explain the wait for the compiler."""
    from numba.core import event

    class Notice(event.Listener):
        is_due = sys.stderr is not None and sys.stderr.isatty()

        def on_start(self, started: Any) -> None:
            if self.is_due:
                print(
                    "xrake is compiling a kernel, which takes some seconds the first time.", file=sys.stderr
                )
            self.is_due = False

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


def _after_fork() -> None:
    global _lock
    if _lock.locked():
        # The thread that was importing is gone, and with it any hope of finishing that import.
        _loaded.update(dict.fromkeys(set(WORTH_LOADING) - set(_loaded)))
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
