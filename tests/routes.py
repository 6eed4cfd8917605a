"""Seeded calls, each sent down every route, which must all give what the plain one in memory gives.

python -m tests.routes FIRST COUNT
"""

import collections
import contextlib
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import dask
import numpy as np
import sparse
import xarray as xr
from click.testing import CliRunner

import xrake
from xrake.cli.main import main

NAMES = [
    ("region", "age", "sex"),
    ("a b", "größe", "dim_0"),
    ("values", "data", "weights"),
    ("x_2", "margin0", "row"),
]
COMPARED = ("raked", "variance", "fitted_first", "fitted_second", "doubts")


def generate(seed):
    """Give data, margins that some array meets, and options."""
    rng = np.random.default_rng(seed)
    has = lambda chance: rng.random() < chance  # noqa: E731
    long, middle, short = NAMES[rng.integers(len(NAMES))]
    coords = {long: rng.permutation(12) + 1, middle: list("pqrs"), short: [10.5, 20.5]}
    data = xr.DataArray(
        rng.lognormal(0, 1, (12, 4, 2)) * 10.0 ** rng.integers(-6, 7), coords, list(coords), name="v"
    )
    if has(0.3):
        data = data.where(rng.random(data.shape) > 0.1, 0)
    if has(0.3):
        data = data.where(rng.random(data.shape) > 0.1)
    zone = xr.DataArray(
        np.array(list("uvw"))[rng.permutation(12) % 3], {long: coords[long]}, long, name="zone"
    )
    options = {"loss": str(rng.choice(["entropic", "entropic", "chi2", "quadratic"]))}
    measure = xr.DataArray(rng.uniform(1, 3, 12), {long: coords[long]}, long) if has(0.3) else None
    # A wrong size sets off a doubt, which every route must have too.
    truth = data * rng.lognormal(0, 0.1, data.shape) * (0.25 if has(0.2) else 1.2)
    amounts = truth if measure is None else truth * measure

    by = {"zone": zone}
    kept = [short] if has(0.5) else []
    first = amounts.groupby(zone).sum().sum([dim for dim in (middle, short) if dim not in kept])
    margins = {"first": xrake.Margin(first, by=by)}
    kind = rng.choice(["none", "plain", "grouped", "soft", "short"])
    if kind == "grouped":
        margins["second"] = xrake.Margin(amounts.groupby(zone).sum().sum(short), by=by)
    elif kind != "none":
        second = amounts.sum([dim for dim in (long, short) if dim not in kept])
        second = second.isel({middle: slice(3)}) if kind == "short" else second
        margins["second"] = xrake.Margin(
            second * (1.1 if kind == "soft" else 1), weights=2.0 if kind == "soft" else None
        )
    if measure is not None:
        options["measure"] = measure
    if has(0.4):
        options["variance"] = (0.1 * data) ** 2
    if has(0.2):
        options["weights"] = xr.DataArray(rng.uniform(0.5, 2, 4), {middle: coords[middle]}, middle)
    data = data.transpose(*(data.dims[axis] for axis in rng.permutation(3)))
    return SimpleNamespace(data=data, margins=margins, options=options, long=long)


def in_memory(case):
    return case.data.rake(case.margins, return_covariance=False, **case.options)


def collapsed(case):
    with mock.patch("xrake.plan._LEAST_CELLS", 0), mock.patch("xrake.plan._LEAST_SHRINK", 0):
        return in_memory(case)


def on_chunks(case, limit):
    with dask.config.set({"xrake.gather-limit": limit, "scheduler": "synchronous"}):
        return in_memory(SimpleNamespace(**vars(case) | {"data": case.data.chunk({case.long: 5})})).compute()


def gathered(case):
    with mock.patch("xrake.plan._collapses", return_value=False):
        return on_chunks(case, 10**6)


def collapsed_on_chunks(case):
    return on_chunks(case, 10**6)


def iterated(case):
    with mock.patch("xrake.plan._collapses", return_value=False):
        return on_chunks(case, 10)


def stored_sparsely(case):
    data = case.data.copy(data=sparse.COO.from_numpy(case.data.values, fill_value=np.nan))
    return in_memory(SimpleNamespace(**vars(case) | {"data": data})).as_numpy()


def by_command(case):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        case.data.to_netcdf("in.nc")
        case.margins["first"].by["zone"].to_netcdf("zone.nc")
        words = ["rake", "in.nc", "out.nc", "--by", "zone=zone.nc", "--return-covariance", "false"]
        for name, margin in case.margins.items():
            margin.values.rename("totals").to_netcdf(f"{name}.nc")
            words += [
                "--margin",
                f"{name}.nc,name={name}" + (f",weights={margin.weights}" if margin.weights else ""),
            ]
        for name, value in case.options.items():
            if isinstance(value, xr.DataArray):
                value.rename("given").to_netcdf(f"{name}.nc")
                value = f"{name}.nc"
            words += [f"--{name}", value]
        ended = CliRunner().invoke(main, words, catch_exceptions=False)
        if ended.exit_code:
            raise {2: xrake.InputError, 3: xrake.InfeasibleError, 4: xrake.ConvergenceError}[ended.exit_code](
                ended.output
            )
        return xrake.load(Path("out.nc")).load()


ROUTES = [collapsed, gathered, collapsed_on_chunks, iterated, stored_sparsely, by_command]


def outcome(route, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xrake.RakeWarning)
        try:
            return route(case)
        except xrake.RakeError as error:
            return error


def verdicts(seed):
    """Say for each route whether it is the same, is refused for its size, or how it differs."""
    case = generate(seed)
    expected = outcome(in_memory, case)
    found = {}
    for route in ROUTES:
        result = outcome(route, case)
        if route is iterated and "must be solved in one task" in str(result):
            found[route.__name__] = "refused"
        elif isinstance(result, Exception) or isinstance(expected, Exception):
            found[route.__name__] = (
                "same" if type(result) is type(expected) else f"{result!r:.200} for {expected!r:.200}"
            )
        else:
            differing = [
                name for name in COMPARED if name in expected and not _agree(result[name], expected[name])
            ]
            found[route.__name__] = f"differs in {differing}" if differing else "same"
    return found


def _agree(found, expected):
    found = found.transpose(*expected.dims).reindex_like(expected)
    return np.allclose(found, expected, 1e-7, 1e-9 * float(abs(expected).max()), equal_nan=True)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    tally = collections.Counter()
    for seed in range(first, first + count):
        for route, verdict in verdicts(seed).items():
            tally[route, verdict if verdict in ("same", "refused") else "wrong"] += 1
            if verdict not in ("same", "refused"):
                print(seed, route, verdict)
    print(*(f"{route}: {count} {verdict}" for (route, verdict), count in sorted(tally.items())), sep="\n")
