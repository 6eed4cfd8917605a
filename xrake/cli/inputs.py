"""From the flags of a command to a problem."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import TimeResampler

import xrake
from xrake import InputError
from xrake.cli.labels import typed
from xrake.cli.sources import ARRAYS, Sources, find, pairs
from xrake.labels import text

_PLAIN = ("missing", "consistency_tol", "unreachable")
_OF_A_MARGIN = ("name", "how", "weights", "variance", "lower", "upper", "coefficients")


class Inputs(Sources):
    """The sources of a command, read as the arguments of a problem."""

    def _margin(self, spec: str) -> tuple[str | None, xrake.Margin]:
        source, *rest = re.split(rf",(?=(?:{'|'.join(_OF_A_MARGIN)})=)", spec)
        if (
            not os.path.exists(source)
            and (unknown := re.search(r",(\w+)=", spec))
            and unknown[1] not in _OF_A_MARGIN
        ):
            raise InputError(f"--margin has no key {unknown[1]!r}. Its keys are {', '.join(_OF_A_MARGIN)}.")
        given: dict[str, Any] = {"how": self.flags["how"]} | dict(part.split("=", 1) for part in rest)
        dataset, is_file = None, os.path.exists(source) or ":" in source
        if is_file:
            dataset, name = self.file(source, "--margin", self.name)
        values = self.array(source, "--margin") if dataset is None else dataset[name]
        for key in given.keys() - {"name", "how"}:
            given[key] = (
                values
                if given[key] == "self"
                else self.array(given[key], f"--margin ...,{key}=", beside=dataset)
            )
        is_bound = any(given.get(key) is values for key in ("lower", "upper"))
        by = {dim: self.by[dim] for dim in getattr(values, "dims", ()) if dim in self.by}
        for dim in getattr(values, "dims", ()):
            if dim not in (*by, *self.data.dims, *self.data.coords) and dim in self.dataset.data_vars:
                by[dim] = self.grouping(self.dataset[dim])
        for dim, frequency in self._periods():
            if dim in getattr(values, "dims", ()):
                by[dim] = _resampler(frequency)
        return given.pop("name", None), xrake.Margin(None if is_bound else values, by=by, **given)

    def _periods(self) -> Iterator[tuple[Hashable, str]]:
        for word, frequency in pairs("--period", self.flags["period"]):
            yield find(word, self.data.coords, "--period", "the data"), frequency

    def _dim(self, word: str, flag: str) -> Hashable:
        return find(word, self.data.dims, flag, "the data")

    def _selection(self, flag: str, items: Iterable[str]) -> dict[Hashable, Any]:
        out: dict[Hashable, Any] = {}
        for word, label in pairs(flag, items):
            if (dim := self._dim(word, flag)) in out:
                raise InputError(f"{flag} gives {dim!r} twice in one selection.")
            out[dim] = typed(label, self.data.get_index(dim))
        return out

    def problem(self) -> xrake.Problem:
        flags = self.flags
        options: dict[str, Any] = {key: flags[key] for key in _PLAIN if flags[key] is not None}
        options |= {key: self.array(flags[key], f"--{key}", key) for key in ARRAYS if flags[key] is not None}
        found = [self._margin(spec) for spec in flags["margin"]]
        margins = {name or f"margin{number}": margin for number, (name, margin) in enumerate(found)}
        if len(margins) < len(found):
            raise InputError("Two margins have the same name. Change one with --margin FILE,name=NAME.")
        used = {dim for margin in margins.values() for dim in margin.by or ()}
        periods = [dim for dim, _ in self._periods()]
        if unused := [dim for dim in (*self.by, *periods) if dim not in used]:
            raise InputError(
                f"--by or --period names {text.labels(unused)}, which is a dim or column of no --margin."
            )
        if flags["aggregate"]:
            options["aggregate"] = self._selection(
                "--aggregate", [item for item in flags["aggregate"] if item != "none"]
            )
        if flags["hierarchy"]:
            trees = pairs("--hierarchy", flags["hierarchy"])
            options["hierarchy"] = {self._dim(d, "--hierarchy"): self._tree(d, source) for d, source in trees}
        if flags["hard"]:
            options["hard"] = self._hard(flags["hard"])
        if flags["draws"]:
            dims = [
                *self.data.dims,
                *(dim for margin in margins.values() for dim in getattr(margin.values, "dims", ())),
            ]
            options["draws"] = find(flags["draws"], dict.fromkeys(dims), "--draws", "the data")
        return xrake.Problem(
            self._with_totals(options, margins), margins or None, loss=_loss(flags["loss"]), **options
        )

    def _tree(self, word: str, source: str) -> xr.DataArray:
        parents, dim = self.grouping(self.array(source, "--by", "parent")), self._dim(word, "--hierarchy")
        known = self.data.get_index(dim)
        labels = [
            label if pd.isna(label) or label in known else typed(str(label).removesuffix(".0"), known)
            for label in parents.values.ravel()
        ]
        return parents.copy(data=np.array(labels, object).reshape(parents.shape))

    def _hard(self, items: tuple[str, ...]) -> Any:
        words = {"true": True, "all": True, "false": False, "none": False}
        if len(items) == 1 and items[0].lower() in words:
            return words[items[0].lower()]
        if len(items) == 1 and "=" not in items[0] and items[0] not in self.data.dims:
            marks = xr.DataArray(self.array(items[0], "--hard")).fillna(0)
            if not marks.isin([0, 1]).all():
                raise InputError(f"--hard {items[0]} must hold only 0 and 1, or be DIM=LABEL.")
            return marks == 1
        selections = [self._selection("--hard", [item]) for item in items]
        return selections[0] if len(selections) == 1 else selections

    def _with_totals(self, options: dict[str, Any], margins: dict[str, xrake.Margin]) -> xr.DataArray:
        """Add a hard aggregate label that the input lacks, when a margin brings its totals."""
        data, hard = self.data, options.get("hard")
        for dim, label in options.get("aggregate", {}).items():
            is_brought = any(dim not in getattr(margin.values, "dims", ()) for margin in margins.values())
            if (
                is_brought
                and isinstance(hard, dict)
                and hard == {dim: label}
                and label not in data.get_index(dim)
            ):
                data = data.reindex({dim: data.get_index(dim).insert(0, label)})
        return data


def _resampler(frequency: str) -> TimeResampler:
    frequency = {"day": "D", "month": "MS", "quarter": "QS", "year": "YS"}.get(
        frequency.removesuffix("ly"), frequency
    )
    try:
        if pd.tseries.frequencies.to_offset(frequency).n < 1:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--period has the unknown frequency {frequency!r}. Use day, month, year, or a code such as QS-DEC."
        ) from None
    return TimeResampler(frequency)


def _loss(word: str) -> Any:
    if found := re.fullmatch(r"power[:=(]([-+.\de]+)\)?", word.lower()):
        with contextlib.suppress(ValueError):
            return xrake.Power(float(found[1]))
    if word not in ("entropic", "chi2", "logistic", "quadratic", "gras"):
        raise InputError(f"--loss is entropic, chi2, logistic, quadratic, gras or power:ALPHA, not {word!r}.")
    return word
