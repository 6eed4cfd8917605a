"""Raking for xarray: move noisy estimates as little as possible so that they add up to trusted totals.

Importing the package registers ``.rake`` on DataArray and Dataset. The names in ``__all__`` are the public
interface; every submodule but `xrake.tutorial` is private.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from xrake._version import __version__

if TYPE_CHECKING:
    from xrake import tutorial
    from xrake.api import rake
    from xrake.cf.areas import cell_area
    from xrake.cf.regions import cell_shares
    from xrake.cf.steps import duration
    from xrake.core.kernels.loader import load_kernels
    from xrake.core.losses import Power
    from xrake.correlations import Residuals, Smooth
    from xrake.errors import ConvergenceError, InfeasibleError, InputError, RakeError, RakeWarning
    from xrake.interval import Interval
    from xrake.io.files import load, save
    from xrake.io.tables.frame import from_frame
    from xrake.io.tables.reading import read_table
    from xrake.margin import Margin
    from xrake.problem import Problem
    from xrake.report import Report
    from xrake.result.summary import Summary

__all__ = [
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Interval",
    "Margin",
    "Power",
    "Problem",
    "RakeError",
    "RakeWarning",
    "Report",
    "Residuals",
    "Smooth",
    "Summary",
    "__version__",
    "cell_area",
    "cell_shares",
    "duration",
    "from_frame",
    "load",
    "load_kernels",
    "rake",
    "read_table",
    "save",
    "tutorial",
]

# Each name loads on first use, which keeps the import quick.
_NAMES_BY_MODULE = {
    "api": "rake",
    "cf.areas": "cell_area",
    "cf.regions": "cell_shares",
    "cf.steps": "duration",
    "core.kernels.loader": "load_kernels",
    "core.losses": "Power",
    "correlations": "Residuals Smooth",
    "errors": "ConvergenceError InfeasibleError InputError RakeError RakeWarning",
    "interval": "Interval",
    "io.files": "load save",
    "io.tables.frame": "from_frame",
    "io.tables.reading": "read_table",
    "margin": "Margin",
    "problem": "Problem",
    "report": "Report",
    "result.summary": "Summary",
}


def __getattr__(name: str) -> Any:
    if name == "tutorial":
        return importlib.import_module("xrake.tutorial")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"xrake.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'xrake' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _only_asks_for_help() -> bool:
    """Whether this process is the command, and needs no array."""
    words = sys.orig_argv[-len(sys.argv) :] if getattr(sys, "argv", None) else []
    is_the_command = bool(words) and os.path.basename(words[0]) in ("xrake", "xrake.exe")
    return is_the_command and not {"-h", "--help", "--version"}.isdisjoint(words)


if not _only_asks_for_help():
    importlib.import_module("xrake.accessor")
