"""From the flags of a command to a problem."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xrake
from xrake import InputError
from xrake.cli import absent, uncertainty
from xrake.cli.margins import MarginReader
from xrake.cli.sources import Sources
from xrake.cli.syntax import ARRAYS, commas, find, pairs, split_file
from xrake.labels import text
from xrake.labels.spelling import fold, typed
from xrake.options import WEIGHTINGS
from xrake.result import companions

Selection = dict[Hashable, Hashable]
"""One label on each of some dims."""

_PLAIN = ("consistency_tol", "unreachable", "uncovered")
"""The flags that go to `Problem` as they are."""


_LOSSES = ("entropic", "chi2", "logistic", "quadratic", "additive", "gras")

_SIZES = ("area", "ground_area", "map_area", "duration")
"""The measures that are computed from the coordinates."""


class Inputs(Sources):
    """The sources of a command, read as the arguments of a problem."""

    def _measure(self, word: str) -> object:
        """Read --measure as one factor, or as a list of them. A name may itself hold a comma."""
        path, name = split_file(word)
        is_one = word in self.dataset.variables or (os.path.isfile(path) and "," not in (name or ""))
        factors: list[object] = []
        for item in [word] if is_one else [item.strip() for item in word.split(",")]:
            is_taken = fold(item) in map(fold, self.dataset.variables) or os.path.isfile(item)
            is_size = item in _SIZES and not is_taken
            factors.append(item if is_size else self.array(item, "--measure", "measure"))
        return factors[0] if len(factors) == 1 else factors

    def _selection(self, flag: str, items: Iterable[str]) -> Selection:
        """Read DIM=LABEL items as one label on each of some dims."""
        out: Selection = {}
        for word, label in pairs(flag, items):
            dim = self.dim(word, flag)
            if dim in out:
                raise InputError(f"{flag} gives {dim!r} twice in one selection.")
            out[dim] = typed(label, self.data.get_index(dim))
        return out

    def solved(self, options: dict[str, Any], is_in_place: bool = False) -> xr.Dataset:
        """Solve once. Values that go in the place of float32 need not be kept any wider."""
        problem = self.problem
        problem._keeps_solutions = False
        if (
            is_in_place
            and self.table is None
            and self.data.encoding.get("dtype") == self.data.dtype == "float32"
        ):
            problem._storage = self.data.dtype.type
        return problem.solve(**options)

    @cached_property
    def problem(self) -> xrake.Problem:
        """The problem that the flags describe."""
        flags = self.flags
        options: dict[str, Any] = {key: flags[key] for key in _PLAIN if flags[key] is not None}
        for key in ARRAYS:
            if key == "weights" and flags[key] in WEIGHTINGS and flags[key] not in self.dataset.variables:
                options[key] = flags[key]
            elif flags[key] is not None:
                is_measure = key == "measure"
                options[key] = (
                    self._measure(flags[key]) if is_measure else self.array(flags[key], f"--{key}", key)
                )
        if self.published:
            options["variance"] = uncertainty.variance(
                self.published, lambda word: self.array(word, "--variance")
            )
        if flags["shared_measure"]:
            options["shared_measure"] = [
                self.dim(word, "--shared-measure") for word in commas(flags["shared_measure"])
            ]
        if flags["suppressed"] is not None:
            options.setdefault("guess", sum(uncertainty.suppressed(flags["suppressed"])) / 2)
        if flags["convert_units"]:
            options["convert_units"] = True
        options |= self._couplings()
        margins = MarginReader(self).read()
        if flags["aggregate"]:
            options["aggregate"] = self._aggregate(margins)
        if flags["hierarchy"]:
            trees = {}
            for word, source in pairs("--hierarchy", flags["hierarchy"]):
                dim = self.dim(word, "--hierarchy")
                trees[dim] = self._tree(dim, source)
            options["hierarchy"] = trees
        if flags["hard"]:
            options["hard"] = self._hard(flags["hard"])
        if flags["missing"] in ("impute", "mask"):
            options["missing"] = flags["missing"]
        elif flags["missing"] is not None:
            options["missing"] = self._marks(flags["missing"], "--missing", "impute or mask")

        dims = dict.fromkeys(self.data.dims)
        for margin in margins.values():
            for array in (margin.values, margin.lower, margin.upper):
                dims |= dict.fromkeys(getattr(array, "dims", ()))
        if flags["draws"]:
            options["draws"] = find(flags["draws"], dims, "--draws", "the data")
        if self.batch_words:
            options["batch"] = [find(word, dims, "--batch", "the data") for word in self.batch_words]
        options["loss"] = _loss(flags["loss"])
        dataset = companions.alone(self.dataset, self.name)
        if self.table is not None:
            dataset[self.name] = absent.settle(flags["absent"], self.table, self.data, options, bool(margins))
        if flags["suppressed"] is not None:
            absent.bound_missing(
                dataset[self.name], uncertainty.suppressed(flags["suppressed"]), options, bool(margins)
            )
        return xrake.Problem(dataset, margins or None, name=self.name, **options)

    def _couplings(self) -> dict[str, Any]:
        """Read --smooth, --same and --residuals."""
        flags = self.flags
        options: dict[str, Any] = {}
        manner = {key: flags[key] for key in ("order", "rho", "cyclic") if flags[key] is not None}
        dims = [self.dim(word, "--smooth") for word in commas(flags["smooth"])]
        if dims:
            options["smooth"] = xrake.Smooth(dims, **manner)
        elif manner:
            raise InputError(f"--{next(iter(manner))} has no effect without --smooth DIM.")
        if flags["same"] is not None:
            options["same"] = self.cell_labels(flags["same"], "--same")
        if self.residuals:
            if flags["covariance"] is not None:
                raise InputError(
                    "--residuals and --covariance each describe the same uncertainty. Pass only one."
                )
            options["covariance"] = self._residuals()
        return options

    def _residuals(self) -> xrake.Residuals:
        """The errors' own dim is the one that the key dim names, or else the one that the data lacks."""
        keys = dict(self.of_residuals)
        errors = xr.DataArray(self.array(self.residuals, "--residuals", "errors"))
        own = [dim for dim in errors.dims if dim not in self.data.dims]
        if "dim" in keys:
            own = [find(keys.pop("dim"), errors.dims, "The key dim", "the errors")]
        shrink: Any = keys.pop("shrink", "auto")
        if keys or len(own) != 1:
            raise InputError(
                f"--residuals takes ARRAY,dim=DIM,shrink=SHARE, where DIM is that of the past times. The errors have "
                f"{text.labels(errors.dims) or 'no dim'}."
            )
        with contextlib.suppress(ValueError):
            shrink = float(shrink)
        return xrake.Residuals(errors, own[0], shrink)

    def _aggregate(self, margins: Mapping[str, xrake.Margin]) -> Selection:
        """Read --aggregate. It may name a margin's own total, on a dim that only the margin has."""
        of_margins = {fold(dim): dim for margin in margins.values() for dim in margin.by or ()}
        ours = set(map(fold, self.data.dims))
        of_margins |= {fold(dim): dim for dim in self.data.coords}
        items = pairs("--aggregate", [item for item in self.flags["aggregate"] if item != "none"])
        theirs = {word: label for word, label in items if fold(word) in of_margins.keys() - ours}
        found = self._selection(
            "--aggregate", [f"{word}={label}" for word, label in items if word not in theirs]
        )
        return found | {of_margins[fold(word)]: label for word, label in theirs.items()}

    def _marks(self, word: str, flag: str, otherwise: str) -> xr.DataArray:
        """Read an array of zeros and ones as booleans. `otherwise` is what else the flag takes."""
        try:
            marks = xr.DataArray(self.array(word, flag, flag.lstrip("-"))).fillna(0)
        except InputError as error:
            raise InputError(f"{error.advice} {flag} also takes {otherwise}.") from None
        if not ((marks == 0) | (marks == 1)).all():
            raise InputError(f"{flag} {word} must hold only 0 and 1, or be {otherwise}.")
        return marks == 1

    def _tree(self, dim: Hashable, source: str) -> xr.DataArray:
        """Read each label's parent, in the type of the labels on `dim`."""
        parents = self.grouping(self.array(source, "--by", "parent"))
        known = self.data.get_index(dim)
        if dim in parents.indexes and parents.get_index(dim).dtype == known.dtype:
            known = known.union(parents.get_index(dim), sort=False)
        labels = []
        for label in parents.values.ravel():
            if pd.isna(label) or label in known:
                labels.append(label)
            else:
                # The root's missing parent turns a column of integers into floats.
                labels.append(typed(str(label).removesuffix(".0"), known))
        return parents.copy(data=np.array(labels, object).reshape(parents.shape))

    def _hard(self, items: tuple[str, ...]) -> bool | xr.DataArray | Selection | list[Selection]:
        """Read --hard as all or none, as an array of zeros and ones, or as selections."""
        words = {"true": True, "all": True, "false": False, "none": False}
        if len(items) == 1 and items[0].lower() in words:
            return words[items[0].lower()]
        if len(items) == 1 and "=" not in items[0] and items[0] not in self.data.dims:
            return self._marks(items[0], "--hard", "DIM=LABEL")
        selections = [self._selection("--hard", [item]) for item in items]
        return selections[0] if len(selections) == 1 else selections


def _loss(word: str) -> Any:
    """Read --loss as the name of a loss, or as power:ALPHA."""
    power = re.fullmatch(r"power[:=(]([-+.\de]+)\)?", word.lower())
    if power:
        with contextlib.suppress(ValueError):
            return xrake.Power(float(power[1]))
    if word not in _LOSSES:
        raise InputError(f"--loss is {', '.join(_LOSSES)} or power:ALPHA, not {word!r}.")
    return word
