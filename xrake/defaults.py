"""xarray's options are global, and this package's arithmetic needs their defaults."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import xarray as xr

_NEEDED = {"arithmetic_broadcast": True, "arithmetic_join": "inner", "keep_attrs": "default"}

_lock = threading.Lock()
_users = 0
_callers: dict[str, object] = {}


@contextlib.contextmanager
def xarray_defaults() -> Iterator[None]:
    """Set the defaults while any thread is inside, and then put the caller's options back. Also a decorator."""
    global _users
    with _lock:
        options = xr.get_options()
        if differing := {name: options[name] for name, value in _NEEDED.items() if options[name] != value}:
            _callers.update(differing)
            xr.set_options(**_NEEDED)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users and _callers:
                xr.set_options(**_callers)
                _callers.clear()
