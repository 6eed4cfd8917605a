"""The errors and the warning that xrake raises."""

import contextlib
import os
import sys
import warnings

from xrake.advice import for_python


class _Advising(Exception):
    """Its text is spelled for Python. `advice` is the same message with its slots, for another front end."""

    def __init__(self, message: object = "", *more: object) -> None:
        self.advice = str(message)
        super().__init__(for_python(message) if isinstance(message, str) else message, *more)


class RakeError(_Advising, ValueError):
    """The base of every error that xrake raises."""


class InputError(RakeError):
    """The input is malformed, ambiguous or misaligned."""


class InfeasibleError(RakeError):
    """The totals contradict each other or cannot be reached."""


class ConvergenceError(RakeError):
    """The solver stopped short of ``tol``, and the totals were not shown to be infeasible."""


class MissingExtra(ImportError):
    """An optional library is not installed."""


class RakeWarning(_Advising, UserWarning):
    """The result stands, but may not be what the caller meant."""


def warn(message: str) -> None:
    """Raise a `RakeWarning` that points at the first caller outside the package."""
    # Decorators put contextlib's frames among ours.
    inside = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level += 1
    warnings.warn(RakeWarning(message), stacklevel=level)
