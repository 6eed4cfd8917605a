"""Raking for xarray: move noisy estimates as little as possible so that they add up to trusted totals.

Importing the package registers ``.rake`` on DataArray and Dataset. The names in ``__all__`` are the public
interface; every submodule but `xrake.tutorial` is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xrake import accessor, tutorial  # noqa: F401
from xrake._version import __version__
from xrake.api import rake
from xrake.core.losses import Power
from xrake.correlations import Residuals, Smooth
from xrake.errors import ConvergenceError, InfeasibleError, InputError, RakeError, RakeWarning
from xrake.interval import Interval
from xrake.io.tables.frame import from_frame
from xrake.margin import Margin

if TYPE_CHECKING:
    from xrake.cf.areas import cell_area
    from xrake.cf.regions import cell_shares
    from xrake.cf.steps import duration
    from xrake.core.kernels.loader import load_kernels
    from xrake.io.files import load, save
    from xrake.io.tables.reading import read_table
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

# The module of each name that loads on first use, which keeps the import quick.
_LAZY = {
    "Problem": "xrake.problem",
    "Report": "xrake.report",
    "Summary": "xrake.result.summary",
    "cell_area": "xrake.cf.areas",
    "cell_shares": "xrake.cf.regions",
    "duration": "xrake.cf.steps",
    "load": "xrake.io.files",
    "load_kernels": "xrake.core.kernels.loader",
    "read_table": "xrake.io.tables.reading",
    "save": "xrake.io.files",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'xrake' has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name])
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
