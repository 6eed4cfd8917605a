"""What a solver is given, and what it promises."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from xrake.core.arrays import Array
from xrake.core.presolve.reduced import Reduced
from xrake.core.reductions.presolve import Fit
from xrake.core.solution import Solution
from xrake.core.system import Settings, System

Given = TypeVar("Given")
Found = TypeVar("Found")


@dataclass(frozen=True)
class Solver(Generic[Given, Found]):
    """A method under its usual name.

    `declines` says why it does not serve a problem, or gives None. `solve` gives None if it has nothing to show.
    """

    name: str
    declines: Callable[[Given], str | None]
    solve: Callable[[Given], Found | None]


@dataclass(frozen=True)
class Whole:
    """A system before presolve. `solve` serves the simpler ones that a solver states, from some multipliers."""

    system: System
    settings: Settings
    solve: Callable[[System, Settings, Array | None], Solution]


@dataclass
class Presolved:
    """A system after presolve, with the multipliers to `start` from, and where the `last` solver ended."""

    reduced: Reduced
    start: Array | None
    last: Fit | None = None
